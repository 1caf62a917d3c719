"""Further posteriors at no further solves, from the emulator of one-stage-all.

An emulator stands for the solver, not for the data. That one was checked on a posterior four times
as wide as its own, which holds those of other noise draws and of fewer data.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from cpcal_helpers.arrays import Mask
from cpcal_helpers.calibration.forward import Forward
from cpcal_helpers.calibration.job import Job
from cpcal_helpers.calibration.space import MaterialSpace
from cpcal_helpers.inference.likelihood import Likelihood
from cpcal_helpers.inference.priors import KernelPrior
from cpcal_helpers.inference.problem import LinearModel, Problem
from cpcal_helpers.inference.smc import Sampler, sample
from cpcal_helpers.reproduction.calibrations import posterior, study_and_store
from cpcal_helpers.reproduction.published import MATERIAL, STAGE_TWO, Case
from cpcal_helpers.reproduction.results import Results

# A mean and a deviation are all that is wanted of a noise draw.
_SAMPLER = Sampler(particles=1000, moves=3, target_ess=0.5, polish=2)


def noise_draws(results: Results) -> pd.DataFrame:
    """The posterior under the uniform priors, for each kind of data and many draws of the noise.

    Returns:
        A row per data, draw and parameter: mean, sd, z = (mean − truth) / sd, whether the central
        95% `covers` the truth. Draw 0 is the one that the seven calibrations fit.
    """

    def sampled() -> pd.DataFrame:
        tasks = {}
        for data in STAGE_TWO:
            case = Case(data=data)
            problem = results.job(results.study_with(case), "emulated").problem
            for draw in range(results.preset.noise_draws):
                stress = case.measured(results.truth, seed=results.seed, draw=draw)
                likelihood = Likelihood(stress, problem.likelihood.sources)
                tasks[data, draw] = replace(problem, likelihood=likelihood), case
        parts = [_statistics(draws) for draws in _sample(results, list(tasks.values()), _SAMPLER)]
        return pd.concat(parts, keys=list(tasks), names=["data", "draw", "parameter"]).reset_index()

    return results.table("noise-draws", sampled)


def _statistics(draws: pd.DataFrame) -> pd.DataFrame:
    truth, mean, sd = pd.Series(MATERIAL), draws.mean(), draws.std()
    covers = truth.between(draws.quantile(0.025), draws.quantile(0.975))
    return pd.DataFrame({"mean": mean, "sd": sd, "z": (mean - truth) / sd, "covers": covers})


def emulator_errors(results: Results) -> pd.DataFrame:
    """Emulator against solver in MPa, at the means of the draws with the least and greatest m."""

    def solved() -> pd.DataFrame:
        means = noise_draws(results).pivot(
            index=["data", "draw"], columns="parameter", values="mean"
        )
        by_data = means["m"].groupby("data")
        farthest = means.loc[[*by_data.idxmin(), *by_data.idxmax()]]
        job, emulator = _emulator(results)
        scores, data = job.space.scores(farthest), job.study.measurements
        with results.runner("emulator-errors") as runner:
            solver = Forward(model=job.full, runner=runner, space=job.space, measurements=data)
            error = emulator(scores) - solver(scores, "Fresh runs")
        return farthest.reset_index().assign(largest_error=np.abs(error).max(axis=1))

    return results.table("emulator-errors", solved)


def double_use(results: Results) -> dict[str, pd.DataFrame]:
    """Draws with the mean stress used twice, used once through the surrogate, and used once."""
    ways = {
        "twice, as published": Case(data="all", second_stage=True),
        "once, by the surrogate": Case(data="grains", second_stage=True),
        "once, by the solver": Case(data="all"),
    }

    def sampled() -> pd.DataFrame:
        earlier = MaterialSpace(results.study).scores(posterior(results, "stage-one").samples)
        tasks = []
        for case in ways.values():
            problem = results.job(results.study_with(case), "emulated").problem
            if case.second_stage:
                problem = replace(problem, prior=KernelPrior(earlier, problem.prior.dim))
            tasks.append((problem, case))
        parts = _sample(results, tasks, replace(_SAMPLER, particles=results.preset.particles))
        return pd.concat(parts, keys=list(ways), names=["way"]).reset_index("way")

    table = results.table("double-use", sampled)
    return {way: table.loc[table["way"] == way, list(MATERIAL)] for way in ways}


@cache
def _emulator(results: Results) -> tuple[Job, LinearModel]:
    """An emulator is not stored, but the same job builds it again from the stored runs."""
    posterior(results, "one-stage-all", "emulated")
    study, store = study_and_store(results, "one-stage-all", "emulated")
    job = results.job(study, "emulated")
    with results.runner(store) as runner:
        emulator = job.run(runner, progress=True)[1].predict
    assert isinstance(emulator, LinearModel)
    return job, emulator


def _sample(
    results: Results, problems: list[tuple[Problem, Case]], sampler: Sampler
) -> list[pd.DataFrame]:
    job, emulator = _emulator(results)
    tasks = [
        (problem, case.rows(results.truth), [results.seed, index])
        for index, (problem, case) in enumerate(problems)
    ]
    return results.map(_draws, (emulator, job.space, sampler), tasks, "Posteriors")


def _draws(
    shared: tuple[LinearModel, MaterialSpace, Sampler], task: tuple[Problem, Mask, list[int]]
) -> pd.DataFrame:
    (emulator, space, sampler), (problem, rows, seed) = shared, task
    model = replace(emulator, origin=emulator.origin[rows], basis=emulator.basis[:, rows])
    draws = sample(problem.through(model), problem.prior, sampler, np.random.default_rng(seed))
    return pd.DataFrame(space.values(draws.scores[:, : problem.inputs]))
