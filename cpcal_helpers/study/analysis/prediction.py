"""`predict`: a posterior carried over to a test that it was not fitted to."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.method.calibration.calibrate import Folder, running
from cpcal_helpers.method.calibration.job import as_problem
from cpcal_helpers.method.calibration.options import require_seed
from cpcal_helpers.method.calibration.predictive import PREDICTIVE_DRAWS, beside_data
from cpcal_helpers.method.inference.likelihood import Noise
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.report.fit import observations
from cpcal_helpers.method.report.page import Page, Part
from cpcal_helpers.study.analysis import folder
from cpcal_helpers.study.analysis.bands import Carried
from cpcal_helpers.study.analysis.extrapolation import extrapolations, with_strains
from cpcal_helpers.study.as_problem import problem_of
from cpcal_helpers.study.diagnostics.rows import has_grains, is_lattice_strain
from cpcal_helpers.study.figures import fit
from cpcal_helpers.study.figures.diffraction import lattice_strains
from cpcal_helpers.study.model.measurements import QUANTITIES
from cpcal_helpers.study.study import Study

MOST_RUNS = 2000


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
    with threadpool_limits(1), ExitStack() as stack:
        with study.named_in_errors() if isinstance(study, Study) else ExitStack():
            given = study if isinstance(study, Study) else as_problem(study)
            carried = Carried(given, earlier, quantities, seed)
        runner, kept = stack.enter_context(
            running(carried.problem, workers, cluster, store or out, out, progress)
        )
        table = carried.table(runner, draws)
        warnings = folder.doubts_of(earlier)
        if isinstance(study, Study):
            table = with_strains(table.drop(columns="observation"), "predicted")
            table = _with_stresses(table, study) if study.families else table
            if (of_study := has_grains(earlier.fit) | is_lattice_strain(earlier.fit)).any():
                warnings += extrapolations(earlier.fit[of_study], table)
            if study.is_finite != earlier.run.get("finite_strain", False):
                warnings.append("The calibration had the other `kinematics`, so expect a bias.")
        lead = f"{len(table)} values are predicted, with 95% bands that hold no measurement noise."
        page = Page("Prediction", [lead], warnings + carried.warnings, _parts(table))
        folder.tell(page)
        if out:
            facts = {"seed": int(seed), "posterior": earlier.run["study_key"]}
            folder.publish(kept[-1], "prediction", {"prediction": table}, page, **facts)
    return table


def _parts(table: pd.DataFrame) -> Iterator[Part]:
    if "observation" in table:
        yield Part("The outputs", "On the right, the band alone.", figure=observations(table))
        return
    yield Part("The whole sample", "On the right, the band alone.", figure=fit.mean_bands(table))
    if (of_lattice := is_lattice_strain(table)).any():
        yield Part("Lattice strains", "Against the median stress.", figure=lattice_strains(table))
    if (table["grain"][~of_lattice] != "mean").any():
        text = "A few, from the narrowest band to the widest. The table has all that are selected."
        yield Part("Grains", text, figure=fit.grain_curves(table[~of_lattice]))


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
    values = problem.numbers
    outputs = [
        problem.flattened(
            problem.model({name: (values | row)[name] for name in problem.model_names})
        )
        for row in chosen.filter(items=problem.inputs.names).to_dict("records") or [{}]
    ]
    drawn = {name: np.resize(chosen[name], PREDICTIVE_DRAWS) for name in problem.marginals}
    noise: Noise = {**dict.fromkeys(target.space.names, 0.0), **target.fixed, **drawn}
    solved = np.array(outputs)
    return beside_data(problem, target, lambda places: solved[:, places], noise, seed=0)


def _require_draws(samples: pd.DataFrame, names: list[str]) -> None:
    if missing := [name for name in names if name not in samples]:
        raise InputError(f"samples: expected draws of {', '.join(missing)} too")
