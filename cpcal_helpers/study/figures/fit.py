"""Figures of a study's model beside its data. `fit` is the table of that name in a `Posterior`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpcal_helpers.common import style
from cpcal_helpers.method.report.fit import DRAWN, band, departures
from cpcal_helpers.study.diagnostics.rows import SERIES, by_observation, has_grains
from cpcal_helpers.study.figures.crowds import MOST_DOTS, frame_the_bulk
from cpcal_helpers.study.model.measurements import QUANTITIES

_MOST_TICKS = 30


def mean_curves(fit: pd.DataFrame) -> Figure:
    """A panel for each experiment and quantity of the whole sample, with its intervals."""
    curves = list(fit[fit["grain"] == "mean"].groupby(SERIES, sort=False))
    height = 3.8 if len(curves) < 3 else 2.7
    figure, panels = style.panels(len(curves), columns=3, height=height, widest=6.5)
    for axes, (_, rows) in zip(panels, curves, strict=True):
        _series(axes, rows, fit)
    style.legend(figure)
    return figure


def grain_curves(fit: pd.DataFrame, *, most: int = 9) -> Figure:
    """The same for `most` grains, taken evenly from the best fitted, or predicted, to the worst."""
    grains = fit[fit["grain"] != "mean"]
    misfit = width = grains["high"] - grains["low"]
    if "measured" in grains:
        misfit = ((grains["measured"] - grains["predicted"]) / width) ** 2
    ranked = misfit.groupby([grains[key] for key in SERIES]).mean().sort_values().index
    chosen = ranked[np.linspace(len(ranked) - 1, 0, min(most, len(ranked))).round().astype(int)]
    figure, panels = style.panels(len(chosen), columns=3, height=2.4, widest=5.5)
    series = grains.groupby(SERIES)
    for axes, key in zip(panels, chosen[::-1], strict=True):
        _series(axes, series.get_group(key), fit)
    style.legend(figure)
    return figure


def mean_bands(prediction: pd.DataFrame) -> Figure:
    """What `predict` says of the whole sample: each curve, and its band alone against time."""
    curves = list(prediction[prediction["grain"] == "mean"].groupby(SERIES, sort=False))
    figure, panels = style.panels(2 * len(curves), columns=2, height=3.3)
    for (_, rows), left, right in zip(curves, panels[::2], panels[1::2], strict=True):
        _series(left, rows, prediction)
        scale, unit = style.shown_unit(rows["quantity"].iloc[0])
        band(right, rows["time"], scale * departures(rows))
        right.set(xlabel="time (s)", ylabel=f"departure from the median ({unit})")
    style.legend(figure)
    return figure


def side_by_side(fits: Mapping[str, pd.DataFrame]) -> Figure:
    """A column for each result: the first of its curves or observations, and the residuals."""
    figure, panels = style.panels(2 * len(fits), columns=len(fits), height=2.8, widest=4.5)
    for n, (name, fit) in enumerate(fits.items()):
        above = panels[n]
        below = panels[n + len(fits)]
        if has_grains(fit).all():
            first = fit[SERIES].iloc[(fit["grain"] == "mean").argmax()]
            rows = fit[(fit[SERIES] == first).all(axis=1)].sort_values("time")
            _series(above, rows, fit)
        else:
            rows = next(iter(fit.groupby("observation", sort=False)))[1]
            band(above, pd.Series(range(len(rows))), rows)
        band(below, pd.Series(range(1, len(rows) + 1)), departures(rows))
        below.set(xlabel="point", ylabel="measured − model")
        if n:
            below.sharey(panels[len(fits)])
        style.title(above, style.plain(name))
    style.legend(figure)
    return figure


def _series(axes: Axes, rows: pd.DataFrame, fit: pd.DataFrame) -> None:
    """Against strain, and so as loops if that turns back; against time if it holds or creeps."""
    rows = rows.sort_values("time")
    experiment, grain, quantity = rows[SERIES].iloc[0]
    # The whole experiment decides, so that a grain's gaps hide no hold.
    steps = np.diff(fit[fit["experiment"] == experiment].groupby("time")["strain"].first())
    turns = (steps > 0).any() and (steps < 0).any()
    is_response = (grain, quantity[0]) == ("mean", "e")
    by_strain = rows["strain"].notna().all() and not is_response and (turns or steps.all())
    scale, unit = style.shown_unit(quantity)
    band(axes, 100 * rows["strain"] if by_strain else rows["time"], scale * rows.filter(DRAWN))
    axes.set(
        xlabel="applied strain (%)" if by_strain else "time (s)", ylabel=f"{quantity} ({unit})"
    )
    name = "whole sample" if grain == "mean" else f"grain {style.plain(grain, longest=10)}"
    several = fit["experiment"].nunique() > 1
    style.title(axes, f"{style.plain(experiment, longest=18)}: {name}" if several else name)


def residuals_by_grain(fit: pd.DataFrame) -> Figure:
    """Measured less predicted for every grain, and its mean over the steps."""
    parts = []
    for kind, rows in by_observation(fit[fit["grain"] != "mean"]).items():
        if rows.groupby(SERIES).ngroups > MOST_DOTS:  # One colour would bury the others.
            parts += [(f"{kind} {name}", own) for name, own in rows.groupby("quantity", sort=False)]
        else:
            parts.append((kind, rows))
    columns, height, most = (1, 3.0, _MOST_TICKS) if len(parts) < 3 else (2, 2.4, _MOST_TICKS // 2)
    figure, panels = style.panels(len(parts), columns=columns, height=height)
    for axes, (name, rows) in zip(panels, parts, strict=True):
        grains = sorted(rows["grain"].unique(), key=lambda grain: (len(grain), grain))
        rows = rows.assign(place=pd.Index(grains).get_indexer(rows["grain"]))
        _residuals(axes, name, rows, _dots)
        ticks = range(0, len(grains), 1 if len(grains) <= most else -(-len(grains) // (most // 2)))
        axes.set_xticks(ticks, [style.plain(grains[tick], longest=8) for tick in ticks])
        axes.set_xlabel("grain")
    style.legend(figure)
    return figure


def residuals_by_step(fit: pd.DataFrame) -> Figure:
    """Measured less predicted at every time, a panel for each experiment and kind of data."""
    parts = [
        (experiment, kind, rows)
        for experiment, own in fit.groupby("experiment", sort=False)
        for kind, rows in by_observation(own).items()
    ]
    figure, panels = style.panels(len(parts), columns=2, height=3.0, widest=6.5)
    several = fit["experiment"].nunique() > 1
    for axes, (experiment, kind, rows) in zip(panels, parts, strict=True):
        times = np.unique(fit.loc[fit["experiment"] == experiment, "time"])
        rows = rows.assign(place=1 + times.searchsorted(rows["time"]))
        _residuals(axes, kind, rows, _ranges if len(rows) > MOST_DOTS else _dots)
        axes.locator_params("x", integer=True, min_n_ticks=1)
        axes.set_xlabel("step")
        if several:
            style.title(axes, f"{style.plain(experiment)}: {kind}")
    style.legend(figure)
    return figure


def _residuals(
    axes: Axes, kind: str, rows: pd.DataFrame, draw: Callable[[Axes, pd.DataFrame], None]
) -> None:
    """`draw` shows each `residual` at its `place`."""
    scale, unit = style.shown_unit(rows["quantity"].iloc[0])
    draw(axes, rows.assign(residual=scale * rows["residual"]))
    axes.axhline(0, color=style.INK, linewidth=0.8)
    axes.set_ylabel(f"measured − model ({unit})")
    style.title(axes, kind)


def _dots(axes: Axes, rows: pd.DataFrame) -> None:
    """Each residual, and the means at each place of each experiment and quantity."""
    means = rows.groupby(["experiment", "quantity", "place"])["residual"].mean().reset_index()
    size = 4.5 if len(means) < 150 else 2.5 if len(means) < MOST_DOTS else 2.0
    if len(means) < len(rows):
        alpha = 0.6 if len(rows) < 5 * MOST_DOTS else 0.3
        dots: dict[str, Any] = {"color": style.GREY, "ms": max(size - 1.2, 1.3), "alpha": alpha}
        axes.plot(rows["place"], rows["residual"], "o", mew=0, label="one datum", **dots)
    for quantity, own in means.groupby("quantity"):
        axes.plot(own["place"], own["residual"], "o", ms=size, mew=0, **_look(quantity))
    if len(rows) > MOST_DOTS:
        frame_the_bulk(axes, rows["residual"].to_numpy())


def _ranges(axes: Axes, rows: pd.DataFrame) -> None:
    """Side by side at each place, each quantity's mean and the range of its residuals."""
    quantities = rows.groupby("quantity", sort=False)
    for n, (quantity, own) in enumerate(quantities):
        at_place = own.groupby("place")["residual"]
        means = at_place.mean()
        low = at_place.quantile(0.025)
        high = at_place.quantile(0.975)
        x = means.index + 0.7 * ((n + 0.5) / quantities.ngroups - 0.5)
        axes.vlines(x, low, high, color=style.GREY, linewidth=0.8, label="95% of the data")
        axes.plot(x, means, "o", ms=3.5, mew=0, **_look(quantity))


def _look(quantity: str) -> dict[str, Any]:
    return {"color": style.colour(QUANTITIES.index(quantity)), "label": quantity}
