"""The grains of an orientation map: points joined by neighbours of little misorientation."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.laboratory.readers.voxels import Voxels

GRAIN_ANGLE = 5.0  # degrees

_GROUPS = {
    "cubic": "O",
    "hexagonal": "D6",
    "tetragonal": "D4",
    "trigonal": "D3",
    "orthorhombic": "D2",
}


def find_grains(voxels: Voxels, angle: float) -> Voxels:
    """Number the grains from 1. A bad voxel counts as its nearest good one, which will fill it."""
    if voxels.bad.all():
        return voxels
    edges = [edge or 1.0 for edge in voxels.spacing]
    nearest = tuple(distance_transform_edt(voxels.bad, edges, False, True))
    phase = voxels.phase[nearest].ravel()
    row = voxels.orientation[nearest].ravel()
    index = np.arange(phase.size).reshape(voxels.bad.shape)
    turns = Rotation.from_matrix(voxels.crystal_to_sample)
    pairs = []
    for axis in range(3):
        one, other = (np.delete(index, end, axis).ravel() for end in (-1, 0))
        for own in np.unique(phase).tolist():
            a, b = (each[(phase[one] == own) & (phase[other] == own)] for each in (one, other))
            if len(a):
                apart = _misorientation(turns[row[a]], turns[row[b]], voxels.symmetry.get(own))
                pairs.append(np.array([a, b])[:, apart < angle])
    a, b = np.hstack([np.empty((2, 0), int), *pairs])
    count, label = connected_components(coo_array((np.ones(len(a)), (a, b)), (phase.size,) * 2))
    notes = [
        f"Found {count} grains by joining neighbours within {angle:g}°; "
        f"{np.count_nonzero(np.bincount(label) == 1)} of them are single points."
    ]
    if any(voxels.symmetry.get(own) not in _GROUPS for own in np.unique(phase).tolist()):
        notes.append("A phase's symmetry is not known, so some of its grains may be split.")
    grain = label.astype(np.int64).reshape(index.shape) + 1
    return replace(voxels, grain=grain, notes=[*voxels.notes, *notes], has_grains=True)


def _misorientation(one: Rotation, other: Rotation, symmetry: str | None) -> Floats:
    """(n,), degrees: the smallest angle between n pairs, over the crystal's symmetries."""
    between = (one.inv() * other).as_quat()
    cosine = np.zeros(len(between))
    for turn in Rotation.create_group(_GROUPS.get(str(symmetry), "C1")).as_quat():
        cosine = np.maximum(cosine, np.abs(between @ turn))
    return np.degrees(2 * np.arccos(np.minimum(cosine, 1)))
