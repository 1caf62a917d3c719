"""Figures of a study's model beside its data. `fit` is the table of that name in a `Posterior`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpcal_helpers.common import style
from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.method.report.fit import DRAWN, band, departures
from cpcal_helpers.study.diagnostics.rows import (
    SERIES,
    by_observation,
    has_grains,
    is_lattice_strain,
)
from cpcal_helpers.study.model.measurements import QUANTITIES

_MAX_TICKS = 30
_MAX_PANELS = 24
MAX_DOTS = 1500  # More markers than this overlap too much to be read.


def mean_curves(fit: pd.DataFrame) -> Figure:
    """A panel for each experiment and quantity of the whole sample, with its intervals."""
    curves = [rows for _, rows in fit[fit["grain"] == "mean"].groupby(SERIES, sort=False)]
    return _curves(curves, fit, height=3.8 if len(curves) < 3 else 2.7, widest=6.5)


def grain_curves(fit: pd.DataFrame, *, most: int = 9) -> Figure:
    """Curves of `most` grains, taken evenly from the best fitted, or predicted, to the worst."""
    grains = fit[fit["grain"] != "mean"]
    width = grains["high"] - grains["low"]
    score = width
    if "measured" in grains:
        score = ((grains["measured"] - grains["predicted"]) / width) ** 2
    ranked = score.groupby([grains[key] for key in SERIES]).mean().sort_values().index
    chosen = ranked[np.linspace(len(ranked) - 1, 0, min(most, len(ranked))).round().astype(int)]
    series = grains.groupby(SERIES)
    return _curves([series.get_group(key) for key in chosen[::-1]], fit, height=2.4, widest=5.5)


def _curves(curves: list[pd.DataFrame], fit: pd.DataFrame, **sizes: float) -> Figure:
    figure, panels = style.panels(len(curves), columns=3, **sizes)
    for axes, rows in zip(panels, curves, strict=True):
        _series(axes, rows, fit)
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
        above, below = panels[n :: len(fits)]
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
    groups: dict[str, pd.DataFrame] = {}
    for kind, rows in by_observation(fit[fit["grain"] != "mean"]).items():
        if rows.groupby(SERIES).ngroups > MAX_DOTS:  # One colour would bury the others.
            groups |= {f"{kind} {key}": part for key, part in rows.groupby("quantity", sort=False)}
        else:
            groups[kind] = rows
    columns = 1 if len(groups) < 3 else 2
    max_ticks = _MAX_TICKS // columns
    figure, panels = style.panels(len(groups), columns=columns, height=3.0 if columns == 1 else 2.4)
    for axes, (name, rows) in zip(panels, groups.items(), strict=True):
        grains = sorted(rows["grain"].unique(), key=lambda grain: (len(grain), grain))
        rows = rows.assign(position=pd.Index(grains).get_indexer(rows["grain"]))
        _residuals(axes, name, rows)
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
        title = f"{style.plain(experiment)}: {kind}" if several else kind
        _residuals(axes, title, rows, as_ranges=len(rows) > MAX_DOTS)
        axes.locator_params("x", integer=True, min_n_ticks=1)
        axes.set_xlabel("step")
    style.legend(figure)
    return figure


def _residuals(axes: Axes, title: str, rows: pd.DataFrame, *, as_ranges: bool = False) -> None:
    """Each `residual` at its `position`."""
    scale, unit = style.shown_unit(rows["quantity"].iloc[0])
    draw = _ranges if as_ranges else _dots
    draw(axes, rows.assign(residual=scale * rows["residual"]))
    axes.axhline(0, color=style.INK, linewidth=0.8)
    axes.set_ylabel(f"measured − model ({unit})")
    style.title(axes, title)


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
        _means(axes, of_quantity["position"], of_quantity["residual"], quantity, size)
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
        _means(axes, x, means, quantity, 3.5)


def _means(axes: Axes, x: pd.Series, y: pd.Series, quantity: str, size: float) -> None:
    colour = style.colour(QUANTITIES.index(quantity))
    axes.plot(x, y, "o", ms=size, mew=0, color=colour, label=quantity)


def lattice_strains(table: pd.DataFrame) -> Figure:
    """Applied stress against lattice strain: a panel for each reflection, a colour per direction.

    Args:
        table: `Posterior.fit`, or what `predict` gives. Its other rows are ignored.
    """
    rows = table[is_lattice_strain(table)]
    names = rows["grain"].str.extract(r"(?P<reflection>.*\}) (?P<direction>.*)")
    rows = rows.join(names)
    directions = sorted(names["direction"].unique())
    reflections = list(rows.groupby(["experiment", "reflection"], sort=False))[:_MAX_PANELS]
    figure, panels = style.panels(len(reflections), columns=3, height=3.0, widest=4.5)
    for axes, ((experiment, reflection), of_reflection) in zip(panels, reflections, strict=True):
        key = next(key for key in ("stress", "strain", "time") if of_reflection[key].notna().all())
        for direction, series in of_reflection.sort_values("time").groupby("direction", sort=False):
            load = series[key] * (100 if key == "strain" else 1)
            _family(axes, series, load, str(direction), style.colour(directions.index(direction)))
        axes.axvline(0, color=style.GREY, linewidth=0.6, zorder=0)
        load_label = {"stress": "applied stress (MPa)", "strain": "applied strain (%)"}
        axes.set(xlabel="lattice strain (microstrain)", ylabel=load_label.get(key, "time (s)"))
        style.title(axes, style.plain(f"{experiment}: {reflection}" if experiment else reflection))
    style.legend(figure)
    return figure


def _family(axes: Axes, rows: pd.DataFrame, load: pd.Series, name: str, colour: str) -> None:
    if "predicted" in rows:
        x = 1e6 * np.concatenate([rows["low"], rows["high"][::-1]])
        y = np.concatenate([load, load[::-1]])
        axes.fill(x, y, color=colour, alpha=0.25, linewidth=0, label=f"95% band, along {name}")
        axes.plot(1e6 * rows["predicted"], load, color=colour, linewidth=1.1)
    if "measured" in rows:
        label = f"measured along {name}"
        axes.plot(1e6 * rows["measured"], load, "o", color=colour, ms=3, mew=0, label=label)


def limit_to_inliers(axes: Axes, y: Floats) -> tuple[float, float]:
    """Set and return y limits that leave out outliers. A label counts them."""
    low, high = np.quantile(y, [0.01, 0.99])
    inliers = y[np.abs(y - (low + high) / 2) <= 1.5 * (high - low)]
    margin = 0.05 * np.ptp(inliers) or 1.0
    if len(inliers) < len(y):
        label = f"{len(y) - len(inliers)} off the scale"
        axes.text(1, 1.02, label, ha="right", size=style.FONT_SIZE - 2, transform=axes.transAxes)
    return axes.set_ylim(inliers.min() - margin, inliers.max() + margin)
