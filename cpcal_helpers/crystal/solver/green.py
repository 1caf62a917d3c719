"""The kernels that apply the Green operator of an isotropic reference medium to a spectrum.

At a wave vector k the residual is the force f = −σ·k. The reference medium responds to it with the
strain sym(k ⊗ u), where

    u = (f − c k (k·f)/k²) / (μ k²),        c = (λ + μ) / (λ + 2μ)

At finite strain, u is found in the deformed cell, whose stretch scales k along each axis.
"""

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.compiled import ONE, TINY, TWO, ZERO, Real, inlined
from cpcal_helpers.crystal.solver import matrices
from cpcal_helpers.crystal.solver.algebra import Rows, Vector, put, vector
from cpcal_helpers.crystal.solver.blocks import (
    LANES,
    VOLUME,
    Records,
    aligned_zeros,
    read_run,
    record,
    write_run,
)

MODES = np.dtype(
    [*record(k=3, force=3).descr, ("first", "u4"), ("filled", "u4"), ("padding", "u4", (14,))]
)


def make_modes(k: Floats) -> Records:
    """Blocks of successive modes with these (3, voxels) wave vectors. k = 0 leaves a mode out."""
    count = k.shape[1]
    modes = aligned_zeros(-(-count // LANES), MODES)
    padded = np.hstack([k, np.zeros((3, -count % LANES), k.dtype)])
    modes["k"] = padded.reshape(3, -1, LANES).swapaxes(0, 1)
    first = np.arange(0, count, LANES)
    modes["first"] = first
    modes["filled"] = np.minimum(count - first, LANES)
    return modes


@inlined
def _triple(rows: Rows, lane: int) -> Vector:
    return rows[0, lane], rows[1, lane], rows[2, lane]


@inlined
def _dot(u: Vector, v: Vector) -> Real:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inlined
def _combination(a: Real, u: Vector, b: Real, v: Vector) -> Vector:
    return a * u[0] + b * v[0], a * u[1] + b * v[1], a * u[2] + b * v[2]


@inlined
def _traction(rows: Rows, lane: int, k: Vector) -> Vector:
    """σ·k"""
    if len(rows) == 6:
        s = matrices.from_coordinates(vector(rows, lane), rows[VOLUME, lane])
    else:
        s = matrices.matrix(rows, lane)
    return _dot(s[:3], k), _dot(s[3:6], k), _dot(s[6:], k)


@inlined
def _put_strain(rows: Rows, lane: int, u: Vector, k: Vector) -> None:
    """u ⊗ k, or its symmetric part."""
    gradient = matrices.outer(u, k)
    if len(rows) == 6:
        put(rows, lane, matrices.as_deviator(gradient))
        rows[VOLUME, lane] = matrices.as_volume(gradient)
    else:
        matrices.put_matrix(rows, lane, gradient)


@inlined
def respond_to_waves(
    modes: Records,
    scratch: Records,
    spectrum: Floats,
    inverse_stretch: Floats,
    shear: float,
    bulk: float,
    step: float,
    restart: bool,
) -> tuple[float, float]:
    """Subtract `step` × σ·k from the force f, and replace σ in `spectrum` by the strain response.

    With `restart`, f starts from zero. `shear` is 2μ and `bulk` is 3K. Returns the sums of f·u and
    of the squared stress that is out of equilibrium.
    """
    work = scratch[0]
    alpha = np.float32(step)
    mu = np.float32(shear / 2)
    c = np.float32((2 * bulk + shear) / (2 * bulk + 4 * shear))
    x, y, z = inverse_stretch[0], inverse_stretch[1], inverse_stretch[2]
    energy = squares = 0.0
    for b in range(len(modes)):
        block = modes[b]
        s = work.rows
        read_run(spectrum, block.first, block.filled, s)
        block_energy = block_squares = ZERO
        for lane in range(LANES):
            k = _triple(block.k, lane)
            f = block.force
            traction = _traction(s, lane, k)
            before = (ZERO, ZERO, ZERO) if restart else _triple(f, lane)
            force = _combination(ONE, before, -alpha, traction)
            f[0, lane], f[1, lane], f[2, lane] = force
            q = k if len(s) == 6 else (k[0] * x, k[1] * y, k[2] * z)
            inverse = ONE / (_dot(q, q) + TINY)
            along = _dot(force, q) * inverse
            u = _combination(inverse / mu, force, -c * along * inverse / mu, q)
            _put_strain(s, lane, u, k)
            block_energy += _dot(force, u)
            block_squares += TWO * _dot(force, force) * inverse - along * along
        write_run(s, block.first, block.filled, spectrum)
        energy += block_energy
        squares += block_squares
    return energy, squares


@inlined
def respond_uniform(
    residual: Floats, strain: Floats, free: Floats, shear: float, bulk: float
) -> tuple[float, float]:
    """Set the (modes, 6) `strain` response to the `residual` stress, in modes with k = 0.

    The first mode is the mean, whose strain may change only in the range of the projector `free`.
    Returns the same sums as `respond_to_waves`.
    """
    energy = squares = 0.0
    for mode in range(len(residual)):
        is_mean = mode == 0
        for i in range(6):
            if is_mean:
                strain[0, i] = 0.0
                for j in range(6):
                    strain[0, i] += free[i, j] * residual[0, j]
            else:
                strain[mode, i] = residual[mode, i]
        # The bulk modulus is a rank-one update of 2μ I, inverted by the Sherman-Morrison formula.
        free_volume = free[VOLUME, VOLUME] if is_mean else 1.0
        volume = strain[mode, VOLUME] * (bulk - shear) / (shear + (bulk - shear) * free_volume)
        for i in range(6):
            stress = strain[mode, i]
            along = free[i, VOLUME] if is_mean else 1.0 * (i == VOLUME)
            strain[mode, i] = (stress - volume * along) / shear
            energy += stress * strain[mode, i]
            squares += stress * stress
    return energy, squares
