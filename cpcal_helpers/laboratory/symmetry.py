"""The rotational symmetries of crystals, and misorientation angles that allow for them."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from cpcal_helpers.common.arrays import Floats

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
