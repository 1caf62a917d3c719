"""`predict`: a posterior carried over to a test that it was not fitted to."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats
from threadpoolctl import threadpool_limits

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.method.calibration.calibrate import Folder, running
from cpcal_helpers.method.calibration.job import as_problem, named_in_errors
from cpcal_helpers.method.calibration.options import require_seed
from cpcal_helpers.method.calibration.posterior import Posterior
from cpcal_helpers.method.calibration.predictive import PREDICTIVE_DRAWS, beside_data, in_blocks
from cpcal_helpers.method.inference.likelihood import Noise
from cpcal_helpers.method.inference.model_error import model_errors
from cpcal_helpers.method.inference.observation import Observation
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.report.fit import observations
from cpcal_helpers.method.report.page import Page, PageSection
from cpcal_helpers.method.runs.runner import Runner
from cpcal_helpers.study.analysis import folder
from cpcal_helpers.study.analysis.planned import planned_outputs
from cpcal_helpers.study.analysis.survey import survey
from cpcal_helpers.study.as_problem import PLAN_CANDIDATES, model_of, problem_of
from cpcal_helpers.study.diagnostics.rows import has_grains, is_lattice_strain
from cpcal_helpers.study.figures import fit
from cpcal_helpers.study.model.measurements import QUANTITIES
from cpcal_helpers.study.study import Study

MOST_RUNS = 2000
_MOST_DRAWS = 4000
_FEWEST_DRAWS = 400
_MOST_NUMBERS = 40_000_000
_RUNS_PER_INPUT = 15
_FINE_RUNS_PER_INPUT = 4
# A strain or a rate that passes the fitted ones by these factors is an extrapolation.
_STRAIN_FACTOR = 1.05
_RATE_FACTOR = 2.0
_REVERSAL = 0.02  # A return by this fraction of the largest strain is a reversal, and not noise.


def predict(
    study: Problem | Study,
    samples: pd.DataFrame | folder.Result | None = None,
    *,
    draws: int | None = None,
    posterior: folder.Result | None = None,
    out: Folder = None,
    quantities: Sequence[str] | None = None,
    seed: int = 0,
    workers: int | None = None,
    cluster: Any = None,
    store: Folder = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Carry a posterior over to another test.

    Given a `posterior`, it finds 95% bands for the response itself, and the study needs no data.
    They hold the parameters' uncertainty and the calibrated misfit, discrepancy and scatter.

    Given a table of `samples`, it finds intervals for the study's own data, with their noise.
    They hold the errors that are among the samples, and so none that a study leaves to its default.

    Args:
        study: a `Problem` or a `Study`.
        samples: (n, parameters), a posterior's draws. They give values to the priors.
        draws: how many to solve. By default 20 `samples`, or as many as the emulator needs.
        posterior: a result or its folder. It may also stand in the place of `samples`.
        out: the folder for the table, the report and the finished runs.
        quantities: those of each grain, such as ["s11", "e22"]; by default its stress along the
            load. The other arguments are those of `calibrate`. All go with a `posterior` only.

    Returns:
        The labels of each value, with `predicted`, `low` and `high`. From `samples`, it is a table
        like `Posterior.fit`.

    Examples:
        >>> from cpcal_helpers import calibrate, predict
        >>> posterior = calibrate(study, workers=1)
        >>> hold = {"axis": "x", "time": [2, 60], "strain": [0.008, 0.008]}
        >>> table = predict(study.replace(loading=hold, data=None), posterior, workers=1)
        >>> table.query("grain == 'mean'")["predicted"].is_monotonic_decreasing
        True
        >>> table = predict(study, posterior.samples)
        >>> bool(table["measured"].between(table["low"], table["high"]).mean() > 0.8)
        True
    """
    if (samples is None) == (posterior is None):
        raise InputError("expected either samples or a posterior")
    if isinstance(samples, pd.DataFrame):
        if out or quantities is not None:
            raise InputError("out and quantities go with a posterior; expected that, not samples")
        return _beside_own_data(study, samples, 20 if draws is None else draws)
    if draws is not None and not (isinstance(draws, Integral) and 2 <= draws <= MOST_RUNS):
        raise InputError(f"draws: expected 2 to {MOST_RUNS}, got {draws!r}")
    require_seed(seed)
    folder.require_no_calibration(out)
    earlier = folder.loaded(samples or posterior or "")
    rng = np.random.default_rng(seed)
    with threadpool_limits(1), ExitStack() as stack:
        with named_in_errors(study):
            problem, drawn, notes = _carried(study, earlier, quantities, rng)
        job = running(problem, workers, cluster, store or out, out, progress)
        runner, kept = stack.enter_context(job)
        has_cell_error = isinstance(study, Study) and bool(problem.model.uncertain)
        table, doubts = _bands(problem, drawn, earlier, runner, draws, rng, has_cell_error)
        warnings = folder.doubts_of(earlier)
        if isinstance(study, Study):
            table = _with_strains(table.drop(columns="observation"), "predicted")
            table = _with_stresses(table, study) if study.families else table
            if (of_study := has_grains(earlier.fit) | is_lattice_strain(earlier.fit)).any():
                warnings += _extrapolations(earlier.fit[of_study], table)
            if study.is_finite != earlier.run.get("finite_strain", False):
                warnings.append("The calibration had the other `kinematics`, so expect a bias.")
        lead = f"{len(table)} values are predicted, with 95% bands that hold no measurement noise."
        page = Page("Prediction", [lead], warnings + notes + doubts, _parts(table))
        tables = {"prediction": table}
        facts = {"seed": int(seed), "posterior": earlier.run["study_key"]} if out else {}
        folder.publish(kept[-1] if out else None, "prediction", tables, page, **facts)
    return table


def _parts(table: pd.DataFrame) -> Iterator[PageSection]:
    text = "On the right, the band alone."
    if "observation" in table:
        yield PageSection("The outputs", text, figure=observations(table))
        return
    yield PageSection("The whole sample", text, figure=fit.mean_bands(table))
    if (of_lattice := is_lattice_strain(table)).any():
        text = "Against the median stress."
        yield PageSection("Lattice strains", text, figure=fit.lattice_strains(table))
    if (table["grain"][~of_lattice] != "mean").any():
        text = "A few, from the narrowest band to the widest. The table has all that are selected."
        yield PageSection("Grains", text, figure=fit.grain_curves(table[~of_lattice]))


def _with_stresses(table: pd.DataFrame, study: Study) -> pd.DataFrame:
    """Under a prescribed strain, the applied stress is the predicted one."""
    along = table["experiment"].map({e.name: QUANTITIES[e.component] for e in study.experiments})
    applied = table["predicted"].where((table["grain"] == "mean") & (table["quantity"] == along))
    known = applied.groupby([table["experiment"], table["time"]]).transform("first")
    return table.assign(stress=table["stress"].fillna(known))


def _beside_own_data(study: Problem | Study, samples: pd.DataFrame, draws: int) -> pd.DataFrame:
    if not draws >= 1:
        raise InputError(f"draws: expected at least 1, got {draws!r}")
    chosen = samples.sample(min(draws, len(samples)), random_state=0)
    if isinstance(study, Study):
        _require_draws(samples, [name for name in study.material_names if name in study.priors])
        rows = chosen.filter(items=list(study.priors)).to_dict("records")
        data = study.measurements
        points = [study.values(row) for row in rows or [{}]]
        with study.named_in_errors():
            problem = problem_of(study, data, near=points, loose=True)
    else:
        problem = study.replace()
    _require_draws(samples, list(problem.marginals))

    target = problem.target()
    outputs = []
    for row in chosen.filter(items=problem.inputs.names).to_dict("records") or [{}]:
        values = {name: (problem.numbers | row)[name] for name in problem.model_names}
        outputs.append(problem.flattened(problem.model(values)))
    drawn = {name: np.resize(chosen[name], PREDICTIVE_DRAWS) for name in problem.marginals}
    noise: Noise = {**dict.fromkeys(target.space.names, 0.0), **target.fixed, **drawn}
    solved = np.array(outputs)
    return beside_data(problem, target, lambda places: solved[:, places], noise, seed=0)


def _require_draws(samples: pd.DataFrame, names: list[str]) -> None:
    if missing := [name for name in names if name not in samples]:
        raise InputError(f"samples: expected draws of {', '.join(missing)} too")


def _carried(
    given: Problem | Study, posterior: Posterior, quantities: Sequence[str] | None, rng: Generator
) -> tuple[Problem, pd.DataFrame, list[str]]:
    """The problem whose outputs are to be predicted, draws of its inputs, and warnings."""
    given = given if isinstance(given, Study) else as_problem(given)
    draws, stated, warnings = folder.draws_for(given, posterior)
    draws = draws.sample(min(len(draws), _MOST_DRAWS), random_state=rng, ignore_index=True)
    if isinstance(given, Study):
        near = list(draws.head(PLAN_CANDIDATES).to_dict("records"))
        planned = planned_outputs(given, quantities)
        model = model_of(given, {output.name: output.reading for output in planned}, near)
        outputs: list[Any] = [output[:3] for output in planned]
    else:
        model = given.model
        outputs = [(each.name, each.measured, each.labels) for each in given.observations]
    values = stated | dict(draws.median())
    if scatter := _size(posterior, "scatter", "mean stress"):
        factors = 1 + rng.normal(0, scatter, len(draws))
        stronger = model.stronger(values, 1.0) or values
        for name in (name for name in values if stronger[name] != values[name]):
            draws[name] = draws.get(name, values[name]) * factors.clip(0.2)
    priors = {}  # They just hold the draws, and only give the emulator its coordinates.
    for name, column in draws.items():
        margin = 0.01 * (np.ptp(column) or abs(column[0]) or 1)
        priors[name] = stats.uniform(column.min() - margin, np.ptp(column) + 2 * margin)
    data = [Observation(name, data, sigma=1.0, labels=labels) for name, data, labels in outputs]
    fixed = {name: value for name, value in stated.items() if name not in draws}
    return Problem(model, data, priors=priors, fixed=fixed), draws, warnings


def _bands(
    problem: Problem,
    draws: pd.DataFrame,
    posterior: Posterior,
    runner: Runner,
    runs: int | None,
    rng: Generator,
    has_cell_error: bool,
) -> tuple[pd.DataFrame, list[str]]:
    """The labels, with `predicted`, `low` and `high`; and warnings."""
    inputs = max(draws.shape[1], 2)
    scores = problem.inputs.scores(draws)
    cheap = _RUNS_PER_INPUT * inputs
    fine = runs or (_FINE_RUNS_PER_INPUT * inputs if problem.model.low_fidelity else cheap)
    model, error, warnings = survey(problem, runner, scores, cheap=cheap, fine=fine)
    sizes = {title: _size(posterior, "discrepancy", title) for title in problem.titles}
    extra = np.hypot(error, problem.table["observation"].map(sizes).to_numpy(float))
    if has_cell_error:
        patterns = model_errors(problem, np.median(scores, axis=0), runner).cell
        extra = np.hypot(extra, 0 if patterns is None else np.linalg.norm(patterns, axis=0))
    count = max(_MOST_NUMBERS // len(extra), _FEWEST_DRAWS)
    weights = model.weights(np.resize(scores, (min(count, _MOST_DRAWS), scores.shape[1])))
    parts = []
    for block in in_blocks(len(extra)):
        outputs = model.origin[block] + weights @ model.basis[:, block]
        ends = np.quantile(rng.normal(outputs, extra[block]), [0.025, 0.975], axis=0)
        parts.append([np.median(outputs, axis=0), *ends])
    predicted, low, high = np.hstack(parts)
    if (fraction := 4 * np.linalg.norm(error) / (np.linalg.norm(high - low) or 1)) > 0.5:
        warnings.append(
            f"The emulator's error makes up {min(fraction, 1):.0%} of the bands' width. More "
            f"`--draws` than {fine} would narrow them."
        )
    labels = problem.table.drop(columns="measured")
    return labels.assign(predicted=predicted, low=low, high=high), warnings


def _size(posterior: Posterior, key: str, title: str) -> float:
    """The root mean square of a misfit, a discrepancy or the scatter, as it was calibrated."""
    noise = posterior.run.get("observations", {}).get(title, {})
    stated = "scatter" if key == "scatter" else noise.get(key)
    if isinstance(stated, str) and stated != noise.get("sigma"):
        values = posterior.samples.get(stated, posterior.run["fixed"].get(stated, 0.0))
        stated = float(np.sqrt(np.mean(np.square(values))))
    return (stated if isinstance(stated, float) else 0) or posterior.integrated_out(key, title)


def _extrapolations(data: pd.DataFrame, prediction: pd.DataFrame) -> Iterator[str]:
    """Warnings of a larger strain, another rate, a hold or a reversal than was fitted.

    Both tables have a study's labels, and the strain of the specimen where it is known.
    """
    fitted_strains, fitted_rates, fitted_reversal = _strain_history(data, "measured")
    if not len(fitted_strains):
        yield "The specimen's strain was not fitted, so it is not known if this goes beyond it."
        return
    for name, rows in prediction.groupby("experiment", sort=False):
        strains, rates, has_reversal = _strain_history(rows, "predicted")
        if not len(strains):
            continue
        test = f"`{name}`" if name else "The test"
        moving = rates[rates > 0]
        fitted = _span(fitted_rates)
        if strains.max() > _STRAIN_FACTOR * fitted_strains.max():
            yield (
                f"{test} goes to a strain of {strains.max():.2%}, beyond the "
                f"{fitted_strains.max():.2%} that was fitted. There the law is an extrapolation, "
                "and the bands take it as right."
            )
        is_faster = moving > _RATE_FACTOR * fitted_rates.max()
        is_slower = _RATE_FACTOR * moving < fitted_rates.min()
        if (is_faster | is_slower).any():
            yield f"{test} strains at {_span(moving)}, beyond the {fitted} that was fitted."
        if len(moving) < len(rates) and fitted_rates.min() > 0:
            yield f"{test} has a hold, in which the rate falls below the {fitted} that was fitted."
        if has_reversal and not fitted_reversal:
            yield f"{test} has a reversal, and none was fitted: a backstress would not have shown."


def _with_strains(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """The table with `strain` filled in under stress control, from the specimen's in `column`."""
    specimen = table[(table["grain"] == "mean") & table["quantity"].str.startswith("e")]
    keys = ["experiment", "time"]
    known = specimen.groupby(keys)[column].first().reindex(pd.MultiIndex.from_frame(table[keys]))
    return table.assign(strain=np.where(table["strain"].isna(), known, table["strain"]))


def _strain_history(table: pd.DataFrame, column: str) -> tuple[Floats, Floats, bool]:
    """The magnitudes of all strains and strain rates, and whether any test reverses."""
    strains = [np.empty(0)]
    rates = [np.empty(0)]
    has_reversal = False
    known = _with_strains(table, column).dropna(subset="strain")
    for _, rows in known[known["time"] > 0].groupby("experiment"):
        path = rows.groupby("time")["strain"].first()
        increments = np.diff(path, prepend=0)
        strains.append(path.abs().to_numpy())
        rates.append(np.abs(increments) / np.diff(path.index, prepend=0))
        returned = min(increments.clip(0).sum(), (-increments).clip(0).sum())
        has_reversal |= returned > _REVERSAL * path.abs().max()
    return np.concatenate(strains), np.concatenate(rates), bool(has_reversal)


def _span(rates: Floats) -> str:
    low = f"{min(rates, default=0):.2g}"
    high = f"{max(rates, default=0):.2g}"
    return f"{low}/s" if low == high else f"{low} to {high}/s"
