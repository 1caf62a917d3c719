"""A whole cell at finite strain. Its unknown is the displacement gradient, H = F − I."""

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

# The update is repeated while the root mean square of Δ − Δ* exceeds this; see `finite`.
_DISTORTION_TOLERANCE = 2e-3
_MAX_PASSES = 6
_NO_ROTATION = np.eye(5, dtype=np.float32).reshape(1, 25)


class FinitePoints(Points):
    """A wrapper around small-strain points, which work in the crystal frame. Its state is Fp."""

    def __init__(
        self, some_blocks: Records, material: Material, cell: Cell, tolerance: float, stress: Floats
    ) -> None:
        super().__init__(some_blocks, 9)
        small = aligned_zeros(len(some_blocks), blocks.BLOCK)
        for name in ("voxel", "filled", "contiguous"):
            small[name] = some_blocks[name]
        self.inner = make_points(small, material, _NO_ROTATION, tolerance)
        self.kinematics = aligned_zeros(len(some_blocks), finite.KINEMATICS)
        self._stress = stress
        self._scratch = aligned_zeros(1, finite.SCRATCH)
        self._duration = 1.0
        inverses = nearest_rotations(cell.microstructure.crystal_to_sample).mT.reshape(-1, 9)
        self.history[0]["rows"] = inverses[some_blocks["orientation"]].swapaxes(1, 2)
        self._initial = self.history[0].copy()
        self._voxels = max(int(some_blocks["filled"].sum()), 1)
        self.sums: Floats = np.zeros(finite.SUMS)

    @property
    def plastic_strain(self) -> Floats:
        return self.inner.plastic_strain

    def begin(self, duration: float, weights: Sequence[float]) -> None:
        super().begin(duration, weights)
        self.inner.begin(duration, weights)
        # Estimate this step's plastic distortion from the last, at the same rate.
        self.kinematics["distortion"] *= np.float32(min(duration / self._duration, 3))
        self._duration = duration

    def commit(self, keep: int) -> None:
        super().commit(keep)
        self.inner.commit(keep)

    def update(self, grid: Floats) -> bool:
        inner = self.inner
        outer = self.blocks, self.kinematics, self.start
        for _ in range(_MAX_PASSES):
            finite.enter(*outer, inner.blocks, inner.start["rows"])
            if not inner.update(self._stress):
                return False
            if isinstance(inner, CrystalPoints):
                finite.plastic_spin(self.kinematics, *inner.slip_rule(), self._scratch)
            solved = inner.blocks, inner.state["rows"]
            finite.leave(*outer, self.state, *solved, self._scratch, self._stress, grid, self.sums)
            if self.sums[-1] < _DISTORTION_TOLERANCE**2 * self._voxels:
                return True
        return False

    def reset_guess(self) -> None:
        self.inner.reset_guess()
        self.kinematics["distortion"] = 0

    def write_lattice_rotations(self, grid: Floats) -> None:
        finite.lattice_rotations(self.blocks, self.history[0], self._initial, self._scratch, grid)


class FiniteBody(Body):
    """The mean F is a pure stretch, and `mean_strain` is its logarithm, the Hencky strain.

    `grid` holds the first Piola-Kirchhoff stress, which is in equilibrium in the undeformed cell.
    """

    block_type = blocks.FINITE_BLOCK
    rounding_scale = 0.5
    points: list[FinitePoints]  # type: ignore[assignment]

    def __init__(
        self, cell: Cell, materials: Mapping[int, Material], tolerance: float, threads: Threads
    ) -> None:
        self._kirchhoff = new_grid(cell.grain_index.size)
        self._rotation_grid = new_grid(cell.grain_index.size, 9)
        super().__init__(cell, materials, tolerance, threads)
        # The means of H and of the Hencky strain after the last three steps, the latest first.
        self._gradients = np.zeros((3, 9))
        self._strains = np.zeros((3, 6))

    def _make_points(self, some_blocks: Records, material: Material, tolerance: float) -> Points:
        return FinitePoints(some_blocks, material, self._cell, tolerance, self._kirchhoff)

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
        f = np.eye(3) + self.on_grid(self.blocks["strain"], self.blocks).T.reshape(-1, 3, 3)
        squares, axes = np.linalg.eigh(f @ f.mT)
        strain = as_vector(from_matrix(axes * np.log(squares[:, None]) / 2 @ axes.mT))
        return (self._kirchhoff[:, : self._voxels] / self._volumes()).T, strain

    def _volumes(self) -> Floats:
        volumes = np.empty(self._voxels, np.float32)
        for points in self.points:
            volumes[points.blocks["voxel"]] = points.kinematics["volume"]
        return volumes
