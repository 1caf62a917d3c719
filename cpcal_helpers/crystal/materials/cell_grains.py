"""Each grain of a cell as diffraction sees it: one place, one orientation, one compliance."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.crystal.geometry.microstructure import Microstructure
from cpcal_helpers.crystal.geometry.tensors import vector_rotations
from cpcal_helpers.crystal.materials.specs import CrystalSpec, PhaseSpec


class _Part(NamedTuple):
    """The voxels of one grain that have one phase."""

    grain: int
    phase: int
    rotations: Floats
    voxels: Integers  # of each rotation


class CellGrains:
    """Arrays run over the grains by ascending id."""

    def __init__(self, grain_map: Microstructure) -> None:
        self._map = grain_map
        self._grain = np.searchsorted(grain_map.grain_ids, grain_map.grain.ravel())
        self.voxels = np.bincount(self._grain)

    @cached_property
    def phase(self) -> Integers:
        """The phase of most of each grain's voxels."""
        return np.array([part.phase for part in self._largest_parts])

    def centroids(self, box: Floats) -> Floats:
        """(grains, 3), in a cell with these (2, 3) lowest and highest corners."""
        indices = np.unravel_index(np.arange(self._grain.size), self._map.shape)
        mean = np.column_stack([np.bincount(self._grain, i) / self.voxels for i in indices])
        return box[0] + (mean + 0.5) / self._map.shape * (box[1] - box[0])

    def orientations(self, symmetries: Mapping[int, Rotation]) -> Floats:
        """(grains, 3, 3) means, given each phase's symmetries. Voxels may be in any variant."""
        means = []
        for part in self._largest_parts:
            if len(part.rotations) == 1:
                means.append(part.rotations[0])
                continue
            own = Rotation.from_matrix(part.rotations)
            group = symmetries[part.phase]
            to_usual = (own.inv() * own[int(part.voxels.argmax())]).as_quat()
            nearest = group[np.abs(to_usual @ group.as_quat().T).argmax(axis=1)]
            means.append((own * nearest).mean(part.voxels).as_matrix())
        return np.array(means)

    def compliance(self, specs: Mapping[int, PhaseSpec], values: Mapping[str, float]) -> Floats:
        """(grains, 6, 6), in 1/MPa, acting on vectors: the mean over each grain's voxels."""
        total = np.zeros((len(self.voxels), 6, 6))
        for phase, moments in self._moments.items():
            spec = specs[phase]
            assert isinstance(spec, CrystalSpec)
            total += np.einsum("giajb,ab->gij", moments, np.linalg.inv(spec.stiffness(values)))
        return total

    @cached_property
    def _moments(self) -> dict[int, Floats]:
        """Each phase's share of the mean of Q ⊗ Q, which turns any compliance in one product."""
        moments: dict[int, Floats] = {}
        for part in self._parts:
            turns = vector_rotations(part.rotations).reshape(-1, 36)
            if part.phase not in moments:
                moments[part.phase] = np.zeros((len(self.voxels), 6, 6, 6, 6))
            weighted = turns.T * part.voxels / self.voxels[part.grain]
            moments[part.phase][part.grain] = (weighted @ turns).reshape(6, 6, 6, 6)
        return moments

    @cached_property
    def _largest_parts(self) -> list[_Part]:
        by_size = sorted(self._parts, key=lambda part: (part.grain, part.voxels.sum()))
        return list({part.grain: part for part in by_size}.values())

    @cached_property
    def _parts(self) -> list[_Part]:
        phase = self._map.phase.ravel()
        orientation = self._map.orientation.ravel()
        order = np.lexsort((phase, self._grain))
        starts = np.flatnonzero(np.diff(self._grain[order]) | np.diff(phase[order])) + 1
        parts = []
        for own in np.split(order, starts):
            rows, voxels = np.unique(orientation[own], return_counts=True)
            rotations = self._map.crystal_to_sample[rows]
            parts.append(_Part(int(self._grain[own[0]]), int(phase[own[0]]), rotations, voxels))
        return parts
