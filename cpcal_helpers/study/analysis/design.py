"""`design`: Bayesian experimental design, of the grains and load steps to measure."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from copy import copy
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import ConvergenceError, InputError
from cpcal_helpers.method.calibration.calibrate import Folder, running
from cpcal_helpers.method.calibration.job import as_problem
from cpcal_helpers.method.calibration.options import require_seed
from cpcal_helpers.method.diagnostics.findings import listed
from cpcal_helpers.method.inference.forward import Forward
from cpcal_helpers.method.inference.model_error import has_model_errors, model_errors
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.report.page import Page, PageSection
from cpcal_helpers.method.runs.runner import Runner
from cpcal_helpers.study.analysis import folder, information, planned
from cpcal_helpers.study.analysis.information import Belief, Candidates, bits, sensitivities_of
from cpcal_helpers.study.analysis.survey import survey
from cpcal_helpers.study.figures import predictions as figures
from cpcal_helpers.study.study import Study

GRAINS = 8
STEPS = 4
# A parameter is identified if its standard deviation falls below this fraction of the present one.
# Above it, the forecast depends on the shape of the prior.
IDENTIFIED = 0.4
# The emulator's training runs per parameter: on the cheapest model, and at full resolution.
_RUNS_PER_INPUT = 25
_FINE_RUNS_PER_INPUT = 4
# The gain is averaged over as many draws as this many sensitivities allow, within these limits.
_MAX_SENSITIVITIES = 4_000_000
_MIN_DRAWS = 12
_MAX_DRAWS = 96
_DRAWS_PER_PATH = 2
_UNIDENTIFIED = 0.5  # A combination that keeps this fraction of its standard deviation is reported.
_MIN_WEIGHT = 0.3  # of a parameter in such a combination, for it to be named

Choice = tuple[list[int], list[int]]  # grains and steps


@dataclass(frozen=True, kw_only=True, eq=False)
class Design:
    """What `design` found. Information is in bits: one more halves the posterior's volume.

    Attributes:
        measurements: a row for each chosen `grain` at each chosen `time`.
        forecast: each `parameter`'s typical standard deviation: `before`, and after the `curve`
            alone, a `random` choice, the `chosen` one and `everything`; and whether the chosen one
            leaves it `identified`.
        gain: the information of a `chosen` and a `random` `count` of what is `varied`.
        paths: for each load `path`, the information of the curve, and with the best grains.
        warnings: what to know before relying on it.

    Examples:
        >>> from cpcal_helpers import design
        >>> design(study, grains=3, steps=1, workers=1).measurements.shape
        (3, 2)
    """

    measurements: pd.DataFrame
    forecast: pd.DataFrame
    gain: pd.DataFrame
    paths: pd.DataFrame
    warnings: list[str]


def design(
    study: Problem | Study,
    out: Folder = None,
    *,
    posterior: folder.Result | None = None,
    grains: int | None = None,
    steps: int | None = None,
    quantities: Sequence[str] | None = None,
    paths: Mapping[str, Any] | None = None,
    seed: int = 0,
    workers: int | None = None,
    cluster: Any = None,
    store: Folder = None,
    progress: bool = True,
) -> Design:
    """Choose the grains and load steps with the greatest expected information gain.

    Args:
        study: a `Study`, which needs priors and [noise] but no data; or a `Problem`, whose
            observations are the candidates. Their measured values are ignored.
        out: the folder for the tables, the report and the finished runs.
        posterior: an earlier result, or its folder, to start from in place of the priors.
        grains: how many to choose; by default 8.
        steps: how many to choose; by default 4.
        quantities: what is measured of each grain, such as ["e11", "e22"]. By default, its stress
            along the load.
        paths: load paths of your own to rank, by name: the keys of [loading], or a file with them.
            The other arguments are those of `calibrate`.

    Examples:
        >>> from cpcal_helpers import design
        >>> forecast = design(study, grains=3, steps=1, workers=1).forecast
        >>> bool(forecast["chosen"][0] < forecast["curve"][0])
        True
    """
    require_seed(seed)
    folder.require_no_calibration(out)
    earlier = None if posterior is None else folder.loaded(posterior)
    tests = {str(name): planned.stated_path(name, given) for name, given in (paths or {}).items()}
    with threadpool_limits(1), ExitStack() as stack:
        if isinstance(study, Study):
            with study.named_in_errors():
                problem = planned.planned_problem(study, quantities)
            tests = dict(planned.usual_paths(study.experiments)) | tests
        elif tests or quantities is not None:
            raise InputError("paths and quantities are for a Study; a Problem has its observations")
        else:
            problem = as_problem(study)
        belief = Belief(problem, earlier, seed)
        _, grain, step = information.labelled(problem)
        sizes = (
            _count("grains", grains, GRAINS, available=grain.max() + 1),
            _count("steps", steps, STEPS, available=step.max() + 1),
        )
        job = running(problem, workers, cluster, store or out, out, progress)
        runner, run_folders = stack.enter_context(job)
        candidates, warnings = _candidates(problem, belief, runner)
        chosen = candidates.best(*sizes)
        ranked = _ranked(study, tests, quantities, belief, sizes, runner, warnings)
        result = Design(
            measurements=candidates.table(*chosen),
            forecast=_forecast(candidates, belief, chosen, seed),
            gain=pd.DataFrame(_gain(candidates, chosen, seed)),
            paths=pd.DataFrame(ranked),
            warnings=(folder.doubts_of(earlier) if earlier else []) + warnings,
        )
        page = _page(result, belief, candidates.precision(*chosen), study)
        names = ("measurements", "forecast", "gain", "paths")
        tables = {name: getattr(result, name) for name in names if len(getattr(result, name))}
        folder.publish(run_folders[-1] if out else None, "design", tables, page, seed=int(seed))
    return result


def _count(name: str, given: Any, default: int, available: int) -> int:
    is_whole = isinstance(given, Integral) and not isinstance(given, bool)
    if given is not None and not (is_whole and 1 <= given <= available):
        raise InputError(f"{name}: expected 1 to {available}, as there are, got {given!r}")
    return int(given or min(default, available))


def _candidates(problem: Problem, belief: Belief, runner: Runner) -> tuple[Candidates, list[str]]:
    """The candidates, with sensitivities from an emulator over the prior, and warnings."""
    target = problem.target()
    inputs = max(len(belief.axes), 2)
    cheap = _RUNS_PER_INPUT * inputs
    fine = _FINE_RUNS_PER_INPUT * inputs if problem.model.low_fidelity else cheap
    model, _, warnings = survey(problem, runner, belief.scores, cheap=cheap, fine=fine)
    if has_model_errors(problem):
        errors = model_errors(problem, np.median(belief.scores, axis=0), runner)
        target = target.with_model_errors(errors.cell, errors.gain)
    draws = np.clip(_MAX_SENSITIVITIES // (inputs * len(problem.table)), _MIN_DRAWS, _MAX_DRAWS)
    sensitivities = sensitivities_of(model, belief.scores[:draws], belief.axes)
    calibrated = () if belief.earlier is None else belief.earlier.samples
    warnings += [
        f"`{name}` has a prior, so the forecast is for its median, {prior.median:.3g}. State the "
        "noise that you expect as a number."
        for name, prior in problem.marginals.items()
        if name not in belief.space.names and name not in calibrated
    ]
    return Candidates(problem, target, belief, sensitivities), warnings


def _forecast(candidates: Candidates, belief: Belief, chosen: Choice, seed: int) -> pd.DataFrame:
    cases = {
        "curve": [candidates.base_precision],
        "random": candidates.at_random(len(chosen[0]), len(chosen[1]), seed),
        "chosen": [candidates.precision(*chosen)],
        "everything": [candidates.precision(candidates.grains, candidates.steps)],
    }
    scores = belief.scores[: len(candidates.sensitivities)]
    values = belief.space.values(belief.scores)
    drawn = {} if belief.earlier is None else belief.earlier.samples  # all of them, for the tails
    before = [np.std(drawn.get(name, values[name])) for name in values]
    table = pd.DataFrame({"parameter": belief.space.names, "before": before})
    for name, precisions in cases.items():
        deviations = [belief.deviations(precision, scores) for precision in precisions]
        table[name] = np.median(deviations, axis=(0, 1))
    return table.assign(identified=table["chosen"] < IDENTIFIED * table["before"])


def _gain(candidates: Candidates, chosen: Choice, seed: int) -> Iterator[dict[str, Any]]:
    """The information against the number of grains at the chosen steps, and vice versa."""
    grains, steps = chosen
    max_grains = min(max(4 * len(grains), 32), len(candidates.grains))
    max_steps = min(max(2 * len(steps), 8), len(candidates.steps))
    orders = {
        "grains": candidates.greedy_grains(max_grains, steps, sweeps=0),
        "steps": candidates.greedy_steps(max_steps, grains, sweeps=0),
    }
    for varied, order in orders.items():
        for count in np.unique(np.geomspace(1, len(order), 120).round().astype(int)):
            choice = (order[:count], steps) if varied == "grains" else (grains, order[:count])
            random = candidates.at_random(len(choice[0]), len(choice[1]), seed)
            yield {
                "varied": varied,
                "count": count,
                "chosen": float(bits(candidates.precision(*choice))),
                "random": np.median([bits(precision) for precision in random]),
            }


def _ranked(
    study: Any,
    paths: Mapping[str, planned.Tests],
    quantities: Sequence[str] | None,
    belief: Belief,
    sizes: tuple[int, int],
    runner: Runner,
    warnings: list[str],
) -> list[dict[str, Any]]:
    """The load paths, best first, by finite differences of the cheapest model at a few draws."""
    rows = []
    scores = belief.central(_DRAWS_PER_PATH)
    near = list(pd.DataFrame(belief.space.values(scores)).to_dict("records"))
    for name, tests in paths.items():
        variant = copy(study)
        variant.experiments = tests
        try:
            problem = planned.planned_problem(variant, quantities, near)
            cheapest = [*problem.model.low_fidelity, problem.model][0]
            forward = partial(Forward(problem, cheapest, runner), label="Load paths")
            sensitivities = sensitivities_of(forward, scores, belief.axes)
            if np.isnan(sensitivities).any():
                raise ConvergenceError(runner.last_failure)
        except ConvergenceError as error:
            warnings.append(f'The path "{name}" is not ranked: {error}.')
            continue
        candidates = Candidates(problem, problem.target(), belief, sensitivities)
        chosen = candidates.best(sizes[0], min(sizes[1], len(candidates.steps)), starts=1)
        precision = candidates.precision(*chosen)
        deviations = np.exp(np.log(belief.deviations(precision, scores)).mean(axis=0))
        row = {
            "path": name,
            "duration": sum(test.times[-1] for test in tests),
            "curve": float(bits(candidates.base_precision)),
            "chosen": float(bits(precision)),
        }
        rows.append(row | {f"sd {key}": deviations[n] for n, key in enumerate(belief.space.names)})
    return sorted(rows, key=lambda row: -row["chosen"])


def _page(design: Design, belief: Belief, precision: Floats, study: Any) -> Page:
    """`precision` is that of the design's choice."""
    count = len(design.measurements)
    lead = [f"The {count} chosen measurements bring the information to {bits(precision):.1f} bits."]
    if unknown := list(design.forecast["parameter"][~design.forecast["identified"]]):
        lead.append(f"They will not identify {listed(unknown)}, for which the forecast is rough.")
    if len(design.paths):
        lead.append(f'The best load path is "{design.paths["path"][0]}".')
    parts = _parts(design, " ".join(_combinations(belief, precision)), study)
    return Page("Design of a measurement", lead, design.warnings, parts)


def _parts(design: Design, unidentified: str, study: Any) -> Iterator[PageSection]:
    rows = design.measurements
    yield PageSection(
        "The forecast",
        "Each parameter's posterior standard deviation, as a median over the present uncertainty. "
        "The curve is measured in every case. The random choice is as large as the chosen one.",
        table=design.forecast,
    )
    otherwise = "Every combination of the parameters narrows to less than half."
    yield PageSection("What stays unknown", unidentified or otherwise)
    if "grain" in rows and "time" in rows:
        grains = information.by_step(rows)["grain"].agg(lambda ids: ", ".join(map(str, ids)))
        rows = grains.reset_index(name="grains")
    grain_map = None
    if isinstance(study, Study) and not study.families:
        grain_map = figures.chosen_grains(study, design.measurements)
    yield PageSection("What to measure", "Times are in seconds.", table=rows, figure=grain_map)
    yield PageSection(
        "What more would gain",
        "One more bit halves the posterior's volume, as halving one parameter's interval would.",
        figure=figures.information_gain(design.gain),
    )
    if len(design.paths):
        yield PageSection(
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
