"""A grain map on a voxel grid."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cpcal_helpers.arrays import Floats, Integers


@dataclass(frozen=True, kw_only=True, eq=False)
class Microstructure:
    """The grain, phase and orientation of each voxel. Arrays are indexed [x, y, z].

    Attributes:
        grain: (nx, ny, nz), the id that the user's file gives each voxel's grain.
        phase: (nx, ny, nz), the number of each voxel's phase.
        orientation: (nx, ny, nz), each voxel's row of `crystal_to_sample`. It may vary within
            a grain.
        crystal_to_sample: (orientations, 3, 3), rotations R with v_sample = R v_crystal.
        spacing: the voxel's edges, in any one unit.
        symmetry: "cubic", "hexagonal" or another name, for each phase whose file states it.
        notes: what was changed on reading, as sentences for the user.
    """

    grain: Integers
    phase: Integers
    orientation: Integers
    crystal_to_sample: Floats
    spacing: tuple[float, float, float] = (1.0, 1.0, 1.0)
    symmetry: Mapping[int, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grain.shape

    @cached_property
    def grain_ids(self) -> Integers:
        """The ids of the grains that hold a voxel, ascending."""
        return np.unique(self.grain)
