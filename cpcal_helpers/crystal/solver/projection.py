"""The Fourier-space half of the solver: the residual, and its preconditioner.

The residual is the stress projected onto compatible strains, as in the Fourier-Galerkin method of
Zeman et al. (2017). It is kept in Fourier space, as a force with three components. The
preconditioner is the Green operator of a reference medium, so every iterate stays compatible.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.common.compiled import kernel
from cpcal_helpers.crystal.geometry.cell import Cell
from cpcal_helpers.crystal.geometry.tensors import as_vector
from cpcal_helpers.crystal.solver.blocks import Records, field_scratch
from cpcal_helpers.crystal.solver.body import Body
from cpcal_helpers.crystal.solver.fourier import SIGNS, Fourier, new_grid, transform, wave_numbers
from cpcal_helpers.crystal.solver.green import make_modes, respond_to_waves, respond_uniform
from cpcal_helpers.crystal.solver.threads import Member, Threads, sum_over_threads, synchronise

Nyquist = Literal["strain", "stress"]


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
    def for_threads(
        cls, cell: Cell, body: Body, stress_controlled: Mask, nyquist: Nyquist, threads: Threads
    ) -> list["Projection"]:
        shape = cell.shape
        free = as_vector(np.eye(6)[stress_controlled])
        free = free.T @ (free / np.square(free).sum(axis=1, keepdims=True))
        k = _wave_vectors(shape, cell.microstructure.spacing)
        rows = len(body.grid)
        grid = new_grid(math.prod(shape), rows)
        modes = make_modes(k)
        uniform = np.flatnonzero(~k.any(axis=0)) if nyquist == "stress" else np.zeros(1, np.int64)
        parts = zip(threads.members, threads.split(rows), threads.split(len(modes)), strict=True)
        return [
            cls(
                member, grid, Fourier.of(shape, coordinates, rows), modes[mode_range],
                field_scratch(rows), body.mean_jacobian, body.inverse_stretch, free, uniform,
                *np.zeros((3, len(uniform), 6)),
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
    energy, squares = respond_to_waves(
        projection.modes, projection.scratch, grid, projection.inverse_stretch, shear, bulk, step,
        restart,
    )  # fmt: skip
    energy, squares = sum_over_threads(projection.member, energy / voxels, squares / voxels)
    uniform = respond_uniform(residual, projection.uniform_strain, projection.free, shear, bulk)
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
