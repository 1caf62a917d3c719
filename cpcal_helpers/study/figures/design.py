"""Figures of a `Design`."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cpcal_helpers.common import style
from cpcal_helpers.crystal.materials.cell_grains import CellGrains
from cpcal_helpers.study.study import Study

_MAX_LABELS = 24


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
            for grain, (x, y) in zip(ids[chosen], centroids[chosen][:, view], strict=True):
                axes.annotate(
                    str(grain), (x, y), ha="center", va="center", size=style.FONT_SIZE - 2
                )
        across, up = (f"{'xyz'[axis]} (voxels)" for axis in view)
        width, height = np.take(grain_map.shape, view)
        axes.set(xlabel=across, ylabel=up, xlim=(0, width), ylim=(0, height))
    style.legend(figure)
    return figure
