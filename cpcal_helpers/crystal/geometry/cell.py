"""The periodic cell: a microstructure and the buffer that surrounds it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.crystal.geometry.microstructure import Microstructure
from cpcal_helpers.crystal.geometry.regrid import resample
from cpcal_helpers.crystal.geometry.tensors import vector_rotations

BUFFER = -1  # the phase of buffer voxels
_MIN_VOXELS_TO_HALVE = 8


@dataclass(frozen=True, eq=False)
class Cell:
    """A polycrystal, and the thickness in voxels of the buffer between its periodic images.

    A buffer of b voxels on each face is one layer 2 b thick. It is stored past the polycrystal's
    upper faces, so that the polycrystal's voxels keep their indices.
    """

    microstructure: Microstructure
    gap: tuple[int, ...] = (0, 0, 0)

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the cached arrays out of a pickle: workers recompute them."""
        return Cell, (self.microstructure, self.gap)

    def coarsened(self) -> "Cell":
        """The same cell at half the resolution. Axes of a few voxels stay as they are."""
        fine_shape = np.array(self.microstructure.shape)
        factors = np.where(fine_shape >= _MIN_VOXELS_TO_HALVE, 2, 1)
        shape, gap = np.ceil([fine_shape / factors, self.gap / factors]).astype(int).tolist()
        return Cell(resample(self.microstructure, shape), tuple(gap))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n + gap for n, gap in zip(self.microstructure.shape, self.gap, strict=True))

    @cached_property
    def voxels_of(self) -> dict[int, Integers]:
        """The flat indices of the voxels of each phase, BUFFER among them."""
        phase = self._padded(self.microstructure.phase, BUFFER).ravel()
        return {int(p): np.flatnonzero(phase == p).astype(np.uint32) for p in np.unique(phase)}

    @cached_property
    def orientation(self) -> Integers:
        """Each voxel's row of `rotations`."""
        return self._padded(self.microstructure.orientation, 0)

    @cached_property
    def rotations(self) -> Floats:
        """(orientations, 25): the 5×5 matrices that take deviators from crystal to sample."""
        rotations = vector_rotations(self.microstructure.crystal_to_sample)[:, :5, :5]
        return np.ascontiguousarray(rotations.round(12).reshape(-1, 25), dtype=np.float32)

    @cached_property
    def grain_index(self) -> Integers:
        """Each voxel's index into `microstructure.grain_ids`; one past the last in the buffer."""
        ids = self.microstructure.grain_ids
        return self._padded(np.searchsorted(ids, self.microstructure.grain), len(ids))

    @cached_property
    def grain_voxels(self) -> Integers:
        """The number of voxels in each grain."""
        return np.bincount(self.grain_index.ravel())[: len(self.microstructure.grain_ids)]

    def _padded(self, values: Integers, fill: int) -> Integers:
        widths = [(0, gap) for gap in self.gap]
        return np.pad(np.ascontiguousarray(values, np.int32), widths, constant_values=fill)
