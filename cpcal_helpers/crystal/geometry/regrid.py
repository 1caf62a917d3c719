"""Crop a grain map, coarsen or refine it, and fill its bad voxels. Grains keep their ids."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpcal_helpers.common.arrays import Integers, Mask
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.microstructure import Microstructure


def crop(grain_map: Microstructure, start: Sequence[int], stop: Sequence[int]) -> Microstructure:
    """The voxels with start <= (x, y, z) < stop, counted from 0."""
    shape = grain_map.shape
    if not all(0 <= low < high <= n for low, high, n in zip(start, stop, shape, strict=True)):
        raise InputError(
            f"microstructure.crop runs from {list(start)} to {list(stop)}; "
            f"expected 0 <= start < stop <= {list(shape)} along x, y and z"
        )
    return take(grain_map, _flat_indices(shape)[tuple(map(slice, start, stop))])


def resample(grain_map: Microstructure, shape: Sequence[int]) -> Microstructure:
    """The same cell on a coarser grid, by majority vote. Small grains may vanish.

    A coarse voxel goes to the grain with the most fine voxels centred in it, and takes the phase
    and orientation of one of these. Ties are broken at random, with a fixed seed and whatever
    the grains' ids.
    """
    fine = grain_map.shape
    if tuple(shape) == fine:
        return grain_map
    coarse = _containing_voxels(fine, shape).ravel()
    ids = grain_map.grain_ids
    pair = coarse * len(ids) + np.searchsorted(ids, grain_map.grain.ravel())
    _, pair, votes = np.unique(pair, return_inverse=True, return_counts=True)
    # Scores are distinct, so each coarse voxel has exactly one winner.
    score = votes[pair] * coarse.size + np.random.default_rng(0).permutation(coarse.size)
    best = np.zeros(np.prod(shape), dtype=np.int64)
    np.maximum.at(best, coarse, score)
    winners = np.flatnonzero(score == best[coarse])
    return _regridded(grain_map, winners[np.argsort(coarse[winners])].reshape(shape))


def refined(grain_map: Microstructure, shape: Sequence[int]) -> Microstructure:
    """The same cell on a finer grid. Each voxel copies the old voxel that contains its centre."""
    return _regridded(grain_map, _containing_voxels(shape, grain_map.shape))


def nearest_good_voxels(bad: Mask, spacing: Sequence[float]) -> Integers:
    """(nx, ny, nz) flat indices, by the Euclidean distance transform, which is not periodic."""
    if not bad.any():
        return _flat_indices(bad.shape)
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(bad, spacing, return_distances=False, return_indices=True)
    return _flat_indices(bad.shape)[tuple(nearest)]


def _flat_indices(shape: tuple[int, ...]) -> Integers:
    return np.arange(np.prod(shape)).reshape(shape)


def _containing_voxels(shape: Sequence[int], other_shape: Sequence[int]) -> Integers:
    """For each voxel of a grid, the flat index of the other grid's voxel that holds its centre."""
    sizes = zip(shape, other_shape, strict=True)
    indices = [(2 * np.arange(n) + 1) * m // (2 * n) for n, m in sizes]
    return np.ravel_multi_index(np.ix_(*indices), other_shape)


def _regridded(grain_map: Microstructure, source: Integers) -> Microstructure:
    """`take`, with the spacing that keeps the size of the cell."""
    spacing = np.multiply(grain_map.spacing, grain_map.shape) / source.shape
    return replace(take(grain_map, source), spacing=tuple(spacing.tolist()))


def take(grain_map: Microstructure, source: Integers) -> Microstructure:
    """A grid of the voxels at these flat indices. Unused orientations and phases are dropped."""
    orientation = grain_map.orientation.ravel()[source]
    used = np.bincount(orientation.ravel(), minlength=len(grain_map.crystal_to_sample)) > 0
    phase = grain_map.phase.ravel()[source]
    return replace(
        grain_map,
        grain=grain_map.grain.ravel()[source],
        phase=phase,
        orientation=(np.cumsum(used) - 1)[orientation],
        crystal_to_sample=grain_map.crystal_to_sample[used],
        symmetry={key: name for key, name in grain_map.symmetry.items() if key in phase},
    )
