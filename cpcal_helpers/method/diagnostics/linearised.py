"""A posterior linearised about its centre, which tells what a subset of the data would give."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.method.inference.likelihood import Likelihood

_LEAST_FREEDOM = 5  # with less, a part's own residuals say too little of its noise
_RANK = 1e-8  # A direction with less than this fraction of the information has none.
_MOST_LEVERAGE = 0.9  # of one group; sampling error could put it past 1


class NormalEquations(NamedTuple):
    """Of a subset of the data: the whitened XᵀX, Xᵀr and rᵀr, and the number of data."""

    matrix: Floats
    vector: Floats
    square: float
    numbers: float

    @property
    def rank(self) -> int:
        return int((np.linalg.eigvalsh(self.matrix) > _RANK).sum())

    @property
    def solution(self) -> Floats:
        lengths, axes = np.linalg.eigh(self.matrix)
        return axes @ (axes.T @ self.vector / np.where(lengths > _RANK, lengths, np.inf))

    @property
    def explained(self) -> float:
        return float(self.vector @ self.solution)

    @property
    def noise(self) -> tuple[float, float]:
        """The residual variance of a fit to this subset, and its degrees of freedom."""
        if (freedom := self.numbers - self.rank) < _LEAST_FREEDOM:
            return 1.0, 1e9
        return max(self.square - self.explained, 1e-12) / freedom, freedom


@dataclass(frozen=True, kw_only=True, eq=False)
class Linearised:
    """The model and likelihood near the centre of a posterior of d parameters.

    Attributes:
        residuals: (p,), the data less their median prediction.
        slopes: (d, p), of the outputs along uncorrelated steps of one posterior deviation.
        noise: the typical value of each noise parameter.
    """

    likelihood: Likelihood
    residuals: Floats
    slopes: Floats
    noise: dict[str, float]

    def weighted(self, vectors: Floats) -> Floats:
        """(n, p) vectors over their variance, before any smooth discrepancy absorbs them."""
        smooth = {str(s.offset): 0.0 for s in self.likelihood.sources if s.along is not None}
        return self.likelihood.weighted(vectors, self.noise | smooth)

    @cached_property
    def freedom(self) -> Floats:
        """(p,): the independent numbers in each datum."""
        fractions = np.ones(len(self.residuals))
        for source in self.likelihood.sources:
            fractions[source.members] = source.freedom
        return fractions

    @cached_property
    def directions(self) -> Floats:
        """(k, p): an orthonormal basis of the whitened Jacobian, in the data's units."""
        lengths, axes = np.linalg.eigh(self.slopes @ self.weighted(self.slopes).T)
        kept = lengths > _RANK * lengths.max(initial=0)
        return (axes[:, kept] / np.sqrt(lengths[kept])).T @ self.slopes

    def normal_equations(self, rows: Mask) -> NormalEquations:
        """`rows` must not divide a group that shares an offset."""
        plain, weighted = self._with_residuals
        products = plain[:, rows] @ weighted[:, rows].T
        count = self.freedom[rows].sum()
        return NormalEquations(
            products[1:, 1:], products[0, 1:], float(products[0, 0]), float(count)
        )

    @cached_property
    def _with_residuals(self) -> tuple[Floats, Floats]:
        plain = np.vstack([self.residuals, self.directions])
        return plain, self.weighted(plain)

    def leave_group_out(self, rows: Integers, group: Integers) -> Floats:
        """How the predictions of these rows move if all data of their `group` are left out."""
        slopes = self.slopes[:, rows].T
        weighted = self.weighted(self.slopes)[:, rows].T
        if not slopes.size:
            return np.zeros(len(rows))
        sums = sparse.csr_array((np.ones(len(rows)), (group, np.arange(len(rows)))))
        leverage = np.stack([sums @ (weighted * column[:, None]) for column in slopes.T], axis=1)
        lengths, axes = np.linalg.eigh(leverage)
        pulls = np.einsum("gij,gi->gj", axes, sums @ (weighted * self.residuals[rows, None]))
        steps = np.einsum("gij,gj->gi", axes, pulls / (1 - np.minimum(lengths, _MOST_LEVERAGE)))
        return -np.einsum("pi,pi->p", slopes, steps[group])


def interval_shares(
    likelihood: Likelihood, covariances: Floats, with_scores: pd.DataFrame, noise: dict[str, float]
) -> dict[str, dict[str, float]]:
    """The fraction of each parameter's variance that each kind of error, or the prior, causes.

    `covariances` (parameters, p) are with the outputs, and `with_scores` has a row for each
    parameter too. The prior counts as data on the scores, with a noise of 1.
    """
    parts = pd.DataFrame(likelihood.variances(covariances, noise), index=with_scores.index)
    parts["prior"] = np.square(with_scores).sum(axis=1) + 1e-300
    fractions = parts.div(parts.sum(axis=1), axis=0)
    return {str(name): row.round(3).to_dict() for name, row in fractions.iterrows()}
