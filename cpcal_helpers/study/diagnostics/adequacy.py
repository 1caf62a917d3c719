"""Model adequacy for a polycrystal: tests among the grains, and advice in the terms of a study."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.method.diagnostics.adequacy import LARGEST_MISFIT, SIGNIFICANCE, Adequacy
from cpcal_helpers.method.diagnostics.linearised import Linearised
from cpcal_helpers.study.diagnostics.rows import SERIES, has_grains, series_of

_FEWEST_GRAINS = 6

_OF_THE_CURVE = (
    "Look at the residuals. Near yield, suspect a plateau or a toe; below it, the elastic "
    "constants or the machine's compliance (`curve.modulus`); beyond it, the hardening law, or a "
    'strain past a few percent without `kinematics = "finite"`.'
)
_OF_FAMILIES = (
    "The cell's sampling error is allowed for besides. Below yield, suspect the texture or the "
    "stress-free spacing (`offset_lattice`); beyond it, the slip families, the latent hardening, "
    "residual stresses or a phase that the study lacks."
)
_OF_SOURCES = (
    "Check the area, the load cell, the elastic constants and the grains' stress-free cell; "
    "`cpcal check` compares the grains' stress with the load. Then calibrate each alone."
)
_OF_TESTS = (
    "Check each one's area, rate and axis, and whether `m` and the texture are right. If the "
    "specimens do differ so much, give `scatter` under `[noise]` a prior."
)


class GrainAdequacy(Adequacy):
    """`halves` has the grains on one side, for each way to divide the specimen."""

    def __init__(
        self, linear: Linearised, fit: pd.DataFrame, halves: Mapping[str, Collection[str]]
    ) -> None:
        labels = fit.reindex(columns=[*SERIES, "time"])
        self._halves = halves
        self._is_grain = (has_grains(fit) & (labels["grain"] != "mean")).to_numpy()
        # Other data with all these labels, such as a family of grains, are curves named by `grain`.
        self._is_family = (~has_grains(fit) & labels.notna().all(axis=1)).to_numpy()
        families = labels.assign(quantity=labels["grain"].astype(str), group="")
        series = series_of(fit)
        series = series.mask(
            pd.Series(self._is_family, fit.index), families[series.columns], axis=0
        )
        super().__init__(linear, fit, series)

    def faults(self) -> list[str]:
        return super().faults() + ([*self._disagreeing_halves()] or [*self._unlike_grains()])

    def allowed_misfit(self) -> Floats:
        return LARGEST_MISFIT + self._is_family * self.explicable

    def advice_on_trend(self, observation: str) -> str:
        rows = self.table["observation"] == observation
        if self._is_family[rows].any():
            return _OF_FAMILIES
        if self.table.loc[rows, "quantity"].any():
            return _OF_THE_CURVE
        return super().advice_on_trend(observation)

    def advice_on_disagreement(self) -> str:
        if not self.table["quantity"].any():
            return super().advice_on_disagreement()
        return _OF_TESTS if self.table["observation"].nunique() == 1 else _OF_SOURCES

    def _disagreeing_halves(self) -> Iterator[str]:
        grains = self.table["group"]
        if grains[self._is_grain].nunique() < _FEWEST_GRAINS:
            return
        sides = [grains.isin(half).to_numpy() for half in self._halves.values()]
        pairs = [(self._is_grain & side, self._is_grain & ~side) for side in sides]
        if worst := self.worst_disagreement(pairs):
            index, size = worst
            yield (
                f"Two halves of the grains, divided {list(self._halves)[index]}, disagree "
                f"beyond chance: the compromise is off by {size:.1%} of the peak, and the "
                "intervals are too narrow. Look for a gradient in the specimen, bending, or a "
                "drift of the stress-free cell. Fit a region at a time, and quote the spread."
            )

    def _unlike_grains(self) -> Iterator[str]:
        """An F test of a factor on each grain's predictions, as a random effect."""
        rows = self._is_grain
        grain = pd.factorize(self.table["group"][rows])[0]
        vectors = np.array([self.table["predicted"] * rows, self.linear.residuals])
        predicted, residuals = vectors[:, rows]
        weighted_predicted, weighted_residuals = self.linear.weighted(vectors)[:, rows]
        # Each grain's least-squares factor is its score over its information.
        information = np.bincount(grain, weighted_predicted * predicted)
        score = np.bincount(grain, weighted_predicted * residuals)[information > 0]
        information = information[information > 0]
        terms = len(information) - 1
        freedom = self.linear.freedom[rows].sum() - len(information)
        if len(information) < _FEWEST_GRAINS or freedom < terms:
            return
        explained = (score**2 / information).sum()
        between = (explained - score.sum() ** 2 / information.sum()) / terms
        within = max(weighted_residuals @ residuals - explained, 1e-12) / freedom
        size = np.sqrt(max(between - within, 0) / information.mean())
        if fdtrc(terms, freedom, between / within) < SIGNIFICANCE and size > LARGEST_MISFIT:
            yield (
                "The grains disagree beyond chance: each departs from the model by a fraction of "
                f"its load, typically {size:.1%}, so the intervals are too narrow. They may be of "
                "two kinds, which need a `[[crystal]]` each; or the cell gives them wrong "
                "neighbours, which a measured grain map or `selection.min_edge_distance` helps."
            )
