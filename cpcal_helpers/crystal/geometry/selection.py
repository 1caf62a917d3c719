"""Choose the grains whose stresses are observed."""

import numpy as np

from cpcal_helpers.common.arrays import Integers
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.microstructure import Microstructure


def select_grains(
    microstructure: Microstructure,
    *,
    min_voxels: int = 1,
    min_edge_distance: int = 0,
    count: int | None = None,
    seed: int = 0,
) -> Integers:
    """The ids of the grains that are large enough and far enough inside, ascending.

    Args:
        min_voxels: the least size of a grain.
        min_edge_distance: the least number of voxels between any voxel of the grain and any face
            of the crystal. 1 leaves out the grains that touch a face.
        count: how many of those that qualify to draw at random. All of them by default.
        seed: of that draw.
    """
    rules = (
        ("min_voxels", min_voxels, 0),
        ("min_edge_distance", min_edge_distance, 0),
        ("count", count, 1),
        ("seed", seed, 0),
    )
    for name, value, least in rules:
        if value is not None and value < least:
            raise InputError(f"grain selection: {name} is {value}; expected at least {least}")
    ids, sizes = np.unique(microstructure.grain, return_counts=True)
    rim = np.ones(microstructure.shape, dtype=bool)
    rim[(slice(min_edge_distance, -min_edge_distance or None),) * 3] = False
    large = sizes >= min_voxels
    inside = ~np.isin(ids, microstructure.grain[rim])
    chosen = ids[large & inside]
    if len(chosen) < (count or 1):
        raise InputError(
            f"grain selection: {len(chosen)} of {len(ids)} grains qualify; expected at least "
            f"{count or 1}. {large.sum()} meet min_voxels = {min_voxels} and {inside.sum()} meet "
            f"min_edge_distance = {min_edge_distance}"
        )
    if count is None:
        return chosen
    return np.sort(np.random.default_rng(seed).permutation(chosen)[:count])
