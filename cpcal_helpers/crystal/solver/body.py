"""The fields of a whole cell at small strain, and the multithreaded passes over them."""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import chain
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

    Each thread has an equal fraction of every material, so that all finish together.

    Attributes:
        grid: the stress that must be in equilibrium, as a `new_grid`.
        mean_jacobian: (6, rows), the derivative of the unknown field's mean by the mean strain.
        inverse_stretch: (3,), the inverse of the cell's stretch along each axis.
    """

    block_type = blocks.BLOCK
    rounding_scale = 0.0  # the magnitude that sets float32 round-off, even at zero strain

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
        self.mean_jacobian = np.eye(6, rows)
        self.inverse_stretch = np.ones(3, np.float32)
        groups = list(cell.voxels_of.values())
        self.blocks, spans = blocks.make_blocks(groups, cell.orientation, self.block_type)
        by_thread: list[list[Points]] = [[] for _ in range(threads.size)]
        for phase, span in zip(cell.voxels_of, spans, strict=True):
            phase_blocks = self.blocks[span]
            for points, part in zip(by_thread, threads.split(len(phase_blocks)), strict=True):
                points.append(self._make_points(phase_blocks[part], materials[phase], tolerance))
        self.points = list(chain(*by_thread))
        # Each thread's arguments, for the passes over points, over blocks and over voxels.
        self._thread_points = [(points,) for points in by_thread]
        self._thread_blocks = [(self.blocks[part],) for part in threads.split(len(self.blocks))]
        self._thread_voxels = [(part.start, part.stop) for part in threads.split(self._voxels)]

    def predict(self, previous: float, earlier: float, uniform: Floats) -> None:
        """Predict the step's increment: the last two with these weights, plus a uniform strain."""
        self._threads.map(blocks.predict, self._thread_blocks, previous, earlier, uniform)

    def begin(self, duration: float, weights: Sequence[float]) -> None:
        """Start a step of the internal variables; see `Points.begin`."""
        self._threads.map(_begin, self._thread_points, duration, weights)

    def update(self) -> bool:
        """Write the stress at the current strain to `grid`. Return whether all voxels converged."""
        self.updates += 1
        return all(self._threads.map(_update, self._thread_points, self.grid))

    def backtrack(self, fraction: float) -> None:
        """Undo a fraction of Newton's last correction."""
        self._threads.map(blocks.correct, self._thread_blocks, 0.0, -fraction)

    def commit(self, keep: int) -> None:
        """End a step, and keep the last `keep` states for the multistep formula."""
        sums = self._summed(blocks.commit, self._thread_blocks, len(self.grid))
        self._set_mean(sums / self._voxels)
        for points in self.points:
            points.commit(keep)

    def stress_target(self, mean_stress: Floats) -> Floats:
        """The target for `grid`'s mean, conjugate to the mean strain, given the mean stress."""
        return mean_stress

    def grain_volumes(self) -> Floats:
        """(grains,), in voxels."""
        return 1.0 * self._cell.grain_voxels

    def grain_stress(self) -> Floats:
        """(grains, 6): the mean stress of each grain."""
        return self._grain_sums(self.grid) / self._cell.grain_voxels[:, None]

    def voxel_tensors(self) -> tuple[Floats, Floats]:
        """The (voxels, 6) stress and strain."""
        strain = self.on_grid(self.blocks["strain"], self.blocks)
        return self.grid[:, : self._voxels].T, strain.T

    def on_grid(self, rows: Floats, some_blocks: Records) -> Floats:
        """The (blocks, n, lanes) rows of some blocks as (n, voxels). Other voxels get zero."""
        grid = np.zeros((rows.shape[1], self._voxels), np.float32)
        grid[:, some_blocks["voxel"]] = rows.swapaxes(0, 1)
        return grid

    def _make_points(self, some_blocks: Records, material: Material, tolerance: float) -> Points:
        return make_points(some_blocks, material, self._cell.rotations, tolerance)

    def _set_mean(self, mean: Floats) -> None:
        self.mean_strain = mean

    def _grain_sums(self, grid: Floats) -> Floats:
        """(grains, rows): the sums of a grid over each grain, leaving out the buffer."""
        shape = (len(self._cell.grain_voxels) + 1, len(grid))
        labels = self._cell.grain_index.ravel()
        return self._summed(blocks.sum_by_label, self._thread_voxels, shape, grid, labels)[:-1]

    def _summed(self, kernel: Any, by_thread: Sequence[Any], shape: Any, *common: Any) -> Floats:
        """Run `kernel(sums, *arguments, *common)` on each thread, and add up the threads' sums."""
        with_sums = [(np.zeros(shape), *arguments) for arguments in by_thread]
        self._threads.map(kernel, with_sums, *common)
        return reduce(np.add, [arguments[0] for arguments in with_sums])


def _begin(thread_points: list[Points], duration: float, weights: Sequence[float]) -> None:
    for points in thread_points:
        points.begin(duration, weights)


def _update(thread_points: list[Points], grid: Floats) -> bool:
    return all(points.update(grid) for points in thread_points)
