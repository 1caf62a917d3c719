"""The lattice rotations of measured grains."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.laboratory.symmetry import symmetries


def rotation_vectors(before: Floats, after: Floats, symmetry: ArrayLike) -> Floats:
    """(n, 3), the smallest rotations between (n, 3, 3) orientations, over the crystal's symmetry.

    They are rotation vectors in the sample frame, in degrees.
    """
    vectors = np.empty((len(before), 3))
    for name in np.unique(symmetry):
        members = np.equal(symmetry, name)
        group = symmetries(name)
        first = Rotation.from_matrix(before[members])
        last = Rotation.from_matrix(after[members])
        nearest = np.abs((last.inv() * first).as_quat() @ group.as_quat().T).argmax(axis=1)
        vectors[members] = (last * group[nearest] * first.inv()).as_rotvec(degrees=True)
    return vectors
