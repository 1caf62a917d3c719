"""Other realisations of a representative volume element. Their spread is its sampling error."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cpcal_helpers.crystal.geometry.cell import Cell
from cpcal_helpers.crystal.geometry.regrid import refined
from cpcal_helpers.crystal.geometry.texture import Texture, matched

REALISATIONS = 16  # give the spread to 18%
FINER = 2

Textures = Mapping[int, tuple[str, Texture | None]]  # each phase's symmetry and texture


def other_realisations(cell: Cell, textures: Textures) -> tuple[list[Cell], list[float]]:
    """The cells, and the factors that turn their differences from `cell` into its error.

    All but the last have the same grains, with orientations that match another measurement of the
    texture. The last has a finer and odd grid. A grid's error is of first order, so that one takes
    away a known fraction of it.
    """
    rng = np.random.default_rng(1)
    cells = []
    for _ in range(REALISATIONS):
        grain_map = cell.microstructure
        for phase, (symmetry, texture) in textures.items():
            grain_map = matched(
                grain_map, phase, symmetry, texture and texture.bootstrapped(rng), rng
            )
        cells.append(replace(cell, microstructure=grain_map))

    gap = tuple(FINER * n for n in cell.gap)
    shape = [FINER * n - 1 for n in cell.microstructure.shape]
    cells.append(Cell(refined(cell.microstructure, shape), gap))
    return cells, [REALISATIONS**-0.5] * REALISATIONS + [FINER / (FINER - 1)]
