"""Lattice strains: the mean elastic strain of the diffracting grains, along the plane's normal."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.crystal.geometry.lattices import Indices, equivalents
from cpcal_helpers.crystal.geometry.microstructure import Microstructure
from cpcal_helpers.crystal.geometry.reflections import miller_label, plane_normals
from cpcal_helpers.crystal.geometry.tensors import (
    as_vector,
    from_matrix,
    from_rotation_vector,
    vector_rotations,
)
from cpcal_helpers.crystal.materials.specs import CrystalSpec

KIND = "lattice strain"
QUANTITY = "lattice"
# Rotating lattices enter the cone gradually, over this fraction of its half angle. At a sharp edge
# the mean would jump with the parameters.
_EDGE = 0.5


class Crystals(NamedTuple):
    """The pieces of a phase that have one grain and one orientation: (n,) each, and (n, 3, 3)."""

    grain: Integers
    voxels: Integers
    rotations: Floats

    @classmethod
    def of(cls, grain_map: Microstructure, phase: int) -> "Crystals":
        grains, voxels, rotations = grain_map.crystallites(phase)
        return cls(grain_map.grain_ids[grains], voxels, rotations)


@dataclass(frozen=True, kw_only=True)
class Family:
    """The grains of a crystal with a normal of `plane` within `half_angle` degrees of `direction`.

    `crystal` is empty for a study's only one, and `direction` is a unit vector in the cell.
    """

    crystal: str
    plane: Indices
    direction: tuple[float, ...]
    half_angle: float

    @property
    def name(self) -> str:
        """Such as "austenite {111} z"."""
        return f"{self.crystal} {miller_label(self.plane)} {self.along}".lstrip()

    @property
    def along(self) -> str:
        if 1 in self.direction:
            return "xyz"[self.direction.index(1)]
        return "[" + " ".join(f"{part:.4g}" for part in self.direction) + "]"

    @property
    def fraction(self) -> float:
        """The fraction of the grains that diffract, without texture."""
        return len(equivalents(self.plane)) * float(1 - np.cos(np.radians(self.half_angle)))

    def phase(self, specs: Mapping[int, Any]) -> int:
        crystals = {n: spec for n, spec in specs.items() if isinstance(spec, CrystalSpec)}
        return next(n for n, spec in crystals.items() if spec.prefix[:-1] == self.crystal)

    def normals(self, values: Mapping[str, float]) -> Floats:
        return plane_normals(self.plane, values.get(f"{self.crystal}.c_over_a".lstrip("."), 1.0))

    def angles(self, rotations: Floats, normals: Floats) -> Floats:
        """(crystals, planes), in degrees from the direction."""
        return np.degrees(np.arccos(np.abs(self.direction @ rotations @ normals.T).clip(0, 1)))


@dataclass(frozen=True, kw_only=True, eq=False)
class LatticeStrains:
    """n of them, as read off a `CellResult`.

    Attributes:
        family: (n,), each one's place in `families`.
        steps: (2, n), the result's steps before and after it. −1 is the unloaded cell.
        share: (n,), the fraction of the way between them.
    """

    families: tuple[Family, ...]
    family: Integers
    steps: Integers
    share: Floats

    def __call__(self, solved: Any) -> Floats:
        specs = solved.solver.specs
        grain_map = solved.solver.cell.microstructure
        phases = [family.phase(specs) for family in self.families]
        crystals = {phase: Crystals.of(grain_map, phase) for phase in set(phases)}
        table = np.zeros((len(solved.grain_stress) + 1, len(phases)))
        for phase, pieces in crystals.items():
            columns = np.flatnonzero(np.equal(phases, phase))
            families = [self.families[n] for n in columns]
            table[:-1, columns] = _of_phase(solved, specs[phase], pieces, families)
        before, after = table[self.steps, self.family]
        return before + self.share * (after - before)


def _of_phase(solved: Any, spec: CrystalSpec, crystals: Crystals, families: list[Family]) -> Floats:
    """(steps, families)."""
    compliance = np.linalg.inv(spec.stiffness(solved.values))
    place = solved.grain_ids.searchsorted(crystals.grain)
    is_finite = solved.grain_turn is not None

    def mean(family: Family, rotations: Floats, stress: Floats) -> Floats:
        normals = family.normals(solved.values)
        angles = family.angles(rotations, normals)
        # A coarse grid may have lost all grains of the cone, and then takes the nearest.
        inside = 1 - angles / max(family.half_angle, angles.min())
        weights = np.clip(0.5 + inside / _EDGE, 0, 1) if is_finite else 1.0 * (inside >= 0)
        crystal, plane = np.nonzero(weights)
        weights = weights[crystal, plane] * crystals.voxels[crystal]
        gauges = as_vector(from_matrix(normals[:, :, None] * normals[:, None])) @ compliance
        gauges = np.einsum("pij,pj->pi", vector_rotations(rotations[crystal]), gauges[plane])
        strains = np.einsum("...pi,pi->...p", as_vector(stress[..., place[crystal], :]), gauges)
        return strains @ weights / weights.sum()

    if not is_finite:
        return np.transpose([mean(f, crystals.rotations, solved.grain_stress) for f in families])
    turned = (
        from_rotation_vector(turns[place]) @ crystals.rotations for turns in solved.grain_turn
    )
    states = zip(turned, solved.grain_stress, strict=True)
    return np.array([[mean(family, *state) for family in families] for state in states])
