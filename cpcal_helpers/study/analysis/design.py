"""`design`: Bayesian experimental design, of the grains and load steps to measure."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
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
from cpcal_helpers.method.inference.belief import Belief
from cpcal_helpers.method.inference.forward import Forward
from cpcal_helpers.method.inference.model_error import has_model_errors, model_errors
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.inference.survey import survey
from cpcal_helpers.method.inference.target import Target
from cpcal_helpers.method.runs.runner import Runner
from cpcal_helpers.study.analysis import folder
from cpcal_helpers.study.analysis.design_page import by_step, design_page
from cpcal_helpers.study.analysis.information import Candidates, bits, sensitivities_of
from cpcal_helpers.study.analysis.load_paths import Tests, stated_path, usual_paths
from cpcal_helpers.study.observations.planned import planned_problem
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
_RANDOM_CHOICES = 24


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
    tests = {str(name): stated_path(name, given) for name, given in (paths or {}).items()}
    with threadpool_limits(1), ExitStack() as stack:
        if isinstance(study, Study):
            with study.named_in_errors():
                problem = planned_problem(study, quantities)
            tests = dict(usual_paths(study.experiments)) | tests
        elif tests or quantities is not None:
            raise InputError("paths and quantities are for a Study; a Problem has its observations")
        else:
            problem = as_problem(study)
        belief = Belief.of(problem, earlier, seed)
        labels = _Labels(problem)
        sizes = labels.sizes(grains, steps)
        runner, run_folders = stack.enter_context(
            running(problem, workers, cluster, store or out, out, progress)
        )
        candidates, warnings = _candidates(problem, labels, belief, runner)
        chosen = candidates.best(*sizes)
        ranked = _ranked(study, tests, quantities, belief, sizes, runner, warnings)
        result = Design(
            measurements=labels.table(*chosen),
            forecast=_forecast(candidates, belief, chosen, seed),
            gain=pd.DataFrame(_gain(candidates, chosen, seed)),
            paths=pd.DataFrame(ranked),
            warnings=(folder.doubts_of(earlier) if earlier else []) + warnings,
        )
        page = design_page(result, belief, candidates.precision(*chosen), study)
        folder.tell(page)
        if out:
            names = ("measurements", "forecast", "gain", "paths")
            tables = {name: getattr(result, name) for name in names if len(getattr(result, name))}
            folder.publish(run_folders[-1], "design", tables, page, seed=int(seed))
    return result


class _Labels:
    """Each datum's grain and step. Without such labels, each datum is a step of one grain."""

    def __init__(self, problem: Problem) -> None:
        table = problem.table.drop(columns="measured")
        names = [observation.name for observation in problem.observations]
        always_measured = np.array(problem.titles)[np.isin(names, list(problem.stage_one or ()))]
        self._is_candidate = ~table["observation"].isin(always_measured).to_numpy()
        if not self._is_candidate.any():
            raise InputError("there is nothing to choose; expected data besides the curve")
        rows = table[self._is_candidate]
        has_grains = {"time", "grain"} <= {*rows} and rows[["time", "grain"]].notna().all(axis=None)
        self._rows = rows.filter(["experiment", "time", "grain"]) if has_grains else rows
        self.grain = np.full(len(table), -1)
        self.step = np.full(len(table), -1)
        if has_grains:
            self.grain[self._is_candidate] = pd.factorize(rows["grain"])[0]
            self.step[self._is_candidate] = by_step(self._rows).ngroup()
        else:
            self.grain[self._is_candidate] = 0
            self.step[self._is_candidate] = np.arange(len(rows))

    def sizes(self, grains: int | None, steps: int | None) -> tuple[int, int]:
        def size(name: str, given: Any, default: int, available: int) -> int:
            is_whole = isinstance(given, Integral) and not isinstance(given, bool)
            if given is not None and not (is_whole and 1 <= given <= available):
                raise InputError(f"{name}: expected 1 to {available}, as there are, got {given!r}")
            return int(given or min(default, available))

        return (
            size("grains", grains, GRAINS, self.grain.max() + 1),
            size("steps", steps, STEPS, self.step.max() + 1),
        )

    def table(self, grains: list[int], steps: list[int]) -> pd.DataFrame:
        is_chosen = np.isin(self.grain, grains) & np.isin(self.step, steps)
        rows = self._rows[is_chosen[self._is_candidate]]
        if "experiment" in rows and not any(rows["experiment"]):
            rows = rows.drop(columns="experiment")
        return rows.drop_duplicates().reset_index(drop=True)

    def candidates(
        self, problem: Problem, target: Target, belief: Belief, sensitivities: Floats
    ) -> Candidates:
        return Candidates(
            likelihood=target.likelihood,
            sensitivities=sensitivities,
            noise=belief.noise(problem, target),
            grain=self.grain,
            step=self.step,
        )


def _candidates(
    problem: Problem, labels: _Labels, belief: Belief, runner: Runner
) -> tuple[Candidates, list[str]]:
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
    return labels.candidates(problem, target, belief, sensitivities), warnings


def _random(candidates: Candidates, grains: int, steps: int, seed: int) -> list[Floats]:
    """The precisions after random choices. With one seed, a larger choice contains a smaller."""
    rng = np.random.default_rng(seed)

    def draw(among: list[int], size: int) -> list[int]:
        return list(rng.permutation(among)[:size])

    return [
        candidates.precision(draw(candidates.grains, grains), draw(candidates.steps, steps))
        for _ in range(_RANDOM_CHOICES)
    ]


def _forecast(
    candidates: Candidates, belief: Belief, chosen: tuple[list[int], list[int]], seed: int
) -> pd.DataFrame:
    cases = {
        "curve": [candidates.precision([], [])],
        "random": _random(candidates, len(chosen[0]), len(chosen[1]), seed),
        "chosen": [candidates.precision(*chosen)],
        "everything": [candidates.precision(candidates.grains, candidates.steps)],
    }
    scores = belief.scores[: len(candidates.sensitivities)]
    table = pd.DataFrame({"parameter": belief.space.names, "before": belief.spread})
    for name, precisions in cases.items():
        deviations = [belief.deviations(precision, scores) for precision in precisions]
        table[name] = np.median(deviations, axis=(0, 1))
    return table.assign(identified=table["chosen"] < IDENTIFIED * table["before"])


def _gain(
    candidates: Candidates, chosen: tuple[list[int], list[int]], seed: int
) -> Iterator[dict[str, Any]]:
    """The information against the number of grains at the chosen steps, and vice versa."""
    grains, steps = chosen
    max_grains = min(max(4 * len(grains), 32), len(candidates.grains))
    max_steps = min(max(2 * len(steps), 8), len(candidates.steps))
    orders = {
        "grains": candidates.greedy_grains(max_grains, steps),
        "steps": candidates.greedy_steps(max_steps, grains),
    }
    for varied, order in orders.items():
        for count in np.unique(np.geomspace(1, len(order), 120).round().astype(int)):
            choice = (order[:count], steps) if varied == "grains" else (grains, order[:count])
            random = _random(candidates, len(choice[0]), len(choice[1]), seed)
            yield {
                "varied": varied,
                "count": count,
                "chosen": float(bits(candidates.precision(*choice))),
                "random": np.median([bits(precision) for precision in random]),
            }


def _ranked(
    study: Any,
    paths: Mapping[str, Tests],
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
        try:
            problem = planned_problem(study.with_experiments(tests), quantities, near)
            cheapest = (
                problem.model.low_fidelity[0] if problem.model.low_fidelity else problem.model
            )
            forward = partial(Forward(problem, cheapest, runner), label="Load paths")
            sensitivities = sensitivities_of(forward, scores, belief.axes)
            if np.isnan(sensitivities).any():
                raise ConvergenceError(runner.last_failure)
        except ConvergenceError as error:
            warnings.append(f'The path "{name}" is not ranked: {error}.')
            continue
        candidates = _Labels(problem).candidates(problem, problem.target(), belief, sensitivities)
        chosen = candidates.best(sizes[0], min(sizes[1], len(candidates.steps)), starts=1)
        precision = candidates.precision(*chosen)
        deviations = np.exp(np.log(belief.deviations(precision, scores)).mean(axis=0))
        rows.append(
            {
                "path": name,
                "duration": sum(test.times[-1] for test in tests),
                "curve": float(bits(candidates.precision([], []))),
                "chosen": float(bits(precision)),
                **{f"sd {key}": sd for key, sd in zip(belief.space.names, deviations, strict=True)},
            }
        )
    return sorted(rows, key=lambda row: -row["chosen"])
