"""The Gaussian likelihood. Errors that data share are integrated out.

The residuals r of a source have independent noise of standard deviation σ. They may also have a
discrepancy of size τ: an offset for each group, or a smooth function along it. Either is a sum of
orthogonal patterns u, and each of them adds

    ½ [ τ² (u·r)² / (σ² (σ² + |u|² τ²)) − log(1 + |u|² τ²/σ²) ]

to the log-likelihood. So the residuals count only through weighted sums of squares. A few further
patterns, such as a cell's error, may overlap and reach across sources. They enter by Woodbury's
identity.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from cpcal_helpers.common.arrays import Floats, Integers

Noise = Mapping[str, Floats | float]  # each noise parameter: one value, or one per prediction

# A smooth discrepancy is drawn through so many points per correlation length, up to a limit.
_KNOTS_PER_LENGTH = 8
_MOST_KNOTS = 96


@dataclass(frozen=True, kw_only=True, eq=False)
class Source:
    """Data with the same noise.

    Attributes:
        members: their places among all data.
        sigma: the name of σ.
        scale: a factor of σ for each member, if they differ.
        offset: the name of τ, if any.
        groups: a label for each member, if there is an offset.
        along: each member's place in its group, in correlation lengths, if the offset varies.
        freedom: the independent numbers per member. Three that must sum to zero hold two.
    """

    members: Integers
    sigma: str
    scale: Floats | float = 1.0
    offset: str | None = None
    groups: Integers | None = None
    along: Floats | None = None
    freedom: float = 1


class Shared(NamedTuple):
    """A low-rank error: (k, p) patterns, with coefficients whose deviation is named `size`."""

    kind: str
    size: str
    patterns: Floats


class _Term(NamedTuple):
    """A sum of squares: of a source's residuals, or of their projections on patterns u."""

    source: Source
    matrix: sparse.csr_array
    norms: Floats | None

    def weights(self, noise: Noise) -> tuple[Floats, Floats]:
        """The (n, 1 or rows) factors of the squares, and the (n,) log-determinant."""
        source = self.source
        count = self.matrix.shape[0] * self.source.freedom
        variance = np.square(_column(noise[source.sigma]))
        if self.norms is None:
            scales = 2 * source.freedom * np.log(source.scale).sum()
            return 1 / variance, count * np.log(2 * np.pi * variance[:, 0]) + scales
        ratio = np.square(_column(noise[str(source.offset)])) / variance
        growth = 1 + self.norms * ratio
        return -ratio / growth / variance, count * np.log(growth).mean(axis=1)


class Likelihood:
    """The log-likelihood of (p,) data. Data that are in no source do not count."""

    def __init__(
        self, data: Floats, sources: Sequence[Source], shared: Sequence[Shared] = ()
    ) -> None:
        self.data = data
        self.sources = sources
        self.shared = shared
        self._terms = [term for source in sources for term in _terms(source, len(data))]
        self._patterns = np.vstack([np.empty((0, len(data))), *(e.patterns for e in shared)])
        self._seen = [term.matrix @ self._patterns.T for term in self._terms]

    def __call__(self, outputs: Floats, noise: Noise) -> Floats:
        """(n,), for (n, p) outputs. A row of NaN, which marks a failed solve, gets −∞."""
        return self._total(self._rows(self.data - outputs), self._seen, noise)

    def restricted(self, origin: Floats, basis: Floats) -> Callable[[Floats, Noise], Floats]:
        """The same function of (n, k) weights, for outputs origin + weights @ basis.

        Its cost does not grow with the number of data.
        """
        columns = np.vstack([self.data - origin, -basis, self._patterns]).T
        width = 1 + len(basis)
        factors: list[Any] = []
        for term in self._terms:
            rows = term.matrix @ columns
            is_even = term.norms is None or term.norms.size == 1
            factors.append(np.linalg.qr(rows, "r") if is_even else rows)
        of_weights = [r[:, :width].T.copy() for r in factors]
        seen = [r[:, width:] for r in factors]

        def log_likelihood(weights: Floats, noise: Noise) -> Floats:
            return self._total([r[0] + weights @ r[1:] for r in of_weights], seen, noise)

        return log_likelihood

    def pointwise(self, outputs: Floats, noise: Noise, rng: np.random.Generator) -> Floats:
        """(n, p): each datum's log density given all the others, which cross-validation needs.

        The other residuals of its group tell of their discrepancy, and shared errors are drawn.
        Without either, and without data that must sum to zero, a row adds up to the log-likelihood.
        """
        residuals = self.data - outputs
        if self.shared:
            residuals -= self._shared_error(residuals, noise, rng)
        precision = np.zeros_like(outputs)
        freedom = np.ones(len(self.data))
        for term in self._terms:
            weights = np.broadcast_to(term.weights(noise)[0], (len(outputs), term.matrix.shape[0]))
            precision += weights @ term.matrix.power(2)
            freedom[term.source.members] = term.source.freedom
        with np.errstate(divide="ignore", invalid="ignore"):
            left = self.weighted(residuals, noise) / precision
            variance = freedom / precision
            found = -(left**2 / variance + np.log(2 * np.pi * variance)) / 2
        return np.where(precision > 0, found, 0)

    def weighted(self, vectors: Floats, noise: Noise) -> Floats:
        """(n, p) vectors times the inverse of the sources' covariance, without shared errors."""
        rows = zip(self._terms, self._rows(vectors), strict=True)
        return np.sum([(term.weights(noise)[0] * row) @ term.matrix for term, row in rows], axis=0)

    def solved(self, vectors: Floats, noise: Noise) -> Floats:
        """(n, p) vectors times the inverse of the whole covariance."""
        shared = self._shared_error(vectors, noise, None) if self.shared else 0
        return self.weighted(vectors - shared, noise)

    def of_rows(self, rows: Integers, owner: Integers | None = None) -> "Likelihood":
        """The likelihood of some rows, which may repeat. Different owners are independent."""
        sources = []
        for source in self.sources:
            place = np.full(len(self.data), -1)
            place[source.members] = np.arange(len(source.members))
            if len(members := np.flatnonzero(place[rows] >= 0)):
                arrays = {key: getattr(source, key) for key in ("scale", "groups", "along")}
                kept = {k: v[place[rows[members]]] for k, v in arrays.items() if np.ndim(v)}
                if owner is not None and "groups" in kept:
                    labels = np.unique(kept["groups"], return_inverse=True)[1]
                    kept["groups"] = labels * (owner.max() + 1) + owner[members]
                sources.append(replace(source, members=members, **kept))
        shared = [error._replace(patterns=error.patterns[:, rows]) for error in self.shared]
        return Likelihood(self.data[rows], sources, shared if owner is None else [])

    def variances(self, covariances: Floats, noise: Mapping[str, float]) -> dict[str, Floats]:
        """What each kind of error adds to the variance of d estimates, in a linear model.

        Args:
            covariances: (d, p), over the posterior, between each estimate and the outputs.
        """
        gains = self.solved(covariances, noise)
        found = dict[str, Floats]()
        scales = np.ones(len(self.data))
        for source in self.sources:
            scales[source.members] = source.scale

        def add(kind: str, effects: Floats) -> None:
            found[kind] = found.get(kind, 0) + np.square(effects).sum(axis=1)

        for (source, _, norms), rows in zip(
            self._terms, self._rows(gains * scales**2), strict=True
        ):
            if norms is None:
                add("noise", noise[source.sigma] * rows)
            else:
                add("misfit", noise[str(source.offset)] * rows)
        for kind, size, patterns in self.shared:
            add(kind, noise[size] * gains @ patterns.T)
        return found

    def _rows(self, vectors: Floats) -> list[Floats]:
        return [(term.matrix @ vectors.T).T for term in self._terms]

    def _total(self, rows: list[Floats], seen: list[Floats], noise: Noise) -> Floats:
        """Each term has (n, m) `rows` of the residuals, and (m, k) of the shared patterns."""
        weights, logs = zip(*(term.weights(noise) for term in self._terms), strict=True)
        weighted = [weight * row for weight, row in zip(weights, rows, strict=True)]
        total = sum(logs) + sum(np.einsum("nm,nm->n", *p) for p in zip(weighted, rows, strict=True))
        if self.shared:
            total = total + _eliminated(*self._system(weights, weighted, seen, noise)[:2])
        return np.where(np.isnan(total), -np.inf, -total / 2)

    def _system(
        self,
        weights: Sequence[Floats],
        weighted: Sequence[Floats],
        seen: list[Floats],
        noise: Noise,
    ) -> tuple[Floats, Floats, Floats]:
        """The shared factors, each in units of its size, have the precision M and the mean M⁻¹ b.

        Returns M (k, k, n), b (k, n) and the sizes (k, n).
        """
        count = len(weighted[0])
        width = len(self._patterns)
        matrix = np.zeros((width, width, count))
        vector = np.zeros((width, count))
        for weight, residual, patterns in zip(weights, weighted, seen, strict=True):
            if patterns.any():
                is_even = weight.shape[1] == 1
                products = (
                    (patterns.T @ patterns)[..., None]
                    if is_even
                    else patterns.T[:, None] * patterns.T
                )
                matrix += (products.reshape(width**2, -1) @ weight.T).reshape(width, width, -1)
                vector += patterns.T @ residual.T
        sizes = np.array(
            [np.broadcast_to(noise[e.size], count) for e in self.shared for _ in e.patterns]
        )
        return np.eye(width)[..., None] + sizes * matrix * sizes[:, None], sizes * vector, sizes

    def _shared_error(
        self, residuals: Floats, noise: Noise, rng: np.random.Generator | None
    ) -> Floats:
        """(n, p): the part of residuals that is shared error. It is a draw, or else the mean."""
        weights = [term.weights(noise)[0] for term in self._terms]
        weighted = [
            weight * row for weight, row in zip(weights, self._rows(residuals), strict=True)
        ]
        matrix, vector, sizes = (a.T for a in self._system(weights, weighted, self._seen, noise))
        vector = vector[..., None]
        if rng is not None:
            vector = vector + np.linalg.cholesky(matrix) @ rng.standard_normal(vector.shape)
        return sizes * np.linalg.solve(matrix, vector)[..., 0] @ self._patterns


def _column(value: Floats | float) -> Floats:
    return np.reshape(value, (-1, 1))


def _eliminated(matrix: Floats, vector: Floats) -> Floats:
    """(n,): log det M − b M⁻¹ b by Gaussian elimination. LAPACK would stop at a particle's NaN."""
    total = np.zeros(vector.shape[1])
    while len(vector):
        pivot = np.maximum(matrix[0, 0], 1)
        row = matrix[0, 1:]
        total += np.log(pivot) - vector[0] ** 2 / pivot
        matrix = matrix[1:, 1:] - row * (row / pivot)[:, None]
        vector = vector[1:] - row * (vector[0] / pivot)
    return total


def _terms(source: Source, data_count: int) -> Iterator[_Term]:
    """Residuals and patterns are both divided by the source's scale."""
    weights = np.ones(len(source.members)) / source.scale

    def summing(rows: Integers, factors: Floats) -> sparse.csr_array:
        entries = (factors, (rows, source.members))
        return sparse.csr_array(entries, shape=(rows.max() + 1, data_count))

    singly = summing(np.arange(len(weights)), weights)
    yield _Term(source, singly, None)
    if source.groups is None:
        return
    _, group, sizes = np.unique(source.groups, return_inverse=True, return_counts=True)
    if source.along is not None:
        masks = (group == n for n in range(len(sizes)))
        modes = sparse.csr_array(
            sparse.block_diag([_modes(source.along[n], weights[n]) for n in masks])
        )
        yield _Term(
            source, modes @ singly[group.argsort(kind="stable")], modes.power(2).sum(axis=1)
        )
    elif np.ndim(source.scale):
        yield _Term(source, summing(group, weights**2), 1.0 * np.bincount(group, weights**2))
    else:
        sums = summing(group, weights)
        yield from (_Term(source, sums[np.flatnonzero(sizes == n)], n) for n in np.unique(sizes))


def _modes(places: Floats, weights: Floats) -> Floats:
    """(modes, places): Karhunen-Loève modes of a process of unit variance and correlation length.

    Its kernel is exponential. A smoother one would trust a model's finest features most, and
    shrink the model's whole curve to be rid of one wrong kink.
    """

    def correlation(one: Floats, other: Floats) -> Floats:
        return np.exp(-np.abs(one[:, None] - other))

    count = min(int(_KNOTS_PER_LENGTH * np.ptp(places)) + 1, _MOST_KNOTS)
    knots = np.linspace(places.min(), places.max(), count)
    factor = cholesky(correlation(knots, knots) + 1e-9 * np.eye(count), lower=True)
    patterns = solve_triangular(factor, correlation(knots, places), lower=True)
    _, lengths, axes = np.linalg.svd(patterns * weights, full_matrices=False)
    return lengths[:, None] * axes
