"""Figures of what a posterior predicts beyond its data, and of what a `Design` forecasts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure

from cpcal_helpers.common import style
from cpcal_helpers.crystal.geometry.tensors import COMPONENTS
from cpcal_helpers.crystal.materials.cell_grains import CellGrains
from cpcal_helpers.study.figures.fit import MAX_DOTS, limit_to_inliers
from cpcal_helpers.study.simulation import Simulation
from cpcal_helpers.study.study import Study

_BAND: dict[str, Any] = {"color": style.BLUE, "alpha": 0.22, "linewidth": 0}
_GREYS = LinearSegmentedColormap.from_list("greys", ["#DDDDDD", style.INK])
_HEXAGONS: dict[str, Any] = {"cmap": _GREYS, "linewidths": 0, "zorder": 0}  # under the band
_MAX_LABELS = 24


def against_measured(fit: pd.DataFrame) -> Figure:
    """A parity plot of the grains in a table like `Posterior.fit`, a panel for each quantity."""
    quantities = list(fit[fit["grain"] != "mean"].groupby("quantity", sort=False))
    figure, panels = style.panels(len(quantities), columns=3, height=3.0, widest=4)
    for axes, (quantity, rows) in zip(panels, quantities, strict=True):
        scale, unit = (1e6, "microstrain") if quantity[0] == "e" else style.shown_unit(quantity)
        x, y = scale * rows[["predicted", "measured"]].dropna().to_numpy().T
        half_width = scale * (rows["high"] - rows["low"]).median() / 2
        ends = scale * rows["predicted"].quantile([0, 1]).to_numpy()
        label = "typical 95% predictive interval"
        axes.fill_between(ends, ends - half_width, ends + half_width, label=label, **_BAND)
        axes.plot(ends, ends, color=style.BLUE, linewidth=1.2)
        if len(x) > MAX_DOTS:
            extent = (*axes.get_xlim(), *limit_to_inliers(axes, y))
            axes.hexbin(x, y, gridsize=50, extent=extent, mincnt=1, norm=LogNorm(), **_HEXAGONS)
            label = "grains at the steps; darker is more"
            axes.plot([], [], "h", color=style.GREY, mew=0, label=label)
        else:
            axes.plot(x, y, "o", color=style.INK, ms=2.5, mew=0, label="grain at a step")
        axes.set(xlabel=f"predicted ({unit})", ylabel=f"measured ({unit})")
        style.title(axes, quantity)
    style.legend(figure)
    return figure


def stress_band(runs: Sequence[Simulation], component: int) -> Figure:
    """The mean stress of simulations at posterior draws, and their credible interval enlarged."""
    time = runs[0].time
    stress = np.array([run.mean_stress[:, component] for run in runs])
    strain = 100 * np.median([run.strain for run in runs], axis=0)
    low, median, high = np.quantile(stress, [0.025, 0.5, 0.975], axis=0)
    figure, (curve, spread) = style.panels(2, columns=2, height=3.4)
    for step in range(len(time) - 1):  # Piece by piece, since the strain may reverse.
        piece = slice(step, step + 2)
        curve.fill_between(strain[piece], low[piece], high[piece], **_BAND)
    curve.plot(strain, median, color=style.BLUE, linewidth=1.2, label="median")
    curve.set(xlabel="strain (%)", ylabel=f"mean s{COMPONENTS[component]} (MPa)")
    spread.fill_between(time, low - median, high - median, label="95% credible interval", **_BAND)
    spread.axhline(0, color=style.BLUE, linewidth=1.2)
    spread.set(xlabel="time (s)", ylabel="departure from the median (MPa)")
    style.legend(figure)
    return figure


def information_gain(gain: pd.DataFrame) -> Figure:
    """`Design.gain`: the information against the number of grains, and of steps."""
    groups = list(gain.groupby("varied", sort=False))
    curves = [(name, rows) for name, rows in groups if len(rows) > 1] or groups[-1:]
    figure, panels = style.panels(len(curves), columns=2, height=3.2, widest=6)
    for axes, (name, rows) in zip(panels, curves, strict=True):
        axes.plot(rows["count"], rows["chosen"], "o-", color=style.BLUE, ms=3, label="chosen")
        axes.plot(rows["count"], rows["random"], "o-", color=style.GREY, ms=3, label="at random")
        axes.locator_params("x", integer=True)
        axes.set(xlabel=f"number of {name}", ylabel="information (bits)")
    style.legend(figure)
    return figure


def chosen_grains(study: Study, measurements: pd.DataFrame) -> Figure:
    """Where the grains of `Design.measurements` lie, in three views. Areas follow their sizes."""
    grain_map = study.cell.microstructure
    grains = CellGrains(grain_map)
    ids = grain_map.grain_ids
    centroids = grains.centroids(np.array([[0, 0, 0], grain_map.shape]))
    areas = (grains.voxels / grains.voxels.sum()) ** (2 / 3) * 2000
    chosen = np.isin(ids.astype(str), measurements["grain"].astype(str))
    others = np.isin(ids, study.selected_grains) & ~chosen
    figure, panels = style.panels(3, columns=3, height=3.1, left=0.6)
    for axes, view in zip(panels, ([0, 1], [0, 2], [1, 2]), strict=True):
        for members, colour, alpha, name in (
            (others, style.GREY, 0.25, "other candidates"),
            (chosen, style.PALETTE[1], 0.9, "chosen"),
        ):
            x, y = centroids[members][:, view].T
            axes.scatter(x, y, areas[members], colour, alpha=alpha, linewidths=0, label=name)
        if chosen.sum() <= _MAX_LABELS:
            for grain, xy in zip(ids[chosen], centroids[chosen][:, view], strict=True):
                axes.annotate(str(grain), xy, ha="center", va="center", size=style.FONT_SIZE - 2)
        across, up = (f"{'xyz'[axis]} (voxels)" for axis in view)
        width, height = np.take(grain_map.shape, view)
        axes.set(xlabel=across, ylabel=up, xlim=(0, width), ylim=(0, height))
    style.legend(figure)
    return figure
