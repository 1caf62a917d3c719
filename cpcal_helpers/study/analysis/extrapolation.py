"""Where a predicted test goes beyond the tests that were fitted."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cpcal_helpers.common.arrays import Floats

# A strain or a rate that passes the fitted ones by these factors is an extrapolation.
_STRAIN_FACTOR = 1.05
_RATE_FACTOR = 2.0
_REVERSAL = 0.02  # A return by this fraction of the largest strain is a reversal, and not noise.


def extrapolations(fit: pd.DataFrame, prediction: pd.DataFrame) -> Iterator[str]:
    """Warnings of a larger strain, another rate, a hold or a reversal than was fitted.

    Both tables have a study's labels, and the strain of the specimen where it is known.
    """
    fitted_strains, fitted_rates, fitted_reversal = _strain_history(fit, "measured")
    if not len(fitted_strains):
        yield "The specimen's strain was not fitted, so it is not known if this goes beyond it."
        return
    for name, rows in prediction.groupby("experiment", sort=False):
        strains, rates, has_reversal = _strain_history(rows, "predicted")
        if not len(strains):
            continue
        test = f"`{name}`" if name else "The test"
        moving = rates[rates > 0]
        fitted = _span(fitted_rates)
        if strains.max() > _STRAIN_FACTOR * fitted_strains.max():
            yield (
                f"{test} goes to a strain of {strains.max():.2%}, beyond the "
                f"{fitted_strains.max():.2%} that was fitted. There the law is an extrapolation, "
                "and the bands take it as right."
            )
        is_faster = moving > _RATE_FACTOR * fitted_rates.max()
        is_slower = _RATE_FACTOR * moving < fitted_rates.min()
        if (is_faster | is_slower).any():
            yield f"{test} strains at {_span(moving)}, beyond the {fitted} that was fitted."
        if len(moving) < len(rates) and fitted_rates.min() > 0:
            yield f"{test} has a hold, in which the rate falls below the {fitted} that was fitted."
        if has_reversal and not fitted_reversal:
            yield f"{test} has a reversal, and none was fitted: a backstress would not have shown."


def with_strains(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """The table with `strain` filled in under stress control, from the specimen's in `column`."""
    specimen = table[(table["grain"] == "mean") & table["quantity"].str.startswith("e")]
    keys = ["experiment", "time"]
    known = specimen.groupby(keys)[column].first().reindex(pd.MultiIndex.from_frame(table[keys]))
    return table.assign(strain=np.where(table["strain"].isna(), known, table["strain"]))


def _strain_history(table: pd.DataFrame, column: str) -> tuple[Floats, Floats, bool]:
    """The magnitudes of all strains and strain rates, and whether any test reverses."""
    strains = [np.empty(0)]
    rates = [np.empty(0)]
    has_reversal = False
    known = with_strains(table, column).dropna(subset="strain")
    for _, rows in known[known["time"] > 0].groupby("experiment"):
        path = rows.groupby("time")["strain"].first()
        increments = np.diff(path, prepend=0)
        peak = path.abs().max()
        strains.append(path.abs().to_numpy())
        rates.append(np.abs(increments) / np.diff(path.index, prepend=0))
        forward = increments.clip(0).sum()
        backward = (-increments).clip(0).sum()
        has_reversal |= min(forward, backward) > _REVERSAL * peak
    return np.concatenate(strains), np.concatenate(rates), bool(has_reversal)


def _span(rates: Floats) -> str:
    low = f"{min(rates, default=0):.2g}"
    high = f"{max(rates, default=0):.2g}"
    return f"{low}/s" if low == high else f"{low} to {high}/s"
