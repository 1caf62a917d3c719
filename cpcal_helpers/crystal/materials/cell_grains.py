"""Grain averages of a cell, as diffraction measures them: centroid, orientation and compliance."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.crystal.geometry.microstructure import Microstructure
from cpcal_helpers.crystal.geometry.tensors import vector_rotations
from cpcal_helpers.crystal.materials.specs import CrystalSpec, PhaseSpec


class _GrainRegion(NamedTuple):
    """The voxels of one grain that have one phase."""

    grain: int
    phase: int
    rotations: Floats
    voxels: Integers  # the number of voxels that have each rotation


class CellGrains:
    """The grain averages of a grain map. Arrays list the grains by ascending id."""

    def __init__(self, grain_map: Microstructure) -> None:
        self._map = grain_map
        self._grain = np.searchsorted(grain_map.grain_ids, grain_map.grain.ravel())
        self.voxels = np.bincount(self._grain)

    @cached_property
    def phase(self) -> Integers:
        """The phase of most of each grain's voxels."""
        return np.array([region.phase for region in self._largest_regions])

    def centroids(self, box: Floats) -> Floats:
        """(grains, 3), in a cell with these (2, 3) lowest and highest corners."""
        indices = np.unravel_index(np.arange(self._grain.size), self._map.shape)
        mean = np.column_stack([np.bincount(self._grain, i) / self.voxels for i in indices])
        return box[0] + (mean + 0.5) / self._map.shape * (box[1] - box[0])

    def orientations(self, symmetries: Mapping[int, Rotation]) -> Floats:
        """(grains, 3, 3) mean orientations, given each phase's symmetry group.

        Each voxel first takes the symmetric equivalent nearest its grain's commonest orientation.
        """
        means = []
        for region in self._largest_regions:
            if len(region.rotations) == 1:
                means.append(region.rotations[0])
                continue
            rotations = Rotation.from_matrix(region.rotations)
            group = symmetries[region.phase]
            misorientations = (rotations.inv() * rotations[int(region.voxels.argmax())]).as_quat()
            nearest = group[np.abs(misorientations @ group.as_quat().T).argmax(axis=1)]
            means.append((rotations * nearest).mean(region.voxels).as_matrix())
        return np.array(means)

    def compliance(self, specs: Mapping[int, PhaseSpec], values: Mapping[str, float]) -> Floats:
        """(grains, 6, 6), in 1/MPa, acting on vectors: the Reuss average over each grain."""
        total = np.zeros((len(self.voxels), 6, 6))
        for phase, moments in self._moments.items():
            spec = specs[phase]
            assert isinstance(spec, CrystalSpec)
            total += np.einsum("giajb,ab->gij", moments, np.linalg.inv(spec.stiffness(values)))
        return total

    @cached_property
    def _moments(self) -> dict[int, Floats]:
        """Each phase's contribution to the grain means of Q ⊗ Q, where Q rotates tensors.

        One contraction with them rotates and averages any compliance.
        """
        moments: dict[int, Floats] = defaultdict(lambda: np.zeros((len(self.voxels), 6, 6, 6, 6)))
        for region in self._regions:
            rotations = vector_rotations(region.rotations).reshape(-1, 36)
            weighted = rotations.T * region.voxels / self.voxels[region.grain]
            moments[region.phase][region.grain] = (weighted @ rotations).reshape(6, 6, 6, 6)
        return dict(moments)

    @cached_property
    def _largest_regions(self) -> list[_GrainRegion]:
        by_size = sorted(self._regions, key=lambda region: (region.grain, region.voxels.sum()))
        return list({region.grain: region for region in by_size}.values())

    @cached_property
    def _regions(self) -> list[_GrainRegion]:
        phase = self._map.phase.ravel()
        orientation = self._map.orientation.ravel()
        order = np.lexsort((phase, self._grain))
        starts = np.flatnonzero(np.diff(self._grain[order]) | np.diff(phase[order])) + 1
        regions = []
        for members in np.split(order, starts):
            rows, voxels = np.unique(orientation[members], return_counts=True)
            rotations = self._map.crystal_to_sample[rows]
            grain = int(self._grain[members[0]])
            regions.append(_GrainRegion(grain, int(phase[members[0]]), rotations, voxels))
        return regions
