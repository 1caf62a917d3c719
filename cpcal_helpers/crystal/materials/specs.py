"""Materials from the values of a study's named parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from cpcal_helpers.common import domains
from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.lattices import LATTICES, schmid_vectors, slip_systems
from cpcal_helpers.crystal.materials import elasticity
from cpcal_helpers.crystal.materials.hardening import BUILT_IN, LAWS
from cpcal_helpers.crystal.materials.hardening.law import Law
from cpcal_helpers.crystal.materials.phases import Crystal, SlipFamily, VonMises

Values = Mapping[str, Any]  # a number for each parameter, or an array of them

FLOW_KEYS = {"reference_rate": domains.POSITIVE, "m": domains.RATE_EXPONENT}
# A cubic crystal is stable at any positive (C11 + 2 C12) / 3 and (C11 − C12) / 2.
CUBIC_MODULI = ("C_bulk", "C_prime")
BACKSTRESS_KEYS = {"backstress_C": domains.HARDENING, "backstress_D": domains.NON_NEGATIVE}


def law_of(hardening: Any) -> Any:
    """The module or object that defines a hardening law, given itself or its name in `LAWS`."""
    return LAWS[hardening] if isinstance(hardening, str) else hardening


@dataclass(frozen=True, kw_only=True)
class CrystalSpec:
    """A crystalline phase without its parameter values. Its parameters' names start with `prefix`.

    `hardening` is the name of a law in `LAWS`, or a user's law. `moduli`, if given, name the
    parameters that replace the first two of the lattice's elastic constants.
    """

    prefix: str = ""
    phase: int | None = None
    lattice: str
    hardening: Any
    families: tuple[str, ...]
    matrix: tuple[tuple[float, ...], ...] | None = None
    moduli: tuple[str, ...] = ()

    def constants(self, values: Values) -> dict[str, float]:
        """The elastic constants C11, C12 and so on, by name."""
        constants = [values[name] for name in self.elastic_names]
        if self.moduli:
            bulk, shear = constants[:2]
            constants[:2] = bulk + 4 * shear / 3, bulk - 2 * shear / 3
        return dict(zip(LATTICES[self.lattice].constants, constants, strict=True))

    def stiffness(self, values: Values) -> Floats:
        symmetry = LATTICES[self.lattice].symmetry
        return elasticity.STIFFNESS_BY_SYMMETRY[symmetry](**self.constants(values))

    def law(self, values: Values, family: str) -> Law:
        law = law_of(self.frozen().hardening)
        given = {key: self.value(values, key, family) for key in law.KEYS}
        return law.build(**{key: value for key, value in given.items() if value is not None})

    def frozen(self) -> "CrystalSpec":
        """The same spec with a user's law traced now, so that later edits do not affect it."""
        law = law_of(self.hardening)
        if law in BUILT_IN:
            return self
        from cpcal_helpers.crystal.materials.hardening import custom

        if isinstance(law, custom.TracedLaw):
            return self
        if isinstance(law, custom.HardeningLaw):
            return replace(self, hardening=law.traced())
        return replace(self, hardening=custom.traced_module(self.hardening, law))

    def check_law(self, values: Values) -> None:
        """Raise InputError unless the law can be compiled and its initial slope is finite."""
        for family in self.families:
            if not np.isfinite(self.law(values, family).harden(0.0, 0.0, 0.0, 0.0)).all():
                raise InputError(
                    "crystal.hardening: the law's dg/dΓ is not finite at the start, with each "
                    "prior at its median; a power of the slip needs an offset, as in Swift's law"
                )

    def build(self, values: Values) -> Crystal:
        c_over_a = values.get(self.prefix + "c_over_a", 1.0)
        schmid, spin, family_of, coplanar = _geometry(self.lattice, self.families, c_over_a)
        return Crystal(
            stiffness=self.stiffness(values),
            schmid=schmid,
            spin=spin,
            families=tuple(self._family(values, family) for family in self.families),
            family_of=family_of,
            interaction=self._interaction(values, coplanar),
        )

    def value(self, values: Values, key: str, family: str, default: Any = None) -> Any:
        """A parameter's value for one slip family, or else the value common to all families."""
        return values.get(f"{self.prefix}{key}.{family}", values.get(self.prefix + key, default))

    def _family(self, values: Values, family: str) -> SlipFamily:
        C, D = (self.value(values, key, family, 0.0) for key in BACKSTRESS_KEYS)
        flow = {key: self.value(values, key, family) for key in FLOW_KEYS}
        return SlipFamily(**flow, law=self.law(values, family), backstress=(C, D))

    def _interaction(self, values: Values, coplanar: Mask) -> Floats:
        if self.matrix is not None:
            return np.array(self.matrix)
        latent = values.get(self.prefix + "latent", 1.0)
        interaction = np.where(coplanar, values.get(self.prefix + "coplanar", latent), 1.0 * latent)
        np.fill_diagonal(interaction, 1.0)
        return interaction

    def check(self, values: Values) -> None:
        """Raise InputError unless the stiffness is positive definite (Born's criterion)."""
        lattice = LATTICES[self.lattice]
        stiffness = self.stiffness(values)
        if not (np.isfinite(stiffness).all() and np.linalg.eigvalsh(stiffness)[0] > 0):
            given = ", ".join(f"{name} = {values[name]:g}" for name in self.elastic_names)
            raise InputError(
                f"crystal: the stiffness is unstable at {given}; expected {lattice.stability}"
                + (". Or state C_bulk and C_prime" if lattice.symmetry == "cubic" else "")
            )

    @property
    def elastic_names(self) -> list[str]:
        constants = LATTICES[self.lattice].constants
        return [self.prefix + key for key in (*self.moduli, *constants[len(self.moduli) :])]


@lru_cache(maxsize=64)
def _geometry(
    lattice: str, families: tuple[str, ...], c_over_a: float
) -> tuple[Floats, Floats, Integers, Mask]:
    """A crystal's `schmid`, `spin` and `family_of`, and which pairs of systems share a plane."""
    systems = [slip_systems(*LATTICES[lattice].families[f], c_over_a) for f in families]
    normals, directions = map(np.concatenate, zip(*systems, strict=True))
    return (
        schmid_vectors(normals, directions),
        np.cross(normals, directions).round(12) / 2,
        np.repeat(range(len(systems)), [len(family_normals) for family_normals, _ in systems]),
        np.abs(normals @ normals.T) > 1 - 1e-9,
    )


@dataclass(frozen=True)
class BufferSpec:
    """The buffer without its parameter values. It has the same interface as `CrystalSpec`."""

    elastic_names = ("E", "mu")

    def frozen(self) -> "BufferSpec":
        return self

    def build(self, values: Values) -> VonMises:
        E, mu = (values[name] for name in self.elastic_names)  # Young's and the shear modulus
        stiffness = np.diag([2 * mu] * 5 + [E * mu / (3 * mu - E)])
        return VonMises(stiffness=stiffness, yield_stress=values["yield_stress"])

    def check(self, values: Values) -> None:
        if not values["E"] < 3 * values["mu"]:
            given = f"E = {values['E']:g}, mu = {values['mu']:g}"
            raise InputError(f"buffer: the stiffness is unstable at {given}; expected E < 3 mu")


PhaseSpec = CrystalSpec | BufferSpec


def youngs_modulus(crystals: Sequence[CrystalSpec], values: Mapping[str, float]) -> float:
    """MPa: the Voigt-Reuss-Hill average, without texture and for equal fractions of the phases."""
    stiffness = np.array([crystal.stiffness(values) for crystal in crystals])
    voigt = np.diag(stiffness.mean(axis=0))
    reuss = np.diag(np.linalg.inv(stiffness).mean(axis=0))
    shear = (voigt[:5].mean() + 1 / reuss[:5].mean()) / 4
    bulk = (voigt[5] + 1 / reuss[5]) / 6
    return float(9 * bulk * shear / (3 * bulk + shear))
