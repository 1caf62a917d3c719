"""The [crystal] and [buffer] sections."""

from collections.abc import Iterator, Mapping
from functools import cache, partial
from itertools import product
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainValidator, create_model

from cpcal_helpers.common import domains
from cpcal_helpers.common.domains import Domain
from cpcal_helpers.common.errors import InputError, suggestion
from cpcal_helpers.common.validation import Section, Whole, number, one_of, shown, validated
from cpcal_helpers.crystal.geometry.lattices import LATTICES, slip_systems
from cpcal_helpers.crystal.geometry.microstructure import Microstructure
from cpcal_helpers.crystal.materials import specs
from cpcal_helpers.crystal.materials.hardening import LAWS
from cpcal_helpers.crystal.materials.specs import CUBIC_MODULI, CrystalSpec, PhaseSpec, law_of
from cpcal_helpers.method.inference.priors import Prior
from cpcal_helpers.study.sections.keys import Name, errors_at
from cpcal_helpers.study.sections.priors import KINDS, number_or_prior, parameter

_C_OVER_A = Domain("an axial ratio of 1 to 2.5", 1, 2.5)
_SETTINGS = ("lattice", "hardening", "slip", "name", "phase", "interaction")


class Parameter(NamedTuple):
    """A parameter as the study states it, a number or a prior, and the range that it may take."""

    stated: float | Prior
    domain: Domain


BUFFER_KEYS = {"E": domains.MODULUS, "mu": domains.MODULUS, "yield_stress": domains.STRENGTH}


class BufferSection(Section):
    voxels: tuple[Whole, Whole, Whole]
    E: Annotated[Any, parameter(BUFFER_KEYS["E"])]
    mu: Annotated[Any, parameter(BUFFER_KEYS["mu"])]
    yield_stress: Annotated[Any, parameter(BUFFER_KEYS["yield_stress"])]


def check_priors(spec: PhaseSpec, parameters: Mapping[str, Parameter]) -> None:
    """Raise InputError unless the stiffness is stable at every corner of its priors."""
    stated = [parameters[name].stated for name in spec.elastic_names]
    extremes = [value.extent if isinstance(value, Prior) else [value] for value in stated]
    for corner in product(*extremes):
        spec.check(dict(zip(spec.elastic_names, corner, strict=True)))


def _crystal(table: Any, where: str, *, named: bool) -> tuple[CrystalSpec, dict[str, Parameter]]:
    """One [crystal]. If it is one of several it must be `named`, and so are its parameters."""
    lattice = _choice(table, "lattice", LATTICES, where)
    hardening = _hardening(table, lattice, where)
    law = law_of(hardening)
    table = {**getattr(law, "DEFAULTS", {}), **table}
    slip = table.get("slip", LATTICES[lattice].default_families)
    with errors_at(f"{where}.slip", ValueError):
        if not isinstance(slip, list | tuple) or not slip:
            raise ValueError(f"expected a list of slip families, got {shown(slip)}")
        families = tuple(dict.fromkeys(one_of(name, LATTICES[lattice].families) for name in slip))
    has_moduli = LATTICES[lattice].symmetry == "cubic" and table.keys() & set(CUBIC_MODULI)
    moduli = CUBIC_MODULI if has_moduli else ()
    if moduli and table.keys() & {"C11", "C12"}:
        raise InputError(f"{where}: expected either C11 and C12, or C_bulk and C_prime")
    schema = _section(lattice, moduli, tuple(law.KEYS.items()), tuple(law.ONE_OF), families)
    section: Any = validated(schema, table, where)
    if named and (section.name is None or section.phase is None):
        raise InputError(f"{where}: expected a name and a phase for each of several crystals")
    given = section.model_fields_set
    if law.ONE_OF and len(given & set(law.ONE_OF)) != 1:
        raise InputError(f"{where}: expected exactly one of {' and '.join(law.ONE_OF)}")
    if "backstress_D" in given and "backstress_C" not in given:
        raise InputError(f"{where}.backstress_C: missing; expected it beside backstress_D")
    if "interaction" in given and given & {"latent", "coplanar"}:
        raise InputError(f"{where}: expected either interaction, or latent and coplanar")

    spec = CrystalSpec(
        prefix=f"{section.name}." if named else "",
        phase=section.phase,
        lattice=lattice,
        hardening=hardening,
        families=families,
        matrix=section.interaction,
        moduli=moduli,
    )
    stated = parameters_of(section, {**_crystal_keys(lattice, moduli), **_family_keys(law.KEYS)})
    return spec, {spec.prefix + name: value for name, value in stated}


def _choice(table: Any, key: str, choices: Mapping[str, Any], where: str) -> str:
    if not isinstance(table, Mapping):
        raise InputError(f"{where}: expected a table of keys, got {shown(table)}")
    if key not in table:
        misspelt = (other for other in table if f"'{key}'" in suggestion(str(other), [key]))
        hint = "".join(f" (not '{other}')" for other in misspelt)
        raise InputError(f"{where}.{key}: missing{hint}; expected one of: {', '.join(choices)}")
    with errors_at(f"{where}.{key}", ValueError):
        return one_of(table[key], choices)


def _hardening(table: Mapping[str, Any], lattice: str, where: str) -> Any:
    """The name of a law, or a user's own."""
    law = table.get("hardening")
    if not callable(law):
        return _choice(table, "hardening", LAWS, where)
    if not hasattr(law, "KEYS"):
        raise InputError(f"{where}.hardening: expected the function to have @hardening_law")
    taken = {*_SETTINGS, *CUBIC_MODULI, *_crystal_keys(lattice), *_family_keys({}), *dir(Section)}
    for key in law.KEYS:
        if key in taken or key.startswith("_"):
            raise InputError(f"{where}.hardening: the name '{key}' is taken; expected another")
    return law


def _crystal_keys(lattice: str, moduli: tuple[str, ...] = ()) -> dict[str, Domain]:
    """The parameters that all slip families of a crystal have in common."""
    keys = dict.fromkeys([*moduli, *LATTICES[lattice].constants[len(moduli) :]], domains.MODULUS)
    if LATTICES[lattice].symmetry == "hexagonal":
        keys["c_over_a"] = _C_OVER_A
    return keys | {"latent": domains.NON_NEGATIVE, "coplanar": domains.NON_NEGATIVE}


def _family_keys(law_keys: Mapping[str, Domain]) -> dict[str, Domain]:
    """The parameters that may differ between slip families."""
    return {**specs.FLOW_KEYS, **law_keys, **specs.BACKSTRESS_KEYS}


@cache
def _section(
    lattice: str,
    moduli: tuple[str, ...],
    law_keys: tuple[tuple[str, Domain], ...],
    alternatives: tuple[str, ...],
    families: tuple[str, ...],
) -> type[Section]:
    """The schema of a [crystal] with these choices."""
    count = sum(len(slip_systems(*LATTICES[lattice].families[name])[0]) for name in families)
    checks = {key: parameter(domain) for key, domain in _crystal_keys(lattice, moduli).items()}
    for key, domain in _family_keys(dict(law_keys)).items():
        checks[key] = PlainValidator(partial(_by_family, domain=domain, families=families))
    optional = {"latent", "coplanar", *specs.BACKSTRESS_KEYS, *alternatives}
    fields: dict[str, Any] = {
        "lattice": (Any, ...),
        "hardening": (Any, ...),
        "slip": (Any, None),
        "name": (Name, None),
        "phase": (Whole, None),
        "interaction": (Annotated[Any, PlainValidator(partial(_matrix, count=count))], None),
    }
    for key, check in checks.items():
        fields[key] = (Annotated[Any, check], None if key in optional else ...)
    return create_model("CrystalSection", __base__=Section, **fields)


def _by_family(value: Any, domain: Domain, families: tuple[str, ...]) -> Any:
    """A parameter, or a table with one for each family."""
    if not isinstance(value, dict) or set(value) & set(KINDS) or not value:
        return number_or_prior(value, domain)
    value = {str(name): entry for name, entry in value.items()}  # Python may give 110 as a number.
    for name in value:
        if name not in families:
            hint = suggestion(name, KINDS + families)
            raise ValueError(f"unknown prior or slip family '{name}'; {hint}")
    if missing := [name for name in families if name not in value]:
        raise ValueError(f"expected a value for {', '.join(missing)} too, or a shorter `slip` list")
    for name in families:
        with errors_at(f"for {name}", ValueError):
            value[name] = number_or_prior(value[name], domain)
    return {name: value[name] for name in families}


def _matrix(rows: Any, count: int) -> tuple[tuple[float, ...], ...]:
    def is_full(entries: Any) -> bool:
        return isinstance(entries, list | tuple | np.ndarray) and len(entries) == count

    if not is_full(rows) or not all(map(is_full, rows)):
        raise ValueError(f"expected {count} rows of {count} numbers, one for each slip system")
    return tuple(tuple(number(value, domains.NON_NEGATIVE) for value in row) for row in rows)


def parameters_of(section: Section, keys: Mapping[str, Domain]) -> Iterator[tuple[str, Parameter]]:
    """Those of the `keys` that a section states. A slip family's are named like `g0.basal`."""
    for key, domain in keys.items():
        stated = getattr(section, key)
        if isinstance(stated, dict):
            for family, value in stated.items():
                yield f"{key}.{family}", Parameter(value, domain)
        elif stated is not None:
            yield key, Parameter(stated, domain)


def read_crystals(stated: Any) -> tuple[list[CrystalSpec], dict[str, Parameter]]:
    """[crystal], or several [[crystal]], with all their parameters."""
    tables = stated if isinstance(stated, list) and stated else [stated]
    crystals: list[CrystalSpec] = []
    parameters: dict[str, Parameter] = {}
    for n, table in enumerate(tables, start=1):
        where = f"crystal[{n}]" if table is not stated else "crystal"
        spec, of_crystal = _crystal(table, where, named=len(tables) > 1)
        if any(spec.prefix == other.prefix or spec.phase == other.phase for other in crystals):
            raise InputError(f"{where}: expected a name and a phase that no other crystal has")
        check_priors(spec, of_crystal)
        crystals.append(spec)
        parameters |= of_crystal
    return crystals, parameters


def by_phase(stated: list[CrystalSpec], grain_map: Microstructure) -> dict[int, CrystalSpec]:
    """The crystal of each phase of a grain map."""
    phases = np.unique(grain_map.phase).tolist()
    listed = ", ".join(map(str, phases))
    if phases[0] < 0:
        raise InputError(f"microstructure: it has the phases {listed}; expected none below 0")
    crystals = {phases[0] if spec.phase is None else spec.phase: spec for spec in stated}
    if sorted(crystals) != phases:
        raise InputError(
            f"crystal: the microstructure has the phases {listed}; expected one [[crystal]] for "
            "each, with `name` and `phase`"
        )
    for phase, spec in crystals.items():
        symmetry = LATTICES[spec.lattice].symmetry
        in_map = grain_map.symmetry.get(phase, symmetry)
        if in_map != symmetry:
            raise InputError(
                f"crystal.lattice: {spec.lattice} is {symmetry}, but the microstructure's "
                f"phase {phase} is {in_map}; expected them to agree"
            )
    return crystals
