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
        min_voxels: the minimum size of a grain.
        min_edge_distance: the minimum number of voxels between the grain and any face of the
            polycrystal. 1 leaves out the grains that touch a face.
        count: how many of the qualifying grains to draw at random. All of them by default.
        seed: the seed of that draw.
    """
    ids, sizes = np.unique(microstructure.grain, return_counts=True)
    near_face = np.ones(microstructure.shape, dtype=bool)
    near_face[(slice(min_edge_distance, -min_edge_distance or None),) * 3] = False
    large = sizes >= min_voxels
    inside = ~np.isin(ids, microstructure.grain[near_face])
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
