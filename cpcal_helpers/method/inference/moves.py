"""Metropolis moves that follow a curved ridge.

The ridge is straightened, and a Gaussian mixture q is fitted to the particles there. A particle
then either jumps to a fresh draw from q (an independence proposal), or takes a preconditioned
Crank-Nicolson step within a component. Both proposals are reversible with respect to q, so one
acceptance ratio serves: π(new) q(old) / (π(old) q(new)).
The jumps carry particles from one end of a ridge to the other; the steps work where q fits badly.

Points are (d, n) here: NumPy is several times faster along the long axis.
"""

import numpy as np
from smcpy import VectorMCMC

from cpcal_helpers.common.arrays import Floats, Integers, Mask

MAX_COMPONENTS = 8
# Distinct particles per component and dimension. Fewer would fit the sample, not the density.
POINTS_PER_DIMENSION = 12
# One more component, wider than the whole cloud, keeps the tails of q heavier than the target's.
WIDE_WEIGHT = 0.05
WIDE_FACTOR = 1.6
# Each fitted component is widened by this factor, for the same reason. A fit to few points is
# widened up to the second, or a small cloud would shrink and fall behind its moving target.
WIDENING = 1.1
MOST_WIDENING = 1.6
FEW_POINTS = 250
# A rough fit will do: its faults lower the acceptance, and leave the target as it is.
EM_ROUNDS = 2
K_MEANS_ROUNDS = 5
BORROWED_POINTS = 4
JUMP_FRACTION = 0.7
WANTED_STEP_ACCEPTANCE = 0.5
RIDGES = 2
MAX_KNOTS = 9
# Fewer distinct points per knot would fit the sample, not the ridge.
POINTS_PER_KNOT = 10


class Mixture:
    """A Gaussian mixture fitted to (d, n) points, in straightened coordinates."""

    def __init__(self, points: Floats, rng: np.random.Generator) -> None:
        dim, count = points.shape
        distinct = len(np.unique(points[0]))
        self.straightening = Straightening(points, distinct)
        points = self.straightening.forward(points)
        covariance = np.atleast_2d(np.cov(points, bias=True))
        # Few points underestimate the thin directions, or miss them altogether.
        covariance += np.diag((dim / distinct) ** 3 * covariance.diagonal() + 1e-12)

        components = min(distinct // (POINTS_PER_DIMENSION * dim), MAX_COMPONENTS)
        responsibilities = _clusters(points, components, rng)
        for _ in range(EM_ROUNDS):
            self._set(*_moments(points, responsibilities, covariance))
            responsibilities = self.density(points)[1]
        weights, means, covariances = _moments(points, responsibilities, covariance)
        most = MOST_WIDENING if count < FEW_POINTS else WIDENING
        widening = min(max(1 + 2.5 * dim / distinct, WIDENING), most)
        self._set(
            np.append(weights * (1 - WIDE_WEIGHT), WIDE_WEIGHT),
            np.vstack([means, points.mean(axis=1)]),
            np.array([*(widening**2 * covariances), WIDE_FACTOR**2 * covariance]),
        )

    def _set(self, weights: Floats, means: Floats, covariances: Floats) -> None:
        self._weights = weights
        self._means = means
        self._factors = np.linalg.cholesky(covariances)
        self._inverses = np.linalg.inv(self._factors)
        self._white_means = self._inverses @ means[:, :, None]
        self._log_heights = np.log(weights) - np.log(self._factors.diagonal(0, 1, 2)).sum(axis=1)

    def density(self, points: Floats) -> tuple[Floats, Floats]:
        """The (n,) log density less a constant, and the (components, n) responsibilities."""
        white = self._inverses @ points
        white -= self._white_means
        parts = self._log_heights[:, None] - np.einsum("kdn,kdn->kn", white, white) / 2
        largest = parts.max(axis=0)
        parts = np.exp(parts - largest, dtype=np.float32)
        total = parts.sum(axis=0, dtype=float)
        return largest + np.log(total), parts / total

    def propose(
        self,
        points: Floats,
        responsibilities: Floats,
        jump: Mask,
        step: float,
        rng: np.random.Generator,
    ) -> Floats:
        """New points. `step` runs from 0 (stay) to 1 (forget)."""
        chosen = _pick(np.where(jump, self._weights[:, None], responsibilities), rng)
        size = np.where(jump, 1.0, step)
        centres = self._means.T[:, chosen]
        noise = np.einsum("nij,jn->in", self._factors[chosen], rng.standard_normal(points.shape))
        return centres + np.sqrt(1 - size**2) * (points - centres) + size * noise


def _clusters(points: Floats, count: int, rng: np.random.Generator) -> Floats:
    """(clusters, n) memberships by k-means++.

    The points are not whitened, so the clusters are lengths of the ridge, each with its own width.
    """
    seeds = []
    gaps = np.ones(points.shape[1])
    for n, chance in enumerate(rng.random(max(count, 1))):
        seeds.append(points[:, gaps.cumsum().searchsorted(chance * gaps.sum() * (1 - 1e-9))])
        squares = np.square(points - seeds[-1][:, None]).sum(axis=0)
        gaps = np.minimum(gaps, squares) if n else squares
    centres = np.array(seeds)
    for _ in range(K_MEANS_ROUNDS):
        distances = np.square(centres).sum(axis=1, keepdims=True) / 2 - centres @ points
        members = 1.0 * (distances == distances.min(axis=0))
        members = members[members.any(axis=1)]
        centres = members @ points.T / members.sum(axis=1, keepdims=True)
    return members


def _moments(
    points: Floats, responsibilities: Floats, overall: Floats
) -> tuple[Floats, Floats, Floats]:
    """The weights, means and covariances of components, given (components, n) memberships.

    A component with few points leans on the others' covariance, and all on the `overall` one.
    """
    dim, count = points.shape
    counts = responsibilities.sum(axis=1) + 1e-9
    means = responsibilities @ points.T / counts[:, None]
    offsets = points - means[:, :, None]
    scatter = (responsibilities[:, None] * offsets) @ offsets.swapaxes(1, 2)
    usual = (scatter.sum(axis=0) + overall * dim) / count
    covariances = (scatter + BORROWED_POINTS * usual) / (counts + BORROWED_POINTS)[:, None, None]
    return counts / counts.sum(), means, covariances


def _pick(weights: Floats, rng: np.random.Generator) -> Integers:
    cumulative = np.tri(len(weights)) @ weights
    return (cumulative < rng.random(cumulative.shape[1]) * cumulative[-1]).sum(axis=0)


class _Half:
    """Some particles, with their places in the mixture that moves them."""

    def __init__(self, points: Floats, mixture: Mixture) -> None:
        self._mixture = mixture
        straight = mixture.straightening.forward(points)
        self._now = straight, *mixture.density(straight)

    def propose(self, jump: Mask, step: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """New (n, d) scores, and log q(old) − log q(new)."""
        straight, log_density, responsibilities = self._now
        new = self._mixture.propose(straight, responsibilities, jump, step, rng)
        self._next = new, *self._mixture.density(new)
        return self._mixture.straightening.inverse(new).T, log_density - self._next[1]

    @property
    def log_proposal(self) -> Floats:
        """log q(new), in full."""
        straight, log_density, _ = self._next
        return log_density - len(straight) * np.log(2 * np.pi) / 2

    def accept(self, taken: Mask) -> None:
        for now, new in zip(self._now, self._next, strict=True):
            np.copyto(now, new, where=taken)


class MixtureMCMC(VectorMCMC):
    """SMCPy's vector chain with these moves in place of its random walk.

    Attributes:
        log_weights: π/q at the last call's jumps. Their mean is the integral of π.
    """

    step = 0.5
    log_weights: list[Floats]

    def smc_metropolis(
        self, inputs: Floats, num_samples: int, cov: Floats | None, log_likes: Floats
    ) -> tuple[Floats, Floats]:
        # Each half moves by a mixture fitted to the other: a proposal that had seen the particle it
        # moves would bias the result. Resampling keeps copies of a particle side by side.
        middle = len(inputs) // 2
        first = inputs[:middle].T.copy()
        second = inputs[middle:].T.copy()
        halves = [
            (slice(middle), _Half(first, Mixture(second, self.rng))),
            (slice(middle, None), _Half(second, Mixture(first, self.rng))),
        ]
        inputs = inputs.copy()
        log_likes = log_likes.copy()
        log_target = self._log_target(inputs, log_likes)
        self.log_weights = []
        for _ in range(num_samples):
            jump = self.rng.random(len(inputs)) < JUMP_FRACTION
            proposals = [half.propose(jump[rows], self.step, self.rng) for rows, half in halves]
            new, correction = map(np.concatenate, zip(*proposals, strict=True))
            new_likes = self.evaluate_log_likelihood(new)
            new_target = self._log_target(new, new_likes)
            log_proposal = np.concatenate([half.log_proposal for _, half in halves])
            self.log_weights.append((new_target - log_proposal)[jump])
            threshold = log_target - correction - self.rng.exponential(size=len(new))
            taken = new_target > threshold
            inputs[taken] = new[taken]
            log_likes[taken] = new_likes[taken]
            log_target[taken] = new_target[taken]
            for rows, half in halves:
                half.accept(taken[rows])
            if not jump.all():
                excess = taken[~jump].mean() - WANTED_STEP_ACCEPTANCE
                self.step = min(self.step * np.exp(excess), 1.0)
        return inputs, log_likes

    def _log_target(self, inputs: Floats, log_likes: Floats) -> Floats:
        log_priors = self.evaluate_log_priors(inputs)
        return self.evaluate_log_posterior(inputs, log_likes, log_priors).ravel()


class Straightening:
    """A change of coordinates, fitted to (d, n) points of which so many are distinct.

    A cloud's first principal axes run along its ridges. Each later coordinate is replaced by its
    distance from a spline in those. Such a shear has a unit Jacobian, so densities carry over.
    """

    def __init__(self, points: Floats, distinct: int) -> None:
        self._centre = points.mean(axis=1, keepdims=True)
        offsets = points - self._centre
        self._axes = np.linalg.eigh(offsets @ offsets.T)[1][:, ::-1].copy()
        self._shears: list[tuple[Floats, Floats]] = []
        straight = self._axes.T @ offsets
        ranks = np.linspace(0, 1, points.shape[1])
        for axis in range(min(RIDGES, len(points) - 1)):
            count = min(distinct // (POINTS_PER_KNOT * 4**axis), MAX_KNOTS)
            if count < 3:
                break
            # Between even steps and even numbers of points: the sparse ends need knots too.
            quantiles = np.interp(np.linspace(0.01, 0.99, count), ranks, np.sort(straight[axis]))
            knots = np.unique(quantiles + np.linspace(quantiles[0], quantiles[-1], count)) / 2
            if len(knots) < 3:
                break
            basis = _natural_splines(straight[axis], knots)
            coefficients = np.linalg.lstsq(basis @ basis.T, basis @ straight[axis + 1 :].T)[0].T
            straight[axis + 1 :] -= coefficients @ basis
            self._shears.append((knots, coefficients))

    def forward(self, points: Floats) -> Floats:
        straight = self._axes.T @ (points - self._centre)
        for axis, (knots, coefficients) in enumerate(self._shears):
            straight[axis + 1 :] -= coefficients @ _natural_splines(straight[axis], knots)
        return straight

    def inverse(self, straight: Floats) -> Floats:
        bent = straight.copy()
        for axis, (knots, coefficients) in enumerate(self._shears):
            bent[axis + 1 :] += coefficients @ _natural_splines(straight[axis], knots)
        return self._centre + self._axes @ bent


def _natural_splines(x: Floats, knots: Floats) -> Floats:
    """(knots, n): a basis of the cubic splines that go on straight beyond the outer knots."""
    x = x / (knots[-1] - knots[0])
    knots = knots[:, None] / (knots[-1] - knots[0])
    past = np.maximum(x - knots, 0)
    basis = past * past * past
    slopes = (basis[:-1] - basis[-1]) / (knots[-1] - knots[:-1])
    basis[0] = 1
    basis[1] = x
    basis[2:] = slopes[:-1] - slopes[-1]
    return basis
