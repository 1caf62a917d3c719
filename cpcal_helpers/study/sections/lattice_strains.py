"""The [lattice_strains] section: which grain families were measured, and their rows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, PlainValidator, model_validator

from cpcal_helpers.common.domains import POSITIVE, Domain
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import Section, number, one_of, quantity, shown, word
from cpcal_helpers.crystal.geometry.lattices import LATTICES, Indices
from cpcal_helpers.crystal.geometry.reflections import reflection, spelled
from cpcal_helpers.crystal.materials.specs import CrystalSpec
from cpcal_helpers.laboratory.readers.lattice_labels import PLACES, SCALES, phase_name, plane_in
from cpcal_helpers.laboratory.readers.lattice_strains import LARGEST_STRAIN, read_lattice_strains
from cpcal_helpers.study.model.lattice_strains import Family
from cpcal_helpers.study.sections.curve import Rate
from cpcal_helpers.study.sections.loading import AXES

_ANY = Domain("a number", -1e9, 1e9)
_OF_A_FILE = {"sheet", "decimal", "unit", "d0", "placed_by", "max_stress"}
_UNLOADED = 0.02  # of the largest load


def _direction(value: Any) -> Any:
    if not isinstance(value, list):
        return one_of(value, [*AXES, "axial", "transverse"])
    if len(value) != 3:
        raise ValueError(
            f"expected x, y, z, axial, transverse or three numbers, got {shown(value)}"
        )
    return tuple(number(part, _ANY) for part in value)


def _plane(value: Any) -> tuple[str, Indices]:
    if (found := plane_in(str(value))) is None:
        raise ValueError(f'expected a reflection such as "111" or "beta 110", got {shown(value)}')
    return found


Plane = Annotated[Any, PlainValidator(_plane)]


class Specimen(NamedTuple):
    """What turns a file's words into families. `axis` is the loaded component."""

    crystals: Sequence[CrystalSpec]
    axis: int
    is_isotropic: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class LatticeRecord:
    """What one section gives.

    Attributes:
        rows: each value's `family` by name, `time`, `strain` and `stress` as in the file, `value`
            and `error` as strains, and whether its stress-free spacing `is_relative` to one row.
        is_true: see `LatticeTable`.
    """

    section: "LatticeSection"
    path: Path | None
    families: tuple[Family, ...]
    rows: pd.DataFrame
    is_true: dict[str, bool] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def places(self) -> list[str]:
        """The columns that could place the rows on a load path, the best first."""
        keys = [self.section.placed_by] if self.section.placed_by else PLACES
        return [key for key in keys if key in self.rows and self.rows[key].notna().all()]


class LatticeSection(Section):
    """Without a file, the `reflections` are those to simulate, plan or predict."""

    file: Path | None = None
    half_angle: Annotated[float, quantity(Domain("0.1 to 45 degrees", 0.1, 45))] = 7.5
    reflections: Annotated[list[Plane], Field(min_length=1)] | None = None
    direction: Annotated[Any, PlainValidator(_direction)] = None
    phase: str | None = None

    sheet: str | None = None
    decimal: Annotated[str, word(".", ",")] | None = None
    unit: Annotated[str, word(*SCALES)] | None = None
    d0: dict[Plane, Annotated[float, quantity(POSITIVE)]] = Field(default_factory=dict)
    placed_by: Annotated[str, word(*PLACES)] | None = None
    max_stress: Annotated[float, quantity(POSITIVE)] | None = None

    load_axis: Annotated[str, word(*AXES)] | None = None
    strain_rate: Rate | None = None
    stress_rate: Rate | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.file is None and (self.reflections is None or self.model_fields_set & _OF_A_FILE):
            raise ValueError("expected a file; or else reflections, and no keys that describe one")
        if self.strain_rate and self.stress_rate:
            raise ValueError("expected either strain_rate or stress_rate")
        return self

    def read(self, folder: Path, specimen: Specimen) -> LatticeRecord:
        if self.file is None:
            lateral = AXES[(specimen.axis + 1) % 3]
            directions = [self.direction] if self.direction else ["axial", lateral]
            with _named("lattice_strains"):
                planned = [
                    self._family(phase, plane, direction, specimen)
                    for direction in directions
                    for phase, plane in self.reflections or ()
                ]
            return LatticeRecord(section=self, path=None, families=(*planned,), rows=pd.DataFrame())
        options = self.model_dump(include={"unit", "sheet", "decimal"})
        table = read_lattice_strains(folder / self.file, **options)
        with _named(table.path):
            families, parts = zip(*self._selected(table.rows, specimen), strict=True)
            spacings = {
                self._reflection(key[0], key[1], specimen): d0 for key, d0 in self.d0.items()
            }
            if unused := spacings.keys() - {
                (f.crystal, f.plane) for f in families if table.is_spacing
            }:
                raise InputError(f"d0: there are no spacings of {spelled(unused.pop()[1])}")
            rows = pd.concat(
                _as_strains(part, family, spacings, table.is_spacing)
                for family, part in zip(families, parts, strict=True)
            )
            if self.max_stress:
                rows = rows[rows["stress"].abs() <= self.max_stress]
            if rows.empty:
                raise InputError("no loaded row is left; max_stress needs a column of stresses")
        return LatticeRecord(
            section=self,
            path=table.path,
            families=families,
            rows=rows.reset_index(drop=True),
            is_true=table.is_true,
            notes=table.notes,
        )

    def _selected(self, rows: pd.DataFrame, specimen: Specimen) -> list[tuple[Family, Any]]:
        wanted = [
            self._reflection(phase, plane, specimen) for phase, plane in self.reflections or ()
        ]
        found: dict[Family, pd.DataFrame] = {}
        keys = ["phase", "plane", "direction"]
        for _, own in rows.groupby([rows[key].map(repr) for key in keys], sort=False):
            phase, plane, direction = own[keys].iloc[0]
            if wanted and not self._is_among(wanted, phase, plane, specimen):
                continue
            with _named(f"line {own['line'].iloc[0]}"):
                family = self._family(phase, plane, direction or self.direction, specimen)
            if self.direction and family.direction != _vector(self.direction, specimen):
                continue
            found[family] = pd.concat([found[family], own]).sort_index() if family in found else own
        if missing := set(wanted) - {(family.crystal, family.plane) for family in found}:
            crystal, plane = missing.pop()
            raise InputError(f"it has no reflection {crystal} {spelled(plane)}".replace("  ", " "))
        if not found:
            raise InputError(f"it has no rows of the direction {self.direction}")
        phases = {phase for own in found.values() for phase in own["phase"]} - {""}
        if len(phases) > 1 == len(specimen.crystals):
            raise InputError(
                f"it names the phases {', '.join(sorted(phases)[:8])}; expected a [[crystal]] each"
            )
        return list(found.items())

    def _is_among(self, wanted: list[Any], phase: str, plane: Indices, specimen: Specimen) -> bool:
        with suppress(InputError):  # What is left out need not be valid.
            return self._reflection(phase, plane, specimen) in wanted
        return False

    def _family(self, phase: str, plane: Indices, direction: Any, specimen: Specimen) -> Family:
        if not direction:
            raise InputError("its direction is not given; expected lattice_strains.direction")
        crystal, plane = self._reflection(phase, plane, specimen)
        vector = _vector(direction, specimen)
        return Family(crystal=crystal, plane=plane, direction=vector, half_angle=self.half_angle)

    def _reflection(self, phase: str, plane: Indices, specimen: Specimen) -> tuple[str, Indices]:
        crystal = _crystal(phase or phase_name(self.phase or ""), plane, specimen.crystals)
        return crystal.prefix[:-1], reflection(plane, crystal.lattice)


def _crystal(phase: str, plane: Indices, crystals: Sequence[CrystalSpec]) -> CrystalSpec:
    """By its name, its lattice or its number."""
    for key in (lambda c: phase_name(c.prefix[:-1]), lambda c: c.lattice, lambda c: c.phase):
        found = [each for each in crystals if f" {key(each)} " in f" {phase} "]
        if phase and len(found) == 1:
            return found[0]
    if len(crystals) == 1 and LATTICES.keys().isdisjoint(phase.split()):
        return crystals[0]
    names = ", ".join(each.prefix[:-1] or each.lattice for each in crystals)
    fault = f"is of the phase '{phase}'" if phase else "has no phase"
    raise InputError(
        f"{spelled(plane)} {fault}; expected one of {names}, with the reflection or as "
        "lattice_strains.phase. To leave it out, list the others as lattice_strains.reflections"
    )


def _vector(direction: Any, specimen: Specimen) -> tuple[float, ...]:
    """Of unit length, and with its first part above 0."""
    if direction == "transverse" and not specimen.is_isotropic:
        raise InputError("this cell differs between its transverse directions; expected x, y or z")
    if direction in ("axial", "transverse"):
        if specimen.axis > 2:
            raise InputError("a shear has no axial or transverse direction; expected x, y or z")
        direction = AXES[(specimen.axis + (direction == "transverse")) % 3]
    vector = np.eye(3)[AXES.index(direction)] if direction in AXES else np.array(direction)
    if not (length := np.linalg.norm(vector)):
        raise InputError("expected a direction that is not zero")
    return tuple(((vector / length * np.sign(vector[vector != 0][0])).round(9) + 0.0).tolist())


def _as_strains(
    rows: pd.DataFrame, family: Family, spacings: dict[Any, float], is_spacing: bool
) -> pd.DataFrame:
    """A row that only defines the stress-free spacing is no datum."""
    key = next((key for key in PLACES[::-1] if rows[key].notna().all()), None)
    if key is None:
        line = rows["line"][
            rows[list(PLACES)].dropna(axis=1, how="all").isna().any(axis=1).idxmax()
        ]
        raise InputError(f"line {line}: expected a strain, stress or time in every row")
    load = rows[key].abs()
    first = rows.index[load <= _UNLOADED * load.max()][:1]
    if is_spacing:
        d0 = rows["d0"].fillna(spacings.get((family.crystal, family.plane), np.nan))
        if d0.isna().any() and not len(first):
            raise InputError(f"{family.name} has no unloaded row; expected lattice_strains.d0")
        d0 = d0.fillna(rows["value"][first].sum())
        rows = rows.assign(value=rows["value"] / d0 - 1, error=rows["error"] / d0)
        if (largest := rows["value"].abs().max()) > LARGEST_STRAIN:
            raise InputError(
                f"{family.name} is {largest:.0%} off its d0; expected one unit for both"
            )
    zero = first[rows["value"][first] == 0]
    is_relative = len(zero) > 0 and (is_spacing or load[zero].iloc[0] > 0)
    return rows.drop(zero).assign(family=family.name, is_relative=is_relative)


@contextmanager
def _named(place: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
