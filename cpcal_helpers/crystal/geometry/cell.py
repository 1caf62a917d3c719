"""The periodic cell: a microstructure and the buffer round it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.crystal.geometry.microstructure import Microstructure
from cpcal_helpers.crystal.geometry.regrid import resample
from cpcal_helpers.crystal.geometry.tensors import vector_rotations

BUFFER = -1  # the phase of buffer voxels
_SHORTEST_HALVED = 8


@dataclass(frozen=True, eq=False)
class Cell:
    """A crystal, and the thickness in voxels of the buffer between its periodic images.

    A buffer of b voxels on each face is one layer 2 b thick. It is stored past the crystal's
    upper faces, so the crystal keeps its indices.
    """

    microstructure: Microstructure
    gap: tuple[int, ...] = (0, 0, 0)

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers derive the cached arrays for themselves."""
        return Cell, (self.microstructure, self.gap)

    def coarsened(self) -> "Cell":
        """The same cell at half the resolution. Axes of a few voxels stay as they are."""
        halved = [n >= _SHORTEST_HALVED for n in self.microstructure.shape]
        shape = [
            -(-n // 2) if h else n for n, h in zip(self.microstructure.shape, halved, strict=True)
        ]
        gap = tuple(-(-n // 2) if h else n for n, h in zip(self.gap, halved, strict=True))
        return Cell(resample(self.microstructure, shape), gap)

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
        """Each voxel's place in `microstructure.grain_ids`; one past the last in the buffer."""
        ids = self.microstructure.grain_ids
        return self._padded(np.searchsorted(ids, self.microstructure.grain), len(ids))

    @cached_property
    def grain_voxels(self) -> Integers:
        """The number of voxels in each grain."""
        return np.bincount(self.grain_index.ravel())[: len(self.microstructure.grain_ids)]

    def _padded(self, values: Integers, fill: int) -> Integers:
        widths = [(0, gap) for gap in self.gap]
        return np.pad(np.ascontiguousarray(values, np.int32), widths, constant_values=fill)
