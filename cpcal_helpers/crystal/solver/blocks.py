"""The voxels of each material, in blocks of 64, and the kernels that all materials use.

A block is a record whose fields have one column, or SIMD *lane*, per voxel. Every address within it
is a constant offset, so the compiler vectorises a loop over the lanes for any instruction set.
Strains and stresses are the vectors of `geometry.tensors`, in the sample frame. At finite strain
the nine components of the displacement gradient replace the strain. A record's shapes are
compile-time constants, so branching on them costs nothing.
"""

from typing import Any

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.compiled import ZERO, Real, inlined, kernel
from cpcal_helpers.crystal.geometry.cell import Cell
from cpcal_helpers.crystal.solver import algebra, matrices
from cpcal_helpers.crystal.solver.algebra import Rows, Vector, dot, plus, put, times, vector

LANES = 64
VOLUME = 5  # the row of the volumetric coordinate
# The tangent has 15 deviatoric rows, then the coupling to volume, the bulk modulus and, at finite
# strain only, the inverse of F. These are the first rows of each.
COUPLING = 15
BULK = 20
INVERSE = 21

Record = Any
Records = Any


def record(**rows: int) -> np.dtype:
    """A record of float32 fields, each with the given number of rows. 0 gives a 1D field."""
    return np.dtype([(name, "f4", (n, LANES) if n else (LANES,)) for name, n in rows.items()])


def _block(rows: int, tangent: int) -> np.dtype:
    fields = record(
        tangent=tangent,
        direction=rows,  # the search direction of conjugate gradients
        correction=rows,  # Newton's correction of the increment
        increment=rows,  # the strain increment of this step
        strain=rows,  # at the start of this step
        previous=rows,  # the increment of the previous step
        earlier=rows,  # the increment of the step before that
    )
    return np.dtype(
        [
            ("voxel", "u4", (LANES,)),  # flat index in the grid
            ("orientation", "u4", (LANES,)),
            *fields.descr,
            ("filled", "u4"),  # lanes in use: fewer than LANES only in a material's last block
            ("contiguous", "u4"),  # whether the lanes are 64 successive voxels
            ("padding", "u4", (14,)),  # to a whole cache line
        ]
    )


BLOCK = _block(6, INVERSE)
FINITE_BLOCK = _block(9, INVERSE + 9)
# Where `mean_moduli` samples the blocks. A golden-ratio sequence cannot alias with the grid.
_SAMPLE = np.sort(np.arange(64) * (np.sqrt(5) - 1) / 2 % 1)


def aligned_zeros(count: int, dtype: np.dtype) -> Records:
    """Zeroed records that start on a cache line, so that no vector load straddles two."""
    memory = np.zeros(count * dtype.itemsize + 64, np.uint8)
    offset = -memory.__array_interface__["data"][0] % 64
    return memory[offset : offset + count * dtype.itemsize].view(dtype)


def make_blocks(cell: Cell, dtype: np.dtype) -> tuple[Records, list[slice]]:
    """The blocks of a cell's voxels, and the range of blocks that holds each phase."""
    groups = cell.voxels_of.values()
    ends = np.cumsum([-(-len(voxels) // LANES) for voxels in groups]).tolist()
    spans = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
    blocks = aligned_zeros(ends[-1], dtype)
    blocks["filled"] = LANES
    for voxels, span in zip(groups, spans, strict=True):
        unused = -len(voxels) % LANES
        padded = np.append(voxels, voxels[-1:].repeat(unused)).reshape(-1, LANES)
        blocks["voxel"][span] = padded
        blocks["orientation"][span] = cell.orientation.ravel()[padded]
        blocks["contiguous"][span] = padded[:, -1] - padded[:, 0] == LANES - 1
        blocks["filled"][span.stop - 1] -= unused
        blocks["contiguous"][span.stop - 1] &= unused == 0
    return blocks, spans


@inlined
def copy_rows(source: Rows, target: Rows, count: int, lanes: int) -> None:
    """Copy the first rows.

    `lanes` is LANES, but a loop this short and of a known length would be unrolled, not vectorised.
    """
    for i in range(count):
        for lane in range(lanes):
            target[i, lane] = source[i, lane]


@inlined
def lane_sum(row: Floats, lanes: int) -> Real:
    """The sum over the first lanes of a row."""
    total = ZERO
    for lane in range(lanes):
        total += row[lane]
    return total


@inlined
def read_run(grid: Floats, first: int, count: int, rows: Rows) -> None:
    """Copy successive voxels out of a grid."""
    for i in range(len(rows)):
        for lane in range(count):
            rows[i, lane] = grid[i, np.uint64(first + lane)]  # unsigned: no negative-index check


@inlined
def write_run(rows: Rows, first: int, count: int, grid: Floats) -> None:
    """Copy successive voxels into a grid."""
    for i in range(len(rows)):
        for lane in range(count):
            grid[i, np.uint64(first + lane)] = rows[i, lane]


@inlined
def gather(grid: Floats, block: Record, rows: Rows) -> None:
    """Copy a block's voxels out of a grid. Unused lanes repeat the last voxel."""
    if block.contiguous:
        read_run(grid, block.voxel[0], block.filled, rows)
        return
    for lane in range(LANES):
        voxel = block.voxel[lane]
        for i in range(len(rows)):
            rows[i, lane] = grid[i, voxel]


@inlined
def scatter(rows: Rows, block: Record, grid: Floats) -> None:
    """Copy a block's voxels into a grid."""
    if block.contiguous:
        write_run(rows, block.voxel[0], block.filled, grid)
        return
    for lane in range(LANES):
        voxel = block.voxel[lane]
        for i in range(len(rows)):
            grid[i, voxel] = rows[i, lane]


@kernel
def sum_by_label(span: tuple[int, int], sums: Floats, grid: Floats, labels: Integers) -> None:
    """Add a range of a grid's voxels to the (labels, rows) sums."""
    for voxel in range(np.uint64(span[0]), np.uint64(span[1])):
        for i in range(len(grid)):
            sums[labels[voxel], i] += grid[i, voxel]


@kernel
def predict(blocks: Records, previous: float, earlier: float, uniform: Floats) -> None:
    """Predict a step's increment: the last two with these weights, plus a uniform strain."""
    previous_weight = np.float32(previous)
    earlier_weight = np.float32(earlier)
    for b in range(len(blocks)):
        block = blocks[b]
        for i in range(len(block.strain)):
            offset = np.float32(uniform[i])
            for lane in range(LANES):
                extrapolated = previous_weight * block.previous[i, lane]
                extrapolated += earlier_weight * block.earlier[i, lane]
                block.increment[i, lane] = extrapolated + offset


@kernel
def commit(blocks: Records, sums: Floats) -> None:
    """End a step, and add the strain of all voxels to the sums."""
    for b in range(len(blocks)):
        block = blocks[b]
        for lane in range(LANES):
            for i in range(len(block.strain)):
                block.strain[i, lane] += block.increment[i, lane]
                block.earlier[i, lane] = block.previous[i, lane]
                block.previous[i, lane] = block.increment[i, lane]
        for i in range(len(block.strain)):
            sums[i] += lane_sum(block.strain[i], block.filled)


@kernel
def correct(blocks: Records, step: float, fraction: float) -> None:
    """Add `step` × direction to Newton's correction, and `fraction` × that to the increment."""
    alpha = np.float32(step)
    length = np.float32(fraction)
    for b in range(len(blocks)):
        block = blocks[b]
        for lane in range(LANES):
            for i in range(len(block.strain)):
                block.correction[i, lane] += alpha * block.direction[i, lane]
                block.increment[i, lane] += length * block.correction[i, lane]


@inlined
def advance_direction(
    blocks: Records, scratch: Records, grid: Floats, step: float, conjugation: float, first: bool
) -> float:
    """The real-space part of a conjugate-gradient iteration, in one pass over memory.

        x += step × p,   p = z + conjugation × p,   q = C p

    x is Newton's correction, p the search direction, z the preconditioned residual and C the
    tangent. `grid` holds z before and q after. Returns p · q.
    """
    work = scratch[0]
    alpha = np.float32(step)
    beta = np.float32(conjugation)
    curvature = 0.0
    for b in range(len(blocks)):
        block = blocks[b]
        gather(grid, block, work.rows)
        for lane in range(LANES):
            for i in range(len(block.strain)):
                last_direction = ZERO if first else block.direction[i, lane]
                correction = ZERO if first else block.correction[i, lane] + alpha * last_direction
                block.correction[i, lane] = correction
                block.direction[i, lane] = work.rows[i, lane] + beta * last_direction
        product = ZERO
        filled = block.filled
        for lane in range(LANES):
            work_done = _apply_tangent(block, lane, work.rows)
            product += work_done if lane < filled else ZERO
        scatter(work.rows, block, grid)
        curvature += product
    return curvature


@inlined
def _tangent_product(
    block: Record, lane: int, p: Vector, p_volume: Real
) -> tuple[Vector, Real, Real]:
    """The deviatoric and volumetric parts of q = C p, and p · q."""
    coupling = vector(block.tangent, lane, COUPLING)
    q = plus(times(algebra.symmetric(block.tangent, lane), p), p_volume, coupling)
    q_volume = dot(coupling, p) + block.tangent[BULK, lane] * p_volume
    return q, q_volume, dot(p, q) + p_volume * q_volume


@inlined
def _apply_tangent(block: Record, lane: int, rows: Rows) -> Real:
    """Write the change of stress q along the search direction p to `rows`, and return p · q."""
    if len(rows) == 6:
        p = vector(block.direction, lane)
        p_volume = block.direction[VOLUME, lane]
        q, q_volume, product = _tangent_product(block, lane, p, p_volume)
        rows[VOLUME, lane] = q_volume
        put(rows, lane, q)
        return product
    inverse = matrices.matrix(block.tangent, lane, INVERSE)
    spatial = matrices.product(matrices.matrix(block.direction, lane), inverse)
    p = matrices.as_deviator(spatial)
    p_volume = matrices.as_volume(spatial)
    q, q_volume, product = _tangent_product(block, lane, p, p_volume)
    piola = matrices.product(matrices.from_coordinates(q, q_volume), matrices.transposed(inverse))
    matrices.put_matrix(rows, lane, piola)
    return product


@inlined
def mean_moduli(blocks: Records) -> tuple[float, float]:
    """2μ and 3K of the mean tangent. They serve only to precondition, so a sample is enough."""
    count = min(len(blocks), len(_SAMPLE))
    shear = ZERO
    bulk = ZERO
    for b in range(count):
        sampled = b if count == len(blocks) else int(_SAMPLE[b] * len(blocks))
        rows = blocks[sampled].tangent
        for lane in range(LANES):
            shear += rows[0, lane] + rows[5, lane] + rows[9, lane] + rows[12, lane] + rows[14, lane]
            bulk += rows[BULK, lane]
    return shear / (5 * count * LANES), bulk / (count * LANES)
