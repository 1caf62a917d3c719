"""What the labels of a study's data mean to the diagnostics and the report."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpcal_helpers.legacy.results import completed_fit, completed_run
from cpcal_helpers.method.diagnostics import residuals
from cpcal_helpers.method.diagnostics.labels import Labels
from cpcal_helpers.method.diagnostics.linearised import Linearised
from cpcal_helpers.method.models.model import Model
from cpcal_helpers.study.diagnostics.adequacy import GrainAdequacy
from cpcal_helpers.study.diagnostics.rows import has_grains, is_lattice_strain, series_of

if TYPE_CHECKING:
    from cpcal_helpers.method.report.page import Plate

# In standard deviations of a new measurement. Over ten steps, such offsets double the variance.
LEAST_OFFSET = 0.3


class GrainLabels(Labels):
    """Each grain, and the whole sample, has a series for each quantity in each experiment."""

    def __init__(self, fit: pd.DataFrame, run: Mapping[str, Any]) -> None:
        super().__init__(completed_fit(fit), completed_run(run))
        self.truncates_priors = "cell" in run
        if "cell" in run or has_grains(fit).all():
            self.implies_units = True
            self.first_stage = "the mean stress"

    def series(self) -> pd.DataFrame:
        return series_of(self.fit)

    def _observation_faults(
        self, name: str, rows: pd.DataFrame, noise: Mapping[str, Any]
    ) -> Iterator[tuple[str, str]]:
        if noise["discrepancy"] in (None, noise["sigma"]):
            key = self.run.get("discrepancy_keys", {}).get(name)
            yield from _grain_offsets(name, rows, noise, key)
        yield from super()._observation_faults(name, rows, noise)

    def inadequacies(self, linear: Linearised, model: Model) -> list[str]:
        # Only the full-field model knows where its grains lie.
        halves: Any = getattr(model, "halves", dict)() if len(self._grain_rows()) else {}
        return GrainAdequacy(linear, self.fit, halves).faults()

    def cross_validated(self, linear: Linearised) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Leave-one-grain-out, in the linearised model."""
        rows = self._grain_rows()
        if rows.empty or rows["grain"].nunique() < 2:
            return super().cross_validated(linear)
        shift = linear.leave_group_out(rows.index.to_numpy(), pd.factorize(rows["grain"])[0])
        rows = rows.assign(left_out=rows["predicted"] + shift)
        return self.fit.assign(left_out=rows["left_out"]), {"skill": _skill(rows)}

    def plates(self) -> "Iterator[Plate]":
        from cpcal_helpers.study.figures.plates import plates

        return plates(self.fit)

    def undrawn(self) -> pd.DataFrame:
        return self.fit[~has_grains(self.fit) & ~is_lattice_strain(self.fit)]

    def _grain_rows(self) -> pd.DataFrame:
        return self.fit[has_grains(self.fit) & (self.fit.get("grain") != "mean")]


def _grain_offsets(
    name: str, rows: pd.DataFrame, noise: Mapping[str, Any], key: str | None
) -> Iterator[tuple[str, str]]:
    """A one-way analysis of variance, with each grain's component as a random effect.

    Data that are relative to a first step share its noise, and the likelihood allows for that much.
    `key` is that of the observation's discrepancy under `[noise]`.
    """
    is_relative = noise["discrepancy"] is not None
    series = rows.groupby(residuals.SERIES)["residual"]
    sizes = series.size().to_numpy()
    if not 1 < len(sizes) < len(rows):
        return
    terms = len(sizes) - 1
    freedom = len(rows) - len(sizes)
    between = sizes @ (series.mean() - rows["residual"].mean()) ** 2 / terms
    within = np.square(residuals.centred(rows, "residual")).sum() / freedom
    usual_size = (len(rows) - sizes @ sizes / len(rows)) / terms
    expected = within * (1 + is_relative * usual_size)
    offset = np.sqrt(max(between - expected, 0) / usual_size)
    is_large = offset > LEAST_OFFSET * residuals.predictive_deviation(rows)
    if is_large and residuals.is_significant(between, expected, terms, freedom):
        fraction = offset**2 / (offset**2 + within * (1 + is_relative))
        size = f"{offset:.3g} {noise['unit']}".rstrip()
        example = f"such as {{ uniform = [0, {float(f'{4 * offset:.1g}'):g}] }}"
        remedy = f"`{key}` under `[noise]` a prior, {example}" if key else "it a `discrepancy`"
        yield (
            "offsets",
            f"The residuals of {name} persist by grain from step to step: offsets of about "
            f"{size} make up {fraction:.0%} of their variance. "
            "The likelihood counts each step as new evidence, so the intervals are too narrow and "
            f"may miss the truth. Give {remedy}.",
        )


def _skill(rows: pd.DataFrame) -> dict[str, dict[str, float]]:
    """The rms errors for grains left out: the model's, and that of the other grains' mean."""
    alike = rows.groupby(["observation", "experiment", "time", "quantity"])["measured"]
    others = (alike.transform("sum") - rows["measured"]) / (alike.transform("size") - 1)
    guesses = pd.DataFrame({"model": rows["left_out"], "mean": others})[np.isfinite(others)]
    squares = guesses.sub(rows["measured"], axis=0).dropna() ** 2
    errors = squares.groupby(rows["observation"]).mean() ** 0.5
    return {str(name): row.to_dict() for name, row in errors.iterrows()}
