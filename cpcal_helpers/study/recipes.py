"""Materials from the values of a study's named parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpcal_helpers.arrays import Floats
from cpcal_helpers.errors import InputError
from cpcal_helpers.materials import domains, elasticity
from cpcal_helpers.materials.hardening import LAWS
from cpcal_helpers.materials.hardening.law import Law
from cpcal_helpers.materials.lattices import LATTICES, schmid_vectors, slip_systems
from cpcal_helpers.materials.phases import Crystal, SlipFamily, VonMises

Values = Mapping[str, Any]  # a number for each parameter, or an array of them

FLOW_KEYS = {"reference_rate": domains.POSITIVE, "m": domains.RATE_EXPONENT}
BACKSTRESS_KEYS = {"backstress_C": domains.HARDENING, "backstress_D": domains.NON_NEGATIVE}


@dataclass(frozen=True, kw_only=True)
class CrystalRecipe:
    """All of a crystal but its numbers. Its parameters' names start with `prefix`."""

    prefix: str
    phase: int | None
    lattice: str
    hardening: str
    families: tuple[str, ...]
    matrix: tuple[tuple[float, ...], ...] | None

    def stiffness(self, values: Values) -> Floats:
        lattice = LATTICES[self.lattice]
        return lattice.stiffness(*(values[self.prefix + key] for key in lattice.constants))

    def law(self, values: Values, family: str) -> Law:
        module = LAWS[self.hardening]
        given = {key: self._value(values, key, family) for key in module.KEYS}
        return module.build(**{key: value for key, value in given.items() if value is not None})

    def build(self, values: Values) -> Crystal:
        c_over_a = values.get(self.prefix + "c_over_a", 1.0)
        systems = [
            slip_systems(*LATTICES[self.lattice].families[f], c_over_a) for f in self.families
        ]
        normals, directions = map(np.concatenate, zip(*systems, strict=True))
        return Crystal(
            stiffness=self.stiffness(values),
            schmid=schmid_vectors(normals, directions),
            families=tuple(self._family(values, family) for family in self.families),
            family_of=np.repeat(range(len(systems)), [len(own) for own, _ in systems]),
            interaction=self._interaction(values, normals),
        )

    def _value(self, values: Values, key: str, family: str, default: Any = None) -> Any:
        return values.get(f"{self.prefix}{key}.{family}", values.get(self.prefix + key, default))

    def _family(self, values: Values, family: str) -> SlipFamily:
        C, D = (self._value(values, key, family, 0.0) for key in BACKSTRESS_KEYS)
        flow = {key: self._value(values, key, family) for key in FLOW_KEYS}
        return SlipFamily(**flow, law=self.law(values, family), backstress=(C, D))

    def _interaction(self, values: Values, normals: Floats) -> Floats:
        if self.matrix is not None:
            return np.array(self.matrix)
        latent = values.get(self.prefix + "latent", 1.0)
        coplanar = values.get(self.prefix + "coplanar", latent)
        interaction = np.full((len(normals), len(normals)), float(latent))
        interaction[np.abs(normals @ normals.T) > 1 - 1e-9] = coplanar
        np.fill_diagonal(interaction, 1.0)
        return interaction

    def check(self, values: Values) -> None:
        """Raise InputError if the stiffness is unstable."""
        lattice = LATTICES[self.lattice]
        if not elasticity.is_stable(self.stiffness(values)):
            given = ", ".join(f"{name} = {values[name]:g}" for name in self.elastic_names)
            raise InputError(
                f"crystal: the stiffness is unstable at {given}; expected {lattice.stability}"
            )

    @property
    def elastic_names(self) -> list[str]:
        return [self.prefix + key for key in LATTICES[self.lattice].constants]


@dataclass(frozen=True)
class BufferRecipe:
    """The buffer has the same methods as a crystal."""

    elastic_names = ("E", "mu")

    def build(self, values: Values) -> VonMises:
        stiffness = elasticity.isotropic(values["E"], values["mu"])
        return VonMises(stiffness=stiffness, yield_stress=values["yield_stress"])

    def check(self, values: Values) -> None:
        if not values["E"] < 3 * values["mu"]:
            given = f"E = {values['E']:g}, mu = {values['mu']:g}"
            raise InputError(f"buffer: the stiffness is unstable at {given}; expected E < 3 mu")


Recipe = CrystalRecipe | BufferRecipe
