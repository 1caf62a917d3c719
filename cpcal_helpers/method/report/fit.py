"""Figures of any model beside its data. `fit` is the table of that name in a `Posterior`."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpcal_helpers.common import style

_BAND = "95% posterior predictive interval"
DRAWN = ("measured", "predicted", "low", "high")


def band(axes: Axes, x: pd.Series, rows: pd.DataFrame) -> None:
    """Draw the prediction with its band against `x`, and the data if the rows hold any."""
    look: dict[str, Any] = {"color": style.BLUE, "alpha": 0.22}
    look["label"] = _BAND if "measured" in rows else "95% band"
    low, high, predicted = rows["low"], rows["high"], rows["predicted"]
    if x.nunique() > 1:
        turns = np.flatnonzero(np.diff(np.sign(np.diff(x)))) + 1
        for start, end in pairwise([0, *turns, len(x) - 1]):
            branch = (each.iloc[start : end + 1] for each in (x, low, high))
            axes.fill_between(*branch, linewidth=0, **look)
        axes.plot(x, predicted, color=style.BLUE, linewidth=1.2, label="model")
    else:
        axes.vlines(x, low, high, linewidth=12, **look)
        axes.plot(x, predicted, "_", color=style.BLUE, markersize=12, label="model")
        axes.set_xticks(x.iloc[:1])
    if "measured" in rows:
        axes.plot(x, rows["measured"], "o", color=style.INK, markersize=3, label="measured")


def departures(rows: pd.DataFrame) -> pd.DataFrame:
    """The same columns, less the prediction."""
    return rows.filter(DRAWN).sub(rows["predicted"], axis=0)


def observations(fit: pd.DataFrame, units: Mapping[str, str] | None = None) -> Figure:
    """For data of any kind: each observation beside the model, and its residuals.

    The data run against their first label that is a number, and else against their place.

    Args:
        units: that of each observation, by name.
    """
    parts = list(fit.groupby("observation", sort=False))
    figure, panels = style.panels(2 * len(parts), columns=2, height=3.0)
    for (name, rows), left, right in zip(parts, panels[::2], panels[1::2], strict=True):
        labels = rows.loc[:, :"predicted"].drop(columns=list(DRAWN), errors="ignore")
        labels = labels.select_dtypes("number").dropna(axis=1)
        x = labels.iloc[:, 0] if labels.shape[1] else pd.Series(range(len(rows)), rows.index)
        rows = rows.loc[x.sort_values().index]
        x = x.sort_values()
        title = style.plain(name)
        unit = f" ({style.plain(units[name])})" if units and units.get(name) else ""
        band(left, x, rows)
        band(right, x, departures(rows))
        left.set(xlabel=style.plain(x.name or "index"), ylabel=title + unit)
        right.set(
            xlabel=left.get_xlabel(),
            ylabel=f"{'measured' if 'measured' in rows else 'band'} − model{unit}",
        )
    style.legend(figure)
    return figure


def emulator_check(fresh_runs: Mapping[str, Sequence[float]]) -> Figure:
    """The emulator's error at runs that it had not seen: `run["fresh_runs"]` of a `Posterior`."""
    solved, emulated, allowed = (
        np.asarray(fresh_runs[key], dtype=float) for key in ("solved", "emulated", "allowed")
    )
    figure, (axes,) = style.panels(1, columns=1, height=3.2, widest=6.5)
    error = emulated - solved
    axes.vlines(solved, -allowed, allowed, color=style.BLUE, alpha=0.22, lw=7, label="allowed")
    axes.axhline(0, color=style.INK, linewidth=0.8)
    within = np.abs(error) <= allowed
    for chosen, marker, colour, name in (
        (within, "o", style.INK, "fresh run"),
        (~within, "X", style.RED, "beyond the allowance"),
    ):
        if chosen.any():
            axes.plot(solved[chosen], error[chosen], marker, color=colour, ms=5, label=name)
    axes.set_xscale("symlog", linthresh=1)  # one unlikely run would crowd those that matter
    if np.abs([*error, *allowed]).max(initial=0) > 10:
        axes.set_yscale("symlog", linthresh=1)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.autoscale_view()
    axes.set_xlabel("the model's log-likelihood, less that of a typical draw")
    axes.set_ylabel("emulator − model")
    style.legend(figure)
    return figure
