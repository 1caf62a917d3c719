"""Crop a grain map, coarsen or refine it, and fill its bad voxels. Grains keep their ids."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpcal_helpers.common.arrays import Integers, Mask
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.microstructure import Microstructure


def crop(
    microstructure: Microstructure, start: Sequence[int], stop: Sequence[int]
) -> Microstructure:
    """The voxels with start <= (x, y, z) < stop, counted from 0."""
    shape = microstructure.shape
    bounds = zip(start, stop, shape, strict=True)
    if not (len(start) == len(stop) == 3 and all(0 <= low < high <= n for low, high, n in bounds)):
        raise InputError(
            f"microstructure.crop runs from {list(start)} to {list(stop)}; "
            f"expected 0 <= start < stop <= {list(shape)} along x, y and z"
        )
    return _take(microstructure, _flat_indices(shape)[tuple(map(slice, start, stop))])


def resample(microstructure: Microstructure, shape: Sequence[int]) -> Microstructure:
    """The same cell on a coarser grid, by majority vote. Small grains may vanish.

    A coarse voxel goes to the grain with the most fine voxels centred in it, and takes the phase
    and orientation of one of these. Ties are broken at random, with a fixed seed and whatever
    the grains' ids.
    """
    fine = microstructure.shape
    shape = tuple(shape)
    if len(shape) != 3 or not all(1 <= new <= old for new, old in zip(shape, fine, strict=True)):
        raise InputError(
            f"cannot coarsen a grid of {list(fine)} to {list(shape)}; "
            "expected three sizes from 1 up to the present ones"
        )
    if shape == fine:
        return microstructure
    coarse = _containing_voxels(fine, shape).ravel()
    ids = microstructure.grain_ids
    pair = coarse * len(ids) + np.searchsorted(ids, microstructure.grain.ravel())
    _, pair, votes = np.unique(pair, return_inverse=True, return_counts=True)
    # Scores are distinct, so each coarse voxel has exactly one winner.
    score = votes[pair] * coarse.size + np.random.default_rng(0).permutation(coarse.size)
    best = np.zeros(np.prod(shape), dtype=np.int64)
    np.maximum.at(best, coarse, score)
    winners = np.flatnonzero(score == best[coarse])
    return _regridded(microstructure, winners[np.argsort(coarse[winners])].reshape(shape))


def refined(microstructure: Microstructure, shape: Sequence[int]) -> Microstructure:
    """The same cell on a finer grid. Each voxel copies the old voxel that contains its centre."""
    return _regridded(microstructure, _containing_voxels(shape, microstructure.shape))


def fill_bad_voxels(microstructure: Microstructure, bad: Mask) -> Microstructure:
    """Give each bad voxel the grain, phase and orientation of the nearest good one, and add a note.

    The Euclidean distance transform uses the spacing, and is not periodic. `bad` is (nx, ny, nz).
    """
    source = _flat_indices(bad.shape)
    if not bad.any():
        return _take(microstructure, source)
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(
        bad, sampling=microstructure.spacing, return_distances=False, return_indices=True
    )
    note = (
        f"{bad.sum()} of {bad.size} voxels ({bad.mean():.1%}) were void or unindexed; "
        "each now belongs to the nearest grain."
    )
    filled = _take(microstructure, source[tuple(nearest)])
    return replace(filled, notes=(*filled.notes, note))


def _flat_indices(shape: tuple[int, ...]) -> Integers:
    return np.arange(np.prod(shape)).reshape(shape)


def _containing_voxels(shape: Sequence[int], other_shape: Sequence[int]) -> Integers:
    """For each voxel of a grid, the flat index of the other grid's voxel that holds its centre."""
    sizes = zip(shape, other_shape, strict=True)
    indices = [(2 * np.arange(n) + 1) * m // (2 * n) for n, m in sizes]
    return np.ravel_multi_index(np.ix_(*indices), other_shape)


def _regridded(microstructure: Microstructure, source: Integers) -> Microstructure:
    """`_take`, with the spacing that keeps the size of the cell."""
    dx, dy, dz = (np.multiply(microstructure.spacing, microstructure.shape) / source.shape).tolist()
    return replace(_take(microstructure, source), spacing=(dx, dy, dz))


def _take(microstructure: Microstructure, source: Integers) -> Microstructure:
    """A grid of the voxels at these flat indices. Unused orientations and phases are dropped."""
    orientation = microstructure.orientation.ravel()[source]
    used = np.bincount(orientation.ravel(), minlength=len(microstructure.crystal_to_sample)) > 0
    phase = microstructure.phase.ravel()[source]
    return replace(
        microstructure,
        grain=microstructure.grain.ravel()[source],
        phase=phase,
        orientation=(np.cumsum(used) - 1)[orientation],
        crystal_to_sample=microstructure.crystal_to_sample[used],
        symmetry={key: name for key, name in microstructure.symmetry.items() if key in phase},
    )
