"""Priors, and the standard normal space in which inference works.

A parameter's *normal score* is the standard normal number at its quantile in its prior. In that
space all priors look alike, and none has a bound to stumble over.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# Quantiles are kept this far from 0 and 1, so that a value never lands on an excluded bound.
_EDGE = 1e-12
_UNCUT = (-math.inf, math.inf)
# More centres would cost time at every move, and narrow the kernels only as their eighth root.
MAX_CENTRES = 1000
_CHUNK = 100  # rows at a time, so that the table of distances stays in the cache


@dataclass(frozen=True)
class Prior:
    """The prior of one parameter. Those that a study file can state need no `scipy.stats`.

    Attributes:
        kind: "uniform", "log_uniform" or "normal"; or the name of the `other` distribution.
        a, b: the bounds; a normal's mean and standard deviation; another's central 95%.
        cuts: where a normal ends, in standard deviations from its mean.
    """

    kind: str
    a: float
    b: float
    cuts: tuple[float, float] = _UNCUT
    other: Any = None

    @classmethod
    def of(cls, name: str, distribution: Any) -> "Prior":
        """From a frozen scipy distribution. `name` is the parameter's."""
        from scipy import stats

        family = getattr(distribution, "dist", None)
        if not isinstance(family, stats.rv_continuous):
            raise InputError(
                f"priors: expected a frozen, continuous scipy distribution for '{name}', such as "
                f"stats.norm(0, 1), got {type(distribution).__name__}. Numbers go under `fixed`"
            )
        with np.errstate(all="ignore"):
            central = np.ravel(distribution.interval(0.95))
        if len(central) != 2 or not 0 < central[1] - central[0] < math.inf:
            raise InputError(f"priors: expected one distribution with a width for '{name}'")
        names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0, "scale": 1, **dict(zip(names, distribution.args, strict=False))}
        *shapes, loc, scale = (np.ravel((given | distribution.kwds)[n])[0].item() for n in names)
        loc = float(loc)
        scale = float(scale)
        if type(family) is type(stats.uniform):
            return cls("uniform", loc, loc + scale)
        if type(family) is type(stats.loguniform) and loc == 0:
            return cls("log_uniform", shapes[0] * scale, shapes[1] * scale)
        if type(family) in (type(stats.norm), type(stats.truncnorm)):
            return cls("normal", loc, scale, (shapes[0], shapes[1]) if shapes else _UNCUT)
        return cls(family.name, float(central[0]), float(central[1]), other=distribution)

    @property
    def distribution(self) -> Any:
        """The frozen scipy distribution."""
        from scipy import stats

        if self.other is not None:
            return self.other
        if self.kind == "normal":
            return stats.truncnorm(*self.cuts, self.a, self.b)
        if self.kind == "uniform":
            return stats.uniform(self.a, self.b - self.a)
        return stats.loguniform(self.a, self.b)

    def from_score(self, score: Floats) -> Floats:
        from scipy.special import ndtr, ndtri

        quantile = np.clip(ndtr(score), _EDGE, 1 - _EDGE)
        if self.other is not None:
            return self.other.ppf(quantile)
        if self.kind == "uniform":
            return self.a + quantile * (self.b - self.a)
        if self.kind == "log_uniform":
            return self.a * (self.b / self.a) ** quantile
        low, high = self._cut_quantiles()
        inner = score if self.cuts == _UNCUT else ndtri(low + quantile * (high - low))
        return self.a + self.b * inner

    def as_score(self, value: Floats) -> Floats:
        """Not finite for a value outside the prior."""
        from scipy.special import ndtr, ndtri

        if self.other is not None:
            return ndtri(self.other.cdf(value))
        if self.kind == "uniform":
            return ndtri((value - self.a) / (self.b - self.a))
        if self.kind == "log_uniform":
            with np.errstate(all="ignore"):
                return ndtri(np.log(value / self.a) / math.log(self.b / self.a))
        inner = (value - self.a) / self.b
        low, high = self._cut_quantiles()
        return inner if self.cuts == _UNCUT else ndtri((ndtr(inner) - low) / (high - low))

    @property
    def median(self) -> float:
        return float(self.from_score(np.zeros(())))

    @property
    def extent(self) -> tuple[float, float]:
        """The bounds of a uniform prior; otherwise those of the central 99.7%."""
        if self.kind in ("uniform", "log_uniform"):
            return self.a, self.b
        low, high = self.from_score(np.array([-3.0, 3.0]))
        return float(low), float(high)

    def _cut_quantiles(self) -> tuple[float, ...]:
        return tuple(math.erfc(-cut / math.sqrt(2)) / 2 for cut in self.cuts)


@dataclass(frozen=True)
class Space:
    """Normal scores to and from values, for some parameters in the order of `priors`."""

    priors: Mapping[str, Prior]

    @property
    def names(self) -> list[str]:
        return list(self.priors)

    @property
    def distributions(self) -> dict[str, Any]:
        return {name: prior.distribution for name, prior in self.priors.items()}

    def values(self, scores: Floats) -> dict[str, Floats]:
        """(n,) values by name, for (n, parameters) scores."""
        columns = zip(self.priors.items(), scores.T, strict=True)
        return {name: prior.from_score(column) for (name, prior), column in columns}

    def scores(self, values: Mapping[str, Floats]) -> Floats:
        """(n, parameters). A value outside its prior has no finite score."""
        columns = [prior.as_score(np.asarray(values[name])) for name, prior in self.priors.items()]
        return np.column_stack(columns)

    def latin_hypercube(self, count: int, rng: np.random.Generator) -> Floats:
        """(count, parameters) scores, one in each of `count` equally likely slices of a prior."""
        from scipy.special import ndtri
        from scipy.stats import qmc

        if not self.priors:
            return np.empty((1, 0))
        return ndtri(qmc.LatinHypercube(len(self.priors), rng=rng).random(count))

    def spanning(self, count: int) -> dict[str, Floats]:
        """The same few values, spread over the priors, at every call."""
        return self.values(self.latin_hypercube(count, np.random.default_rng(0)))


class KernelDensityPrior:
    """A joint prior from the draws of an earlier posterior: the prior of a second stage.

    The density is estimated in the standard normal space of the original priors, so it keeps their
    bounds. `prior | {...}` adds independent priors, or puts them in place of the draws.

    Args:
        draws: (draws, parameters), such as some columns of `Posterior.samples`.
        within: the original prior of each column. Those of other parameters stay as they are.

    Examples:
        >>> import pandas as pd
        >>> from scipy import stats
        >>> from cpcal_helpers import KernelDensityPrior
        >>> draws = pd.DataFrame({"a": stats.uniform(1, 1).rvs(500, random_state=0)})
        >>> priors = KernelDensityPrior(draws, within={"a": stats.uniform(0, 5)})
        >>> list((priors | {"sigma": stats.uniform(0, 1)}).within)
        ['a', 'sigma']
    """

    def __init__(self, draws: "pd.DataFrame", *, within: Mapping[str, Any]) -> None:
        if missing := [str(name) for name in draws if name not in within]:
            raise InputError(f"within: expected the original prior of {', '.join(missing)} too")
        if len(draws.drop_duplicates()) < 2:
            raise InputError("draws: expected a table of many different draws")
        self.draws = draws
        self.within = dict(within)

    def __or__(self, others: Mapping[str, Any]) -> "KernelDensityPrior | dict[str, Any]":
        kept = [name for name in self.draws if name not in others]
        priors = {**self.within, **others}
        return KernelDensityPrior(self.draws[kept], within=priors) if kept else priors


class StandardPrior:
    """Independent priors of normal scores, in the form that SMCPy takes."""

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
