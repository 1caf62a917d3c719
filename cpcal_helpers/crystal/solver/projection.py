"""The Fourier-space half of the solver: the residual, and its preconditioner.

The residual is the stress projected onto compatible strains, as in the Fourier-Galerkin method of
Zeman et al. (2017). It is kept in Fourier space, as a force with three components. The
preconditioner is the Green operator of a reference medium, so every iterate stays compatible.

At a wave vector k the residual is the force f = −σ·k. The reference medium responds to it with the
strain sym(k ⊗ u), where

    u = (f − c k (k·f)/k²) / (μ k²),        c = (λ + μ) / (λ + 2μ)

At finite strain, u is found in the deformed cell, whose stretch scales k along each axis.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.common.compiled import ONE, TINY, TWO, ZERO, Real, inlined, kernel
from cpcal_helpers.crystal.geometry.tensors import as_vector
from cpcal_helpers.crystal.solver import blocks, matrices
from cpcal_helpers.crystal.solver.algebra import Rows, Vector, put, vector
from cpcal_helpers.crystal.solver.blocks import LANES, VOLUME, Records, aligned_zeros, record
from cpcal_helpers.crystal.solver.body import Body
from cpcal_helpers.crystal.solver.fourier import SIGNS, Fourier, new_grid, transform, wave_numbers
from cpcal_helpers.crystal.solver.threads import Member, sum_over_threads, synchronise

Nyquist = Literal["strain", "stress"]
_MODES = np.dtype(
    [*record(k=3, force=3).descr, ("first", "u4"), ("filled", "u4"), ("padding", "u4", (14,))]
)


class Projection(NamedTuple):
    """One thread's part of the transforms and of the Fourier modes of a grid."""

    member: Member
    grid: Floats  # a `new_grid`, for the spectrum and then for the preconditioned residual
    fourier: Fourier
    modes: Records
    scratch: Records
    mean_jacobian: Floats  # this and the next are the arrays of the `Body`
    inverse_stretch: Floats
    free: Floats  # (6, 6): projects onto the components of the mean strain that may change
    # The flat indices of the modes with k = 0: the mean, and then any Nyquist modes in which the
    # stress is to vanish. The three arrays are (those modes, 6).
    uniform_modes: Integers
    uniform_stress: Floats
    uniform_residual: Floats
    uniform_strain: Floats

    @classmethod
    def for_threads(cls, body: Body, by_stress: Mask, nyquist: Nyquist) -> list["Projection"]:
        shape = body.cell.shape
        threads = body.threads
        free = as_vector(np.eye(6)[by_stress])
        free = free.T @ (free / np.square(free).sum(axis=1, keepdims=True))
        k = _wave_vectors(shape, body.cell.microstructure.spacing)
        rows = len(body.grid)
        grid = new_grid(math.prod(shape), rows)
        modes = _make_modes(k)
        uniform = np.flatnonzero(~k.any(axis=0)) if nyquist == "stress" else np.zeros(1, np.int64)
        parts = zip(threads.members, threads.split(rows), threads.split(len(modes)), strict=True)
        return [
            cls(
                member, grid, Fourier.of(shape, coordinates, rows), modes[mode_range],
                aligned_zeros(1, record(rows=rows)), body.mean_jacobian, body.inverse_stretch,
                free, uniform, *np.zeros((3, len(uniform), 6)),
            )
            for member, coordinates, mode_range in parts
        ]  # fmt: skip


@kernel
def update_residual(
    projection: Projection, stress: Floats, shear: float, bulk: float, step: float, restart: bool
) -> tuple[float, float]:
    """Subtract the projection of `step` × `stress` from the residual r.

    With `restart`, r starts from zero in the modes with k ≠ 0. The reference medium has the moduli
    `shear` = 2μ and `bulk` = 3K. Returns the mean of r · Γ r, where Γ is the Green operator, and
    the root mean square of r in MPa.
    """
    voxels = projection.fourier.voxels
    grid = projection.grid
    residual = projection.uniform_residual
    transform(projection.fourier, stress, grid, False)
    synchronise(projection.member)
    for mode, index in enumerate(projection.uniform_modes):
        for i in range(6):
            total = 0.0
            for row, basis in enumerate(projection.fourier.row_bases):
                total += projection.mean_jacobian[i, row] * grid[row, index] * SIGNS[basis]
            projection.uniform_stress[mode, i] = total / math.sqrt(voxels)
            residual[mode, i] -= step * projection.uniform_stress[mode, i]
    synchronise(projection.member)
    energy, squares = _respond_to_waves(projection, shear, bulk, step, restart)
    energy, squares = sum_over_threads(projection.member, energy / voxels, squares / voxels)
    uniform = _respond_uniform(projection, shear, bulk)
    return energy + uniform[0], math.sqrt(abs(squares) + uniform[1])


@kernel
def precondition(projection: Projection) -> None:
    """Fill the grid with Γ r in real space: the strain that `update_residual` has prepared."""
    fourier = projection.fourier
    normalisation = math.sqrt(fourier.voxels)
    for mode, index in enumerate(projection.uniform_modes):
        for row in range(fourier.first, fourier.last):
            total = 0.0
            for i in range(6):
                total += projection.mean_jacobian[i, row] * projection.uniform_strain[mode, i]
            projection.grid[row, index] = total * SIGNS[fourier.row_bases[row]] * normalisation
    transform(fourier, projection.grid, projection.grid, True)
    synchronise(projection.member)


def _wave_vectors(shape: tuple[int, ...], spacing: tuple[float, ...]) -> Floats:
    """(3, voxels), and zero for a mode that has the Nyquist frequency along any axis."""
    cycles = np.ix_(*(wave_numbers(n) / n for n in shape))
    below_nyquist = (cycles[0] != 0.5) & (cycles[1] != 0.5) & (cycles[2] != 0.5)
    k = [np.float32(f * min(spacing) / edge) for f, edge in zip(cycles, spacing, strict=True)]
    return np.reshape([below_nyquist * component for component in k], (3, -1))


def _make_modes(k: Floats) -> Records:
    """Blocks of successive modes with these (3, voxels) wave vectors. k = 0 leaves a mode out."""
    count = k.shape[1]
    modes = aligned_zeros(-(-count // LANES), _MODES)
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
def _respond_to_waves(
    projection: Projection, shear: float, bulk: float, step: float, restart: bool
) -> tuple[float, float]:
    """Subtract `step` × σ·k from the force f, and replace σ in the grid by the strain response.

    Returns the sums of f·u and of the squared stress that is out of equilibrium.
    """
    work = projection.scratch[0]
    alpha = np.float32(step)
    mu = np.float32(shear / 2)
    c = np.float32((2 * bulk + shear) / (2 * bulk + 4 * shear))
    scale = projection.inverse_stretch
    x, y, z = scale[0], scale[1], scale[2]
    energy = squares = 0.0
    for b in range(len(projection.modes)):
        block = projection.modes[b]
        s = work.rows
        blocks.read_run(projection.grid, block.first, block.filled, s)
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
        blocks.write_run(s, block.first, block.filled, projection.grid)
        energy += block_energy
        squares += block_squares
    return energy, squares


@inlined
def _respond_uniform(projection: Projection, shear: float, bulk: float) -> tuple[float, float]:
    """Set the strain response in the modes with k = 0. Return the sums, as `_respond_to_waves`."""
    residual = projection.uniform_residual
    strain = projection.uniform_strain
    free = projection.free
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
