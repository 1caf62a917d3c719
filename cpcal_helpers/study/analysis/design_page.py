"""A design in words and figures."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.method.diagnostics.findings import listed
from cpcal_helpers.method.inference.belief import Belief
from cpcal_helpers.method.report.page import Page, Part
from cpcal_helpers.study.analysis.information import bits
from cpcal_helpers.study.figures import design as figures
from cpcal_helpers.study.study import Study

_UNIDENTIFIED = 0.5  # A combination that keeps this fraction of its standard deviation is reported.
_MIN_WEIGHT = 0.3  # of a parameter in such a combination, for it to be named


def by_step(measurements: pd.DataFrame) -> Any:
    """The rows grouped by all their labels but the grain."""
    return measurements.groupby([*measurements.columns.drop("grain")], sort=False, dropna=False)


def design_page(design: Any, belief: Belief, precision: Floats, study: Any) -> Page:
    """`design` is the `Design`, and `precision` that of its choice."""
    rows = design.measurements
    forecast = design.forecast
    lead = [
        f"The {len(rows)} chosen measurements bring the information to {bits(precision):.1f} bits."
    ]
    if unknown := list(forecast["parameter"][~forecast["identified"]]):
        lead.append(f"They will not identify {listed(unknown)}, for which the forecast is rough.")
    if len(design.paths):
        lead.append(f'The best load path is "{design.paths["path"][0]}".')
    return Page(
        "Design of a measurement", lead, design.warnings, _parts(design, belief, precision, study)
    )


def _parts(design: Any, belief: Belief, precision: Floats, study: Any) -> Iterator[Part]:
    rows = design.measurements
    yield Part(
        "The forecast",
        "Each parameter's posterior standard deviation, as a median over the present uncertainty. "
        "The curve is measured in every case. The random choice is as large as the chosen one.",
        table=design.forecast,
    )
    yield Part(
        "What stays unknown",
        " ".join(_combinations(belief, precision))
        or "Every combination of the parameters narrows to less than half.",
    )
    if "grain" in rows and "time" in rows:
        grains = by_step(rows)["grain"].agg(lambda ids: ", ".join(map(str, ids)))
        rows = grains.reset_index(name="grains")
    grain_map = None
    if isinstance(study, Study) and not study.families:
        grain_map = figures.chosen_grains(study, design.measurements)
    yield Part("What to measure", "Times are in seconds.", table=rows, figure=grain_map)
    yield Part(
        "What more would gain",
        "One more bit halves the posterior's volume, as halving one parameter's interval would.",
        figure=figures.information_gain(design.gain),
    )
    if len(design.paths):
        yield Part(
            "Load paths",
            "The expected information gain in bits: of the curve, and with the best grains and "
            "steps for that path. Compare these figures with each other only: they come from two "
            "draws, on the coarsest grid, without the cell's sampling error. Durations are in "
            "seconds.",
            table=design.paths,
        )


def _combinations(belief: Belief, precision: Floats) -> Iterator[str]:
    """The poorly identified directions: the longest principal axes of the mean covariance."""
    variances, vectors = np.linalg.eigh(np.linalg.inv(precision).mean(axis=0))
    for variance, vector in zip(variances[::-1], vectors.T[::-1], strict=True):
        if variance < _UNIDENTIFIED**2:
            return
        weights = vector @ belief.axes / belief.scores.std(axis=0)
        weights /= weights[np.abs(weights).argmax()]
        pairs = list(zip(belief.space.names, weights, strict=True))
        higher = [name for name, weight in pairs if weight > _MIN_WEIGHT]
        lower = [name for name, weight in pairs if weight < -_MIN_WEIGHT]
        change = f"A higher {listed(higher)}"
        if lower:
            change += f" with a lower {listed(lower)}"
        yield f"{change} will hardly show: that direction keeps {variance**0.5:.0%} of its spread."
