"""Metropolis moves that follow a curved ridge.

The ridge is straightened, and a Gaussian mixture q is fitted to the particles there. A particle
then either jumps to a fresh draw from q, or takes a Crank-Nicolson step within one of the
components near it. Both proposals are reversible with respect to q, so one acceptance ratio serves:
π(new) q(old) / (π(old) q(new)).
The jumps carry particles from one end of a ridge to the other; the steps work where q fits badly.
"""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import softmax
from smcpy import VectorMCMC

from cpcal_helpers.arrays import Floats, Integers
from cpcal_helpers.inference.straightening import Straightening

MAX_COMPONENTS = 8
# Distinct particles per component and dimension. Fewer would fit the sample, not the density.
POINTS_PER_DIMENSION = 12
# One more component, wider than the whole cloud, keeps the tails of q heavier than the target's.
WIDE_WEIGHT, WIDE_FACTOR = 0.05, 1.6
# Each fitted component is widened by this factor, for the same reason. A fit to few points is
# widened up to the second, or a small cloud would shrink and fall behind its moving target.
WIDENING, MOST_WIDENING = 1.1, 1.6
FEW_POINTS = 250
# A rough fit will do: its faults lower the acceptance, and leave the target as it is.
EM_ROUNDS = 2
BORROWED_POINTS = 4
JUMP_SHARE = 0.7
WANTED_STEP_ACCEPTANCE = 0.5


class Mixture:
    """A Gaussian mixture fitted to (n, d) points."""

    def __init__(self, points: Floats, rng: np.random.Generator) -> None:
        distinct, dim = len(np.unique(points, axis=0)), points.shape[1]
        self._straightening = Straightening(points, distinct)
        points = self._straightening.forward(points)
        covariance = np.atleast_2d(np.cov(points.T, bias=True))
        # Few points underestimate the thin directions, or miss them altogether.
        covariance += np.diag((dim / distinct) ** 3 * covariance.diagonal() + 1e-12)

        components = min(distinct // (POINTS_PER_DIMENSION * dim), MAX_COMPONENTS)
        shares = _clusters(points, components, rng)
        for _ in range(EM_ROUNDS):
            self._set(*_moments(points, shares, covariance))
            shares = softmax(self._log_parts(points), axis=0)
        weights, means, covariances = _moments(points, shares, covariance)
        most = MOST_WIDENING if len(points) < FEW_POINTS else WIDENING
        widening = np.clip(1 + 2.5 * dim / distinct, WIDENING, most)
        self._set(
            np.append(weights * (1 - WIDE_WEIGHT), WIDE_WEIGHT),
            np.vstack([means, points.mean(axis=0)]),
            np.array([*(widening**2 * covariances), WIDE_FACTOR**2 * covariance]),
        )

    def _set(self, weights: Floats, means: Floats, covariances: Floats) -> None:
        self._weights, self._means, self._factors = weights, means, np.linalg.cholesky(covariances)
        self._inverses = np.linalg.inv(self._factors).swapaxes(1, 2)
        self._log_heights = np.log(weights) - np.linalg.slogdet(self._factors)[1]

    def _log_parts(self, points: Floats) -> Floats:
        """(components, n): the log of each component's part of the density, less a constant."""
        white = (points - self._means[:, None]) @ self._inverses
        return self._log_heights[:, None] - np.einsum("knd,knd->kn", white, white) / 2

    def propose(
        self, points: Floats, jump: Floats, step: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """New points, and log q(old) − log q(new). `step` runs from 0 (stay) to 1 (forget)."""
        points = self._straightening.forward(points)
        parts = self._log_parts(points)
        chosen = _pick(np.where(jump, np.log(self._weights)[:, None], parts), rng)
        size = np.where(jump, 1.0, step)[:, None]
        noise = np.einsum("nij,nj->ni", self._factors[chosen], rng.standard_normal(points.shape))
        centres = self._means[chosen]
        new = centres + np.sqrt(1 - size**2) * (points - centres) + size * noise
        return self._straightening.inverse(new), _log_sum(parts) - _log_sum(self._log_parts(new))


def _clusters(points: Floats, count: int, rng: np.random.Generator) -> Floats:
    """(clusters, n) memberships by k-means.

    The points are not whitened, so the clusters are lengths of the ridge, each with its own width.
    """
    if count < 2:
        return np.ones((1, len(points)))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # an empty cluster
        labels = kmeans2(points, count, iter=5, minit="++", rng=rng)[1]
    return (np.unique(labels)[:, None] == labels).astype(float)


def _moments(points: Floats, shares: Floats, overall: Floats) -> tuple[Floats, Floats, Floats]:
    """The weights, means and covariances of components, given (components, n) memberships.

    A component with few points leans on the others' covariance, and all on the `overall` one.
    """
    counts = shares.sum(axis=1) + 1e-9
    means = shares @ points / counts[:, None]
    offsets = points - means[:, None]
    scatter = (shares[:, :, None] * offsets).swapaxes(1, 2) @ offsets
    usual = scatter.sum(axis=0) / len(points) + overall * (points.shape[1] / len(points))
    covariances = (scatter + BORROWED_POINTS * usual) / (counts + BORROWED_POINTS)[:, None, None]
    return counts / counts.sum(), means, covariances


def _pick(log_weights: Floats, rng: np.random.Generator) -> Integers:
    cumulative = np.exp(log_weights - log_weights.max(axis=0)).cumsum(axis=0)
    return (cumulative < rng.random(cumulative.shape[1]) * cumulative[-1]).sum(axis=0)


def _log_sum(parts: Floats) -> Floats:
    largest = parts.max(axis=0)
    return largest + np.log(np.exp(parts - largest).sum(axis=0))


class MixtureMCMC(VectorMCMC):
    """SMCPy's vector chain with these moves in place of its random walk."""

    step = 0.5

    def smc_metropolis(
        self, inputs: Floats, num_samples: int, cov: Floats | None, log_likes: Floats
    ) -> tuple[Floats, Floats]:
        # Each half moves by a mixture fitted to the other: a proposal that had seen the particle it
        # moves would bias the result. Resampling keeps copies of a particle side by side.
        halves = np.array_split(np.arange(len(inputs)), 2)
        mixtures = [Mixture(inputs[half], self.rng) for half in reversed(halves)]
        inputs, log_likes = inputs.copy(), log_likes.copy()
        log_target = self._log_target(inputs, log_likes)
        for _ in range(num_samples):
            jump = self.rng.random(len(inputs)) < JUMP_SHARE
            proposals = [
                mixture.propose(inputs[half], jump[half], self.step, self.rng)
                for mixture, half in zip(mixtures, halves, strict=True)
            ]
            new, correction = map(np.concatenate, zip(*proposals, strict=True))
            new_likes = self.evaluate_log_likelihood(new)
            new_target = self._log_target(new, new_likes)
            threshold = log_target - correction - self.rng.exponential(size=len(new))
            taken = new_target > threshold
            inputs[taken], log_likes[taken] = new[taken], new_likes[taken]
            log_target[taken] = new_target[taken]
            if not jump.all():
                excess = taken[~jump].mean() - WANTED_STEP_ACCEPTANCE
                self.step = min(self.step * np.exp(excess), 1.0)
        return inputs, log_likes

    def _log_target(self, inputs: Floats, log_likes: Floats) -> Floats:
        log_priors = self.evaluate_log_priors(inputs)
        return self.evaluate_log_posterior(inputs, log_likes, log_priors).ravel()
