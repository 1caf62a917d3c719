"""The figures of a calibration, and report.html, which holds them and needs no other file."""

import math
from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from cpcal_helpers.common import style
from cpcal_helpers.method.calibration.posterior import Posterior
from cpcal_helpers.method.diagnostics.findings import WARNINGS, findings
from cpcal_helpers.method.diagnostics.labels import labels_of
from cpcal_helpers.method.report import fit, samples
from cpcal_helpers.method.report.page import DPI, Plate, any_letters, render

PREDICTIVE_CAPTION = (
    "The posterior predictive interval holds the uncertainty of the parameters, the noise, and any "
    "misfit, scatter or error of the cell. At least about 19 points in 20 should lie within it."
)


def write_figures(posterior: Posterior, folder: Path, further: Sequence[Plate] = ()) -> None:
    """Fill `folder` with a PNG file for each figure of the posterior, and each `further` one."""
    folder.mkdir(parents=True, exist_ok=True)
    with any_letters():
        for plate in _plates(posterior, further):
            plate.draw().savefig(folder / f"{plate.name}.png", dpi=DPI)


def write_report(
    posterior: Posterior, figures: Path, path: Path, further: Sequence[Plate] = ()
) -> None:
    """`figures` is the folder that `write_figures` filled."""
    found = findings(posterior.samples, posterior.fit, posterior.run)
    render(
        "report.html.jinja",
        path,
        title="Calibration report",
        run=posterior.run,
        first_data=labels_of(posterior.fit, posterior.run).first_stage,
        draws=len(posterior.samples),
        data=len(posterior.fit),
        findings=found,
        warnings=posterior.run.get("warnings", [f.text for f in found if f.kind in WARNINGS]),
        summary=list(_summary_rows(posterior)),
        plates=[
            (plate, b64encode((figures / f"{plate.name}.png").read_bytes()).decode())
            for plate in _plates(posterior, further)
        ],
    )


def _plates(posterior: Posterior, further: Sequence[Plate]) -> Iterator[Plate]:
    yield from _plates_of_samples(posterior)
    labels = labels_of(posterior.fit, posterior.run)
    yield from labels.plates()
    yield from further
    if len(undrawn := labels.undrawn()):
        units = {name: each["unit"] for name, each in posterior.run["observations"].items()}
        yield Plate(
            "observations",
            "The data against the model",
            PREDICTIVE_CAPTION
            + " A slope or an arch on the right shows a shape that the model lacks.",
            lambda: fit.observations(undrawn, units),
        )
    fresh = posterior.run.get("fresh_runs")
    if fresh and fresh["solved"]:
        yield Plate(
            "emulator",
            "The emulator against fresh runs",
            "Each point is a run that the emulator had not seen, and should lie within its bar. "
            "Runs far to the left are unlikely, so a larger error does no harm there.",
            lambda: fit.emulator_check(fresh),
        )


def _plates_of_samples(posterior: Posterior) -> Iterator[Plate]:
    sets = {"posterior": posterior.samples}
    units = labels_of(posterior.fit, posterior.run).implies_units
    bounds = {
        name: tuple(pair)
        for name, prior in posterior.run["priors"].items()
        for kind, pair in prior.items()
        if kind in ("uniform", "log_uniform")
    }
    if posterior.stage_one is not None:
        sets["stage one"] = posterior.stage_one
        yield Plate(
            "stages",
            "Stage one beside the final posterior",
            "Stage one knows only part of the data. Where the final posterior is narrower, the "
            "second stage added information. The next figure zooms in on the final posterior.",
            lambda: samples.marginals(sets, bounds=bounds, units=units),
        )
    yield Plate(
        "marginals",
        "Each parameter",
        "Higher means more probable; each histogram is scaled to the same height. One that is cut "
        "off at a dotted line is held there by the prior, not by the data.",
        lambda: samples.marginals(sets, bounds=bounds, units=units, zoom="posterior"),
    )
    if posterior.samples.shape[1] > 1:
        yield Plate(
            "pairs",
            "Parameters in pairs",
            "Each dot is a draw. A thin cloud, slanted or curved, shows two parameters that trade "
            "against each other: take their values together from one draw.",
            lambda: samples.pairs(posterior.samples, units=units),
        )


def _summary_rows(posterior: Posterior) -> Iterator[Mapping[str, Any]]:
    """Each row is rounded to the second digit of its standard deviation."""
    for name, row in posterior.summary.iterrows():
        ((kind, (a, b)),) = posterior.run["priors"][name].items()
        scale = row["sd"] if row["sd"] > 0 else abs(row["median"]) / 100 or 1
        digits = 1 - math.floor(math.log10(scale))
        numbers = {key: f"{round(x, digits):z.{max(digits, 0)}f}" for key, x in row.items()}
        prior = f"{kind} [{a:g}, {b:g}]"
        if kind not in ("uniform", "log_uniform", "normal"):
            prior = f"{kind}, 95% within [{a:.3g}, {b:.3g}]"
        unit = style.unit(name) if labels_of(posterior.fit, posterior.run).implies_units else ""
        yield {"name": name, "unit": unit, "prior": prior, **numbers}
