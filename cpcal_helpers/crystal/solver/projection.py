"""The Fourier-space half of the solver: the residual, and the strain that would mend it.

The residual is the stress projected onto compatible strains. It stays in Fourier space, as a force
with three components. The Green operator of a uniform medium preconditions it, and so keeps every
iterate compatible.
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
from cpcal_helpers.crystal.solver.green import answer_uniform, answer_waves, make_modes
from cpcal_helpers.crystal.solver.threads import Member, Threads, meet, totals

Nyquist = Literal["strain", "stress"]
STRESS, LACK, ANSWER = range(3)


class Projection(NamedTuple):
    """One thread's share of the transforms and the modes of a grid."""

    member: Member
    grid: Floats  # the `new_grid` of vectors that goes in and comes out
    fourier: Fourier
    modes: Records
    scratch: Records
    mean_change: Floats  # these two are those of the `Body`
    shrinking: Floats
    free: Floats  # (6, 6): projects onto the ways in which the mean strain may change
    # The modes without a derivative: the mean, and then those in which the stress is to vanish.
    places: Integers
    uniform: Floats  # (3, those modes, 6): their STRESS, its LACK, and the ANSWER

    @classmethod
    def shares(
        cls, cell: Cell, body: Body, stress_controlled: Mask, nyquist: Nyquist, threads: Threads
    ) -> list["Projection"]:
        shape = cell.shape
        free = as_vector(np.eye(6)[stress_controlled])
        free = free.T @ (free / np.square(free).sum(axis=1, keepdims=True))
        k = _wave_vectors(shape, cell.microstructure.spacing)
        rows = len(body.grid)
        grid = new_grid(math.prod(shape), rows)
        modes = make_modes(k)
        places = np.flatnonzero(~k.any(axis=0)) if nyquist == "stress" else np.zeros(1, np.int64)
        parts = zip(threads.members, threads.split(rows), threads.split(len(modes)), strict=True)
        return [
            cls(
                member, grid, Fourier.of(shape, coordinates, rows), modes[own], field_scratch(rows),
                body.mean_change, body.shrinking, free, places, np.zeros((3, len(places), 6)),
            )
            for member, coordinates, own in parts
        ]  # fmt: skip


@kernel
def subtract(
    own: Projection, stress: Floats, shear: float, bulk: float, step: float, fresh: bool
) -> tuple[float, float]:
    """Change the residual r by what `step` × `stress` adds to it, from the waves' zero if `fresh`.

    The uniform medium has the moduli `shear` = 2μ and `bulk` = 3K. Returns the mean of r · Γ r,
    where Γ is the Green operator, and the root mean square of r in MPa.
    """
    voxels = own.fourier.voxels
    table = own.uniform
    transform(own.fourier, stress, own.grid, False)
    meet(own.member)
    for mode in range(len(own.places)):
        for i in range(6):
            total = 0.0
            for row, kind in enumerate(own.fourier.kinds):
                total += own.mean_change[i, row] * own.grid[row, own.places[mode]] * SIGNS[kind]
            table[STRESS, mode, i] = total / math.sqrt(voxels)
            table[LACK, mode, i] -= step * table[STRESS, mode, i]
    meet(own.member)
    sums = answer_waves(own.modes, own.scratch, own.grid, own.shrinking, shear, bulk, step, fresh)
    energy, squares = totals(own.member, sums[0] / voxels, sums[1] / voxels)
    more = answer_uniform(table[LACK], table[ANSWER], own.free, shear, bulk)
    return energy + more[0], math.sqrt(abs(squares) + more[1])


@kernel
def answer(own: Projection) -> None:
    """Fill the grid with the Green operator's answer to the residual."""
    root = math.sqrt(own.fourier.voxels)
    for mode in range(len(own.places)):
        for row in range(own.fourier.first, own.fourier.last):
            total = 0.0
            for i in range(6):
                total += own.mean_change[i, row] * own.uniform[ANSWER, mode, i]
            own.grid[row, own.places[mode]] = total * SIGNS[own.fourier.kinds[row]] * root
    transform(own.fourier, own.grid, own.grid, True)
    meet(own.member)


def _wave_vectors(shape: tuple[int, ...], spacing: tuple[float, ...]) -> Floats:
    """(3, voxels), and zero for a mode that has the Nyquist frequency along any axis."""
    cycles = np.ix_(*(wave_numbers(n) / n for n in shape))
    kept = (cycles[0] != 0.5) & (cycles[1] != 0.5) & (cycles[2] != 0.5)
    k = [
        kept * np.float32(f * min(spacing) / edge) for f, edge in zip(cycles, spacing, strict=True)
    ]
    return np.reshape(k, (3, -1))
