"""A design in words and figures."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.method.diagnostics.findings import listed
from cpcal_helpers.method.inference.belief import Belief
from cpcal_helpers.method.report.page import Page, Part
from cpcal_helpers.study.analysis.information import bits
from cpcal_helpers.study.figures import design as figures
from cpcal_helpers.study.study import Study

_UNKNOWN = 0.5  # the share of its deviation that an unknown combination keeps, at least
_WEIGHT = 0.3  # of a parameter in a combination, to be named


def design_page(found: Any, belief: Belief, precision: Floats, study: Any) -> Page:
    """`found` is the `Design`, and `precision` that of its choice."""
    rows = found.measurements
    forecast = found.forecast
    lead = [
        f"The {len(rows)} chosen measurements bring the information to {bits(precision):.1f} bits."
    ]
    if unknown := list(forecast["parameter"][~forecast["identified"]]):
        lead.append(f"They will not identify {listed(unknown)}, for which the forecast is rough.")
    if len(found.paths):
        lead.append(f'The best load path is "{found.paths["path"][0]}".')
    return Page(
        "Design of a measurement", lead, found.warnings, _parts(found, belief, precision, study)
    )


def _parts(found: Any, belief: Belief, precision: Floats, study: Any) -> Iterator[Part]:
    rows = found.measurements
    yield Part(
        "The forecast",
        "Each parameter's standard deviation: the median over the materials that are possible now. "
        "The curve is measured in every case. The random choice is as large as the chosen one.",
        table=found.forecast,
    )
    yield Part(
        "What stays unknown",
        " ".join(_combinations(belief, precision))
        or "Every combination of the parameters narrows to less than half.",
    )
    if "grain" in rows and "time" in rows:
        steps = rows.groupby([*rows.columns.drop("grain")], sort=False, dropna=False)["grain"]
        rows = steps.agg(lambda own: ", ".join(map(str, own))).reset_index(name="grains")
    has_places = isinstance(study, Study) and not study.families
    places = figures.chosen_grains(study, found.measurements) if has_places else None
    yield Part("What to measure", "Times are in seconds.", table=rows, figure=places)
    yield Part(
        "What more would gain",
        "One more bit halves the posterior's volume, as halving one parameter's interval would.",
        figure=figures.information_gain(found.gain),
    )
    if len(found.paths):
        yield Part(
            "Load paths",
            "The information in bits: of the curve, and with the best grains and steps for that "
            "path. Compare these figures with each other only: they come from two draws, on the "
            "coarsest grid, without the cell's error. Durations are in seconds.",
            table=found.paths,
        )


def _combinations(belief: Belief, precision: Floats) -> Iterator[str]:
    """The longest axes of the mean posterior covariance."""
    variances, vectors = np.linalg.eigh(np.linalg.inv(precision).mean(axis=0))
    for variance, vector in zip(variances[::-1], vectors.T[::-1], strict=True):
        if variance < _UNKNOWN**2:
            return
        weights = vector @ belief.axes / belief.scores.std(axis=0)
        weights /= weights[np.abs(weights).argmax()]
        pairs = list(zip(belief.space.names, weights, strict=True))
        up, down = ([name for name, w in pairs if sign * w > _WEIGHT] for sign in (1, -1))
        what = f"A higher {listed(up)}" + (f" with a lower {listed(down)}" if down else "")
        yield f"{what} will hardly show: that direction keeps {variance**0.5:.0%} of its spread."
