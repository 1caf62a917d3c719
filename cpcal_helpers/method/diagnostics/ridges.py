"""How far the other parameters fix each one, along a straight or a curved ridge."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander

from cpcal_helpers.common.arrays import Floats

LEAST_NARROWING = 2.0  # as between two parameters with a correlation of 0.87
_MOST_DRAWS = 2000  # enough for a spread to 2%
_DRAWS_PER_TERM = 4  # with fewer, a regression could narrow a parameter by chance
_DEGREE = 5
# A partner is not named if leaving it out, with those already left out, widens by less than this.
_NEGLIGIBLE = 1.25
_CURVED = 1.3  # a ridge is curved if a plane leaves this many times the spread


@dataclass(frozen=True, kw_only=True)
class Ridge:
    """A parameter is `narrowing` times narrower once its `partners` are known."""

    partners: tuple[str, ...]
    narrowing: float
    curved: bool


def ridges(samples: pd.DataFrame) -> dict[str, Ridge]:
    """The parameters that others fix, found by a smooth regression of each on the rest."""
    draws = samples.drop_duplicates()  # copies from resampling are no evidence
    draws = draws.iloc[:: -(-len(draws) // _MOST_DRAWS)]
    draws = draws.loc[:, draws.nunique() > 1]
    if not 1 < draws.shape[1] <= len(draws) / _DRAWS_PER_TERM:
        return {}
    regression = _Regression(draws)
    found = {name: _ridge(regression, name, list(draws.columns.drop(name))) for name in draws}
    return {name: ridge for name, ridge in found.items() if ridge.narrowing >= LEAST_NARROWING}


def _ridge(regression: "_Regression", name: str, partners: list[str]) -> Ridge:
    """Partners are dropped, not added: one may tell nothing until another is known."""
    least = regression.spread(name, partners)
    while least * LEAST_NARROWING <= 1 and len(partners) > 1:
        fewer = [[p for p in partners if p != dropped] for dropped in partners]
        spread, kept = min((regression.spread(name, each), each) for each in fewer)
        if spread > _NEGLIGIBLE * least:
            break
        partners = kept
    spread = regression.spread(name, partners)
    curved = regression.spread(name, partners, straight=True) > _CURVED * spread
    return Ridge(partners=tuple(partners), narrowing=1 / spread, curved=curved)


class _Regression:
    """Least squares on the parameters, polynomials of their ranks, and their products in pairs.

    The terms are taken in that order, as far as there are draws for them.
    """

    def __init__(self, draws: pd.DataFrame) -> None:
        self._names = list(draws)
        self._count = len(draws)
        values = ((draws - draws.mean()) / draws.std()).to_numpy().T
        ranks = legvander(2 * draws.rank(pct=True).to_numpy() - 1, _DEGREE).T
        columns = range(len(values))
        terms: list[tuple[set[int], Floats]] = [({i}, values[i]) for i in columns]
        for more in (
            *([({i}, polynomial[i]) for i in columns] for polynomial in ranks[1:]),
            [({i, j}, values[i] * values[j]) for i, j in combinations(columns, 2)],
        ):
            if (len(terms) + len(more)) * _DRAWS_PER_TERM > self._count:
                break
            terms += more
        self._uses = np.array([[i in used for i in columns] for used, _ in terms])
        # The small diagonal keeps terms that repeat one another solvable.
        self._moments = np.corrcoef([column for _, column in terms]) + 1e-10 * np.eye(len(terms))

    def spread(self, name: str, given: list[str], *, straight: bool = False) -> float:
        """The standard deviation of the residuals, as a fraction of the parameter's own."""
        unknown = [other not in given for other in self._names]
        terms = np.flatnonzero(~self._uses[:, unknown].any(axis=1))
        if straight:
            terms = terms[: len(given)]
        shared = self._moments[terms, self._names.index(name)]
        explained = shared @ np.linalg.solve(self._moments[np.ix_(terms, terms)], shared)
        freedom = (self._count - 1) / (self._count - 1 - len(terms))
        return float(np.sqrt(max(1 - explained, 1e-10) * freedom))
