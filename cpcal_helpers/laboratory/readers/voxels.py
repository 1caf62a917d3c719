"""What the microstructure readers share: the steps from arrays to a grain map."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cpcal_helpers.common import limits
from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.tensors import from_rotation_vector

AngleUnit = Literal["degrees", "radians"]

MAX_DEGREES = 720  # Some programs leave angles unwrapped, but by no more than one revolution.
_MAX_RADIANS = 6.3  # 2π, however it was rounded
UNINDEXED_ANGLE = 4 * np.pi  # EDAX writes this for all three angles of a point it cannot index.
# Multiplied from the right, it converts a hexagonal orientation from a* along x to a along x.
A_FROM_A_STAR = from_rotation_vector(np.array([0, 0, -30.0]))
# Bunge's angles are these factors times those of a convention, plus these degrees.
_EULER_CONVENTIONS = {"kocks": ((1, 1, -1), (90, 0, 90)), "roe": ((1, 1, 1), (90, 0, -90))}
_BUNGE_AXES = np.eye(3)[[2, 0, 2]]
# Files round their quaternions to as few as three decimals.
_UNIT_NORM_TOLERANCE = 0.01


@dataclass(kw_only=True, eq=False)
class Voxels:
    """A grain map as its file has it. The fields are those of `Microstructure`, and:

    Attributes:
        bad: (nx, ny, nz), true where the file has no crystal. The other arrays may hold
            anything there.
        unoriented: why the file gave no orientations, if so. There are then no rotations.
        has_grains: false for a map of orientations alone, which has yet to be segmented.
    """

    grain: Integers
    phase: Integers
    orientation: Integers
    bad: Mask
    crystal_to_sample: Floats = field(default_factory=lambda: np.empty((0, 3, 3)))
    spacing: Sequence[float] = (1.0, 1.0, 1.0)
    symmetry: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    unoriented: str = ""
    has_grains: bool = True


def parse_numbers(text: bytes, count: int, what: str) -> Floats:
    """Exactly `count` numbers, separated by white space."""
    # Each 8-byte number takes two bytes of text or more.
    limits.require_memory(4 * len(text), what)
    try:
        with warnings.catch_warnings(action="error"):  # Before 2.3, NumPy warns and stops reading.
            numbers = np.array([]) if text.isspace() else np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        word = re.search(rb"[^\s\d.eE+-]\S{0,20}", text)
        found = repr(word[0].decode(errors="replace")) if word else "a malformed one"
        raise InputError(f"{what}: expected numbers, found {found}") from None
    if len(numbers) != count:
        raise InputError(f"{what}: expected {count} numbers, found {len(numbers)}")
    return numbers


def to_grid(values: NDArray, shape: Sequence[int]) -> NDArray:
    """(nx, ny, nz) from one value per voxel, listed with x fastest."""
    return np.ascontiguousarray(values.reshape(tuple(shape), order="F"))


def distinct_rows(rows: NDArray) -> tuple[NDArray, Integers]:
    """The distinct rows of (n, k), and the index of each row among them."""
    # Neighbouring voxels mostly agree, so sorting only the start of each run is much faster.
    starts = np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)]
    distinct, index = np.unique(rows[starts], axis=0, return_inverse=True)
    return distinct, index.ravel()[np.cumsum(starts) - 1]


def check_angle_unit(angles: Floats, usual: AngleUnit, source: Path | str) -> None:
    """Refuse Euler angles, of no stated unit, whose range does not suit the `usual` one."""
    largest = np.abs(angles).max()
    if largest and (largest <= _MAX_RADIANS) != (usual == "radians"):
        raise InputError(
            f"{source}: the largest angle is {largest:g}, which is unlikely in {usual}; "
            'set microstructure.angle_unit to "radians" or "degrees"'
        )


def from_bunge(angles: Floats, unit: str, convention: str = "bunge") -> Floats:
    """(n, 3, 3) crystal-to-sample rotations from (n, 3) Bunge angles, or "kocks" or "roe" ones."""
    degrees = angles if unit == "degrees" else np.degrees(angles, dtype=float)
    if convention != "bunge":
        factors, shifts = _EULER_CONVENTIONS[convention]
        degrees = degrees * np.array(factors) + np.array(shifts)
    first, second, third = (np.multiply.outer(degrees[..., n], _BUNGE_AXES[n]) for n in range(3))
    return from_rotation_vector(first) @ from_rotation_vector(second) @ from_rotation_vector(third)


def from_quaternions(quaternions: Floats, source: Path | str) -> Floats:
    """(n, 3, 3) rotations from (n, 4) unit quaternions (w, x, y, z)."""
    from scipy.spatial.transform import Rotation

    wrong = ~(np.abs(np.linalg.norm(quaternions, axis=1) - 1) < _UNIT_NORM_TOLERANCE)
    if wrong.any():
        found = quaternions[wrong.argmax()].tolist()
        raise InputError(f"{source}: expected a quaternion of length 1, found {found}")
    return Rotation.from_quat(quaternions.astype(float), scalar_first=True).as_matrix()


def is_whole(values: NDArray) -> Mask:
    """Which values are integers that a float holds exactly."""
    return (np.abs(values) < 2**53) & (values == np.round(values))
