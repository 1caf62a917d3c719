"""The ways to evaluate the likelihood. Each turns a target into a stage's result."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.progress import progress_bar
from cpcal_helpers.method.inference import convergence
from cpcal_helpers.method.inference.forward import Forward
from cpcal_helpers.method.inference.priors import KernelPrior
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.inference.smc import Draws, Sampler, Stage, sample
from cpcal_helpers.method.inference.target import Target
from cpcal_helpers.method.models.fast import LinearModel
from cpcal_helpers.method.models.surrogate import Surrogate, TrainingRuns

# On the published study's five parameters, 48 particles put a mean up to 1.8 standard deviations
# off, 80 up to 0.8, and 128 up to 0.2.
PARTICLES_PER_PARAMETER = 25
# A biased stage one can leave part of the posterior in its far tail. With five parameters and 28%
# of the mass there, 300 particles found under half of it in 16 of 20 runs, 750 in 2, 1000 in none.
PARTICLES_PER_PARAMETER_IN_STAGE_TWO = 200
_NEAR_DRAWS = 12  # from stage one, for which the model of stage two is made

log = logging.getLogger("cpcal")


Method = Callable[[Target, Sampler], Stage]


def least_particles(parameters: int, *, second_stage: bool) -> int:
    """The fewest particles with which a direct run can be trusted."""
    factor = PARTICLES_PER_PARAMETER_IN_STAGE_TWO if second_stage else PARTICLES_PER_PARAMETER
    return factor * parameters


class Direct:
    """The model itself, at every move of every particle.

    It runs twice, unless it has too few particles to mean anything. Halving them must not bring a
    run below `least_particles`, since two runs that lose the same part of the posterior agree.
    """

    def __init__(self, forward: Forward, seed: int, *, progress: bool) -> None:
        self._forward = forward
        self._progress = progress
        self._rng = np.random.default_rng([seed, 2])

    def __call__(self, target: Target, sampler: Sampler) -> Stage:
        only = None if target.inputs else self._forward(np.empty((1, 0)), "Solving")

        def predict(scores: Floats) -> Floats:
            return self._forward(scores, "Solving") if only is None else only.repeat(len(scores), 0)

        def log_likelihood(scores: Floats) -> Floats:
            return target.log_likelihood(scores, predict(scores[:, : target.inputs]))

        total = sampler.particles
        prior = target.prior
        count = 2 if total >= least_particles(prior.dim, second_stage=False) else 1
        if second_stage := isinstance(prior, KernelPrior):
            self._forward.narrow(prior.rvs(_NEAR_DRAWS, self._rng)[:, : target.inputs])
        least = min(least_particles(prior.dim, second_stage=second_stage), total)
        sampler = replace(sampler, particles=max(-(-total // 2), least))
        repeats = [
            _sample_with_bar(log_likelihood, target, sampler, self._rng, self._progress)
            for _ in range(count)
        ]
        counts = self._forward.runner.counts[self._forward.solver.key]
        checks = [
            convergence.few_failures(len(counts.failed), counts.computed + counts.reused),
            convergence.particles_moved(min(repeat.mutation_ratio[-1] for repeat in repeats)),
        ]
        if count > 1:
            checks.append(convergence.repeats_agree([each.scores for each in repeats]))
        return Stage(repeats=repeats, predict=predict, checks=checks)


def through_fast_model(
    linear: Callable[[Target], tuple[LinearModel, Mapping[str, Any]]], seed: int, progress: bool
) -> Method:
    """`linear` gives the model of a target's data, and the facts for the record."""
    rng = np.random.default_rng([seed, 1])

    def stage(target: Target, sampler: Sampler) -> Stage:
        model, facts = linear(target)
        draws = _sample_with_bar(target.through(model), target, sampler, rng, progress)
        checks = [convergence.particles_moved(draws.mutation_ratio[-1])]
        if figures := facts.get("surrogate"):
            log.info(f"The surrogate is off by {figures['test_rmse']:.3g} (rms) on its test runs.")
            checks.insert(0, convergence.few_failures(figures["failed_runs"], figures["runs"]))
        return Stage(repeats=[draws], predict=model, checks=checks, facts=dict(facts))

    return stage


def given_model(problem: Problem, target: Target) -> tuple[LinearModel, Mapping[str, Any]]:
    """For a problem whose model is a `FastModel`."""
    columns = problem.flattened(problem.model.places).astype(int)
    return problem.model.over(problem.inputs, problem.numbers).take(columns), problem.model.facts


def trained_surrogate(
    problem: Problem, runs: TrainingRuns, regressor: Any, target: Target
) -> tuple[LinearModel, Mapping[str, Any]]:
    """It learns only the data that the target uses. The others may take any column."""
    used = np.sort(np.concatenate([source.members for source in target.likelihood.sources]))
    data = np.empty((len(runs.values), len(target.likelihood.data)))
    for observation, places in zip(problem.observations, problem.places, strict=True):
        data[:, places] = runs.outputs[observation.name].reshape(len(data), -1)
    surrogate = Surrogate(regressor, replace(runs, outputs={"": data[:, used]}))
    columns = np.minimum(used.searchsorted(range(data.shape[1])), len(used) - 1)
    return surrogate.linear.take(columns), surrogate.facts


def require_within_training(problem: Problem) -> None:
    """Raise InputError unless a problem's `FastModel` covers its priors and its observations."""
    problem.flattened(problem.model.places)
    for name, trained in problem.model.space.priors.items():
        prior = problem.marginals.get(name)
        ends = prior.extent if prior else [problem.numbers[name]]
        if np.isnan(trained.as_score(np.array(ends))).any():
            raise InputError(
                f"the surrogate knows {name} from {trained.extent[0]:g} to {trained.extent[1]:g}; "
                "expected a prior within that, or training runs over the wider one"
            )


def solved_design(forward: Forward, count: int, seed: int) -> TrainingRuns:
    """The model's runs on a Latin hypercube over the priors."""
    problem = forward.problem
    space = forward.problem.inputs
    scores = space.latin_hypercube(count, np.random.default_rng(seed))
    data = forward(scores, "Training runs")
    return TrainingRuns(
        space.distributions, pd.DataFrame(space.values(scores)), problem.split(data)
    )


def _sample_with_bar(
    log_likelihood: Callable[[Floats], Floats],
    target: Target,
    sampler: Sampler,
    rng: np.random.Generator,
    shown: bool,
) -> Draws:
    """φ grows by about the same factor at each step, which gives the number of moves to come."""
    exponents: list[float] = []
    with progress_bar("Sampling", total=15 * sampler.moves, unit="move", shown=shown) as bar:

        def on_step(phi: float) -> None:
            if phi > 0 and phi not in exponents:
                exponents.append(phi)
                if len(exponents) > 2 or phi >= 1:
                    growth = np.log(phi / exponents[0]) / max(len(exponents) - 1, 1)
                    steps = 1 + np.ceil(-np.log(phi) / max(growth, 0.1))
                    bar.total = bar.n + 1 + int(steps) * sampler.moves
            bar.update(1 if phi > 0 else 0)

        draws = sample(log_likelihood, target.prior, sampler, rng, on_step=on_step)
        bar.total = bar.n + 1
        bar.update()
    return draws
