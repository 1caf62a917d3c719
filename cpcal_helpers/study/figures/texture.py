"""A cell's orientations: its inverse pole figure map, and its texture after a finite strain."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from cpcal_helpers.common import style
from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.cell import Cell
from cpcal_helpers.crystal.geometry.texture import Texture
from cpcal_helpers.crystal.materials.cell_grains import CellGrains
from cpcal_helpers.laboratory.readers.voxels import from_bunge
from cpcal_helpers.study.figures.pole_figures import compared
from cpcal_helpers.study.simulation import Simulation
from cpcal_helpers.study.study import Study

# Where a step along x, y and z goes on the page.
_ISOMETRIC = np.array([[-0.87, -0.5], [0.87, -0.5], [0.0, 1.0]])
_KEY_CORNERS = {"[001]": (0, -0.03), "[101]": (0.414, -0.03), "[111]": (0.366, 0.38)}


def texture_change(study: Study, simulation: Simulation, phase: int | None = None) -> Figure:
    """Pole figures of a phase's grains, by default the first's, before and after finite strain."""
    phase = min(study.crystals) if phase is None else phase
    grains = CellGrains(study.cell.microstructure)
    grain_index = study.cell.microstructure.grain_ids.searchsorted(simulation.grain_ids)
    in_phase = grains.phase[grain_index] == phase
    if simulation.grain_orientation is None or not in_phase.any():
        raise InputError(f'expected kinematics = "finite", and selected grains of phase {phase}')
    after = from_bunge(simulation.grain_orientation[-1, in_phase], "degrees")
    shown = grain_index[in_phase]
    rotations = {"before": study.initial_orientations[shown], "after": after}
    weights = grains.voxels[shown].astype(float)
    rows = {name: Texture.of(state, weights, shown) for name, state in rotations.items()}
    return compared(study.symmetries[phase], rows)


def direction_colours(directions: Floats) -> Floats:
    """(..., 3) RGB for directions in a cubic crystal: [001] red, [101] green, [111] blue."""
    low, middle, high = np.moveaxis(np.sort(np.abs(directions)), -1, 0)
    rgb = np.stack([high - middle, np.sqrt(2) * (middle - low), np.sqrt(3) * low], axis=-1)
    return np.sqrt(rgb / rgb.max(axis=-1, keepdims=True))


def pole_figure_map(cell: Cell, observed: Integers) -> Figure:
    """A cubic cell's inverse pole figure map for x, a section with the buffer, and the key."""
    grain_map = cell.microstructure
    colours = direction_colours(grain_map.crystal_to_sample[:, 0])[grain_map.orientation]
    figure = Figure(figsize=(style.WIDTH, 3.7), facecolor="white", layout="constrained")
    cube, section, key = figure.subplots(1, 3, width_ratios=[3, 3, 1.7])
    _faces(cube, colours)

    is_observed = np.isin(grain_map.grain, observed)
    x = is_observed.sum(axis=(1, 2)).argmax()  # the section that shows most of the observed grains
    shown = np.where(is_observed[x, ..., None], 0.9 * colours[x], 0.88 + 0.12 * colours[x])
    widths = [(gap // 2, gap // 2) for gap in cell.gap[1:]]
    padded = np.pad(shown, [*widths, (0, 0)], constant_values=to_rgb(style.GREY)[0])
    section.imshow(padded.swapaxes(0, 1), origin="lower", interpolation="nearest")

    _key(key)
    titles = "polycrystal", "section: observed grains strong, buffer grey", "direction along x"
    for axes, text in zip(figure.axes, titles, strict=True):
        axes.set_aspect("equal")
        axes.set_axis_off()
        axes.set_title(text, fontsize=style.FONT_SIZE, pad=12)
    return figure


def _faces(axes: Axes, colours: Floats) -> None:
    shape = colours.shape[:3]
    corners = np.moveaxis(np.indices([n + 1 for n in shape]), 0, -1) @ _ISOMETRIC
    for axis, name in enumerate("xyz"):
        x, y = np.moveaxis(corners.take(-1, axis), -1, 0)
        axes.pcolormesh(x, y, colours.take(-1, axis) * (0.9, 0.8, 1.0)[axis])
        box = {"boxstyle": "circle", "fc": "white", "ec": "none"}
        axes.text(x.mean(), y.mean(), name, ha="center", va="center", bbox=box)


def _key(axes: Axes) -> None:
    """The standard triangle in stereographic projection."""
    x, y = np.meshgrid(np.linspace(0, 0.42, 300), np.linspace(0, 0.42, 300))
    directions = np.stack([2 * x, 2 * y, 1 - x**2 - y**2], axis=-1)
    inside = (y <= x) & (directions[..., 0] <= directions[..., 2])
    image = np.dstack([direction_colours(directions), inside])
    axes.imshow(image, origin="lower", extent=(0, 0.42, 0, 0.42))
    for text, place in _KEY_CORNERS.items():
        axes.text(*place, text, ha="center", fontsize=style.FONT_SIZE)
