"""Sequential Monte Carlo with adaptive tempering, by SMCPy's sampler, on normal scores."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from smcpy import AdaptiveSampler, VectorMCMCKernel
from smcpy.paths import GeometricPath
from smcpy.resampler_rngs import stratified

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import AllFailedError
from cpcal_helpers.method.inference.convergence import Check
from cpcal_helpers.method.inference.moves import MixtureMCMC
from cpcal_helpers.method.inference.priors import StandardPrior

LogLikelihood = Callable[[Floats], Floats]  # (n, d) scores → (n,)

# Stands for −∞, which SMCPy would multiply by zero. The smallest step in φ still removes this.
_IMPOSSIBLE = -1e30
_LEAST_STEP = 1e-11


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """The size of a run.

    Attributes:
        moves: Metropolis moves of each particle per step.
        target_ess: the effective sample size after each step, as a fraction of the particles.
        final_rounds: further rounds of moves at the end. They fill the tails, which lag behind φ.
    """

    particles: int
    moves: int = 5
    target_ess: float = 0.8
    final_rounds: int = 0


@dataclass(frozen=True, kw_only=True, eq=False)
class Draws:
    """Equally weighted draws from prior × likelihood.

    Attributes:
        scores: (n, d).
        log_likelihood: (n,).
        tempered: draws from prior × likelihood^φ, for each φ that was asked for.
        phi: the exponent after each step.
        mutation_ratio: the fraction of the particles that moved in each step.
        log_evidence: by importance sampling, from the jumps of the last moves. The product of the
            steps' weights would scatter by 1 on a long ridge.
        evidence_error: its standard error.
    """

    scores: Floats
    log_likelihood: Floats
    tempered: Mapping[float, Floats]
    phi: list[float]
    mutation_ratio: list[float]
    log_evidence: float
    evidence_error: float = 0.0

    @property
    def record(self) -> dict[str, Any]:
        """For a note, whose keys can only be text."""
        return vars(self) | {"tempered": list(self.tempered.items())}

    @classmethod
    def of(cls, record: dict[str, Any]) -> "Draws":
        return replace(cls(**record), tempered=dict(record["tempered"]))


@dataclass(frozen=True, kw_only=True, eq=False)
class Stage:
    """The result of one stage of a calibration.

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
        length = -(-count // len(self.repeats))
        return np.vstack([repeat.scores[:length] for repeat in self.repeats])[:count]


class _Tempering(AdaptiveSampler):
    """SMCPy's rule for the next φ. Its own search asks for the prior again at each of 40 trials."""

    def optimize_step(self, particles: Any, phi_old: float, target_ess: float = 1) -> float:
        below = particles.log_likes.ravel() - particles.log_likes.max()

        def margin(log_step: float) -> float:
            weights = np.exp(np.exp(log_step) * below)
            return float(weights.sum() ** 2 / (weights @ weights) - target_ess * len(below))

        end = min(phi for phi in [*self._mcmc_kernel.path.required_phi_list, 1] if phi > phi_old)
        shortest, longest = np.log([_LEAST_STEP, end - phi_old])
        if margin(longest) >= 0 or longest <= shortest:
            return float(end)
        step = brentq(margin, shortest, longest, xtol=1e-3) if margin(shortest) > 0 else shortest
        return float(min(phi_old + np.exp(step), end))


def sample(
    log_likelihood: LogLikelihood,
    prior: StandardPrior,
    sampler: Sampler,
    rng: np.random.Generator,
    *,
    tempered: tuple[float, ...] = (),
    on_step: Callable[[float], object] = lambda phi: None,
) -> Draws:
    """Draw from a posterior. `on_step` hears φ before each round of moves."""
    path = GeometricPath(required_phi=list(tempered) or 1)

    def bounded(scores: Floats) -> Floats:
        on_step(path.phi)
        values = log_likelihood(scores)
        if path.phi == 0 and np.isfinite(values).sum() <= prior.dim:
            raise AllFailedError(
                f"the model failed for nearly all of {len(scores)} draws from the prior; "
                "try it at a few values, and narrow the priors"
            )
        return np.maximum(values, _IMPOSSIBLE)

    chain = MixtureMCMC(None, None, [prior], log_like_func=lambda *_: bounded)
    kernel = VectorMCMCKernel(chain, [str(i) for i in range(prior.dim)], path=path, rng=rng)
    steps, _ = _Tempering(kernel, show_progress_bar=False).sample(
        sampler.particles,
        sampler.moves,
        target_ess=sampler.target_ess,
        resample_rng=stratified,
        particles_warn_threshold=0,
    )
    phi = [float(value) for value in steps.phi_sequence]
    scores = steps[-1].params
    log_likes = steps[-1].log_likes
    jumps = chain.log_weights
    for _ in range(sampler.final_rounds):
        scores, log_likes = chain.smc_metropolis(scores, sampler.moves, None, log_likes)
        jumps = jumps + chain.log_weights
    log_weights = np.concatenate(jumps)
    weights = np.exp(log_weights - log_weights.max())
    order = rng.permutation(sampler.particles)  # relatives stand side by side until now
    return Draws(
        scores=scores[order],
        log_likelihood=log_likes[order, 0],
        tempered={value: steps[int(np.searchsorted(phi, value))].params for value in tempered},
        phi=phi[1:],
        mutation_ratio=[float(ratio) for ratio in steps.mut_ratio_sequence[1:]],
        log_evidence=float(log_weights.max() + np.log(weights.mean())),
        evidence_error=float(weights.std() / weights.mean() / np.sqrt(len(weights))),
    )


def side_by_side(
    run: Callable[[np.random.Generator], Draws], rngs: list[np.random.Generator], threads: int
) -> list[Draws]:
    """Independent runs through a fast model, which frees the GIL for most of its time."""
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, rngs))
