"""The figures that a study adds to the report of a calibration."""

from collections.abc import Iterator

import pandas as pd

from cpcal_helpers.method.report.page import Plate
from cpcal_helpers.method.report.report import PREDICTIVE_CAPTION
from cpcal_helpers.study.diagnostics.rows import has_grains, is_lattice_strain
from cpcal_helpers.study.figures import fit, predictions


def plates(table: pd.DataFrame) -> Iterator[Plate]:
    """The figures that suit the kinds of data in a `Posterior.fit`."""
    of_study = has_grains(table)
    curves = table[of_study]
    if (of_study & (table.get("grain") == "mean")).any():
        yield Plate(
            "mean_curves",
            "The whole sample against the model",
            PREDICTIVE_CAPTION,
            lambda: fit.mean_curves(curves),
        )
    if (of_study & (table.get("grain") != "mean")).any():
        yield Plate(
            "grain_curves",
            "Grains against the model",
            "The panels run from the best fitted grain to the worst. Of many grains, they show a "
            "few taken evenly from that order, with both ends.",
            lambda: fit.grain_curves(curves),
        )
        yield Plate(
            "residuals_by_grain",
            "Residuals by grain",
            "Coloured dots are means over the steps. If they scatter as widely as the single data "
            "in grey, each grain has a constant offset, which the per-grain discrepancy describes.",
            lambda: fit.residuals_by_grain(curves),
        )
    if of_study.any():
        yield Plate(
            "residuals_by_step",
            "Residuals by step",
            "Coloured dots are the whole sample's residuals, or means over the grains. They should "
            "scatter about zero; a slope or an arch shows a shape that the model cannot follow.",
            lambda: fit.residuals_by_step(curves),
        )
    if is_lattice_strain(table).any():
        yield Plate(
            "lattice_strains",
            "Lattice strains against the model",
            PREDICTIVE_CAPTION + " A curve bends upward where its grains yield, and to the right "
            "where they take over the load of others.",
            lambda: fit.lattice_strains(table),
        )
    if "left_out" in table:
        rows = table.dropna(subset="left_out")
        yield Plate(
            "left_out",
            "Grains left out",
            "Each grain is predicted without its own data. The closer the dots lie to the line, "
            "the more of the differences between grains the model explains.",
            lambda: predictions.against_measured(rows.assign(predicted=rows["left_out"])),
        )
