"""Figures of what a posterior predicts beyond the data that it was fitted to."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure

from cpcal_helpers.common import style
from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.crystal.geometry.tensors import COMPONENTS
from cpcal_helpers.study.figures.outliers import MAX_DOTS, limit_to_inliers
from cpcal_helpers.study.simulation import Simulation

_BAND: dict[str, Any] = {"color": style.BLUE, "alpha": 0.22, "linewidth": 0}
_GREYS = LinearSegmentedColormap.from_list("greys", ["#DDDDDD", style.INK])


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
            _density(axes, x, y)
        else:
            axes.plot(x, y, "o", color=style.INK, ms=2.5, mew=0, label="grain at a step")
        axes.set(xlabel=f"predicted ({unit})", ylabel=f"measured ({unit})")
        style.title(axes, quantity)
    style.legend(figure)
    return figure


def _density(axes: Axes, x: Floats, y: Floats) -> None:
    """Hexagons under the band, each the darker the more points it holds."""
    extent = (*axes.get_xlim(), *limit_to_inliers(axes, y))
    shades: dict[str, Any] = {"cmap": _GREYS, "norm": LogNorm(), "linewidths": 0, "zorder": 0}
    axes.hexbin(x, y, gridsize=50, extent=extent, mincnt=1, **shades)
    axes.plot([], [], "h", color=style.GREY, mew=0, label="grains at the steps; darker is more")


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
