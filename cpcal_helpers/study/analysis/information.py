"""The expected information gain of a choice of measurements: Bayesian D-optimal design.

The model is linearised at draws from the prior. At a draw, data with the sensitivities J and the
covariance Σ add the Fisher information Jᵀ Σ⁻¹ J to the precision of the parameters, which are
scaled so that their prior precision is the identity. The gain is half the log-determinant of that
sum, averaged over the draws. It is maximised by greedy selection followed by exchanges.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri
from scipy.stats import qmc

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.method.calibration.posterior import Posterior
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.inference.target import Target, unnamed

# In prior standard deviations. A shorter step would be sensitive to the solver's tolerance.
_STEP = 0.15
_SHORTLIST = 48  # grains whose gain is computed exactly at each pick
_MAX_ALTERNATIONS = 3  # between choosing the steps and the grains
_MAX_EXCHANGED = 16  # A larger greedy choice is not refined by exchanges.
_RANDOM_CHOICES = 24
_DRAWS = 2000  # of a belief


def sensitivities_of(model: Callable[[Floats], Floats], scores: Floats, axes: Floats) -> Floats:
    """(n, d, data): central differences at (n, d) normal scores, along the rows of `axes`."""
    points = scores[:, None] + np.multiply.outer([_STEP, -_STEP], axes)[:, None]
    ahead, behind = model(points.reshape(-1, len(axes))).reshape(*points.shape[:3], -1)
    return (ahead - behind) / (2 * _STEP)


def bits(precision: Floats) -> Floats:
    """The expected information gain in bits, from (draws, ..., d, d) precisions."""
    return np.linalg.slogdet(precision)[1].mean(axis=0) / (2 * np.log(2))


class Belief:
    """What is known before a measurement: the priors, or an earlier posterior within them.

    Attributes:
        scores: (n, inputs) draws in the `space`. Any leading rows are a fair sample.
        axes: (inputs, inputs), uncorrelated steps of one standard deviation.
    """

    def __init__(self, problem: Problem, earlier: Posterior | None, seed: int) -> None:
        self.space = problem.inputs
        names = self.space.names
        self.earlier = earlier
        rng = np.random.default_rng(seed)
        if not names:
            raise InputError("priors: expected one for a parameter of the model")
        stated = getattr(problem.priors, "draws", pd.DataFrame())
        samples = (stated if earlier is None else earlier.samples).filter(items=names)
        if earlier is not None and samples.empty:
            raise InputError(f"posterior: expected draws of {' or '.join(names)}")
        self.scores = ndtri(qmc.Halton(len(names), rng=rng).random(_DRAWS))
        rows = np.resize(rng.permutation(len(samples)), _DRAWS)
        for name in samples:
            drawn = self.space.priors[name].as_score(samples[name].to_numpy())[rows]
            if np.isnan(drawn).any():
                raise InputError(f"posterior: its {name} lies outside this prior; widen it")
            self.scores[:, names.index(name)] = drawn.clip(-6, 6)
        covariance = np.atleast_2d(np.cov(self.scores.T))
        self.axes = np.linalg.cholesky(covariance + 1e-14 * np.eye(len(covariance))).T

    def central(self, count: int) -> Floats:
        """(count, inputs): ordinary draws, of which none lies far out."""
        some = self.scores[: 8 * count]
        distances = np.linalg.norm(np.linalg.solve(self.axes.T, (some - some.mean(0)).T), axis=0)
        return some[distances.argsort()[:count]]

    def noise(self, problem: Problem, target: Target) -> dict[str, float]:
        """The median of each noise parameter: the earlier posterior's, or else its prior's."""
        known = {name: prior.median for name, prior in target.space.priors.items()}
        if self.earlier is not None:
            known |= self.earlier.samples.filter(items=list(known)).median().to_dict()
            for n, title in enumerate(problem.titles):
                for key in ("discrepancy", "scatter"):
                    if unnamed(key, n) in known and self.earlier.integrated_out(key, title):
                        known[unnamed(key, n)] = self.earlier.integrated_out(key, title)
        return {**target.fixed, **known}

    def deviations(self, precision: Floats, scores: Floats) -> Floats:
        """(n, inputs), in the parameters' own units, for (n, d, d) precisions at true scores."""
        centre = self.scores.mean(axis=0)
        covariance = np.linalg.inv(precision)
        truths = np.linalg.solve(self.axes.T, (scores - centre).T).T
        means = centre + (truths - np.einsum("kij,kj->ki", covariance, truths)) @ self.axes
        spreads = np.sqrt(np.einsum("ia,kij,ja->ka", self.axes, covariance, self.axes))
        nodes, weights = np.polynomial.hermite_e.hermegauss(21)
        scores = (means + nodes[:, None, None] * spreads).reshape(-1, len(centre))
        values = np.reshape(list(self.space.values(scores).values()), (len(centre), len(nodes), -1))
        departures = values - np.average(values, 1, weights, keepdims=True)
        return np.sqrt(np.average(departures**2, 1, weights)).T


def labelled(problem: Problem) -> tuple[pd.DataFrame, Integers, Integers]:
    """The labels of the data, and each one's grain and step: from 0, or −1 if measured anyway.

    Without labels of time and grain, each datum is a step of one grain.
    """
    table = problem.table.drop(columns="measured")
    names = [observation.name for observation in problem.observations]
    always_measured = np.array(problem.titles)[np.isin(names, list(problem.stage_one or ()))]
    is_candidate = ~table["observation"].isin(always_measured).to_numpy()
    if not is_candidate.any():
        raise InputError("there is nothing to choose; expected data besides the curve")
    rows = table[is_candidate]
    grain = np.where(is_candidate, 0, -1)
    step = np.where(is_candidate, is_candidate.cumsum() - 1, -1)
    if {"time", "grain"} <= {*rows} and rows[["time", "grain"]].notna().all(axis=None):
        table = table.filter(["experiment", "time", "grain"])
        grain[is_candidate] = pd.factorize(rows["grain"])[0]
        step[is_candidate] = by_step(table[is_candidate]).ngroup()
    return table, grain, step


def by_step(measurements: pd.DataFrame) -> Any:
    """The rows grouped by all their labels but the grain."""
    return measurements.groupby([*measurements.columns.drop("grain")], sort=False, dropna=False)


class Candidates:
    """Data with (draws, d, data) sensitivities, to measure at the chosen grains and steps."""

    def __init__(
        self, problem: Problem, target: Target, belief: Belief, sensitivities: Floats
    ) -> None:
        self.likelihood = target.likelihood
        self.sensitivities = sensitivities
        self.noise = belief.noise(problem, target)
        self._labels, self.grain, self.step = labelled(problem)
        self.grains = list(range(self.grain.max() + 1))
        self.steps = list(range(self.step.max() + 1))
        self.base_precision = self.precision([], [])

    def table(self, grains: list[int], steps: list[int]) -> pd.DataFrame:
        rows = self._labels.iloc[self._rows(grains, steps)]
        if "experiment" in rows and not any(rows["experiment"]):
            rows = rows.drop(columns="experiment")
        return rows.drop_duplicates().reset_index(drop=True)

    def at_random(self, grains: int, steps: int, seed: int) -> Iterator[Floats]:
        """Precisions after random choices. With one seed, a larger choice contains a smaller."""
        shuffled = np.random.default_rng(seed).permutation
        for _ in range(_RANDOM_CHOICES):
            yield self.precision([*shuffled(self.grains)[:grains]], [*shuffled(self.steps)[:steps]])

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

    def _alternated(
        self, grain_count: int, step_count: int, initial_steps: Sequence[int]
    ) -> tuple[list[int], list[int]]:
        """Choose the grains for the steps, and the steps for the grains, until neither changes."""
        steps = list(initial_steps)
        grains = self.greedy_grains(grain_count, steps)
        for _ in range(_MAX_ALTERNATIONS):
            new_steps = sorted(self.greedy_steps(step_count, grains))
            if new_steps == steps:
                break
            steps = new_steps
            grains = self.greedy_grains(grain_count, steps)
        return grains, steps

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

    def greedy_grains(self, count: int, steps: Sequence[int], sweeps: int = 2) -> list[int]:
        """The information of grains adds up. A first-order estimate of the gain shortlists them."""
        rows = self._rows(self.grains, steps)
        by_grain = self._fisher_information(rows, self.grain[rows])
        without_rows = len(self.grains) - by_grain.shape[1]
        by_grain = np.pad(by_grain, [(0, 0), (0, without_rows), (0, 0), (0, 0)])

        def pick(chosen: list[int]) -> int:
            precision = self.base_precision + by_grain[:, chosen].sum(axis=1)
            traces = np.einsum("kij,kgij->kg", np.linalg.inv(precision), by_grain)
            estimate = np.log1p(np.abs(traces)).mean(axis=0)
            free = np.setdiff1d(self.grains, chosen)
            shortlist = free[np.argsort(-estimate[free], kind="stable")[:_SHORTLIST]]
            return int(shortlist[bits(precision[:, None] + by_grain[:, shortlist]).argmax()])

        return _greedy_with_exchanges(count, pick, sweeps)

    def greedy_steps(self, count: int, grains: Sequence[int], sweeps: int = 2) -> list[int]:
        """A grain's discrepancy correlates its steps, so their information does not add up."""
        rows_at = [self._rows(grains, [step]) for step in self.steps]

        def pick(chosen: list[int]) -> int:
            free = [step for step in self.steps if step not in chosen and len(rows_at[step])]
            if not free:
                return int(np.setdiff1d(self.steps, chosen)[0])
            trials = [np.concatenate([rows_at[n] for n in (*chosen, step)]) for step in free]
            group = np.repeat(range(len(free)), [len(trial) for trial in trials])
            added = self._fisher_information(np.concatenate(trials), group)
            return free[bits(self.base_precision[:, None] + added).argmax()]

        return _greedy_with_exchanges(count, pick, sweeps)


def _greedy_with_exchanges(count: int, pick: Callable[[list[int]], int], sweeps: int) -> list[int]:
    """Add the best candidate, which `pick` gives, `count` times. A sweep picks each anew."""
    chosen: list[int] = []
    while len(chosen) < count:
        chosen.append(pick(chosen))
    if 1 < count <= _MAX_EXCHANGED:
        for _, n in product(range(sweeps), range(count)):
            chosen[n] = pick(chosen[:n] + chosen[n + 1 :])
    return chosen
