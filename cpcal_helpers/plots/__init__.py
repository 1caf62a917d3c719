"""Figures and the report. Each function returns a matplotlib `Figure` that pyplot does not hold."""

from cpcal_helpers.common import style
from cpcal_helpers.method.report.fit import emulator_check, observations
from cpcal_helpers.method.report.samples import annotate_pairs, marginals
from cpcal_helpers.study.figures.diagram import two_stage_diagram
from cpcal_helpers.study.figures.fit import (
    grain_curves,
    lattice_strains,
    mean_bands,
    mean_curves,
    side_by_side,
)
from cpcal_helpers.study.figures.predictions import (
    against_measured,
    chosen_grains,
    information_gain,
    stress_band,
)
from cpcal_helpers.study.figures.texture import pole_figure_map, texture_change

__all__ = [
    "against_measured",
    "annotate_pairs",
    "chosen_grains",
    "emulator_check",
    "grain_curves",
    "information_gain",
    "lattice_strains",
    "marginals",
    "mean_bands",
    "mean_curves",
    "observations",
    "pole_figure_map",
    "side_by_side",
    "stress_band",
    "style",
    "texture_change",
    "two_stage_diagram",
]
