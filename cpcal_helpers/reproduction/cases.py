"""The published study's data, surrogates and seven calibrations, from the public pieces.

Notebooks 02 to 07 put the same pieces together in the open. This is for a notebook that needs an
earlier one's result: results are stored by content, so the same pieces find it again.
"""

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, ParameterGrid

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError, one_of
from cpcal_helpers.common.progress import progress_bar
from cpcal_helpers.method.calibration.calibrate import calibrate, training_runs
from cpcal_helpers.method.calibration.job import Job, as_problem
from cpcal_helpers.method.calibration.options import require_seed
from cpcal_helpers.method.calibration.posterior import Posterior
from cpcal_helpers.method.calibration.settings import Settings
from cpcal_helpers.method.inference.observation import Observation
from cpcal_helpers.method.inference.priors import KernelDensityPrior
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.models.fast import FastModel
from cpcal_helpers.method.models.surrogate import (
    Surrogate,
    TrainingRuns,
    described,
    published_regressor,
)
from cpcal_helpers.method.runs.content import Content
from cpcal_helpers.method.runs.task import R, S, T
from cpcal_helpers.method.runs.workers import open_workers, usable_cores
from cpcal_helpers.reproduction import published
from cpcal_helpers.reproduction.presets import SMOKE, Preset, on_small_cell
from cpcal_helpers.reproduction.published import CASES, Case
from cpcal_helpers.reproduction.stored import Stored
from cpcal_helpers.study.model.cell_model import CellModel
from cpcal_helpers.study.simulation import simulate
from cpcal_helpers.study.study import Study

MODELS = ("emulated", "direct")
# Tighter than any calibration's solves, so that the data owe nothing to the solver's tolerance.
TRUTH_TOLERANCE = 2e-5
FOLDS = 5

log = logging.getLogger("cpcal")


class Cases:
    """The study at one size and seed, with its results in `out`.

    `out/stored` holds small tables, which are all that the notebooks read. `out/solves` holds the
    solver's runs, from which a table that was interrupted is resumed.

    Attributes:
        changes: what is to differ from the paper: `noise`, and parts of `truth` and `bounds`.
    """

    def __init__(
        self,
        out: str | PathLike[str],
        preset: Preset,
        *,
        seed: int = 0,
        workers: int | None = None,
        cluster: str | None = None,
        changes: Mapping[str, Any] | None = None,
        part: str = "",
    ) -> None:
        if not isinstance(out, str | PathLike):
            raise InputError(f"out: expected the name of a folder, got {out!r}")
        require_seed(seed)
        if not isinstance(cluster, str | None):
            raise InputError(f"cluster: expected 'mpi' or the name of a profile, got {cluster!r}")
        with open_workers(workers=workers, cluster=cluster):
            pass  # refuses what it could not start or reach
        self.out = Path(out)
        self.preset = preset
        self.seed = seed
        self.changes = changes or {}
        self.workers = workers
        self.cluster = cluster
        self.stored = Stored(self.out / "stored" / part, preset, seed)
        self.solves = self.out / "solves" / part

    @property
    def noise(self) -> float:
        """The standard deviation of the noise, in MPa."""
        return float(self.changes.get("noise", published.SIGMA))

    @property
    def material(self) -> dict[str, float]:
        """The true material parameters."""
        return {**published.MATERIAL, **self.changes.get("truth", {})}

    @property
    def true_values(self) -> dict[str, float]:
        """The same, and the true value of each noise parameter."""
        noisier = self.noise * published.NOISY_SIGMA / published.SIGMA
        return self.material | {
            "sigma": self.noise,
            "sigma_mean": self.noise,
            "sigma_grain": noisier,
        }

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Those of the uniform priors, sigma's among them."""
        return {**published.BOUNDS, **self.changes.get("bounds", {})}

    @cached_property
    def study(self) -> Study:
        """The cell, the load and the priors. Assign another, and all that follows uses it."""
        return published.study_of(self.preset, self.bounds)

    def true_stresses(self) -> pd.DataFrame:
        """The stresses along the load at the true parameters, of the mean and the observed grains.

        Returns:
            A row for each: experiment, time (s), strain, grain, quantity, and `true` in MPa.
        """
        solver = self.study.settings.solver.model_dump() | {"tolerance": TRUTH_TOLERANCE}
        study = self.study.replace(solver=solver)
        values = study.values(self.material)
        inputs = study.full_field([values], tolerance=TRUTH_TOLERANCE).key, study.selected_grains

        def solved() -> pd.DataFrame:
            frame = simulate(study, values, progress=True).to_frame()
            return frame[["time", "strain", "grain", "s11"]]

        table = self.stored.table("truth", (inputs, values), solved)
        table.insert(0, "experiment", "")
        return table.assign(quantity="s11", true=table.pop("s11"))

    def normal_numbers(self, count: int, draw: int = 0) -> Floats:
        """(count,), to scale into noise. All cases use the same, so that they compare fairly."""
        return np.random.default_rng([self.seed, *b"noise", draw]).standard_normal(count)

    def measured(self, kind: str = "all") -> pd.DataFrame:
        """The rows of one kind of data (see `published.Case`), with `measured` for `true`."""
        return self.with_noise(self.true_stresses(), kind)

    def with_noise(self, stresses: pd.DataFrame, kind: str, draw: int = 0) -> pd.DataFrame:
        data = stresses.copy()
        true = self.true_values
        noisier = (data["grain"] != "mean") & (kind == "noisy")
        sigma = np.where(noisier, true["sigma_grain"], true["sigma"])
        data["measured"] = data.pop("true") + sigma * self.normal_numbers(len(data), draw)
        return data[Case(data=kind).rows(data)]

    def problem(self, case: Case) -> Problem:
        """One of `published.CASES`, or another like them."""
        data = self.measured(case.data)
        is_mean = data["grain"] == "mean"
        parts = {"mean stress": data[is_mean], "grain stress": data[~is_mean]}
        parts = {name: rows for name, rows in parts.items() if len(rows)}
        sigmas = {
            name: f"sigma_{name.split()[0]}" if case.data == "noisy" else "sigma" for name in parts
        }
        observations = [
            Observation(name, rows["measured"], sigmas[name], labels=rows, unit="MPa")
            for name, rows in parts.items()
        ]
        uniform = {name: stats.uniform(a, b - a) for name, (a, b) in self.bounds.items()}
        priors: Any = {name: uniform[name] for name in published.MATERIAL}
        if case.second_stage:
            draws = self.posterior("stage-one").samples[list(priors)]
            priors = KernelDensityPrior(draws, within=priors)
        model = self.surrogate(*parts) if case.surrogate else self.study.model(parts)
        return Problem(
            model, observations, priors | dict.fromkeys(sigmas.values(), uniform["sigma"])
        )

    def sampler(self, name: str, model: str | None = None) -> dict[str, Any]:
        """The options of `calibrate` for one of `published.CASES`, at this preset.

        Args:
            model: "emulated" or "direct", in place of the preset's. A surrogate ignores it.
        """
        preset = self.preset
        case = CASES[one_of("calibration", name, list(CASES))]
        model = model or ("direct" if name in preset.direct else "emulated")
        sizes = {"model": one_of("model", model, MODELS), "particles": preset.particles}
        if case.surrogate:
            particles = preset.stage_one_particles if name == "stage-one" else preset.particles
            sizes = {"model": "surrogate", "particles": particles}
        elif model == "direct":
            sizes |= {"particles": preset.direct_particles, "moves": preset.direct_moves}
        return sizes | {"target_ess": preset.target_ess}

    def posterior(self, name: str, model: str | None = None) -> Posterior:
        """One of `published.CASES`, as notebooks 05 to 07 make it."""
        options = self.sampler(name, model)
        return self.calibrate(name, self.problem(CASES[name]), **options)

    def calibrate(self, name: str, problem: Problem, **options: Any) -> Posterior:
        """`cpcal_helpers.calibrate` on this notebook's workers, with the result kept for all.

        The result is found again only for the same problem and options. `name` labels its files.
        """
        job = self.job(problem, **options)
        stem = f"{name}.{job.settings.model}"
        if not re.fullmatch(r"\w[\w.-]*", name):
            raise InputError(f"name: expected letters, digits, _ and -, got {name!r}")

        def computed() -> Posterior:
            return self.calibrated_anew(stem, problem, **options)

        if _has_own_code(problem):
            log.info("This problem holds your own functions, so only its runs are kept.")
            return computed()
        return self.stored.posterior(stem, (job.content().key, job.settings.max_runs), computed)

    def job(self, problem: Problem, **options: Any) -> Job:
        settings: dict[str, Any] = {"model": "emulated", "seed": self.seed, **options}
        problem = as_problem(problem, settings.pop("stage_one", None))
        two_stage = settings.pop("two_stage", False)
        return Job(problem, Settings.of(problem, **settings), two_stage=two_stage)

    def calibrated_anew(self, stem: str, problem: Problem, **options: Any) -> Posterior:
        """An emulator would inherit the runs of a shared store. With a store to itself, a result
        does not depend on the order of the notebooks, and its count of runs is its whole cost.
        """
        return calibrate(problem, **self._workers | options, store=self.solves / stem)

    def training_runs(self, problem: Problem | None = None) -> TrainingRuns:
        """`cpcal_helpers.training_runs` at the preset's size, kept for all notebooks.

        Args:
            problem: by default that of all data under the uniform priors.
        """
        problem = problem or self.problem(Case(data="all"))
        count = self.preset.training_runs
        model = problem.model.for_training
        names = problem.inputs.names
        solver = model.solver(problem.model_names, problem.shapes)
        columns = [f"{row.grain} at {row.strain:g}" for row in problem.table.itertuples()]

        def solved() -> pd.DataFrame:
            runs = training_runs(problem, count, **self._workers, store=self.solves / "design")
            data = np.empty((count, len(columns)))
            for name, places in problem.split(np.arange(len(columns))).items():
                data[:, places] = runs.outputs[name]
            return runs.values.join(pd.DataFrame(data.round(3), columns=columns))

        inputs = solver.key, model.content(), problem.inputs, problem.numbers, count, self.seed
        if _has_own_code(problem):
            table = solved()
        else:
            table = self.stored.table("training-runs", (inputs, problem.order), solved)
        table = table.reindex(range(count))
        data = table.drop(columns=names).to_numpy()
        return TrainingRuns(problem.inputs.distributions, table[names], problem.split(data))

    def search(self, search: GridSearchCV, runs: TrainingRuns) -> pd.DataFrame:
        """`search.fit` on the training runs, with its scores kept for all notebooks.

        Returns:
            A row per candidate, best first: its `params`, and its `mean_test_score`.
        """
        candidates = list(ParameterGrid(search.param_grid))

        def fitted() -> pd.DataFrame:
            parallel = clone(search).set_params(n_jobs=self.workers or usable_cores(), refit=False)
            return pd.DataFrame(parallel.fit(*runs.train).cv_results_)[["mean_test_score"]]

        estimator = described(clone(search.estimator))
        inputs = estimator, candidates, search.cv, search.scoring, runs.content()
        name = "search-mean" if list(runs.outputs) == ["mean stress"] else "search-all"
        table = self.stored.table(name, inputs, fitted).assign(params=candidates)
        return table.sort_values(
            "mean_test_score", ascending=False, kind="stable", ignore_index=True
        )

    def published_search(self) -> GridSearchCV:
        """The grid search of notebook 04."""
        grid = {
            "regressor__hidden_layer_sizes": self.preset.layers,
            "regressor__alpha": self.preset.alphas,
            "regressor__learning_rate_init": self.preset.learning_rates,
        }
        regressor = published_regressor(seed=self.seed)
        return GridSearchCV(regressor, grid, cv=FOLDS, scoring="neg_mean_squared_error")

    def surrogate(self, *outputs: str) -> Surrogate:
        """The winner of that search for "mean stress", alone or with "grain stress"."""
        runs = self.training_runs().only(*outputs)
        search = self.published_search()
        best = self.search(search, runs)["params"][0]
        return Surrogate(search.estimator.set_params(**best), runs)

    def on_small_cell(self) -> "Cases":
        """The smoke preset's cell, where the solver itself is affordable."""
        if self.preset.size == SMOKE.size:
            return self
        small = on_small_cell(self.preset)
        return Cases(self.out, small, **self._workers, changes=self.changes, part="small")

    def map(
        self, function: Callable[[S, T], R], shared: S, tasks: Sequence[T], label: str
    ) -> list[R]:
        """`function(shared, task)` for each task in order, computed on the workers."""
        done = {}
        with (
            open_workers(workers=self.workers, cluster=self.cluster) as pool,
            progress_bar(label, total=len(tasks), unit="task", shown=True) as bar,
        ):
            for index, result in pool.map(function, shared, tasks):
                done[index] = result
                bar.update()
        return [done[index] for index in range(len(tasks))]

    @property
    def _workers(self) -> dict[str, Any]:
        return {"seed": self.seed, "workers": self.workers, "cluster": self.cluster}


def _has_own_code(problem: Problem) -> bool:
    """No key can tell when such a model changes. Only the run store checks its results."""
    model = problem.model
    return not isinstance(model, CellModel | FastModel) or Content(model.content()).has_own_code
