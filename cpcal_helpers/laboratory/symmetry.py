"""The rotational symmetries of crystals, and misorientation angles that allow for them."""

from functools import cache

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from cpcal_helpers.common.arrays import Floats, Integers

# The Schoenflies symbol of each crystal system's group of proper rotations.
POINT_GROUPS = {
    "cubic": "O",
    "hexagonal": "D6",
    "tetragonal": "D4",
    "trigonal": "D3",
    "orthorhombic": "D2",
    "triclinic": "C1",
}


@cache
def symmetries(symmetry: str) -> Rotation:
    """The symmetry rotations of a crystal system, such as "cubic" or "hexagonal"."""
    return Rotation.create_group(POINT_GROUPS[symmetry])


def misorientation_angles(relative: Rotation, symmetry: str) -> Floats:
    """(n,), in degrees: the smallest angle of n relative rotations over the crystal's symmetry."""
    quaternions = relative.as_quat()
    half_cosine = np.zeros(len(quaternions))
    for operator in symmetries(symmetry).as_quat():  # One at a time, since a map's n is large.
        half_cosine = np.maximum(half_cosine, np.abs(quaternions @ operator))
    return np.degrees(2 * np.arccos(np.minimum(half_cosine, 1)))


def similar_orientations(
    first: Floats, second: Floats, symmetry: str, angle: float
) -> tuple[Integers, Integers, Floats]:
    """All pairs of (n, 3, 3) and (m, 3, 3) orientations within `angle`: both indices, and angles.

    Angles are in degrees. The search is by k-d trees of the quaternions of all symmetric variants,
    since rotations θ apart have quaternions 2 sin(θ/4) apart.
    """
    rotations = Rotation.from_matrix(first)
    group = symmetries(symmetry)
    variants = np.stack([(rotations * group[n]).as_quat() for n in range(len(group))], axis=1)
    others = Rotation.from_matrix(second).as_quat()
    pairs = KDTree(variants.reshape(-1, 4), balanced_tree=False).sparse_distance_matrix(
        KDTree(np.vstack([others, -others])),
        2 * np.sin(np.radians(angle) / 4),
        output_type="ndarray",
    )
    angles = np.degrees(4 * np.arcsin(pairs["v"] / 2))
    return pairs["i"] // len(group), pairs["j"] % len(others), angles
