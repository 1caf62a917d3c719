"""One calibration of one study, from its validated parts to its stages."""

import logging
from collections.abc import Callable
from dataclasses import astuple, replace

import numpy as np
import pandas as pd

from cpcal_helpers.arrays import Floats, Mask
from cpcal_helpers.calibration.forward import Forward
from cpcal_helpers.calibration.methods import (
    Direct,
    Emulated,
    Stage,
    ThroughSurrogate,
    solved_design,
)
from cpcal_helpers.calibration.noise import calibrated_noise, likelihood_of
from cpcal_helpers.calibration.settings import BUDGET_PER_INPUT, Settings
from cpcal_helpers.calibration.space import MaterialSpace, Space
from cpcal_helpers.errors import InputError
from cpcal_helpers.inference.priors import KernelPrior, StandardPrior
from cpcal_helpers.inference.problem import Problem
from cpcal_helpers.inference.smc import Sampler
from cpcal_helpers.runs.model import FullField, fingerprint
from cpcal_helpers.runs.runner import Runner
from cpcal_helpers.solver.stepping import Numerics
from cpcal_helpers.study.study import Study

# The likelihood feels the solver's error summed over all data, so it needs a tighter solve than a
# simulation does. Coarse runs are cheap, and the emulator takes its slopes from them.
TOLERANCE, COARSE_TOLERANCE = 1e-4, 3e-5
# A smaller cell solves hardly faster at half the resolution, and is no longer like itself there.
LEAST_VOXELS_TO_COARSEN = 4000
PLAN_CANDIDATES = 12

log = logging.getLogger("cpcal")


class Job:
    """Checks everything on construction, before any long work.

    Args:
        earlier: the draws of a stage one that was done before.
    """

    def __init__(
        self, study: Study, settings: Settings, *, two_stage: bool, earlier: pd.DataFrame | None
    ) -> None:
        self.study, self.settings = study, settings
        self.space = MaterialSpace(study)
        self.two_stage = two_stage or earlier is not None
        data = study.measurements
        with study.named_in_errors():
            self.problem, self.noise_space = self._problem(np.ones(len(data), bool))
            self._check_priors()
            self._earlier = None if earlier is None else self._earlier_scores(earlier)
            if two_stage and earlier is None:
                if (data.source == "grain").all() or not self.space.names:
                    raise InputError(
                        "stage one fits material parameters to the mean stress; expected data "
                        "rows with the grain `mean`, and a prior under [crystal]"
                    )
                self.first_problem, self.first_noise_space = self._problem(data.source != "grain")

        self.full = FullField.of(study, self.space.spanning(PLAN_CANDIDATES), tolerance=TOLERANCE)
        # A surrogate's own error is far above a simulation's.
        loose = study.settings.solver.tolerance or Numerics().tolerance
        self.training = replace(self.full, numerics=replace(self.full.numerics, tolerance=loose))
        self.coarse: FullField | None = None
        if settings.model == "emulated" and np.prod(study.cell.shape) >= LEAST_VOXELS_TO_COARSEN:
            coarse = self.full.coarsened(tolerance=COARSE_TOLERANCE)
            self.coarse = coarse if coarse.cell.shape != study.cell.shape else None

    @property
    def key(self) -> str:
        """A hash of all that determines the posterior. A larger budget continues the same job."""
        return fingerprint(
            self.full.key,
            {name: parameter.stated for name, parameter in self.study.parameters.items()},
            *astuple(self.study.measurements),
            replace(self.settings, max_runs=None),
            self.two_stage,
            self._earlier,
        )

    def run(self, runner: Runner, *, progress: bool) -> tuple[Stage | None, Stage]:
        """Stage one, if this job has to do it, and the final stage."""
        settings = self.settings
        method = self._method(settings.model, runner, progress)
        first, problem, earlier = None, self.problem, self._earlier
        if self.two_stage and earlier is None:
            log.info(f"Stage one: the mean stress, by the {settings.first_model} model.")
            same = settings.first_model == settings.model
            first_method = method if same else self._method(settings.first_model, runner, progress)
            first = first_method(self.first_problem, settings.first_sampler)
            earlier = first.scores(settings.first_sampler.particles)[:, : problem.inputs]
        if earlier is not None:
            problem = replace(problem, prior=KernelPrior(earlier, problem.prior.dim))
        log.info(f"Fitting {len(problem.likelihood.data)} data by the {settings.model} model.")
        return first, method(problem, settings.sampler)

    def _method(
        self, kind: str, runner: Runner, progress: bool
    ) -> Callable[[Problem, Sampler], Stage]:
        settings = self.settings

        def forward(model: FullField) -> Forward:
            data = self.study.measurements
            return Forward(model=model, runner=runner, space=self.space, measurements=data)

        if kind == "direct":
            rng = np.random.default_rng([settings.seed, 2])
            return Direct(forward(self.full), rng, progress=progress)
        if kind == "surrogate":
            design = solved_design(forward(self.training), settings.training_runs, settings.seed)
            return ThroughSurrogate(design, settings.network, settings.seed, progress=progress)
        coarse = forward(self.coarse) if self.coarse else None
        usual = BUDGET_PER_INPUT[coarse is not None] * max(len(self.space.names), 3)
        budget = settings.max_runs or usual * (2 if self.two_stage else 1)
        return Emulated(forward(self.full), coarse, budget, self.key, settings.seed)

    def _problem(self, used: Mask) -> tuple[Problem, Space]:
        likelihood = likelihood_of(self.study, used)
        noise = Space(self.study, calibrated_noise(self.study, likelihood))
        inputs = len(self.space.names)
        prior = StandardPrior(inputs + len(noise.names))
        return Problem(
            inputs=inputs, prior=prior, likelihood=likelihood, noise=noise.with_fixed
        ), noise

    def _check_priors(self) -> None:
        if not self.problem.prior.dim:
            raise InputError(
                "there is nothing to calibrate; expected a prior in place of a number, such as "
                "g0 = { uniform = [300, 700] }"
            )
        for name in self.study.priors.keys() - {*self.space.names, *self.noise_space.names}:
            log.warning(f"noise.{name} is not calibrated: there are no data of its kind.")
        if self.settings.sampler.particles < 2 * self.problem.prior.dim:
            raise InputError(
                f"particles: expected at least {2 * self.problem.prior.dim}, two per parameter"
            )

    def _earlier_scores(self, values: pd.DataFrame) -> Floats:
        if missing := [name for name in self.space.names if name not in values]:
            raise InputError(f"stage_one: expected draws of {', '.join(missing)} too")
        scores = self.space.scores(values)
        if not np.isfinite(scores).all():
            raise InputError(
                "stage_one: some draws lie outside this study's priors; expected the same"
            )
        return scores
