"""Where a predicted test goes beyond the tests that were fitted."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cpcal_helpers.common.arrays import Floats

_FURTHER, _OTHER_RATE = 1.05, 2.0  # factors, past which a strain or a rate is another
_TURN = 0.02  # A return by this share of the largest strain is a reversal, and no noise.


def extrapolations(fit: pd.DataFrame, prediction: pd.DataFrame) -> Iterator[str]:
    """Both tables have a study's labels, and the strain of the specimen where it is known."""
    strains, rates, turns = _tested(fit, "measured")
    if not len(strains):
        yield "The specimen's strain was not fitted, so it is not known if this goes beyond it."
        return
    for name, rows in prediction.groupby("experiment", sort=False):
        own, own_rates, own_turns = _tested(rows, "predicted")
        if not len(own):
            continue
        test = f"`{name}`" if name else "The test"
        moving = own_rates[own_rates > 0]
        fitted = _span(rates)
        if own.max() > _FURTHER * strains.max():
            yield (
                f"{test} goes to a strain of {own.max():.2%}, beyond the {strains.max():.2%} that "
                "was fitted. There the law is an extrapolation, and the bands take it as right."
            )
        if (moving > _OTHER_RATE * rates.max()).any() or (_OTHER_RATE * moving < rates.min()).any():
            yield f"{test} strains at {_span(moving)}, beyond the {fitted} that was fitted."
        if len(moving) < len(own_rates) and rates.min() > 0:
            yield f"{test} has a hold, in which the rate falls below the {fitted} that was fitted."
        if own_turns and not turns:
            yield f"{test} has a reversal, and none was fitted: a backstress would not have shown."


def with_strains(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Under a prescribed stress, the strain is that of the specimen in `column`."""
    own = table[(table["grain"] == "mean") & table["quantity"].str.startswith("e")]
    keys = ["experiment", "time"]
    known = own.groupby(keys)[column].first().reindex(pd.MultiIndex.from_frame(table[keys]))
    return table.assign(strain=np.where(table["strain"].isna(), known, table["strain"]))


def _tested(table: pd.DataFrame, column: str) -> tuple[Floats, Floats, bool]:
    """The sizes of all strains and rates, and whether any test turns back."""
    strains = [np.empty(0)]
    rates = [np.empty(0)]
    turns = False
    known = with_strains(table, column).dropna(subset="strain")
    for _, rows in known[known["time"] > 0].groupby("experiment"):
        path = rows.groupby("time")["strain"].first()
        steps = np.diff(path, prepend=0)
        peak = path.abs().max()
        strains.append(path.abs().to_numpy())
        rates.append(np.abs(steps) / np.diff(path.index, prepend=0))
        turns |= min(steps.clip(0).sum(), (-steps).clip(0).sum()) > _TURN * peak
    return np.concatenate(strains), np.concatenate(rates), bool(turns)


def _span(rates: Floats) -> str:
    low, high = (f"{each:.2g}" for each in np.quantile(rates if len(rates) else [0], [0, 1]))
    return f"{low}/s" if low == high else f"{low} to {high}/s"
