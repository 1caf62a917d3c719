"""The fields of a whole cell, at small or finite strain, and the multithreaded passes on them."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.crystal.geometry.cell import Cell
from cpcal_helpers.crystal.geometry.tensors import BASIS, as_vector, from_matrix, from_vector
from cpcal_helpers.crystal.materials.phases import Material, Materials
from cpcal_helpers.crystal.solver import blocks
from cpcal_helpers.crystal.solver.blocks import Records
from cpcal_helpers.crystal.solver.fourier import new_grid
from cpcal_helpers.crystal.solver.points import CrystalPoints, FinitePoints, Points, make_points
from cpcal_helpers.crystal.solver.threads import Threads


class Body:
    """The strain, tangent and internal variables of every voxel, at small strain.

    Each thread has an equal fraction of every material, so that all finish together.

    Attributes:
        tolerance: the relative error allowed in equilibrium.
        grid: the stress that must be in equilibrium, as a `new_grid`.
        mean_jacobian: (6, rows), the derivative of the unknown field's mean by the mean strain.
        inverse_stretch: (3,), the inverse of the cell's stretch along each axis.
    """

    block_type = blocks.BLOCK
    rounding_scale = 0.0  # the magnitude that sets float32 round-off, even at zero strain

    def __init__(
        self, cell: Cell, materials: Materials, tolerance: float, threads: Threads
    ) -> None:
        self.cell = cell
        self.materials = materials
        self.tolerance = tolerance
        self.threads = threads
        self._voxels = cell.grain_index.size
        self.updates = 0
        rows = self.block_type["strain"].shape[0]
        self.grid = new_grid(self._voxels, rows)
        self.mean_strain: Floats = np.zeros(6)
        self.mean_jacobian = np.eye(6, rows)
        self.inverse_stretch = np.ones(3, np.float32)
        self.blocks, spans = blocks.make_blocks(cell, self.block_type)
        self._thread_points: list[list[Points]] = [[] for _ in range(threads.size)]
        for phase, span in zip(cell.voxels_of, spans, strict=True):
            parts = threads.split(span.stop - span.start)
            for points, part in zip(self._thread_points, parts, strict=True):
                points.append(self._make_points(self.blocks[span][part], materials[phase]))
        self.points = list(chain(*self._thread_points))
        self.thread_blocks = [self.blocks[part] for part in threads.split(len(self.blocks))]
        self._thread_voxels = [(part.start, part.stop) for part in threads.split(self._voxels)]

    def predict(self, previous: float, earlier: float, uniform: Floats) -> None:
        """Predict the step's increment: the last two with these weights, plus a uniform strain."""
        self.threads.map(blocks.predict, self.thread_blocks, previous, earlier, uniform)

    def begin(self, duration: float, weights: Sequence[float]) -> None:
        """Start a step of the internal variables; see `Points.begin`."""
        self.threads.map(_begin, self._thread_points, duration, weights)

    def update(self) -> bool:
        """Write the stress at the current strain to `grid`. Return whether all voxels converged."""
        self.updates += 1
        return all(self.threads.map(_update, self._thread_points, self.grid))

    def backtrack(self, fraction: float) -> None:
        """Undo a fraction of Newton's last correction."""
        self.threads.map(blocks.correct, self.thread_blocks, 0.0, -fraction)

    def commit(self, keep: int) -> None:
        """End a step, and keep the last `keep` states for the multistep formula."""
        sums = self._summed(blocks.commit, self.thread_blocks, len(self.grid))
        self._set_mean(sums / self._voxels)
        for points in self.points:
            points.commit(keep)

    def stress_target(self, mean_stress: Floats) -> Floats:
        """The target for `grid`'s mean, conjugate to the mean strain, given the mean stress."""
        return mean_stress

    def grain_volumes(self) -> Floats:
        """(grains,), in voxels."""
        return 1.0 * self.cell.grain_voxels

    def grain_stress(self) -> Floats:
        """(grains, 6): the mean stress of each grain."""
        return self._grain_sums(self.grid) / self.cell.grain_voxels[:, None]

    def voxel_tensors(self) -> tuple[Floats, Floats]:
        """The (voxels, 6) stress and strain."""
        strain = self._on_grid(self.blocks["strain"], self.blocks)
        return self.grid[:, : self._voxels].T, strain.T

    def voxel_fields(self) -> dict[str, Floats]:
        """The polycrystal's fields after a step, each (nx, ny, nz) or (nx, ny, nz, 6)."""
        stress, strain = map(from_vector, self.voxel_tensors())
        scalars = np.zeros((2, self._voxels))
        for points in self.points:
            inner = getattr(points, "inner", points)  # At finite strain, these hold the slip.
            if isinstance(inner, CrystalPoints):
                scalars += self._on_grid(inner.slip_and_resistance(), inner.blocks)
        names = "stress", "strain", "total_slip", "slip_resistance"
        interior = tuple(slice(n) for n in self.cell.microstructure.shape)
        return {
            name: values.reshape(*self.cell.shape, *values.shape[1:])[interior].astype(np.float32)
            for name, values in zip(names, (stress, strain, *scalars), strict=True)
        }

    def _on_grid(self, rows: Floats, some_blocks: Records) -> Floats:
        """The (blocks, n, lanes) rows of some blocks as (n, voxels). Other voxels get zero."""
        grid = np.zeros((rows.shape[1], self._voxels), np.float32)
        grid[:, some_blocks["voxel"]] = rows.swapaxes(0, 1)
        return grid

    def _make_points(self, some_blocks: Records, material: Material) -> Points:
        return make_points(some_blocks, material, self.cell.rotations, self.tolerance)

    def _set_mean(self, mean: Floats) -> None:
        self.mean_strain = mean

    def _grain_sums(self, grid: Floats) -> Floats:
        """(grains, rows): the sums of a grid over each grain, leaving out the buffer."""
        shape = (len(self.cell.grain_voxels) + 1, len(grid))
        labels = self.cell.grain_index.ravel()
        return self._summed(blocks.sum_by_label, self._thread_voxels, shape, grid, labels)[:-1]

    def _summed(self, kernel: Any, by_thread: Sequence[Any], shape: Any, *common: Any) -> Floats:
        """Run `kernel(part, sums, *common)` on each thread, and add up the threads' sums."""
        sums = [np.zeros(shape) for _ in by_thread]
        self.threads.map(lambda n: kernel(by_thread[n], sums[n], *common), range(len(sums)))
        return sum(sums[1:], sums[0])


def _begin(thread_points: list[Points], duration: float, weights: Sequence[float]) -> None:
    for points in thread_points:
        points.begin(duration, weights)


def _update(thread_points: list[Points], grid: Floats) -> bool:
    return all(points.update(grid) for points in thread_points)


class FiniteBody(Body):
    """A cell at finite strain. Its unknown is the displacement gradient, H = F − I.

    The mean F is a pure stretch, and `mean_strain` is its logarithm, the Hencky strain.
    `grid` holds the first Piola-Kirchhoff stress, which is in equilibrium in the undeformed cell.
    """

    block_type = blocks.FINITE_BLOCK
    rounding_scale = 0.5
    points: list[FinitePoints]  # type: ignore[assignment]

    def __init__(
        self, cell: Cell, materials: Materials, tolerance: float, threads: Threads
    ) -> None:
        self._kirchhoff = new_grid(cell.grain_index.size)
        self._rotation_grid = new_grid(cell.grain_index.size, 9)
        super().__init__(cell, materials, tolerance, threads)
        # The means of H and of the Hencky strain after the last three steps, the latest first.
        self._gradients = np.zeros((3, 9))
        self._strains = np.zeros((3, 6))

    def _make_points(self, some_blocks: Records, material: Material) -> Points:
        return FinitePoints(some_blocks, material, self.cell, self.tolerance, self._kirchhoff)

    def predict(self, previous: float, earlier: float, uniform: Floats) -> None:
        """Extrapolate the mean in the Hencky strain, and the fluctuations in H."""
        weights = np.array([1 + previous, earlier - previous, -earlier])
        hencky = np.tensordot(weights @ self._strains + uniform, BASIS, 1)
        principal, axes = np.linalg.eigh(hencky)
        gradient = axes * np.expm1(principal) @ axes.T
        super().predict(previous, earlier, gradient.ravel() - weights @ self._gradients)
        # The derivative of the matrix exponential: divided differences along the principal axes.
        half_gap = (principal[:, None] - principal) / 2 + 1e-30
        slopes = np.exp((principal[:, None] + principal) / 2) * np.sinh(half_gap) / half_gap
        self.mean_jacobian[:] = (axes @ (slopes * (axes.T @ BASIS @ axes)) @ axes.T).reshape(6, 9)
        self.inverse_stretch[:] = np.sqrt(np.square(axes) @ np.exp(-2 * principal))

    def stress_target(self, mean_stress: Floats) -> Floats:
        sums = np.sum([points.sums for points in self.points], axis=0)
        conjugate_stress = self.mean_jacobian @ sums[:9] / self._voxels
        cauchy_stress = sums[9:15] / sums[15]
        return conjugate_stress + mean_stress - cauchy_stress

    def _set_mean(self, mean: Floats) -> None:
        extensions, axes = np.linalg.eigh(mean.reshape(3, 3))
        self.mean_strain = as_vector(from_matrix(axes * np.log1p(extensions.clip(-0.99)) @ axes.T))
        self._gradients = np.vstack([mean, self._gradients[:2]])
        self._strains = np.vstack([self.mean_strain, self._strains[:2]])

    def grain_volumes(self) -> Floats:
        return self._grain_sums(self._volumes()[None])[:, 0]

    def grain_stress(self) -> Floats:
        return self._grain_sums(self._kirchhoff) / self.grain_volumes()[:, None]

    def grain_rotation_sums(self) -> Floats:
        """(grains, 3, 3): the lattice rotation matrices, summed over each grain's voxels."""
        for points in self.points:
            points.write_lattice_rotations(self._rotation_grid)
        return self._grain_sums(self._rotation_grid).reshape(-1, 3, 3)

    def voxel_tensors(self) -> tuple[Floats, Floats]:
        """The Cauchy stress, and the Hencky strain: the logarithm of the left stretch tensor."""
        f = np.eye(3) + self._on_grid(self.blocks["strain"], self.blocks).T.reshape(-1, 3, 3)
        squares, axes = np.linalg.eigh(f @ f.mT)
        strain = as_vector(from_matrix(axes * np.log(squares[:, None]) / 2 @ axes.mT))
        return (self._kirchhoff[:, : self._voxels] / self._volumes()).T, strain

    def _volumes(self) -> Floats:
        volumes = np.empty(self._voxels, np.float32)
        for points in self.points:
            volumes[points.blocks["voxel"]] = points.kinematics["volume"]
        return volumes
