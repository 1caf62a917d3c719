"""A whole cell at finite strain. Its unknown is the displacement's gradient, H = F − I."""

from collections.abc import Mapping, Sequence

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.crystal.geometry.cell import Cell
from cpcal_helpers.crystal.geometry.tensors import BASIS, as_vector, from_matrix, nearest_rotations
from cpcal_helpers.crystal.materials.phases import Material
from cpcal_helpers.crystal.solver import blocks, finite
from cpcal_helpers.crystal.solver.blocks import Records, aligned_zeros
from cpcal_helpers.crystal.solver.body import Body
from cpcal_helpers.crystal.solver.fourier import new_grid
from cpcal_helpers.crystal.solver.points import CrystalPoints, Points, make_points
from cpcal_helpers.crystal.solver.threads import Threads

# Where the guess of a step's slips was off by more, as a root mean square, the points go again.
_LARGEST_MISS = 2e-3
_MOST_PASSES = 6
_NO_ROTATION = np.eye(5, dtype=np.float32).reshape(1, 25)


class FinitePoints(Points):
    """Points of small strain, in the frame of their lattice. The state here is Fp."""

    def __init__(
        self, own: Records, material: Material, cell: Cell, tolerance: float, stress: Floats
    ) -> None:
        super().__init__(own, 9)
        small = aligned_zeros(len(own), blocks.BLOCK)
        for name in ("voxel", "filled", "contiguous"):
            small[name] = own[name]
        self.inner = make_points(small, material, _NO_ROTATION, tolerance)
        self.links = aligned_zeros(len(own), finite.LINK)
        self._stress = stress
        self._scratch = aligned_zeros(1, finite.SCRATCH)
        self._duration = 1.0
        inverses = nearest_rotations(cell.microstructure.crystal_to_sample).mT.reshape(-1, 9)
        self.past[0]["rows"] = inverses[own["orientation"]].swapaxes(1, 2)
        self._first = self.past[0].copy()
        self._voxels = max(int(own["filled"].sum()), 1)
        self.sums: Floats = np.zeros(finite.SUMS)

    @property
    def plastic_strain(self) -> Floats:
        return self.inner.plastic_strain

    def begin(self, duration: float, weights: Sequence[float]) -> None:
        super().begin(duration, weights)
        self.inner.begin(duration, weights)
        self.links["slips"] *= np.float32(min(duration / self._duration, 3))
        self._duration = duration

    def commit(self, keep: int) -> None:
        super().commit(keep)
        self.inner.commit(keep)

    def update(self, grid: Floats) -> bool:
        inner = self.inner
        own = (self.blocks, self.links, self.start)
        for _ in range(_MOST_PASSES):
            finite.enter(*own, inner.blocks, inner.start["rows"])
            if not inner.update(self._stress):
                return False
            if isinstance(inner, CrystalPoints):
                finite.plastic_spin(self.links, *inner.slip_rule(), self._scratch)
            after = inner.blocks, inner.state["rows"], self._scratch, self._stress, grid
            finite.leave(*own, self.state, *after, self.sums)
            if self.sums[-1] < _LARGEST_MISS**2 * self._voxels:
                return True
        return False

    def forget_guess(self) -> None:
        self.inner.forget_guess()
        self.links["slips"] = 0

    def write_turns(self, grid: Floats) -> None:
        finite.lattice_turns(self.blocks, self.past[0], self._first, self._scratch, grid)


class FiniteBody(Body):
    """The mean F has no rotation, and `mean_strain` is its logarithm.

    `grid` holds the first Piola-Kirchhoff stress, which is in equilibrium in the reference cell.
    """

    block_type = blocks.FINITE_BLOCK
    least_rounding = 0.5
    points: list[FinitePoints]  # type: ignore[assignment]

    def __init__(
        self, cell: Cell, materials: Mapping[int, Material], tolerance: float, threads: Threads
    ) -> None:
        self._kirchhoff = new_grid(cell.grain_index.size)
        self._spare = new_grid(cell.grain_index.size, 9)
        super().__init__(cell, materials, tolerance, threads)
        self._gradients, self._strains = np.zeros((3, 9)), np.zeros((3, 6))  # the latest first

    def _points(self, own: Records, material: Material, tolerance: float) -> Points:
        return FinitePoints(own, material, self._cell, tolerance, self._kirchhoff)

    def predict(self, previous: float, earlier: float, uniform: Floats) -> None:
        """The mean follows the logarithm, and the rest of the field the gradient."""
        blend = np.array([1 + previous, earlier - previous, -earlier])
        logs, axes = np.linalg.eigh(np.tensordot(blend @ self._strains + uniform, BASIS, 1))
        gradient = axes * np.expm1(logs) @ axes.T
        super().predict(previous, earlier, gradient.ravel() - blend @ self._gradients)
        # The derivative of the exponential, along its own axes.
        half = (logs[:, None] - logs) / 2 + 1e-30
        slopes = np.exp((logs[:, None] + logs) / 2) * np.sinh(half) / half
        self.mean_change[:] = (axes @ (slopes * (axes.T @ BASIS @ axes)) @ axes.T).reshape(6, 9)
        self.shrinking[:] = np.sqrt(np.square(axes) @ np.exp(-2 * logs))

    def target(self, mean_stress: Floats) -> Floats:
        sums = np.sum([points.sums for points in self.points], axis=0)
        return self.mean_change @ sums[:9] / self._voxels + mean_stress - sums[9:15] / sums[15]

    def _take_mean(self, mean: Floats) -> None:
        stretches, axes = np.linalg.eigh(mean.reshape(3, 3))
        self.mean_strain = as_vector(from_matrix(axes * np.log1p(stretches.clip(-0.99)) @ axes.T))
        self._gradients = np.vstack([mean, self._gradients[:2]])
        self._strains = np.vstack([self.mean_strain, self._strains[:2]])

    def grain_volumes(self) -> Floats:
        return self._by_grain(self._volumes()[None])[:, 0]

    def grain_stress(self) -> Floats:
        return self._by_grain(self._kirchhoff) / self.grain_volumes()[:, None]

    def grain_turns(self) -> Floats:
        """(grains, 3, 3): the sums over the voxels of their lattices' rotations."""
        for points in self.points:
            points.write_turns(self._spare)
        return self._by_grain(self._spare).reshape(-1, 3, 3)

    def voxel_tensors(self) -> tuple[Floats, Floats]:
        """Cauchy's stress, and the logarithm of the left stretch."""
        f = np.eye(3) + self.placed(self.blocks["strain"], self.blocks).T.reshape(-1, 3, 3)
        squares, axes = np.linalg.eigh(f @ f.mT)
        strain = as_vector(from_matrix(axes * np.log(squares[:, None]) / 2 @ axes.mT))
        return (self._kirchhoff[:, : self._voxels] / self._volumes()).T, strain

    def _volumes(self) -> Floats:
        volumes = np.empty(self._voxels, np.float32)
        for points in self.points:
            volumes[points.blocks["voxel"]] = points.links["volume"]
        return volumes
