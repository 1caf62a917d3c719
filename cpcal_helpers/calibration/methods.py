"""The three ways to evaluate the likelihood. Each turns a problem into a stage's result."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cpcal_helpers.arrays import Floats
from cpcal_helpers.calibration.forward import Forward
from cpcal_helpers.errors import CpcalError
from cpcal_helpers.inference import verdict
from cpcal_helpers.inference.adaptive import AdaptiveEmulator
from cpcal_helpers.inference.design import latin_hypercube
from cpcal_helpers.inference.emulator import Runs
from cpcal_helpers.inference.problem import Problem
from cpcal_helpers.inference.smc import Draws, Sampler, sample
from cpcal_helpers.inference.surrogate import Network, divided, fit_surrogate
from cpcal_helpers.inference.verdict import Check
from cpcal_helpers.progress import progress_bar

log = logging.getLogger("cpcal")


@dataclass(frozen=True, kw_only=True, eq=False)
class Stage:
    """What a method found.

    Attributes:
        repeats: independent runs of the sampler.
        predict: from the model's scores to its outputs, by the method's own model.
        facts: figures for the record.
    """

    repeats: list[Draws]
    predict: Callable[[Floats], Floats]
    checks: list[Check]
    facts: dict[str, Any] = field(default_factory=dict)

    def scores(self, count: int) -> Floats:
        """So many draws, taken evenly from the repeats in turn."""
        each = -(-count // len(self.repeats))
        return np.vstack([repeat.scores[:each] for repeat in self.repeats])[:count]


class Direct:
    """The solver itself, at every move of every particle."""

    def __init__(self, forward: Forward, rng: np.random.Generator, *, progress: bool) -> None:
        self._forward, self._rng, self._progress = forward, rng, progress

    def __call__(self, problem: Problem, sampler: Sampler) -> Stage:
        only = None if problem.inputs else self._forward(np.empty((1, 0)), "Solving")

        def predict(scores: Floats) -> Floats:
            return self._forward(scores, "Solving") if only is None else only.repeat(len(scores), 0)

        def log_likelihood(scores: Floats) -> Floats:
            return problem.log_likelihood(scores, predict(scores[:, : problem.inputs]))

        draws = _sample_with_bar(log_likelihood, problem, sampler, self._rng, self._progress)
        counts = self._forward.runner.counts(self._forward.model)
        return Stage(
            repeats=[draws],
            predict=predict,
            checks=[
                verdict.few_failures(counts.failed, counts.computed + counts.reused),
                verdict.particles_moved(draws.mutation_ratio[-1]),
            ],
        )


def solved_design(forward: Forward, count: int, seed: int) -> Runs:
    """The solver's runs on a Latin hypercube over the study's priors."""
    scores = latin_hypercube(count, len(forward.space.names), np.random.default_rng(seed))
    return Runs(scores, forward(scores, "Training runs"))


class ThroughSurrogate:
    """The published surrogate, trained on a design of runs."""

    def __init__(self, design: Runs, network: Network, seed: int, *, progress: bool) -> None:
        self._design, self._network = design, network
        self._seed, self._progress = seed, progress
        self._rng = np.random.default_rng([seed, 1])

    def __call__(self, problem: Problem, sampler: Sampler) -> Stage:
        solved, count = self._design.solved, len(self._design)
        if 2 * len(solved) < count:
            raise CpcalError(
                f"only {len(solved)} of {count} training runs converged; narrow the priors"
            )
        used = np.sort(np.concatenate([source.members for source in problem.likelihood.sources]))
        train, test = divided(Runs(solved.scores, solved.outputs[:, used]))
        surrogate = fit_surrogate(train.scores, train.outputs, self._network, self._seed)
        facts = {
            "components": len(surrogate.basis),
            "train_rmse": surrogate.error(train.scores, train.outputs),
            "test_rmse": surrogate.error(test.scores, test.outputs),
        }
        log.info(f"The surrogate of {len(used)} data is off by {facts['test_rmse']:.3g} (rms).")

        placed = np.zeros((1 + len(surrogate.basis), solved.outputs.shape[1]))
        placed[:, used] = [surrogate.origin, *surrogate.basis]
        model = replace(surrogate, origin=placed[0], basis=placed[1:])
        draws = _sample_with_bar(
            problem.through(model), problem, sampler, self._rng, self._progress
        )
        checks = [
            verdict.few_failures(count - len(solved), count),
            verdict.particles_moved(draws.mutation_ratio[-1]),
        ]
        return Stage(repeats=[draws], predict=model, checks=checks, facts={"surrogate": facts})


class Emulated:
    """The adaptive emulator, checked against the solver."""

    def __init__(
        self, full: Forward, coarse: Forward | None, budget: int, key: str, seed: int
    ) -> None:
        known = full.inherited(key)
        self._emulator = AdaptiveEmulator(
            full,
            coarse,
            full.space.features,
            budget=budget,
            known=(known, coarse.inherited(key) if coarse else known[:0]),
            seed=seed,
        )

    def __call__(self, problem: Problem, sampler: Sampler) -> Stage:
        outcome = self._emulator.posterior(problem, sampler)
        fresh = {
            name: getattr(outcome.fresh, name).tolist()
            for name in ("solved", "emulated", "allowed")
        }
        return Stage(
            repeats=outcome.repeats,
            predict=outcome.model,
            checks=outcome.checks,
            facts={"fresh_runs": fresh},
        )


def _sample_with_bar(
    log_likelihood: Callable[[Floats], Floats],
    problem: Problem,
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

        draws = sample(log_likelihood, problem.prior, sampler, rng, on_step=on_step)
        bar.total = bar.n + 1
        bar.update()
    return draws
