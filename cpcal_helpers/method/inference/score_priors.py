"""Joint priors of normal scores, in the form that SMCPy takes."""

from collections.abc import Sequence

import numpy as np

from cpcal_helpers.common.arrays import Floats

# More centres would cost time at every move, and narrow the kernels only as their eighth root.
MAX_CENTRES = 1000
_CHUNK = 100  # rows at a time, so that the table of distances stays in the cache


class StandardPrior:
    """Independent priors: each score is standard normal."""

    def __init__(self, dim: int) -> None:
        self.dim = dim

    def rvs(self, count: int, random_state: np.random.Generator) -> Floats:
        return random_state.standard_normal((count, self.dim))

    def logpdf(self, scores: Floats) -> Floats:
        return -(np.square(scores).sum(axis=1) + scores.shape[1] * np.log(2 * np.pi)) / 2


class KernelPrior(StandardPrior):
    """A Gaussian kernel density of earlier draws for some scores; the rest stay standard.

    The bandwidth is Scott's. The centres are drawn in by as much as the kernels spread them out, so
    the draws' covariance is kept, and a parameter that they leave open keeps its own prior.
    """

    def __init__(self, draws: Floats, dim: int, columns: Sequence[int] | None = None) -> None:
        """`columns` are the places of the (n, k) draws among the scores: by default the first."""
        super().__init__(dim)
        self._own = np.arange(draws.shape[1]) if columns is None else np.array(columns)
        self._rest = np.setdiff1d(range(dim), self._own)
        centres = draws[np.linspace(0, len(draws) - 1, min(len(draws), MAX_CENTRES)).astype(int)]
        count, self._width = centres.shape
        bandwidth = count ** (-1 / (self._width + 4))
        covariance = np.atleast_2d(np.cov(draws.T)) + 1e-12 * np.eye(self._width)
        self._mean = draws.mean(axis=0)
        self._factor = bandwidth * np.linalg.cholesky(covariance)
        self._centres = self._whitened(centres) * np.sqrt(1 - bandwidth**2)
        halves = -np.square(self._centres).sum(axis=1) / 2
        self._terms = np.vstack([self._centres.T, halves]).astype(np.float32)
        volume = np.log(np.sqrt(2 * np.pi) * self._factor.diagonal()).sum()
        self._log_norm = np.log(count) + volume
        self._last: tuple[Floats, Floats] = np.empty(0), np.empty(0)

    def rvs(self, count: int, random_state: np.random.Generator) -> Floats:
        scores = super().rvs(count, random_state)
        white = random_state.choice(self._centres, count) + scores[:, self._own]
        scores[:, self._own] = self._mean + white @ self._factor.T
        return scores

    def logpdf(self, scores: Floats) -> Floats:
        # SMCPy asks again for the same particles.
        if not np.array_equal(scores, self._last[0]):
            white = self._whitened(scores[:, self._own])
            chunks = np.array_split(white, -(-len(white) // _CHUNK))
            kernels = np.concatenate([self._log_sum(chunk) for chunk in chunks]) - self._log_norm
            self._last = scores.copy(), kernels + super().logpdf(scores[:, self._rest])
        return self._last[1]

    def _whitened(self, scores: Floats) -> Floats:
        return np.linalg.solve(self._factor, (scores - self._mean).T).T

    def _log_sum(self, white: Floats) -> Floats:
        exponents = np.column_stack([white, np.ones(len(white))]).astype(np.float32) @ self._terms
        largest = exponents.max(axis=1, keepdims=True)
        exponents -= largest
        total = np.exp(exponents, out=exponents).sum(axis=1)
        return np.log(total, dtype=float) + largest[:, 0] - np.square(white).sum(axis=1) / 2
