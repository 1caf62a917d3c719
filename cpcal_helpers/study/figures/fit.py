"""Figures of a study's model beside its data. `fit` is the table of that name in a `Posterior`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpcal_helpers.common import style
from cpcal_helpers.method.report.fit import DRAWN, band, departures
from cpcal_helpers.study.diagnostics.rows import SERIES, by_observation, has_grains
from cpcal_helpers.study.figures.outliers import MAX_DOTS, limit_to_inliers
from cpcal_helpers.study.model.measurements import QUANTITIES

_MAX_TICKS = 30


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
    """Curves of `most` grains, taken evenly from the best fitted, or predicted, to the worst."""
    grains = fit[fit["grain"] != "mean"]
    width = grains["high"] - grains["low"]
    score = width
    if "measured" in grains:
        score = ((grains["measured"] - grains["predicted"]) / width) ** 2
    ranked = score.groupby([grains[key] for key in SERIES]).mean().sort_values().index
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
    """One curve against strain, as loops if that reverses; or against time for a hold or creep."""
    rows = rows.sort_values("time")
    experiment, grain, quantity = rows[SERIES].iloc[0]
    # The whole experiment decides, so that a grain's gaps hide no hold.
    increments = np.diff(fit[fit["experiment"] == experiment].groupby("time")["strain"].first())
    reverses = (increments > 0).any() and (increments < 0).any()
    is_response = (grain, quantity[0]) == ("mean", "e")
    by_strain = rows["strain"].notna().all() and not is_response and (reverses or increments.all())
    scale, unit = style.shown_unit(quantity)
    band(axes, 100 * rows["strain"] if by_strain else rows["time"], scale * rows.filter(DRAWN))
    axes.set_xlabel("applied strain (%)" if by_strain else "time (s)")
    axes.set_ylabel(f"{quantity} ({unit})")
    name = "whole sample" if grain == "mean" else f"grain {style.plain(grain, longest=10)}"
    several = fit["experiment"].nunique() > 1
    style.title(axes, f"{style.plain(experiment, longest=18)}: {name}" if several else name)


def residuals_by_grain(fit: pd.DataFrame) -> Figure:
    """The residuals, measured minus predicted, of every grain, and their mean over the steps."""
    groups = []
    for kind, rows in by_observation(fit[fit["grain"] != "mean"]).items():
        if rows.groupby(SERIES).ngroups > MAX_DOTS:  # One colour would bury the others.
            groups += [
                (f"{kind} {name}", subset) for name, subset in rows.groupby("quantity", sort=False)
            ]
        else:
            groups.append((kind, rows))
    columns = 1 if len(groups) < 3 else 2
    max_ticks = _MAX_TICKS // columns
    figure, panels = style.panels(len(groups), columns=columns, height=3.0 if columns == 1 else 2.4)
    for axes, (name, rows) in zip(panels, groups, strict=True):
        grains = sorted(rows["grain"].unique(), key=lambda grain: (len(grain), grain))
        rows = rows.assign(position=pd.Index(grains).get_indexer(rows["grain"]))
        _residuals(axes, name, rows, _dots)
        stride = 1 if len(grains) <= max_ticks else math.ceil(len(grains) / (max_ticks // 2))
        ticks = range(0, len(grains), stride)
        axes.set_xticks(ticks, [style.plain(grains[tick], longest=8) for tick in ticks])
        axes.set_xlabel("grain")
    style.legend(figure)
    return figure


def residuals_by_step(fit: pd.DataFrame) -> Figure:
    """The residuals at every time, with a panel for each experiment and kind of data."""
    groups = [
        (experiment, kind, rows)
        for experiment, of_experiment in fit.groupby("experiment", sort=False)
        for kind, rows in by_observation(of_experiment).items()
    ]
    figure, panels = style.panels(len(groups), columns=2, height=3.0, widest=6.5)
    several = fit["experiment"].nunique() > 1
    for axes, (experiment, kind, rows) in zip(panels, groups, strict=True):
        times = np.unique(fit.loc[fit["experiment"] == experiment, "time"])
        rows = rows.assign(position=1 + times.searchsorted(rows["time"]))
        _residuals(axes, kind, rows, _ranges if len(rows) > MAX_DOTS else _dots)
        axes.locator_params("x", integer=True, min_n_ticks=1)
        axes.set_xlabel("step")
        if several:
            style.title(axes, f"{style.plain(experiment)}: {kind}")
    style.legend(figure)
    return figure


def _residuals(
    axes: Axes, kind: str, rows: pd.DataFrame, draw: Callable[[Axes, pd.DataFrame], None]
) -> None:
    """`draw` shows each `residual` at its `position`."""
    scale, unit = style.shown_unit(rows["quantity"].iloc[0])
    draw(axes, rows.assign(residual=scale * rows["residual"]))
    axes.axhline(0, color=style.INK, linewidth=0.8)
    axes.set_ylabel(f"measured − model ({unit})")
    style.title(axes, kind)


def _dots(axes: Axes, rows: pd.DataFrame) -> None:
    """Each residual, and the means at each position of each experiment and quantity."""
    means = rows.groupby(["experiment", "quantity", "position"])["residual"].mean().reset_index()
    size = 4.5 if len(means) < 150 else 2.5
    if len(means) >= MAX_DOTS:
        size = 2.0
    if len(means) < len(rows):
        alpha = 0.6 if len(rows) < 5 * MAX_DOTS else 0.3
        dots: dict[str, Any] = {"color": style.GREY, "ms": max(size - 1.2, 1.3), "alpha": alpha}
        axes.plot(rows["position"], rows["residual"], "o", mew=0, label="one datum", **dots)
    for quantity, of_quantity in means.groupby("quantity"):
        axes.plot(
            of_quantity["position"],
            of_quantity["residual"],
            "o",
            ms=size,
            mew=0,
            **_colour_and_label(quantity),
        )
    if len(rows) > MAX_DOTS:
        limit_to_inliers(axes, rows["residual"].to_numpy())


def _ranges(axes: Axes, rows: pd.DataFrame) -> None:
    """Side by side at each position, each quantity's mean and the range of its residuals."""
    quantities = rows.groupby("quantity", sort=False)
    for n, (quantity, of_quantity) in enumerate(quantities):
        residuals = of_quantity.groupby("position")["residual"]
        means = residuals.mean()
        low = residuals.quantile(0.025)
        high = residuals.quantile(0.975)
        x = means.index + 0.7 * ((n + 0.5) / quantities.ngroups - 0.5)
        axes.vlines(x, low, high, color=style.GREY, linewidth=0.8, label="95% of the data")
        axes.plot(x, means, "o", ms=3.5, mew=0, **_colour_and_label(quantity))


def _colour_and_label(quantity: str) -> dict[str, Any]:
    return {"color": style.colour(QUANTITIES.index(quantity)), "label": quantity}
