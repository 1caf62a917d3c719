"""Tests of a fit's residuals against the noise that the likelihood assumes.

`fit` is the table of that name in a `Posterior`. Each test asks for both significance and size:
thousands of data make a harmless flaw significant, and a handful make chance look large.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from cpcal_helpers.inference.kinds import OFFSETS, SIGMAS, kinds_of

SERIES = ["experiment", "grain", "quantity"]  # the columns that name one curve
FALSE_ALARMS = 1e-4  # per test; a report holds a handful
# In deviations of a new measurement. Over ten steps, offsets of this size double the variance.
LEAST_OFFSET = 0.3
LEAST_DRIFT = 0.3
LEAST_EXCESS = 1.5  # of the residuals over a fixed σ; intervals are too narrow by this factor
_BAND_WIDTH = 3.92  # deviations in a central 95%


def by_kind(fit: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of "mean stress", "grain strain" and so on, with their `residual`."""
    fit = fit.assign(residual=fit["measured"] - fit["predicted"]).dropna(subset="residual")
    kinds = kinds_of(fit["grain"] != "mean", fit["quantity"])
    return {kind: fit[kinds == kind] for kind in SIGMAS if kind in kinds}


def faults(fit: pd.DataFrame, run: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The kind of each fault in the residuals, and what to tell the user."""
    stated = {*run["priors"], *run["fixed"]}
    for kind, rows in by_kind(fit).items():
        has_offsets = OFFSETS.get(kind) in stated
        if kind in OFFSETS and not has_offsets:
            has_offsets = run["relative"]
            yield from _offsets(kind, rows, relative=run["relative"])
        sigma = next((key for key in SIGMAS[kind] if key in stated), "")
        if sigma in run["fixed"]:
            yield from _excess(kind, rows, sigma, run["fixed"][sigma], has_offsets=has_offsets)
        yield from _drift(kind, rows)


def _offsets(kind: str, rows: pd.DataFrame, *, relative: bool) -> Iterator[tuple[str, str]]:
    """A one-way analysis of variance, with each grain's component as a random effect.

    `relative` data share the noise of the subtracted step, and the likelihood allows for that much.
    """
    series = rows.groupby(SERIES)["residual"]
    sizes, count = series.size().to_numpy(), len(rows)
    if not 1 < len(sizes) < count:
        return
    between = sizes @ (series.mean() - rows["residual"].mean()) ** 2 / (len(sizes) - 1)
    within = np.square(_centred(rows, "residual")).sum() / (count - len(sizes))
    usual_size = (count - sizes @ sizes / count) / (len(sizes) - 1)
    expected = within * (1 + relative * usual_size)
    offset = np.sqrt(max(between - expected, 0) / usual_size)
    if offset > LEAST_OFFSET * _deviation(rows) and _significant(
        between, expected, len(sizes) - 1, count - len(sizes)
    ):
        share = offset**2 / (offset**2 + within * (1 + relative))
        unit = " MPa" if "stress" in kind else ""
        example = f", such as {{ uniform = [0, {float(f'{4 * offset:.1g}'):g}] }}" if unit else ""
        yield (
            "offsets",
            f"The residuals of {kind} persist by grain from step to step: offsets of about "
            f"{offset:.3g}{unit} make up {share:.0%} of their variance. "
            "The likelihood counts each step as new evidence, so the intervals are too narrow and "
            f"may miss the truth. Give `{OFFSETS[kind]}` under `[noise]` a prior{example}.",
        )


def _excess(
    kind: str, rows: pd.DataFrame, name: str, sigma: float, *, has_offsets: bool
) -> Iterator[tuple[str, str]]:
    """A χ² test of the scatter that the grains' offsets, if any, leave."""
    residuals = _centred(rows, "residual") if has_offsets else rows["residual"]
    freedom = len(rows) - has_offsets * rows.groupby(SERIES).ngroups
    if not freedom:
        return
    factor = np.sqrt(np.square(residuals).sum() / freedom) / sigma
    if factor > LEAST_EXCESS and chdtrc(freedom, freedom * factor**2) < FALSE_ALARMS:
        yield (
            "excess",
            f"The residuals of {kind} are {factor:.1f} times as large as `{name}`, which is fixed "
            f"at {sigma:g}. The intervals are too narrow by about that factor. Give `{name}` under "
            "`[noise]` a prior, and check the units and frame of the data.",
        )


def _drift(kind: str, rows: pd.DataFrame) -> Iterator[tuple[str, str]]:
    """An F test of a parabola in the step, shared by all grains, against each one's own mean.

    A fit takes most of the slope out of its residuals, so a wrong law more often leaves an arch.
    """
    curves = rows.groupby(["experiment", "quantity"], sort=False)
    drifting = []
    for (experiment, quantity), own in curves:
        step = own["time"].rank(method="dense")
        own = own.assign(step=step, square=step**2)
        terms = np.column_stack([_centred(own, "step"), _centred(own, "square")])
        residuals = _centred(own, "residual").to_numpy()
        weights, _, rank, _ = np.linalg.lstsq(terms, residuals, rcond=1e-9)
        trend, freedom = terms @ weights, len(own) - own["grain"].nunique() - int(rank)
        if not rank or freedom < 1 or trend.std() <= LEAST_DRIFT * _deviation(own):
            continue
        rest = np.square(residuals - trend).sum() / freedom
        if _significant(trend @ trend / rank, rest, int(rank), freedom, tests=curves.ngroups):
            where = f" in {experiment}" if rows["experiment"].nunique() > 1 else ""
            unit = " MPa" if "stress" in kind else ""
            drifting.append(f"{quantity}{where}, by {np.ptp(trend):.3g}{unit}")
    if drifting:
        yield (
            "drift",
            f"The residuals of {kind} change steadily with the step ({'; '.join(drifting)}). The "
            "model does not follow the shape of the data, and the intervals do not allow for that. "
            "Check the load path and the fixed parameters, or try another hardening law.",
        )


def _centred(rows: pd.DataFrame, column: str) -> pd.Series:
    return rows[column] - rows.groupby(SERIES)[column].transform("mean")


def _deviation(rows: pd.DataFrame) -> float:
    """That of a new measurement."""
    return float((rows["high"] - rows["low"]).median() / _BAND_WIDTH)


def _significant(effect: float, rest: float, terms: int, freedom: int, *, tests: int = 1) -> bool:
    """The F test of two mean squares."""
    return rest == 0 or bool(tests * fdtrc(terms, freedom, effect / rest) < FALSE_ALARMS)
