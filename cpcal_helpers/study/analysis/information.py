"""The expected information gain of a choice of measurements: Bayesian D-optimal design.

The model is linearised at draws from the prior. At a draw, data with the sensitivities J and the
covariance Σ add the Fisher information Jᵀ Σ⁻¹ J to the precision of the parameters, which are
scaled so that their prior precision is the identity. The gain is half the log-determinant of that
sum, averaged over the draws. It is maximised by greedy selection followed by exchanges.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.method.inference.likelihood import Likelihood, Noise

# In prior standard deviations. A shorter step would be sensitive to the solver's tolerance.
_STEP = 0.15
_SHORTLIST = 48  # grains whose gain is computed exactly at each pick
_MAX_ALTERNATIONS = 3  # between choosing the steps and the grains
_MAX_EXCHANGED = 16  # A larger greedy choice is not refined by exchanges.

Pick = Callable[[list[int]], int]  # those chosen so far → the best one to add


def sensitivities_of(model: Callable[[Floats], Floats], scores: Floats, axes: Floats) -> Floats:
    """(n, d, data): central differences at (n, d) normal scores, along the rows of `axes`."""
    points = scores[:, None] + np.multiply.outer([_STEP, -_STEP], axes)[:, None]
    ahead, behind = model(points.reshape(-1, len(axes))).reshape(*points.shape[:3], -1)
    return (ahead - behind) / (2 * _STEP)


def bits(precision: Floats) -> Floats:
    """The expected information gain in bits, from (draws, ..., d, d) precisions."""
    return np.linalg.slogdet(precision)[1].mean(axis=0) / (2 * np.log(2))


@dataclass(frozen=True, kw_only=True, eq=False)
class Candidates:
    """Data of which some are to be measured: each chosen grain at each chosen step.

    Attributes:
        sensitivities: (draws, d, data).
        grain, step: (data,), from 0; and −1 for data that are measured anyway.
    """

    likelihood: Likelihood
    sensitivities: Floats
    noise: Noise
    grain: Integers
    step: Integers

    @property
    def grains(self) -> list[int]:
        return list(range(self.grain.max() + 1))

    @property
    def steps(self) -> list[int]:
        return list(range(self.step.max() + 1))

    def precision(self, grains: Sequence[int], steps: Sequence[int]) -> Floats:
        """(draws, d, d), after these and the data that are measured anyway."""
        rows = np.append(np.flatnonzero(self.grain < 0), self._rows(grains, steps))
        return np.eye(self.sensitivities.shape[1]) + self._fisher_information(rows, None)[:, 0]

    def best(self, grains: int, steps: int, *, starts: int = 4) -> tuple[list[int], list[int]]:
        """The best choice of so many grains and steps, starting from all steps and random ones."""
        rng = np.random.default_rng(0)
        initial = [tuple(self.steps)]
        initial += [tuple(sorted(rng.permutation(self.steps)[:steps])) for _ in range(1, starts)]
        choices = [self._alternated(grains, steps, start) for start in dict.fromkeys(initial)]
        return max(choices, key=lambda choice: float(bits(self.precision(*choice))))

    def greedy_grains(self, count: int, steps: Sequence[int]) -> list[int]:
        """Grains in an order in which each is the best addition to those before it."""
        return _greedy_with_exchanges(count, self._grain_pick(steps), sweeps=0)

    def greedy_steps(self, count: int, grains: Sequence[int]) -> list[int]:
        return _greedy_with_exchanges(count, self._step_pick(grains), sweeps=0)

    def _alternated(
        self, grain_count: int, step_count: int, initial_steps: Sequence[int]
    ) -> tuple[list[int], list[int]]:
        """Choose the grains for the steps, and the steps for the grains, until neither changes."""
        steps = list(initial_steps)
        grains = _greedy_with_exchanges(grain_count, self._grain_pick(steps))
        for _ in range(_MAX_ALTERNATIONS):
            new_steps = sorted(_greedy_with_exchanges(step_count, self._step_pick(grains)))
            if new_steps == steps:
                break
            steps = new_steps
            grains = _greedy_with_exchanges(grain_count, self._grain_pick(steps))
        return grains, steps

    @cached_property
    def _base_precision(self) -> Floats:
        return self.precision([], [])

    def _rows(self, grains: Sequence[int], steps: Sequence[int]) -> Integers:
        return np.flatnonzero(np.isin(self.grain, grains) & np.isin(self.step, steps))

    def _fisher_information(self, rows: Integers, group: Integers | None) -> Floats:
        """(draws, groups, d, d): of each group's rows. Without `group`, all rows are one group."""
        draws, inputs, _ = self.sensitivities.shape
        if not len(rows):
            return np.zeros((draws, 1, inputs, inputs))
        sensitivities = self.sensitivities[..., rows]
        likelihood = self.likelihood.of_rows(rows, group)
        weighted = likelihood.solved(sensitivities.reshape(-1, len(rows)), self.noise)  # Σ⁻¹ J
        weighted = weighted.reshape(sensitivities.shape)
        if group is None:
            return (sensitivities @ weighted.swapaxes(1, 2))[:, None]
        sums = sparse.csr_array((np.ones(len(rows)), (np.arange(len(rows)), group)))
        products = [
            (sensitivities[:, [i]] * weighted).reshape(-1, len(rows)) @ sums for i in range(inputs)
        ]
        return np.reshape(products, (inputs, draws, inputs, -1)).transpose(1, 3, 0, 2)

    def _grain_pick(self, steps: Sequence[int]) -> Pick:
        """The information of grains adds up. A first-order estimate of the gain shortlists them."""
        rows = self._rows(self.grains, steps)
        by_grain = self._fisher_information(rows, self.grain[rows])
        without_rows = len(self.grains) - by_grain.shape[1]
        by_grain = np.pad(by_grain, [(0, 0), (0, without_rows), (0, 0), (0, 0)])

        def pick(chosen: list[int]) -> int:
            precision = self._base_precision + by_grain[:, chosen].sum(axis=1)
            traces = np.einsum("kij,kgij->kg", np.linalg.inv(precision), by_grain)
            estimate = np.log1p(np.abs(traces)).mean(axis=0)
            free = np.setdiff1d(self.grains, chosen)
            shortlist = free[np.argsort(-estimate[free], kind="stable")[:_SHORTLIST]]
            return int(shortlist[bits(precision[:, None] + by_grain[:, shortlist]).argmax()])

        return pick

    def _step_pick(self, grains: Sequence[int]) -> Pick:
        """A grain's discrepancy correlates its steps, so their information does not add up."""
        rows_at = [self._rows(grains, [step]) for step in self.steps]

        def pick(chosen: list[int]) -> int:
            free = [step for step in self.steps if step not in chosen and len(rows_at[step])]
            if not free:
                return int(np.setdiff1d(self.steps, chosen)[0])
            trials = [np.concatenate([rows_at[n] for n in (*chosen, step)]) for step in free]
            group = np.repeat(range(len(free)), [len(trial) for trial in trials])
            added = self._fisher_information(np.concatenate(trials), group)
            return free[bits(self._base_precision[:, None] + added).argmax()]

        return pick


def _greedy_with_exchanges(count: int, pick: Pick, *, sweeps: int = 2) -> list[int]:
    """Add the best candidate `count` times, then sweep over them, replacing each by the best."""
    chosen: list[int] = []
    while len(chosen) < count:
        chosen.append(pick(chosen))
    if 1 < count <= _MAX_EXCHANGED:
        for _, n in product(range(sweeps), range(count)):
            chosen[n] = pick(chosen[:n] + chosen[n + 1 :])
    return chosen
