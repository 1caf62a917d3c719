"""The stress update of an isotropic, perfectly plastic von Mises solid, by radial return."""

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.compiled import ONE, TINY, ZERO, kernel, smaller
from cpcal_helpers.crystal.solver import algebra
from cpcal_helpers.crystal.solver.algebra import Vector, dot, plus, put, scaled, vector
from cpcal_helpers.crystal.solver.blocks import BULK, LANES, VOLUME, Records, scatter

STATE_ROWS = 5  # the plastic strain
_IDENTITY = tuple(np.eye(5, dtype=np.float32)[np.triu_indices(5)])


@kernel
def update(
    blocks: Records, start: Records, state: Records, scratch: Records, grid: Floats, solid: Vector
) -> None:
    """Write each voxel's stress to `grid`, with its consistent tangent and its state.

    `solid` holds 2μ, 3K, and the radius of the yield surface: √(2/3) times the yield stress.
    """
    shear, bulk, radius = solid
    work = scratch[0]
    for b in range(len(blocks)):
        block = blocks[b]
        before = start[b]
        after = state[b]
        for lane in range(LANES):
            strain = plus(vector(block.strain, lane), ONE, vector(block.increment, lane))
            volume = block.strain[VOLUME, lane] + block.increment[VOLUME, lane]
            trial = plus(strain, -ONE, vector(before.rows, lane))
            squared = dot(trial, trial) + TINY
            elastic_fraction = smaller(radius / (shear * np.sqrt(squared)), ONE)
            secant = elastic_fraction * shear

            put(work.rows, lane, scaled(secant, trial))
            work.rows[VOLUME, lane] = bulk * volume
            put(after.rows, lane, plus(vector(before.rows, lane), ONE - elastic_fraction, trial))
            radial = -secant / squared if elastic_fraction < ONE else ZERO
            tangent = algebra.plus_outer(algebra.scaled_matrix(secant, _IDENTITY), radial, trial)
            algebra.put_symmetric(block.tangent, lane, tangent)
            block.tangent[BULK, lane] = bulk
        scatter(work.rows, block, grid)
