"""Pole figures of two textures, one above the other."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from cpcal_helpers.common import style
from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.crystal.geometry.microstructure import Microstructure
from cpcal_helpers.crystal.geometry.texture import Texture
from cpcal_helpers.laboratory.symmetry import symmetries

_POLES = {
    "cubic": {"{100}": (1, 0, 0), "{110}": (1, 1, 0), "{111}": (1, 1, 1)},
    "hexagonal": {"(0001)": (0, 0, 1), "{10$\\bar{1}$0}": (0, 1, 0), "{11$\\bar{2}$0}": (1, 0, 0)},
}
_GRID = np.linspace(-1.05, 1.05, 43)
_ANGLES = np.linspace(0, 2 * np.pi, 120)
_RIM = np.cos(_ANGLES), np.sin(_ANGLES)
_KERNEL_WIDTH = np.radians(8)  # about the spacing of a cell's poles


def pole_figures(phase: int, symmetry: str, measured: Texture, cell: Microstructure) -> Figure:
    """A phase's measured texture above its texture in the cell."""
    return compared(symmetry, {"measured": measured, "cell": Texture.of_cell(cell, phase)})


def compared(symmetry: str, rows: Mapping[str, Texture]) -> Figure:
    """Equal-area projections along z, in multiples of a random distribution."""
    figure = Figure(figsize=(style.WIDTH, 5.4), facecolor="white", layout="constrained")
    for column, (name, pole) in zip(figure.subplots(2, 3).T, _POLES[symmetry].items(), strict=True):
        family = symmetries(symmetry).apply(np.divide(pole, np.linalg.norm(pole)))
        densities = [_density(texture, family) for texture in rows.values()]
        levels = np.linspace(0, np.max(densities, initial=1.5), 11)
        for axes, source, density in zip(column, rows, densities, strict=True):
            filled = axes.contourf(_GRID, _GRID, density.T, levels, cmap="viridis")
            filled.set_clip_path(axes.fill(*_RIM, fill=False, color=style.INK, lw=0.8)[0])
            axes.text(1.04, 0, "x", va="center", fontsize=style.FONT_SIZE)
            axes.text(0, 1.04, "y", ha="center", fontsize=style.FONT_SIZE)
            axes.set(aspect="equal", xlim=(-1.15, 1.15), ylim=(-1.05, 1.15))
            axes.set_axis_off()
            style.title(axes, f"{name}, {source}")
        bar = figure.colorbar(filled, ax=column, location="bottom", shrink=0.75, format="%.1f")
        bar.set_ticks(levels[::2].tolist())
        bar.ax.tick_params(labelsize=style.FONT_SIZE - 1)
    return figure


def _density(texture: Texture, family: Floats) -> Floats:
    """The kernel density of the poles on the grid, after binning them at its nodes."""
    x, y, z = np.moveaxis(texture.crystal_to_sample @ family.T, 1, 0)
    scale = np.where(z < 0, -1, 1) / np.sqrt(1 + np.abs(z))
    edges = np.append(_GRID - np.diff(_GRID)[0] / 2, 2)
    weights = np.repeat(texture.weights / texture.weights.sum(), len(family)) / len(family)
    counts = np.histogram2d((x * scale).ravel(), (y * scale).ravel(), edges, weights=weights)[0]

    across, up = (axis.ravel() for axis in np.meshgrid(_GRID, _GRID, indexing="ij"))
    square = across**2 + up**2
    stretch = np.sqrt(np.maximum(2 - square, 0))
    nodes = np.column_stack([across * stretch, up * stretch, np.maximum(1 - square, -1)])
    kernel = np.exp((np.abs(nodes @ nodes.T) - 1) / _KERNEL_WIDTH**2) / _KERNEL_WIDTH**2
    return (kernel @ counts.ravel()).reshape(counts.shape)
