"""One calibration of one problem, from its validated input to its stages."""

import logging
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Protocol, runtime_checkable

import numpy as np

from cpcal_helpers.common.errors import AllFailedError, CpcalError, InputError
from cpcal_helpers.method.calibration.posterior import Posterior
from cpcal_helpers.method.calibration.settings import Settings
from cpcal_helpers.method.inference import methods
from cpcal_helpers.method.inference.adaptive import AdaptiveEmulator, usual_budget
from cpcal_helpers.method.inference.forward import Forward
from cpcal_helpers.method.inference.model_error import has_model_errors, model_errors
from cpcal_helpers.method.inference.priors import KernelDensityPrior, KernelPrior
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.inference.smc import Stage
from cpcal_helpers.method.inference.target import Target
from cpcal_helpers.method.models.fast import FastModel
from cpcal_helpers.method.models.model import Model
from cpcal_helpers.method.models.surrogate import published_regressor
from cpcal_helpers.method.runs.content import Content, fingerprint
from cpcal_helpers.method.runs.interface import Solver
from cpcal_helpers.method.runs.runner import Runner

log = logging.getLogger("cpcal")


@runtime_checkable
class StatesProblem(Protocol):
    """What may be given in place of a `Problem`. A `Study` is one."""

    def problem(self) -> Problem: ...

    def named_in_errors(self) -> AbstractContextManager[None]:
        """A context within which an InputError gains the name of the user's file."""


def named_in_errors(given: Problem | StatesProblem) -> AbstractContextManager[None]:
    return given.named_in_errors() if isinstance(given, StatesProblem) else nullcontext()


def as_problem(given: Problem | StatesProblem, stage_one: Posterior | None = None) -> Problem:
    """The problem as its parts are now, with an earlier posterior as its prior if one is given."""
    if not isinstance(given, Problem | StatesProblem):
        raise InputError(f"expected a Problem or a Study, got {type(given).__name__}")
    problem = given if isinstance(given, Problem) else given.problem()
    problem = problem.replace(model=problem.model.frozen())
    if stage_one is None:
        return problem
    names = problem.inputs.names
    if missing := [name for name in names if name not in stage_one.samples]:
        raise InputError(f"stage_one: expected draws of {', '.join(missing)} too")
    within = getattr(problem.priors, "within", problem.priors)
    return problem.replace(priors=KernelDensityPrior(stage_one.samples[names], within=within))


class Job:
    """One calibration. Its input is validated on construction, before any long work.

    Attributes:
        first_target: that of stage one, if this job has to do it.
        two_stage: whether the prior comes from a stage one, here or before.
    """

    def __init__(self, problem: Problem, settings: Settings, *, two_stage: bool) -> None:
        self.problem = problem
        self.settings = settings
        self.target = problem.target()
        had_stage_one = isinstance(problem.priors, KernelDensityPrior)
        self.two_stage = two_stage or had_stage_one
        self.first_target = self._first_target() if two_stage and not had_stage_one else None
        if not problem.marginals:
            raise InputError("priors: there is nothing to calibrate; expected at least one")
        if settings.sampler.particles < (least := 2 * self.target.prior.dim):
            raise InputError(f"particles: expected at least {least}, two per parameter")
        self._solver: Solver | None = None
        if isinstance(problem.model, FastModel):
            methods.require_within_training(problem)
        else:
            self._solver = problem.model.solver(problem.model_names, problem.shapes)
        self.forwards: dict[str, Forward] = {}  # those in use: "fine", "training", "coarse 0"...
        self.realisations: Solver | None = None

    @cached_property
    def low_fidelity(self) -> list[Model]:
        """The emulator's cheaper models, the cheapest first."""
        emulates = self.settings.model == "emulated" or has_model_errors(self.problem)
        return self.problem.model.low_fidelity if emulates else []

    @property
    def budget(self) -> int:
        """The emulator's runs of the fine model."""
        usual = usual_budget(self.target.inputs, has_levels=bool(self.low_fidelity))
        return self.settings.max_runs or usual * (2 if self.two_stage else 1)

    @property
    def solver_key(self) -> str:
        return self._solver.key if self._solver else Content(self.problem.model.content()).key

    def content(self, solver_key: str = "") -> Content:
        """All that determines the posterior. A larger budget continues the same job."""
        problem = self.problem
        return Content(
            solver_key or self.solver_key,
            problem.model.content(),
            list(problem.observations),
            problem.marginals,
            problem.numbers,
            getattr(problem.priors, "draws", None),
            self.first_target and sorted(problem.stage_one or ()),
            repr(replace(self.settings, max_runs=None)),
        )

    def run(self, runner: Runner, *, progress: bool) -> None:
        """Sets `key`, the stage `first` (None unless this job has to do it), and `final`."""
        self.runner = runner
        self._progress = progress
        # Runs that an earlier release stored keep their key, and so does the job.
        series = self._solver and runner.series(self._solver)
        self.key = fingerprint(self.content((series or "").partition(".")[0]).key, series)
        try:
            self._run_stages()
        except AllFailedError as error:
            raise CpcalError(f"{error}. The last failure: {runner.last_failure}") from None

    def _run_stages(self) -> None:
        settings = self.settings
        method_of = cache(self._method)
        if has_model_errors(self.problem):
            self._add_model_errors(
                method_of("emulated" if settings.model == "emulated" else "pilot")
            )
        target = self.target
        self.first: Stage | None = None
        if self.first_target is not None:
            log.info(f"Stage one, by the {settings.first_model} model.")
            self.first = method_of(settings.first_model)(self.first_target, settings.first_sampler)
            draws = self.first.scores(settings.first_sampler.particles)[:, : target.inputs]
            target = replace(target, prior=KernelPrior(draws, target.prior.dim))
        log.info(f"Fitting {len(target.likelihood.data)} data by the {settings.model} model.")
        self.final = method_of(settings.model)(target, settings.sampler)

    def _add_model_errors(self, emulator: methods.Method) -> None:
        """Estimate them at one likely point, since all such points give nearly the same curve."""
        assert isinstance(emulator, AdaptiveEmulator)
        centre = emulator.locate(self.target) if self.target.inputs else np.empty(0)
        cell, gain, self.realisations = model_errors(self.problem, centre, self.runner)
        self.target = self.target.with_model_errors(cell, gain)
        self.first_target = self.first_target and self.first_target.with_model_errors(cell, gain)

    def _method(self, kind: str) -> methods.Method:
        problem = self.problem
        seed = self.settings.seed

        def forward(role: str, level: Model) -> Forward:
            return self.forwards.setdefault(role, Forward(problem, level, self.runner))

        if self._solver is None:
            linear = partial(methods.given_model, problem)
            return methods.through_fast_model(linear, seed, self._progress)
        if kind == "direct":
            return methods.Direct(forward("fine", problem.model), seed, progress=self._progress)
        if kind == "surrogate":
            training = forward("training", problem.model.for_training)
            runs = methods.solved_design(training, self.settings.training_runs, seed)
            regressor = published_regressor(**self.settings.network, seed=seed)
            linear = partial(methods.trained_surrogate, problem, runs, regressor)
            return methods.through_fast_model(linear, seed, self._progress)
        levels = [forward(f"coarse {n}", level) for n, level in enumerate(self.low_fidelity)]
        levels.append(forward("fine" if kind == "emulated" else kind, problem.model))
        return AdaptiveEmulator(levels, budget=self.budget, key=self.key, seed=seed)

    def _first_target(self) -> Target:
        problem = self.problem
        names = [problem.observations[0].name] if problem.stage_one is None else problem.stage_one
        if not names or not problem.inputs.names:
            raise InputError(
                "stage one needs observations, and a prior for a parameter of the model; in a "
                "study, expected data rows with the grain `mean`, and a prior under [crystal]"
            )
        return problem.target(names)
