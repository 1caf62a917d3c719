"""Tests of a fit's residuals against the noise that the likelihood assumes.

Each test asks for both significance and effect size: thousands of data make a harmless flaw
significant, and a handful make chance look large. Each yields the kind of fault and a text.
`rows` are those of one observation, and `noise` is its entry in the run's record.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

SERIES = ["experiment", "group", "quantity"]  # the columns that name one series
SIGNIFICANCE = 1e-4  # per test; a report holds a handful
LEAST_DRIFT = 0.3  # in standard deviations of a new measurement
LEAST_EXCESS = 1.5  # of the residuals over a fixed σ; intervals are too narrow by this factor
_BAND_WIDTH = 3.92  # standard deviations in a central 95%


def by_observation(fit: pd.DataFrame, series: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of each observation, with their `residual` and the columns of `series`."""
    table = fit.assign(**series, residual=fit["measured"] - fit["predicted"])
    observations = table.dropna(subset="residual").groupby("observation", sort=False)
    return {str(name): rows for name, rows in observations}


def excess_variance(
    name: str, rows: pd.DataFrame, noise: Mapping[str, Any]
) -> Iterator[tuple[str, str]]:
    """A χ² test against a fixed σ, of what the groups' discrepancies, if any, leave."""
    sigma = noise["fixed_sigma"]
    has_offsets = noise["discrepancy"] is not None
    freedom = len(rows) - has_offsets * rows.groupby(SERIES).ngroups
    if not sigma or not freedom:
        return
    residuals = centred(rows, "residual") if has_offsets else rows["residual"]
    factor = np.sqrt(np.square(residuals).sum() / freedom) / sigma
    if factor > LEAST_EXCESS and chdtrc(freedom, freedom * factor**2) < SIGNIFICANCE:
        key = noise["sigma"] or "sigma"
        yield (
            "excess",
            f"The residuals of {name} are {factor:.1f} times as large as `{key}`, which is fixed "
            f"at {sigma:g}. The intervals are too narrow by about that factor. Give `{key}` a "
            "prior, and check the units and frame of the data.",
        )


def drift(name: str, rows: pd.DataFrame, noise: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """An F test of a parabola in the step, shared by all groups, against each one's own mean.

    A fit takes most of the slope out of its residuals, so a wrong model more often leaves an arch.
    """
    curves = rows.groupby(["experiment", "quantity"], sort=False)
    drifting = []
    for (experiment, quantity), curve in curves:
        step = curve["time"].rank(method="dense")
        curve = curve.assign(step=step, square=step**2)
        terms = np.column_stack([centred(curve, "step"), centred(curve, "square")])
        residuals = centred(curve, "residual").to_numpy()
        weights, _, rank, _ = np.linalg.lstsq(terms, residuals, rcond=1e-9)
        trend = terms @ weights
        freedom = len(curve) - curve["group"].nunique() - int(rank)
        if not rank or freedom < 1 or trend.std() <= LEAST_DRIFT * predictive_deviation(curve):
            continue
        rest = np.square(residuals - trend).sum() / freedom
        if is_significant(trend @ trend / rank, rest, int(rank), freedom, tests=curves.ngroups):
            where = f" in {experiment}" if rows["experiment"].nunique() > 1 else ""
            drifting.append(
                f"{quantity}{where}, by {np.ptp(trend):.3g} {noise['unit']}".strip(", ")
            )
    if drifting:
        yield (
            "drift",
            f"The residuals of {name} change steadily with the step ({'; '.join(drifting)}). The "
            "model does not follow the shape of the data, and the intervals do not allow for that. "
            "Check its inputs and fixed parameters, or try another form, such as another law.",
        )


def centred(rows: pd.DataFrame, column: str) -> pd.Series:
    """A column less the mean of each series."""
    return rows[column] - rows.groupby(SERIES)[column].transform("mean")


def predictive_deviation(rows: pd.DataFrame) -> float:
    """The standard deviation of a new measurement."""
    return float((rows["high"] - rows["low"]).median() / _BAND_WIDTH)


def is_significant(effect: float, rest: float, terms: int, freedom: int, *, tests: int = 1) -> bool:
    """The F test of two mean squares, with Bonferroni's correction for so many tests."""
    return rest == 0 or bool(tests * fdtrc(terms, freedom, effect / rest) < SIGNIFICANCE)
