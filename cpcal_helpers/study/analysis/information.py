"""What a choice of measurements would tell, in a model linearised at draws from the prior.

At a draw, data with the slopes J and the covariance Σ add Jᵀ Σ⁻¹ J to the precision of the
parameters. Those are scaled so that their prior's precision is the identity. The information of a
choice is half the log-determinant of that sum, averaged over the draws.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.method.inference.likelihood import Likelihood, Noise

_STEP = 0.15  # of the differences, in prior deviations. A shorter one would feel a solver's noise.
_SHORTLIST = 48  # grains that are judged exactly at each pick
_ROUNDS = 3
_MOST_EXCHANGED = 16

Pick = Callable[[list[int]], int]  # those chosen so far → the best one to add


def slopes_of(model: Callable[[Floats], Floats], scores: Floats, axes: Floats) -> Floats:
    """(n, d, data), at (n, d) scores along the rows of `axes`."""
    points = scores[:, None] + np.multiply.outer([_STEP, -_STEP], axes)[:, None]
    ahead, behind = model(points.reshape(-1, len(axes))).reshape(*points.shape[:3], -1)
    return (ahead - behind) / (2 * _STEP)


def bits(precision: Floats) -> Floats:
    """The mean information of (draws, ..., d, d) precisions."""
    return np.linalg.slogdet(precision)[1].mean(axis=0) / (2 * np.log(2))


@dataclass(frozen=True, kw_only=True, eq=False)
class Candidates:
    """Data of which some are to be measured: each chosen grain at each chosen step.

    Attributes:
        slopes: (draws, d, data).
        grain, step: (data,), from 0; and −1 for data that are measured anyway.
    """

    likelihood: Likelihood
    slopes: Floats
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
        return np.eye(self.slopes.shape[1]) + self._added(rows, None)[:, 0]

    def best(self, grains: int, steps: int, *, starts: int = 4) -> tuple[list[int], list[int]]:
        """So many of each: the best that is found from all steps, and from random ones."""
        rng = np.random.default_rng(0)
        firsts = [
            self.steps,
            *(sorted(rng.permutation(self.steps)[:steps]) for _ in range(1, starts)),
        ]
        found = [
            self._alternated(grains, steps, first) for first in dict.fromkeys(map(tuple, firsts))
        ]
        return max(found, key=lambda choice: float(bits(self.precision(*choice))))

    def grains_in_turn(self, count: int, steps: Sequence[int]) -> list[int]:
        """Each is the best addition to those before it."""
        return _chosen(count, self._grain_pick(steps), sweeps=0)

    def steps_in_turn(self, count: int, grains: Sequence[int]) -> list[int]:
        return _chosen(count, self._step_pick(grains), sweeps=0)

    def _alternated(
        self, grains: int, steps: int, first: Sequence[int]
    ) -> tuple[list[int], list[int]]:
        """Grains and steps are chosen in turn, until neither changes."""
        found = _chosen(grains, self._grain_pick(first)), list(first)
        for _ in range(_ROUNDS):
            times = sorted(_chosen(steps, self._step_pick(found[0])))
            if times == found[1]:
                break
            found = _chosen(grains, self._grain_pick(times)), times
        return found

    @cached_property
    def _given(self) -> Floats:
        return self.precision([], [])

    def _rows(self, grains: Sequence[int], steps: Sequence[int]) -> Integers:
        return np.flatnonzero(np.isin(self.grain, grains) & np.isin(self.step, steps))

    def _added(self, rows: Integers, owner: Integers | None) -> Floats:
        """(draws, owners, d, d): what each owner's rows add. Without owners, all are one's."""
        draws, inputs, _ = self.slopes.shape
        if not len(rows):
            return np.zeros((draws, 1, inputs, inputs))
        slopes = self.slopes[..., rows]
        likelihood = self.likelihood.of_rows(rows, owner)
        solved = likelihood.solved(slopes.reshape(-1, len(rows)), self.noise).reshape(slopes.shape)
        if owner is None:
            return (slopes @ solved.swapaxes(1, 2))[:, None]
        sums = sparse.csr_array((np.ones(len(rows)), (np.arange(len(rows)), owner)))
        products = [(slopes[:, [i]] * solved).reshape(-1, len(rows)) @ sums for i in range(inputs)]
        return np.reshape(products, (inputs, draws, inputs, -1)).transpose(1, 3, 0, 2)

    def _grain_pick(self, steps: Sequence[int]) -> Pick:
        rows = self._rows(self.grains, steps)
        seen = self._added(rows, self.grain[rows])
        each = np.pad(seen, [(0, 0), (0, len(self.grains) - seen.shape[1]), (0, 0), (0, 0)])

        def pick(kept: list[int]) -> int:
            known = self._given + each[:, kept].sum(axis=1)
            free = np.setdiff1d(self.grains, kept)
            bound = np.log1p(np.abs(np.einsum("kij,kgij->kg", np.linalg.inv(known), each)))
            free = free[np.argsort(-bound.mean(axis=0)[free], kind="stable")[:_SHORTLIST]]
            return int(free[bits(known[:, None] + each[:, free]).argmax()])

        return pick

    def _step_pick(self, grains: Sequence[int]) -> Pick:
        """Steps share their grains' offsets, so their information does not add up."""
        at = [self._rows(grains, [step]) for step in self.steps]

        def pick(kept: list[int]) -> int:
            free = [step for step in self.steps if step not in kept and len(at[step])]
            if not free:
                return int(np.setdiff1d(self.steps, kept)[0])
            trials = [np.concatenate([at[n] for n in (*kept, step)]) for step in free]
            owner = np.repeat(range(len(free)), [len(each) for each in trials])
            added = self._added(np.concatenate(trials), owner)
            return free[bits(self._given[:, None] + added).argmax()]

        return pick


def _chosen(count: int, pick: Pick, *, sweeps: int = 2) -> list[int]:
    """Add the best in turn, and then put the best in the place of each."""
    chosen: list[int] = []
    while len(chosen) < count:
        chosen.append(pick(chosen))
    for n in [*range(count)] * (sweeps if 1 < count <= _MOST_EXCHANGED else 0):
        chosen[n] = pick(chosen[:n] + chosen[n + 1 :])
    return chosen
