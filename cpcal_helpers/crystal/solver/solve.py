"""One whole solve: a cell, its materials and a load in; stresses out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.crystal.geometry.cell import Cell
from cpcal_helpers.crystal.geometry.tensors import from_vector
from cpcal_helpers.crystal.materials.phases import Material
from cpcal_helpers.crystal.solver.fields import voxel_fields
from cpcal_helpers.crystal.solver.finite_body import FiniteBody
from cpcal_helpers.crystal.solver.load import Load
from cpcal_helpers.crystal.solver.planning import Plan
from cpcal_helpers.crystal.solver.points import state_rows
from cpcal_helpers.crystal.solver.stepping import Guide, Numerics, Stepper
from cpcal_helpers.crystal.solver.threads import Threads

_DEFAULT_NUMERICS = Numerics()
_FIXED_BYTES_PER_VOXEL = 480  # blocks, grids, spectra, and the buffers of up to six threads
_FINITE_BYTES_PER_VOXEL = 850


class Cost(NamedTuple):
    """The work of a solve."""

    steps: int
    cuts: int
    material_updates: int
    round_trips: float  # pairs of forward and inverse transforms of a tensor field


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """Results at the load's times. Tensors have the components 11, 22, 33, 23, 13, 12.

    Attributes:
        strain: (times, 6), the mean over the whole cell.
        mean_stress: (times, 6), the mean over the crystal, in MPa.
        grain_stress: (times, grains, 6), in the order of the microstructure's ids.
        grain_turn: at finite strain, (times, grains, 3): the rotation vector in degrees that
            each lattice has turned by, in the sample's frame.
        fields: if asked for, arrays (times, nx, ny, nz, ...) over the crystal.
    """

    strain: Floats
    mean_stress: Floats
    grain_stress: Floats
    grain_turn: Floats | None
    fields: Mapping[str, Floats]
    cost: Cost


def solve(
    cell: Cell,
    materials: Mapping[int, Material],
    load: Load,
    plan: Plan,
    numerics: Numerics = _DEFAULT_NUMERICS,
    *,
    threads: int = 1,
    fields: bool = False,
    on_step: Callable[[], object] = lambda: None,
    guide: Guide | None = None,
) -> Solution:
    """Follow a plan from the virgin state. Raises ConvergenceError if a step cannot be made."""
    strains = []
    stresses = []
    volumes = []
    turns = []
    snapshots = []
    with Threads(threads) as pool:
        stepper = Stepper(
            cell, materials, load, numerics, order=plan.order, threads=pool, guide=guide
        )
        body = stepper.body
        outputs = set(load.times.tolist())
        for time in plan.times.tolist():
            stepper.advance(time)
            on_step()
            if time in outputs:
                strains.append(body.mean_strain)
                stresses.append(body.grain_stress())
                volumes.append(body.grain_volumes())
                turns += [body.grain_turns()] if isinstance(body, FiniteBody) else []
            if time in outputs and fields:
                snapshots.append(voxel_fields(cell, body))

    names = snapshots[0] if snapshots else {}
    grain_stress = from_vector(np.array(stresses))
    return Solution(
        strain=np.where(load.stress_controlled, from_vector(np.array(strains)), load.values),
        mean_stress=(np.array(volumes)[:, None] @ grain_stress)[:, 0] / np.sum(volumes, 1)[:, None],
        grain_turn=_rotation_vectors(np.array(turns)) if turns else None,
        grain_stress=grain_stress,
        fields={name: np.array([each.pop(name) for each in snapshots]) for name in list(names)},
        cost=Cost(
            len(stepper.times) - 1, stepper.cuts, body.updates, stepper.equilibrium.round_trips
        ),
    )


def _rotation_vectors(sums: Floats) -> Floats:
    """Of the rotations in (..., 3, 3) matrices that are nearly multiples of one, below 180°."""
    r = sums / np.sqrt(np.square(sums).sum(axis=(-1, -2), keepdims=True) / 3)
    for _ in range(4):
        r = r @ (1.5 * np.eye(3) - r.mT @ r / 2)
    sine = (r - r.mT)[..., [2, 0, 1], [1, 2, 0]] / 2
    angle = np.arctan2(np.linalg.norm(sine, axis=-1), (np.trace(r, axis1=-2, axis2=-1) - 1) / 2)
    return np.degrees(sine / np.sinc(angle / np.pi)[..., None])


def memory_needed(
    voxels: int, materials: Mapping[int, Material], *, is_finite: bool = False
) -> int:
    """The bytes that a solve takes at most, with the four past states of the multistep formula."""
    rows = max(state_rows(material) for material in materials.values())
    return voxels * (_FIXED_BYTES_PER_VOXEL + is_finite * _FINITE_BYTES_PER_VOXEL + 6 * 4 * rows)
