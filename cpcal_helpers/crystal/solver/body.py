"""The fields of a whole cell, and the passes over them, shared among threads."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.crystal.geometry.cell import Cell
from cpcal_helpers.crystal.materials.phases import Material
from cpcal_helpers.crystal.solver import blocks
from cpcal_helpers.crystal.solver.blocks import Records
from cpcal_helpers.crystal.solver.fourier import new_grid
from cpcal_helpers.crystal.solver.points import Points, make_points
from cpcal_helpers.crystal.solver.threads import Threads


class Body:
    """The strain, tangent and internal variables of every voxel.

    Each thread has an equal share of every material, so that all finish together.

    Attributes:
        grid: the `new_grid` of the stress.
        mean_change: (6, rows), what the mean of the unknown field gains with the mean strain.
        shrinking: (3,), the inverse of the cell's stretch along each axis.
    """

    block_type = blocks.BLOCK
    least_rounding = 0.0  # the size of numbers that float32 must hold, whatever the strain

    def __init__(
        self, cell: Cell, materials: Mapping[int, Material], tolerance: float, threads: Threads
    ) -> None:
        self._cell = cell
        self._threads = threads
        self._voxels = cell.grain_index.size
        self.updates = 0
        rows = self.block_type["strain"].shape[0]
        self.grid = new_grid(self._voxels, rows)
        self.mean_strain: Floats = np.zeros(6)
        self.mean_change = np.eye(6, rows)
        self.shrinking = np.ones(3, np.float32)
        groups = list(cell.voxels_of.values())
        self.blocks, spans = blocks.make_blocks(groups, cell.orientation, self.block_type)
        shares: list[list[Points]] = [[] for _ in range(threads.size)]
        for phase, span in zip(cell.voxels_of, spans, strict=True):
            own = self.blocks[span]
            for share, part in zip(shares, threads.split(len(own)), strict=True):
                share.append(self._points(own[part], materials[phase], tolerance))
        self.points = [points for share in shares for points in share]
        self._shares = [(share,) for share in shares]
        self._parts = [(self.blocks[part],) for part in threads.split(len(self.blocks))]
        self._ranges = [(part.start, part.stop) for part in threads.split(self._voxels)]

    def predict(self, previous: float, earlier: float, uniform: Floats) -> None:
        """Guess the step's increment: a blend of the last two, plus a uniform strain."""
        self._threads.map(blocks.predict, self._parts, previous, earlier, uniform)

    def begin(self, duration: float, weights: Sequence[float]) -> None:
        """Start a step of the internal variables; see `Points.begin`."""
        self._threads.map(_begin, self._shares, duration, weights)

    def update(self) -> bool:
        """Fill `grid` at the current strain. Say whether every voxel converged."""
        self.updates += 1
        return all(self._threads.map(_update, self._shares, self.grid))

    def take_back(self, share: float) -> None:
        """Undo a share of Newton's last correction."""
        self._threads.map(blocks.correct, self._parts, 0.0, -share)

    def commit(self, keep: int) -> None:
        """End a step, and remember so many states."""
        self._take_mean(self._summed(blocks.commit, self._parts, len(self.grid)) / self._voxels)
        for points in self.points:
            points.commit(keep)

    def target(self, mean_stress: Floats) -> Floats:
        """What the mean of `grid` must do work as, for the cell to bear this stress."""
        return mean_stress

    def grain_volumes(self) -> Floats:
        """(grains,), in voxels."""
        return 1.0 * self._cell.grain_voxels

    def grain_stress(self) -> Floats:
        """(grains, 6): the mean over each grain."""
        return self._by_grain(self.grid) / self._cell.grain_voxels[:, None]

    def voxel_tensors(self) -> tuple[Floats, Floats]:
        """The (voxels, 6) stress and strain."""
        return self.grid[:, : self._voxels].T, self.placed(self.blocks["strain"], self.blocks).T

    def placed(self, rows: Floats, own: Records) -> Floats:
        """(n, voxels), from the (blocks, n, lanes) rows of some blocks. The rest is zero."""
        grid = np.zeros((rows.shape[1], self._voxels), np.float32)
        grid[:, own["voxel"]] = rows.swapaxes(0, 1)
        return grid

    def _points(self, own: Records, material: Material, tolerance: float) -> Points:
        return make_points(own, material, self._cell.rotations, tolerance)

    def _take_mean(self, mean: Floats) -> None:
        self.mean_strain = mean

    def _by_grain(self, grid: Floats) -> Floats:
        shape = (len(self._cell.grain_voxels) + 1, len(grid))
        labels = self._cell.grain_index
        return self._summed(blocks.sum_by_label, self._ranges, shape, grid, labels.ravel())[:-1]

    def _summed(self, kernel: Any, shares: Sequence[Any], shape: Any, *common: Any) -> Floats:
        """What `kernel(zeros, *share, *common)` adds to zeros of this shape, over all threads."""
        shares = [(np.zeros(shape), *share) for share in shares]
        self._threads.map(kernel, shares, *common)
        return reduce(np.add, [share[0] for share in shares])


def _begin(share: list[Points], duration: float, weights: Sequence[float]) -> None:
    for points in share:
        points.begin(duration, weights)


def _update(share: list[Points], grid: Floats) -> bool:
    return all(points.update(grid) for points in share)
