"""Figures of draws: tables with a column per parameter."""

from collections.abc import Mapping
from typing import Any, Literal, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from cpcal_helpers.common import style
from cpcal_helpers.common.arrays import Floats

_MOST_DOTS = 1500  # more only blacken a panel
_STEPS = (1, 2, 2.5, 4, 5, 10)  # between ticks: enough choice to find two or three in any range
_CELL = 0.92  # the fraction of its place that a panel of the pair plot fills


def marginals(
    samples: pd.DataFrame | Mapping[str, pd.DataFrame],
    *,
    truth: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    zoom: str | None = None,
    units: bool = True,
) -> Figure:
    """A panel per parameter, with a histogram of each set of draws, scaled to the same height.

    Args:
        samples: one set of draws, or several by name.
        truth: values to mark with a dashed line.
        bounds: the priors' bounds, which are marked where they lie in view.
        zoom: the name of the set whose range the axes show; by default they show all.
        units: whether names such as `g0` and `sigma` have the units of a study.
    """
    sets = {"posterior": samples} if isinstance(samples, pd.DataFrame) else samples
    names = list(dict.fromkeys(name for draws in sets.values() for name in draws))
    figure, panels = style.panels(len(names), columns=4, height=2.1, widest=4.5, left=0.2)
    for name, axes in zip(names, panels, strict=True):
        held = {key: draws[name].to_numpy() for key, draws in sets.items() if name in draws}
        true = [truth[name]] if truth and name in truth else []
        shown = [held[zoom]] if zoom in held else list(held.values())
        view = _view(np.concatenate([*map(_extent, shown), true]))
        for index, key in enumerate(sets):
            if key in held:
                _histogram(axes, held[key], index, style.plain(key))
        for value in true:
            axes.axvline(value, color=style.INK, linestyle="--", linewidth=1, label="truth")
        for bound in (bounds or {}).get(name, ()):
            if view[0] <= bound <= view[1]:
                axes.axvline(bound, color=style.INK, linestyle=":", label="bound of the prior")
        axes.set(xlim=view, ylim=(0, 1.05), yticks=[], xlabel=style.label(name, units=units))
        axes.spines["left"].set_visible(False)
        if view[1] >= 1e5:  # six digits leave room for fewer ticks
            axes.locator_params("x", nbins=3, steps=_STEPS)
    style.legend(figure)
    return figure


def _histogram(axes: Axes, values: Floats, index: int, name: str) -> None:
    """Only the first set is filled, so that none hides another."""
    bins = int(np.clip(1.5 * len(values) ** (1 / 3), 5, 50))
    counts, edges = np.histogram(values, bins, range=tuple(_extent(values)))
    heights = counts / counts.max()
    colour = style.colour(index)
    axes.stairs(heights, edges, fill=not index, fc=(colour, 0.25), ec=colour, lw=1.2, label=name)


def _extent(values: Floats) -> Floats:
    """The range without the few strays that would squeeze the rest."""
    low, high = np.quantile(values, [0.0005, 0.9995], method="nearest")
    return np.array([low, high]) if low < high else low + np.array([-1, 1]) * (abs(low) or 1) / 100


def _view(values: Floats) -> tuple[float, float]:
    margin = 0.06 * np.ptp(values)
    return values.min() - margin, values.max() + margin


def pairs(
    samples: pd.DataFrame, *, truth: Mapping[str, float] | None = None, units: bool = True
) -> Figure:
    """The draws of each two parameters against each other; for a single one, its marginal.

    All panels are drawn in one Axes: the 66 of a dozen parameters take seaborn ten seconds.
    """
    names = list(samples)
    truth = truth or {}
    size = len(names) - 1
    if not size:
        return marginals(samples, truth=truth, units=units)
    side = min(2.2 * size + 2.0, max(style.WIDTH, 0.9 * size))
    figure = Figure(figsize=(side, side), facecolor="white")
    axes = figure.add_axes((1.1 / side, 1.1 / side, 1 - 1.2 / side, 1 - 1.2 / side), frameon=False)
    views = {
        name: _view(np.append(_extent(samples[name].to_numpy()), truth.get(name, [])))
        for name in names
    }
    dots = samples.iloc[:: -(-len(samples) // _MOST_DOTS)]
    dot_size, opacity = (4, 0.8) if len(dots) < 200 else (max(2.4 - size / 10, 1), 0.35)

    def placed(name: str, values: Floats | float) -> Floats | float:
        return np.interp(values, views[name], (0, _CELL), left=np.nan, right=np.nan)

    upwards = names[:0:-1]
    for left, x in enumerate(names[:-1]):
        for bottom, y in enumerate(upwards[: size - left]):
            axes.add_artist(Rectangle((left, bottom), _CELL, _CELL, fill=False, ec=style.GREY))
            across = left + placed(x, dots[x])
            up = bottom + placed(y, dots[y])
            axes.plot(across, up, "o", color=style.BLUE, mew=0, ms=dot_size, alpha=opacity)
            if x in truth and y in truth:
                across = left + placed(x, truth[x])
                up = bottom + placed(y, truth[y])
                axes.plot(across, up, "+", color=style.INK, ms=9, mew=1.5)
    _mark_cells(axes, "x", {name: views[name] for name in names[:-1]}, units)
    _mark_cells(axes, "y", {name: views[name] for name in upwards}, units)
    axes.set(xlim=(-0.01, size), ylim=(-0.01, size))
    return figure


def annotate_pairs(grid: Any, truth: Mapping[str, float] | None = None) -> Figure:
    """Put units on the axes of a seaborn `PairGrid`, and mark the truth. Returns its figure."""
    truth = truth or {}
    for (row, column), axes in np.ndenumerate(grid.axes):
        if axes is not None:
            x = grid.x_vars[column]
            y = grid.y_vars[row]
            axes.set(xlabel=style.label(x), ylabel=style.label(y))
            axes.locator_params(nbins=3)
            axes.tick_params("x", labelrotation=45)
            if x != y and x in truth and y in truth:
                axes.plot(truth[x], truth[y], "+", color=style.INK, ms=10, mew=1.5)
    grid.figure.tight_layout(pad=0.4)
    return cast(Figure, grid.figure)


def _mark_cells(
    axes: Axes, along: Literal["x", "y"], views: Mapping[str, tuple[float, float]], units: bool
) -> None:
    """Ticks and a label for each panel along one edge of the pair plot."""
    crowded = len(views) > 4
    locator = MaxNLocator(3 if crowded or along == "x" else 4, steps=_STEPS)
    places = []
    texts = []
    for start, (name, (low, high)) in enumerate(views.items()):
        ticks = [tick for tick in locator.tick_values(low, high) if low <= tick <= high]
        places += list(start + np.interp(ticks, (low, high), (0, _CELL)))
        texts += [f"{tick:.7g}" for tick in ticks]
        text = style.label(name, units=units)
        middle = start + _CELL / 2
        if crowded:
            text = text.replace(".", ".\n").replace(" (", "\n(")
        axes.annotate(
            text,
            (middle, 0) if along == "x" else (0, middle),
            (0, -56 if crowded else -30) if along == "x" else (-58 if crowded else -52, 0),
            textcoords="offset points",
            rotation=0 if along == "x" else 90,
            ha="center",
            va="center",
            fontsize=style.FONT_SIZE - 2 * crowded,
        )
    getattr(axes, f"{along}axis").set_ticks(places, texts)
    axes.tick_params(along, labelsize=style.FONT_SIZE - 1 - crowded, length=3, color=style.GREY)
    axes.tick_params("x", labelrotation=90 * crowded)
