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
    if not len(start) == len(stop) == 3 or not all(
        0 <= low < high <= size for low, high, size in zip(start, stop, shape, strict=True)
    ):
        raise InputError(
            f"microstructure.crop runs from {list(start)} to {list(stop)}; "
            f"expected 0 <= start < stop <= {list(shape)} along x, y and z"
        )
    return _take(microstructure, _voxel_numbers(shape)[tuple(map(slice, start, stop))])


def resample(microstructure: Microstructure, shape: Sequence[int]) -> Microstructure:
    """The same cell on a coarser grid. Small grains may vanish.

    A coarse voxel goes to the grain with the most fine voxels centred in it, and takes the phase
    and orientation of one of these. Ties are broken by a fixed lottery that ignores the ids.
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
    along = [(2 * np.arange(n) + 1) * m // (2 * n) for n, m in zip(fine, shape, strict=True)]
    coarse = np.ravel_multi_index(np.ix_(*along), shape).ravel()
    ids = microstructure.grain_ids
    pair = coarse * len(ids) + np.searchsorted(ids, microstructure.grain.ravel())
    _, pair, votes = np.unique(pair, return_inverse=True, return_counts=True)
    # Scores are distinct, so each coarse voxel has exactly one winner.
    score = votes[pair] * coarse.size + np.random.default_rng(0).permutation(coarse.size)
    best = np.zeros(np.prod(shape), dtype=np.int64)
    np.maximum.at(best, coarse, score)
    winners = np.flatnonzero(score == best[coarse])
    source = winners[np.argsort(coarse[winners])].reshape(shape)
    dx, dy, dz = (np.multiply(microstructure.spacing, fine) / shape).tolist()
    return replace(_take(microstructure, source), spacing=(dx, dy, dz))


def refined(microstructure: Microstructure, shape: Sequence[int]) -> Microstructure:
    """The same cell on a finer grid. Each voxel is like the old one that holds its centre."""
    old = microstructure.shape
    along = [(2 * np.arange(m) + 1) * n // (2 * m) for n, m in zip(old, shape, strict=True)]
    dx, dy, dz = (np.multiply(microstructure.spacing, old) / shape).tolist()
    source = _voxel_numbers(old)[np.ix_(*along)]
    return replace(_take(microstructure, source), spacing=(dx, dy, dz))


def fill_bad_voxels(microstructure: Microstructure, bad: Mask) -> Microstructure:
    """Give each bad voxel the grain, phase and orientation of the nearest good one, and say so.

    Distances honour the spacing and do not wrap round the cell. `bad` is (nx, ny, nz).
    """
    source = _voxel_numbers(bad.shape)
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


def _voxel_numbers(shape: tuple[int, ...]) -> Integers:
    return np.arange(np.prod(shape)).reshape(shape)


def _take(microstructure: Microstructure, source: Integers) -> Microstructure:
    """A grid of the numbered voxels, without the orientations and phases that it no longer has."""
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
