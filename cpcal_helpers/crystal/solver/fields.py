"""Voxel fields, taken out of the blocks for the user."""

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.crystal.geometry.cell import Cell
from cpcal_helpers.crystal.geometry.tensors import from_vector
from cpcal_helpers.crystal.solver.body import Body
from cpcal_helpers.crystal.solver.points import CrystalPoints


def voxel_fields(cell: Cell, body: Body) -> dict[str, Floats]:
    """The polycrystal's fields after a step, each (nx, ny, nz) or (nx, ny, nz, 6)."""
    stress, strain = body.voxel_tensors()
    scalars = np.zeros((2, cell.grain_index.size))
    for points in body.points:
        inner = getattr(points, "inner", points)  # At finite strain, these hold the slip.
        if isinstance(inner, CrystalPoints):
            scalars += body.on_grid(inner.slip_and_resistance(), inner.blocks)

    interior = tuple(slice(n) for n in cell.microstructure.shape)
    flat = {
        "stress": from_vector(stress),
        "strain": from_vector(strain),
        "total_slip": scalars[0],
        "slip_resistance": scalars[1],
    }
    return {
        name: values.reshape(*cell.shape, *values.shape[1:])[interior].astype(np.float32)
        for name, values in flat.items()
    }
