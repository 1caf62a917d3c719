"""Model adequacy: whether the model can follow the data, and the parts of the data agree.

Each test asks for both significance and effect size. The residuals themselves give the variance of
each F test, so a fault cannot hide in the calibrated noise that it has inflated.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from cpcal_helpers.common.arrays import Floats, Mask
from cpcal_helpers.method.diagnostics.linearised import Linearised, NormalEquations

SIGNIFICANCE = 0.005  # of each kind of test, after Bonferroni's correction
# Both are fractions of an observation's peak.
LARGEST_MISFIT = 0.02
LEAST_DISAGREEMENT = 0.005  # lies above what a solver's tolerance and time steps can cause
_FEWEST_POINTS = 6
_COSINES = (2, 4, 8, 16)  # A trend is sought among so many, at most one for two points.


class _Disagreement(NamedTuple):
    """Between two parts of the data. `size` is a fraction of the peak."""

    p_value: float
    size: float


class Adequacy:
    """Tests of a `Posterior.fit`, whose data are divided into `series` as `Labels.series` says."""

    def __init__(self, linear: Linearised, fit: pd.DataFrame, series: pd.DataFrame) -> None:
        self.linear = linear
        self.table = series.assign(observation=fit["observation"], predicted=fit["predicted"])
        peaks = fit["measured"].abs().groupby(fit["observation"]).transform("max")
        self._peak = peaks.to_numpy() + 1e-300

    def faults(self) -> list[str]:
        """What is wrong, and what to try. The model is adequate if there is nothing."""
        return [*self._disagreeing_sources(), *self._trends()]

    def allowed_misfit(self) -> Floats:
        """(data,), as fractions of the peak."""
        return np.full(len(self.table), LARGEST_MISFIT)

    def advice_on_trend(self, observation: str) -> str:
        return "Check its form and its fixed parameters."

    def advice_on_disagreement(self) -> str:
        return "Calibrate each alone, and compare."

    def _trends(self) -> Iterator[str]:
        """A lack-of-fit test of each curve. Groups are averaged at each time."""
        residuals = self._unexplained() / self._peak
        table = self.table.assign(residual=residuals, allowed=self.allowed_misfit())
        curves = table.groupby(["observation", "experiment", "quantity"], sort=False)
        found: dict[str, list[str]] = {}
        for (name, experiment, quantity), rows in curves:
            p_value, size = _trend(rows.groupby("time")["residual"].mean().to_numpy())
            if p_value * curves.ngroups < SIGNIFICANCE and size > rows["allowed"].max():
                where = f"{quantity}{experiment and ' in '}{experiment}"
                found.setdefault(name, []).append(f"{size:.1%}{where and ' for '}{where}")
        for name, sizes in found.items():
            yield (
                f"The model does not follow the {name}: the residuals have a trend that reaches "
                f"{', '.join(sizes)}, where {LARGEST_MISFIT:.0%} of the peak is allowed. "
                + self.advice_on_trend(name)
            )

    def _unexplained(self) -> Floats:
        """The residuals without the groups' offsets and the specimens' scatter."""
        likelihood = self.linear.likelihood
        residuals = self.linear.residuals.copy()
        for source in likelihood.sources:
            if source.groups is not None and source.along is None:
                groups = pd.Series(residuals[source.members]).groupby(source.groups)
                residuals[source.members] -= groups.transform("mean")
        for kind, _, patterns in likelihood.shared:
            if kind == "scatter":
                factors = np.linalg.lstsq(patterns.T, residuals)[0]
                residuals -= (factors - factors.mean()) @ patterns
            elif kind == "offset":
                residuals -= np.linalg.lstsq(patterns.T, residuals)[0] @ patterns
        return residuals

    def _disagreeing_sources(self) -> Iterator[str]:
        """Each kind of data in each experiment against all the rest."""
        keys = self.table[["observation", "experiment"]]
        sources = keys.drop_duplicates().to_numpy().tolist()
        masks = [(keys == source).all(axis=1).to_numpy() for source in sources]
        tests = len(sources) if len(sources) > 2 else len(sources) - 1
        if worst := self.worst_disagreement([(mask, ~mask) for mask in masks[:tests]]):
            index, size = worst
            names = [f"the {name}{test and ' of '}{test}" for name, test in sources]
            other = names[1] if len(names) == 2 else "the other data"
            yield (
                f"Two sources disagree beyond chance: {names[index]} and {other} ask for "
                f"different parameters, and the compromise is off by {size:.1%} of the peak. "
                + self.advice_on_disagreement()
            )

    def worst_disagreement(self, pairs: list[tuple[Mask, Mask]]) -> tuple[int, float] | None:
        """The index and the size of the most significant one, if any is significant."""
        tests = {
            n: self._chow_test(*pair) for n, pair in enumerate(pairs) if all(map(np.any, pair))
        }
        failed = [
            (test, n)
            for n, test in tests.items()
            if test.p_value * len(tests) < SIGNIFICANCE and test.size
        ]
        if not failed:
            return None
        test, index = min(failed)
        return index, test.size

    def _chow_test(self, *sides: Mask) -> _Disagreement:
        """Chow's F test of one set of parameters against one for each side.

        The size is 0 if the `explicable` errors could cause the difference.
        """
        parts = [self.linear.normal_equations(rows) for rows in sides]
        variances, freedoms = zip(*(part.noise for part in parts), strict=True)
        pairs = list(zip(parts, variances, strict=True))
        unit = min(variances)
        joint = NormalEquations(
            matrix=np.sum([part.matrix * unit / variance for part, variance in pairs], axis=0),
            vector=np.sum([part.vector * unit / variance for part, variance in pairs], axis=0),
            square=0,
            numbers=0,
        )
        terms = sum(part.rank for part in parts) - joint.rank
        if terms <= 0:
            return _Disagreement(1.0, 0.0)
        gain = sum(part.explained / variance for part, variance in pairs) - joint.explained / unit
        size = 0.0
        for rows, part in zip(sides, parts, strict=True):
            moved = np.abs(part.solution @ self.linear.directions[:, rows]) / self._peak[rows]
            if np.quantile(moved - self.explicable[rows], 0.95) > 0:
                size = max(size, float(np.quantile(moved, 0.95)))
        return _Disagreement(float(fdtrc(terms, min(freedoms), max(gain, 0) / terms)), size)

    @property
    def explicable(self) -> Floats:
        """(data,): the fraction of the peak that the model's error and the scatter account for."""
        variance = np.zeros(len(self._peak))
        for kind, size, patterns in self.linear.likelihood.shared:
            # A scatter that the user did not state explains no more than a misfit may.
            most = LARGEST_MISFIT / 3 if kind == "scatter" and size.startswith("/") else np.inf
            variance += np.square(min(self.linear.noise[size], most) * patterns).sum(axis=0)
        return np.maximum(3 * np.sqrt(variance) / self._peak, LEAST_DISAGREEMENT)


def _trend(residuals: Floats) -> tuple[float, float]:
    """The p-value of an F test of a series' first cosine terms, and the height of their sum."""
    count = len(residuals)
    if count < _FEWEST_POINTS:
        return 1.0, 0.0
    p_values = []
    for terms in [terms for terms in _COSINES if 2 * terms <= count]:
        cosines = np.cos(np.outer(np.arange(count) + 0.5, np.arange(terms)) * np.pi / count)
        smooth = cosines @ np.linalg.lstsq(cosines, residuals)[0]
        rest = np.square(residuals - smooth).sum() / (count - terms) + 1e-300
        p_values.append(fdtrc(terms, count - terms, smooth @ smooth / terms / rest))
    # Noise would add to the largest value, and by about this much.
    size = np.abs(smooth).max() - np.sqrt(rest * terms / count)
    return float(min(p_values) * len(p_values)), float(size)
