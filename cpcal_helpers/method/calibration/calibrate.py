"""`calibrate`: the posterior of a problem."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.limits import require_memory
from cpcal_helpers.method.calibration.job import Job, StatesProblem, as_problem, named_in_errors
from cpcal_helpers.method.calibration.posterior import Posterior
from cpcal_helpers.method.calibration.result import posterior_of
from cpcal_helpers.method.calibration.result_files import writers
from cpcal_helpers.method.calibration.settings import Settings
from cpcal_helpers.method.inference.forward import Forward
from cpcal_helpers.method.inference.methods import solved_design
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.models.surrogate import TrainingRuns
from cpcal_helpers.method.runs.folder import RunFolder
from cpcal_helpers.method.runs.runner import Runner
from cpcal_helpers.method.runs.workers import open_workers

Folder = str | PathLike[str] | None

log = logging.getLogger("cpcal")


def calibrate(
    study: Problem | StatesProblem,
    out: Folder = None,
    *,
    model: str = "emulated",
    two_stage: bool = False,
    stage_one: Posterior | None = None,
    particles: int | None = None,
    moves: int | None = None,
    target_ess: float | None = None,
    max_runs: int | None = None,
    training_runs: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    cluster: Any = None,
    store: Folder = None,
    progress: bool = True,
) -> Posterior:
    """Find the posterior of the parameters that have priors.

    Args:
        study: a `Problem`, or a `Study`, which stands for its `problem()`.
        out: the folder for the results and the finished runs. Calling again resumes from it.
        model: what evaluates the likelihood. "emulated" is a Gaussian process that is checked
            against the model, "direct" the model itself, and "surrogate" a neural network.
        two_stage: first fit the problem's `stage_one`, and take that posterior as the prior.
        stage_one: an earlier posterior to take as the prior, in place of that first fit.
        particles: the number of draws.
        moves: Metropolis moves of each particle in each step of the sampler.
        target_ess: the effective sample size that each step keeps, as a fraction of the particles.
        max_runs: the emulator's budget of runs of the model.
        training_runs: the size of the surrogate's design.
        seed: of the design and the sampler.
        workers: how many runs go at once. The default is one per core.
        cluster: "mpi", or the profile or client of a running ipyparallel cluster.
        store: another folder to keep the runs in, so that several results can share them.
        progress: show bars for work that takes long.

    Returns:
        The posterior. Look at its `trusted` and `adequate` before you use it.

    Raises:
        InputError: for bad input, before any long work.
        CpcalError: if the model raises an exception, or nearly all its runs fail.

    Examples:
        >>> from scipy import stats
        >>> from cpcal_helpers import Observation, Problem, calibrate
        >>> def doubled(values):
        ...     return {"y": 2 * values["a"]}
        >>> problem = Problem(doubled, [Observation("y", 6.0, sigma=0.2)], {"a": stats.norm(0, 10)})
        >>> posterior = calibrate(problem, particles=2000, workers=1)
        >>> posterior.trusted, posterior.summary.loc["a", ["mean", "sd"]].round(1).tolist()
        (True, [3.0, 0.1])
    """
    sizes = {"particles": particles, "moves": moves, "target_ess": target_ess}
    sizes |= {"max_runs": max_runs, "training_runs": training_runs}
    # The workers have the cores, and a result must not depend on the number of threads.
    with threadpool_limits(1):
        with named_in_errors(study):
            problem = as_problem(study, stage_one)
            job = Job(problem, Settings.of(problem, model, seed, **sizes), two_stage=two_stage)
        with running(job.problem, workers, cluster, store or out, out, progress) as (runner, kept):
            job.run(runner, progress=progress)
            posterior = posterior_of(job)
            if stage_one is not None:
                posterior = replace(posterior, stage_one=stage_one.samples)
            if out:
                # The result of a model that has since changed is kept beside this one.
                published = " ".join([job.key, *runner.later_series])
                kept[-1].publish(published, writers(posterior, job))
    _log_diagnostics(posterior)
    return posterior


def training_runs(
    study: Problem | StatesProblem,
    count: int,
    *,
    seed: int = 0,
    workers: int | None = None,
    cluster: Any = None,
    store: Folder = None,
    progress: bool = True,
) -> TrainingRuns:
    """Run a problem's model on a Latin hypercube over its priors, to train a `Surrogate`.

    Args:
        study: a `Problem` or a `Study`. Its observations say which outputs to keep.
        count: the number of runs. The other arguments are those of `calibrate`.

    Returns:
        The (count, parameters) values, and an array (count, ...) for each observed output.

    Examples:
        >>> from cpcal_helpers import training_runs
        >>> training_runs(study, 20, workers=1).outputs["mean stress"].shape
        (20, 2)
    """
    problem = as_problem(study)
    settings = Settings.of(problem, "surrogate", seed, training_runs=count)
    if not problem.inputs.names:
        raise InputError("priors: expected one for a parameter of the model")
    with (
        threadpool_limits(1),
        running(problem, workers, cluster, store, None, progress) as (runner, _),
    ):
        forward = Forward(problem, problem.model.for_training, runner)
        return solved_design(forward, settings.training_runs, settings.seed)


@contextmanager
def running(
    problem: Problem, workers: int | None, cluster: Any, store: Folder, out: Folder, progress: bool
) -> Iterator[tuple[Runner, list[RunFolder]]]:
    """The workers behind the store, and the locked folders: the store's first, and `out` last."""
    with ExitStack() as stack:
        pool = stack.enter_context(open_workers(workers=workers, cluster=cluster))
        if cluster is None:
            needed = pool.count * problem.model.memory()
            require_memory(
                needed, f"solving on {pool.count} workers (try fewer)", processes=pool.count
            )
        paths = dict.fromkeys(Path(path).resolve() for path in (store, out) if path)
        folders = [stack.enter_context(RunFolder(path)) for path in paths]
        yield Runner(pool, folders[0].store if folders else None, progress=progress), folders


def _log_diagnostics(posterior: Posterior) -> None:
    if posterior.trusted:
        log.info("The posterior is trusted: every check passed.")
    elif posterior.trusted is None:
        log.warning(posterior.run["caveat"])
    else:
        failed = [check for check in posterior.run["checks"] if not check["passed"]]
        lines = [f"  {check['name']}: {check['evidence']}" for check in failed]
        lines += dict.fromkeys(check["remedy"] for check in failed)
        log.warning("\n".join(["The posterior is NOT to be trusted. These checks failed:", *lines]))
    if posterior.adequate:
        log.info("The model is adequate: it follows the data, and their parts agree.")
    else:
        log.warning("The model is NOT adequate for these data.")
    for warning in posterior.warnings:
        log.warning(f"Warning: {warning}")
