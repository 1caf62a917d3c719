"""A grain map on a voxel grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import InputError

# Tables print their matrices to as few as four decimals.
_ROTATION_TOLERANCE = 1e-3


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

    Examples:
        >>> import numpy as np
        >>> from cpcal_helpers import Microstructure
        >>> one = np.ones((2, 3, 4), int)
        >>> R = np.eye(3)[None]
        >>> cell = Microstructure(grain=one, phase=one, orientation=0 * one, crystal_to_sample=R)
        >>> cell.shape
        (2, 3, 4)
    """

    grain: Integers
    phase: Integers
    orientation: Integers
    crystal_to_sample: Floats
    spacing: tuple[float, ...] = (1.0, 1.0, 1.0)
    symmetry: Mapping[int, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        shapes = [array.shape for array in (self.grain, self.phase, self.orientation)]
        if len(set(shapes)) > 1 or self.grain.ndim != 3 or self.grain.size == 0:
            raise InputError(
                f"grain, phase and orientation have shapes {shapes}; expected one (nx, ny, nz)"
            )
        check_spacing(self.spacing)
        check_rotations(self.crystal_to_sample)
        if self.orientation.min() < 0 or self.orientation.max() >= len(self.crystal_to_sample):
            raise InputError(
                f"orientation runs from {self.orientation.min()} to {self.orientation.max()}; "
                f"expected rows of crystal_to_sample, which has {len(self.crystal_to_sample)}"
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grain.shape

    @cached_property
    def grain_ids(self) -> Integers:
        """The ids of the grains that hold a voxel, ascending."""
        return np.unique(self.grain)

    def crystallites(self, phase: int) -> tuple[Integers, Integers, Floats]:
        """A phase's pieces of one grain and one orientation.

        Returns their (n,) indices in `grain_ids`, (n,) voxel counts and (n, 3, 3) rotations.
        """
        in_phase = self.phase == phase
        count = len(self.crystal_to_sample)
        pairs = self.grain_ids.searchsorted(self.grain[in_phase]) * count
        pairs, voxels = np.unique(pairs + self.orientation[in_phase], return_counts=True)
        return pairs // count, voxels, self.crystal_to_sample[pairs % count]


def check_spacing(spacing: Sequence[float]) -> None:
    """Raise InputError unless these can be a voxel's edges."""
    # The bounds allow any unit of length, and keep squares and volumes finite.
    if len(spacing) != 3 or not all(1e-30 < edge < 1e30 for edge in spacing):
        raise InputError(f"the voxel spacing is {spacing}; expected three positive lengths")


def check_rotations(matrices: Floats) -> None:
    """Raise InputError unless these are (n, 3, 3) proper rotations."""
    if matrices.shape[1:] != (3, 3):
        raise InputError(f"crystal_to_sample has shape {matrices.shape}; expected (n, 3, 3)")
    with np.errstate(all="ignore"):
        error = np.abs(matrices @ matrices.mT - np.eye(3)).max(axis=(1, 2))
        proper = (error < _ROTATION_TOLERANCE) & (np.linalg.det(matrices) > 0)
    if not proper.all():
        raise InputError(f"orientation {proper.argmin()} is not a rotation matrix")
