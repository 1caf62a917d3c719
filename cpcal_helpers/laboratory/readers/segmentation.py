"""Segmentation of an orientation map into grains, by a misorientation threshold."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from cpcal_helpers.laboratory.readers.voxels import Voxels
from cpcal_helpers.laboratory.symmetry import POINT_GROUPS, misorientation_angles

GRAIN_ANGLE = 5.0  # degrees


def find_grains(voxels: Voxels, angle: float) -> Voxels:
    """Number the grains from 1: the connected components of neighbours within `angle` degrees.

    A bad voxel counts as its nearest good one, from which it will be filled.
    """
    if voxels.bad.all():
        return voxels
    edges = [edge or 1.0 for edge in voxels.spacing]
    nearest = tuple(
        distance_transform_edt(voxels.bad, edges, return_distances=False, return_indices=True)
    )
    phase = voxels.phase[nearest].ravel()
    row = voxels.orientation[nearest].ravel()
    index = np.arange(phase.size).reshape(voxels.bad.shape)
    rotations = Rotation.from_matrix(voxels.crystal_to_sample)
    symmetry_of = {number: voxels.symmetry.get(number, "") for number in np.unique(phase).tolist()}
    joined = [np.empty((2, 0), int)]
    for axis in range(3):
        neighbours = np.array([np.delete(index, end, axis).ravel() for end in (-1, 0)])
        for number, symmetry in symmetry_of.items():
            pairs = neighbours[:, (phase[neighbours] == number).all(axis=0)]
            if pairs.size:
                relative = rotations[row[pairs[0]]].inv() * rotations[row[pairs[1]]]
                group = symmetry if symmetry in POINT_GROUPS else "triclinic"
                joined.append(pairs[:, misorientation_angles(relative, group) < angle])
    first, second = np.hstack(joined)
    graph = coo_array((np.ones(len(first)), (first, second)), (phase.size, phase.size))
    count, label = connected_components(graph)
    notes = [
        f"Found {count} grains by joining neighbours within {angle:g}°; "
        f"{np.count_nonzero(np.bincount(label) == 1)} of them are single points."
    ]
    if any(symmetry not in POINT_GROUPS for symmetry in symmetry_of.values()):
        notes.append("A phase's symmetry is not known, so some of its grains may be split.")
    grain = label.astype(np.int64).reshape(index.shape) + 1
    return replace(voxels, grain=grain, notes=[*voxels.notes, *notes], has_grains=True)
