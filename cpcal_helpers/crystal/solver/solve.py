"""One simulation: from a cell, its materials and a load to the stresses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.crystal.geometry.cell import Cell
from cpcal_helpers.crystal.geometry.tensors import from_vector
from cpcal_helpers.crystal.materials.phases import Materials
from cpcal_helpers.crystal.solver.body import Body, FiniteBody
from cpcal_helpers.crystal.solver.load import Load
from cpcal_helpers.crystal.solver.planning import Plan
from cpcal_helpers.crystal.solver.points import state_rows
from cpcal_helpers.crystal.solver.stepping import Numerics, Stepper, WarmStart
from cpcal_helpers.crystal.solver.threads import Threads

_DEFAULT_NUMERICS = Numerics()
_FIXED_BYTES_PER_VOXEL = 480  # blocks, grids, spectra, and the buffers of up to six threads
_FINITE_BYTES_PER_VOXEL = 850


class Cost(NamedTuple):
    """The work of a solve."""

    steps: int
    cuts: int
    material_updates: int
    round_trips: float  # the number of FFT pairs, forward and inverse, of a tensor field


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """Results at the load's times. Tensors have the components 11, 22, 33, 23, 13, 12.

    Attributes:
        strain: (times, 6), the mean over the whole cell.
        mean_stress: (times, 6), the mean over the polycrystal, without the buffer, in MPa.
        grain_stress: (times, grains, 6), in the order of the microstructure's ids.
        grain_turn: at finite strain, (times, grains, 3): each grain's lattice rotation, as a
            rotation vector in degrees, in the sample frame.
        fields: if asked for, arrays (times, nx, ny, nz, ...) over the polycrystal.
    """

    strain: Floats
    mean_stress: Floats
    grain_stress: Floats
    grain_turn: Floats | None
    fields: Mapping[str, Floats]
    cost: Cost


def solve(
    cell: Cell,
    materials: Materials,
    load: Load,
    plan: Plan,
    numerics: Numerics = _DEFAULT_NUMERICS,
    *,
    threads: int = 1,
    fields: bool = False,
    on_step: Callable[[], object] = lambda: None,
    warm_start: WarmStart | None = None,
) -> Solution:
    """Follow a plan from the undeformed state. Raises ConvergenceError if a step fails."""
    strains = []
    stresses = []
    volumes = []
    rotations = []
    snapshots = []
    with Threads(threads) as pool:
        body_type = FiniteBody if load.is_finite else Body
        body = body_type(cell, materials, numerics.tolerance, pool)
        stepper = Stepper(body, load, numerics.nyquist, plan.order, warm_start)
        outputs = set(load.times.tolist())
        for time in plan.times.tolist():
            stepper.advance(time)
            on_step()
            if time not in outputs:
                continue
            strains.append(body.mean_strain)
            stresses.append(body.grain_stress())
            volumes.append(body.grain_volumes())
            if isinstance(body, FiniteBody):
                rotations.append(body.grain_rotation_sums())
            if fields:
                snapshots.append(body.voxel_fields())

    field_names = list(snapshots[0]) if snapshots else []
    grain_stress = from_vector(np.array(stresses))
    weighted_stress = (np.array(volumes)[:, None] @ grain_stress)[:, 0]
    steps = len(stepper.times) - 1
    return Solution(
        strain=np.where(load.stress_controlled, from_vector(np.array(strains)), load.values),
        mean_stress=weighted_stress / np.sum(volumes, axis=1, keepdims=True),
        grain_turn=_rotation_vectors(np.array(rotations)) if rotations else None,
        grain_stress=grain_stress,
        fields={name: np.array([shot.pop(name) for shot in snapshots]) for name in field_names},
        cost=Cost(steps, stepper.cuts, body.updates, stepper.equilibrium.transforms / 2),
    )


def _rotation_vectors(sums: Floats) -> Floats:
    """Rotation vectors in degrees, below 180°, of (..., 3, 3) near multiples of rotation matrices.

    The Newton-Schulz iteration finds the rotation in each polar decomposition.
    """
    r = sums / np.sqrt(np.square(sums).sum(axis=(-1, -2), keepdims=True) / 3)
    for _ in range(4):
        r = r @ (1.5 * np.eye(3) - r.mT @ r / 2)
    sine = (r - r.mT)[..., [2, 0, 1], [1, 2, 0]] / 2
    angle = np.arctan2(np.linalg.norm(sine, axis=-1), (np.trace(r, axis1=-2, axis2=-1) - 1) / 2)
    return np.degrees(sine / np.sinc(angle / np.pi)[..., None])


def memory_needed(voxels: int, materials: Materials, *, is_finite: bool = False) -> int:
    """An upper bound on the bytes that a solve takes, with the past states that the BDF keeps."""
    rows = max(state_rows(material) for material in materials.values())
    state_bytes = 6 * 4 * rows  # six copies of the state, in float32
    return voxels * (_FIXED_BYTES_PER_VOXEL + is_finite * _FINITE_BYTES_PER_VOXEL + state_bytes)
