"""The materials that a cell is made of, with every parameter a number."""

from collections.abc import Mapping
from dataclasses import dataclass

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.crystal.materials.hardening.law import Law


@dataclass(frozen=True, kw_only=True)
class SlipFamily:
    """Slip systems with the power law dγ/dt = reference_rate |r|^m sign r, where r = (τ − χ)/g.

    `law` hardens the slip resistance g. With `backstress` = (C, D), χ follows the
    Armstrong-Frederick rule, dχ = C dγ − D χ |dγ|.
    """

    reference_rate: float
    m: float
    law: Law
    backstress: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True, kw_only=True, eq=False)
class Crystal:
    """A single crystal's properties, in the crystal frame.

    Attributes:
        stiffness: (6, 6).
        schmid: (systems, 5), the symmetric part of direction ⊗ normal.
        spin: (systems, 3), the axial vector of its skew part.
        family_of: (systems,), each system's index into `families`.
        interaction: (systems, systems), how much slip on a column's system hardens a row's.
    """

    stiffness: Floats
    schmid: Floats
    spin: Floats
    families: tuple[SlipFamily, ...]
    family_of: Integers
    interaction: Floats

    @property
    def shares_resistance(self) -> bool:
        """Whether all systems keep the same slip resistance, which allows a faster kernel."""
        has_backstress = self.families[0].backstress[0] != 0
        is_isotropic = bool((self.interaction == 1).all())
        return len(set(self.families)) == 1 and is_isotropic and not has_backstress


@dataclass(frozen=True, kw_only=True, eq=False)
class VonMises:
    """An isotropic, perfectly plastic solid, with a (6, 6) stiffness."""

    stiffness: Floats
    yield_stress: float


Material = Crystal | VonMises
Materials = Mapping[int, Material]  # by phase
