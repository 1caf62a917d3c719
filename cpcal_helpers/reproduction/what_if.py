"""Further posteriors at no further solves, from the emulator of one-stage-all.

An emulator stands for the solver, not for the data. That one was checked on a posterior four times
as wide as its own, which holds those of other noise draws and of fewer data.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpcal_helpers.common.arrays import Floats, Mask
from cpcal_helpers.method.inference.likelihood import Likelihood
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.inference.smc import Sampler, sample
from cpcal_helpers.method.inference.target import Target
from cpcal_helpers.method.models.fast import LinearModel
from cpcal_helpers.reproduction.cases import Cases
from cpcal_helpers.reproduction.published import CASES, MATERIAL, STAGE_TWO, Case

# Few particles give a mean and a standard deviation. Fewer moves would lose the ridge's far end.
_SAMPLER = Sampler(particles=1000, target_ess=0.5, final_rounds=5)
_WAYS = {
    "twice, as published": Case(data="all", second_stage=True),
    "once, by the surrogate": Case(data="grains", second_stage=True),
    "once, by the solver": Case(data="all"),
}


def noise_draws(lab: Cases) -> pd.DataFrame:
    """The posterior under the uniform priors, for each kind of data and many draws of the noise.

    Returns:
        A row per data, draw and parameter: mean, sd, z = (mean − truth) / sd, and whether the 95%
        credible interval `covers` the truth. Draw 0 is the one that the seven calibrations fit.
    """
    return _WhatIf(lab).tables["noise-draws"]


def emulator_errors(lab: Cases) -> pd.DataFrame:
    """Emulator against solver in MPa, at the means of the draws with the least and greatest m."""
    return _WhatIf(lab).tables["emulator-errors"]


def double_use(lab: Cases) -> dict[str, pd.DataFrame]:
    """Draws with the mean stress used twice, used once through the surrogate, and used once."""
    table = _WhatIf(lab).tables["double-use"]
    return {way: table.loc[table["way"] == way, list(MATERIAL)] for way in _WAYS}


class _WhatIf:
    """The three tables are made together, since building the emulator again takes longest."""

    def __init__(self, lab: Cases) -> None:
        self._lab = lab
        self._problem = lab.problem(CASES["one-stage-all"])
        self._options = lab.sampler("one-stage-all", "emulated")

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        lab = self._lab
        table = self._lab.stored.table
        key = lab.job(self._problem, **self._options).content().key
        inputs = key, lab.true_values, lab.preset.noise_draws
        draws = table("noise-draws", inputs, self._noise_draws)
        earlier = lab.posterior("stage-one").samples
        return {
            "noise-draws": draws,
            "emulator-errors": table("emulator-errors", inputs, lambda: self._errors(draws)),
            "double-use": table("double-use", (inputs, earlier), self._double_use),
        }

    @cached_property
    def _emulator(self) -> Any:
        """An emulator is not stored, but the same calibration builds it again from stored runs."""
        stem = "one-stage-all.emulated"
        return self._lab.calibrated_anew(stem, self._problem, **self._options).emulator

    def _noise_draws(self) -> pd.DataFrame:
        lab = self._lab
        tasks = {}
        true = lab.true_stresses()
        for kind in STAGE_TWO:
            case = Case(data=kind)
            target = lab.problem(case).target()
            for draw in range(lab.preset.noise_draws):
                measured = lab.with_noise(true, kind, draw)["measured"].to_numpy()
                likelihood = Likelihood(measured, target.likelihood.sources)
                tasks[kind, draw] = replace(target, likelihood=likelihood), case
        found = self._sample(list(tasks.values()), _SAMPLER)
        parts = [_statistics(draws, pd.Series(lab.material)) for draws in found]
        return pd.concat(parts, keys=list(tasks), names=["data", "draw", "parameter"]).reset_index()

    def _errors(self, draws: pd.DataFrame) -> pd.DataFrame:
        means = draws.pivot(index=["data", "draw"], columns="parameter", values="mean")
        by_data = means["m"].groupby("data")
        farthest = means.loc[[*by_data.idxmin(), *by_data.idxmax()]]
        points = farthest.to_dict("records")
        solved = self._lab.map(_solved, self._problem, points, "Fresh runs")
        error = (
            np.array([self._problem.flattened(self._emulator(point)) for point in points]) - solved
        )
        return farthest.reset_index().assign(largest_error=np.abs(error).max(axis=1))

    def _double_use(self) -> pd.DataFrame:
        tasks = [(self._lab.problem(case).target(), case) for case in _WAYS.values()]
        parts = self._sample(tasks, replace(_SAMPLER, particles=self._lab.preset.particles))
        return pd.concat(parts, keys=list(_WAYS), names=["way"]).reset_index("way")

    def _sample(self, targets: list[tuple[Target, Case]], sampler: Sampler) -> list[pd.DataFrame]:
        tasks = [
            (target, case.rows(self._problem.table), [self._lab.seed, index])
            for index, (target, case) in enumerate(targets)
        ]
        return self._lab.map(_draws, (self._emulator.linear, sampler), tasks, "Posteriors")


def _statistics(draws: pd.DataFrame, truth: pd.Series) -> pd.DataFrame:
    mean = draws.mean()
    sd = draws.std()
    covers = truth.between(draws.quantile(0.025), draws.quantile(0.975))
    return pd.DataFrame({"mean": mean, "sd": sd, "z": (mean - truth) / sd, "covers": covers})


def _solved(problem: Problem, values: Mapping[str, float]) -> Floats:
    return problem.flattened(problem.model(values))


def _draws(
    shared: tuple[LinearModel, Sampler], task: tuple[Target, Mask, list[int]]
) -> pd.DataFrame:
    emulator, sampler = shared
    target, rows, seed = task
    log_likelihood = target.through(emulator.take(rows))
    draws = sample(log_likelihood, target.prior, sampler, np.random.default_rng(seed))
    return pd.DataFrame(target.space.values(draws.scores))[list(MATERIAL)]
