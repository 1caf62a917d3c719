"""`calibrate`: the posterior of a study."""

import logging
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from cpcal_helpers.calibration.job import Job
from cpcal_helpers.calibration.posterior import Posterior, writers
from cpcal_helpers.calibration.record import posterior_of
from cpcal_helpers.calibration.settings import Settings
from cpcal_helpers.limits import require_memory
from cpcal_helpers.runs.folder import RunFolder
from cpcal_helpers.runs.runner import Runner
from cpcal_helpers.runs.workers import open_workers
from cpcal_helpers.study.study import Study

log = logging.getLogger("cpcal")


def calibrate(
    study: Study,
    out: str | PathLike[str] | None = None,
    *,
    model: str = "emulated",
    two_stage: bool = False,
    stage_one: Posterior | None = None,
    particles: int | None = None,
    max_runs: int | None = None,
    training_runs: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    cluster: Any = None,
    store: str | PathLike[str] | None = None,
    progress: bool = True,
) -> Posterior:
    """Calibrate the parameters that have priors. Check `trusted` on what comes back.

    Args:
        out: the folder for the results and the finished solves. Calling again resumes from it.
        model: what evaluates the likelihood: "emulated", "direct" or "surrogate".
        two_stage: first fit the mean stress alone, and take that posterior as the prior.
        stage_one: an earlier posterior to take as the prior, in place of that first fit.
        particles: the number of draws.
        max_runs: the emulator's budget of full-resolution runs.
        training_runs: the size of the surrogate's design.
        workers: how many solves run at once. The default is one per core.
        cluster: "mpi", or the profile or client of a running ipyparallel cluster.
        store: another folder to keep the solves in, so that several results can share them.

    Raises:
        InputError: for bad input, before any long work.
    """
    sizes = {"particles": particles, "max_runs": max_runs, "training_runs": training_runs}
    settings = Settings.of(study, model, seed, **sizes)
    earlier = None if stage_one is None else stage_one.samples
    with ExitStack() as stack:
        # The workers have the cores, and a result must not depend on the number of threads.
        stack.enter_context(threadpool_limits(1))
        job = Job(study, settings, two_stage=two_stage, earlier=earlier)
        pool = stack.enter_context(open_workers(workers=workers, cluster=cluster))
        if cluster is None:
            each = job.full.memory(job.space.spanning(1)[0])
            require_memory(pool.count * each, f"solving on {pool.count} workers (try fewer)")
        paths = {
            name: Path(path).resolve()
            for name, path in [("out", out), ("store", store or out)]
            if path
        }
        folders = {
            path: stack.enter_context(RunFolder(path)) for path in dict.fromkeys(paths.values())
        }

        runner = Runner(pool, folders[paths["store"]].store if paths else None, progress=progress)
        posterior = posterior_of(job, runner, *job.run(runner, progress=progress), earlier)
        if out:
            folders[paths["out"]].publish(job.key, writers(posterior))
    _tell_verdict(posterior)
    return posterior


def _tell_verdict(posterior: Posterior) -> None:
    if posterior.trusted:
        log.info("The posterior is trusted: every check passed.")
    elif posterior.trusted is None:
        log.warning(posterior.run["caveat"])
    else:
        failed = [check for check in posterior.run["checks"] if not check["passed"]]
        lines = [f"  {check['name']}: {check['evidence']}" for check in failed]
        lines += dict.fromkeys(check["remedy"] for check in failed)
        log.warning("\n".join(["The posterior is NOT to be trusted. These checks failed:", *lines]))
