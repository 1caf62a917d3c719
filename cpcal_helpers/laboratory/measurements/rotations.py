"""How far measured grains have turned."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.laboratory.measurements.grain_matching import symmetries


def rotation_vectors(before: Floats, after: Floats, symmetry: Sequence[str]) -> Floats:
    """(n, 3), in degrees and the sample's frame: the least turns between (n, 3, 3) orientations."""
    vectors = np.empty((len(before), 3))
    for name in set(symmetry):
        own = np.equal(symmetry, name)
        group = symmetries(name)
        first = Rotation.from_matrix(before[own])
        last = Rotation.from_matrix(after[own])
        nearest = np.abs((last.inv() * first).as_quat() @ group.as_quat().T).argmax(axis=1)
        vectors[own] = (last * group[nearest] * first.inv()).as_rotvec(degrees=True)
    return vectors
