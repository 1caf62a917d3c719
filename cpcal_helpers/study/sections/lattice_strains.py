"""The [lattice_strains] section: which grain families were measured, and their rows."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, PlainValidator, model_validator

from cpcal_helpers.common.domains import POSITIVE, Domain
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import Rate, Section, number, one_of, quantity, shown, word
from cpcal_helpers.crystal.geometry.lattices import LATTICES, Indices
from cpcal_helpers.crystal.geometry.reflections import miller_label, reflection
from cpcal_helpers.crystal.materials.specs import CrystalSpec
from cpcal_helpers.laboratory.readers import lattice_strains as reader
from cpcal_helpers.laboratory.readers.lattice_strains import LOAD_QUANTITIES, phase_name
from cpcal_helpers.study.model.lattice_strains import Family
from cpcal_helpers.study.sections.keys import AXES, Axis, DecimalMark, errors_at

_VECTOR_COMPONENT = Domain("a number", -1e9, 1e9)
_FILE_KEYS = {"sheet", "decimal", "unit", "d0", "placed_by", "max_stress"}
_UNLOADED = 0.02  # A row below this fraction of the largest load counts as unloaded.


def _direction(value: Any) -> Any:
    if not isinstance(value, list):
        return one_of(value, [*AXES, "axial", "transverse"])
    if len(value) != 3:
        raise ValueError(f"expected a direction by name or as three numbers, got {shown(value)}")
    return tuple(number(component, _VECTOR_COMPONENT) for component in value)


def _plane(value: Any) -> tuple[str, Indices]:
    if (found := reader.plane_in(str(value))) is None:
        raise ValueError(f'expected a reflection such as "111" or "beta 110", got {shown(value)}')
    return found


Plane = Annotated[Any, PlainValidator(_plane)]


class Specimen(NamedTuple):
    """What is needed to identify the grain families in a file. `axis` is the loaded component."""

    crystals: Sequence[CrystalSpec]
    axis: int
    is_isotropic: bool


class LatticeRecord(NamedTuple):
    """The grain families and measured rows of one [lattice_strains] section.

    Attributes:
        rows: each value's `family` by name, `time`, `strain` and `stress` as in the file, `value`
            and `error` as strains, and whether its stress-free spacing `is_relative` to one row.
        is_true: see `LatticeTable`.
    """

    section: "LatticeSection"
    path: Path | None
    families: tuple[Family, ...]
    rows: pd.DataFrame
    is_true: dict[str, bool]
    notes: tuple[str, ...]

    @property
    def places(self) -> list[str]:
        """The columns that could place the rows on a load path, the best first."""
        keys = [self.section.placed_by] if self.section.placed_by else LOAD_QUANTITIES
        return [key for key in keys if key in self.rows and self.rows[key].notna().all()]


class LatticeSection(Section):
    """Without a file, the `reflections` are those to simulate, plan or predict."""

    file: Path | None = None
    half_angle: Annotated[float, quantity(Domain("0.1 to 45 degrees", 0.1, 45))] = 7.5
    reflections: Annotated[list[Plane], Field(min_length=1)] | None = None
    direction: Annotated[Any, PlainValidator(_direction)] = None
    phase: str | None = None

    sheet: str | None = None
    decimal: DecimalMark | None = None
    unit: Annotated[str, word(*reader.SCALES)] | None = None
    d0: dict[Plane, Annotated[float, quantity(POSITIVE)]] = Field(default_factory=dict)
    placed_by: Annotated[str, word(*LOAD_QUANTITIES)] | None = None
    max_stress: Annotated[float, quantity(POSITIVE)] | None = None

    load_axis: Axis | None = None
    strain_rate: Rate | None = None
    stress_rate: Rate | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.file is None and (self.reflections is None or self.model_fields_set & _FILE_KEYS):
            raise ValueError("expected a file; or else reflections, and no keys that describe one")
        if self.strain_rate and self.stress_rate:
            raise ValueError("expected either strain_rate or stress_rate")
        return self

    def read(self, folder: Path, specimen: Specimen) -> LatticeRecord:
        if self.file is None:
            return self._planned(specimen)
        path = folder / self.file
        options = self.model_dump(include={"unit", "sheet", "decimal"})
        table = reader.read_lattice_strains(path, **options)
        with errors_at(path):
            by_family = self._selected(table.rows, specimen)
            spacings = {self._reflection(specimen, *named): d0 for named, d0 in self.d0.items()}
            measured = {(family.crystal, family.plane) for family in by_family if table.is_spacing}
            if unused := set(spacings) - measured:
                raise InputError(f"d0: there are no spacings of {miller_label(unused.pop()[1])}")
            rows = pd.concat(
                _as_strains(family_rows, family, spacings, table.is_spacing)
                for family, family_rows in by_family.items()
            )
            if self.max_stress:
                rows = rows[rows["stress"].abs() <= self.max_stress]
            if rows.empty:
                raise InputError("no loaded row is left; max_stress needs a column of stresses")
        rows = rows.reset_index(drop=True)
        return LatticeRecord(self, path, tuple(by_family), rows, table.is_true, table.notes)

    def _planned(self, specimen: Specimen) -> LatticeRecord:
        """The listed reflections without data: by default along the load and across it."""
        lateral = AXES[(specimen.axis + 1) % 3]
        directions = [self.direction] if self.direction else ["axial", lateral]
        with errors_at("lattice_strains"):
            families = tuple(
                self._family(phase, plane, direction, specimen)
                for direction in directions
                for phase, plane in self.reflections or ()
            )
        return LatticeRecord(self, None, families, pd.DataFrame(), is_true={}, notes=())

    def _selected(self, rows: pd.DataFrame, specimen: Specimen) -> dict[Family, pd.DataFrame]:
        """The rows of each family that `reflections` and `direction` select."""
        wanted = [self._reflection(specimen, *named) for named in self.reflections or ()]
        by_family: dict[Family, pd.DataFrame] = {}
        keys = ["phase", "plane", "direction"]
        for _, series in rows.groupby([rows[key].map(repr) for key in keys], sort=False):
            phase, plane, direction = series[keys].iloc[0]
            if wanted and not self._is_among(wanted, phase, plane, specimen):
                continue
            with errors_at(f"line {series['line'].iloc[0]}"):
                family = self._family(phase, plane, direction or self.direction, specimen)
            if self.direction and family.direction != _vector(self.direction, specimen):
                continue
            if family in by_family:
                series = pd.concat([by_family[family], series]).sort_index()
            by_family[family] = series
        if missing := set(wanted) - {(family.crystal, family.plane) for family in by_family}:
            crystal, plane = missing.pop()
            name = f"{crystal} {miller_label(plane)}".lstrip()
            raise InputError(f"it has no reflection {name}")
        if not by_family:
            raise InputError(f"it has no rows of the direction {self.direction}")
        phases = {phase for series in by_family.values() for phase in series["phase"]} - {""}
        if len(phases) > 1 and len(specimen.crystals) == 1:
            names = ", ".join(sorted(phases)[:8])
            raise InputError(f"it names the phases {names}; expected a [[crystal]] each")
        return by_family

    def _is_among(self, wanted: list[Any], phase: str, plane: Indices, specimen: Specimen) -> bool:
        with suppress(InputError):  # What is left out need not be valid.
            return self._reflection(specimen, phase, plane) in wanted
        return False

    def _family(self, phase: str, plane: Indices, direction: Any, specimen: Specimen) -> Family:
        if not direction:
            raise InputError("its direction is not given; expected lattice_strains.direction")
        crystal, plane = self._reflection(specimen, phase, plane)
        vector = _vector(direction, specimen)
        return Family(crystal=crystal, plane=plane, direction=vector, half_angle=self.half_angle)

    def _reflection(self, specimen: Specimen, phase: str, plane: Indices) -> tuple[str, Indices]:
        crystal = _crystal(phase or phase_name(self.phase or ""), plane, specimen.crystals)
        return crystal.prefix[:-1], reflection(plane, crystal.lattice)


def _crystal(phase: str, plane: Indices, crystals: Sequence[CrystalSpec]) -> CrystalSpec:
    """The crystal that a file's `phase` refers to: by name, else by lattice, else by number."""
    labels = [(phase_name(spec.prefix[:-1]), spec.lattice, spec.phase) for spec in crystals]
    for column in zip(*labels, strict=True):
        labelled = zip(column, crystals, strict=True)
        found = [spec for label, spec in labelled if f" {label} " in f" {phase} "]
        if phase and len(found) == 1:
            return found[0]
    if len(crystals) == 1 and LATTICES.keys().isdisjoint(phase.split()):
        return crystals[0]
    names = ", ".join(spec.prefix[:-1] or spec.lattice for spec in crystals)
    fault = f"is of the phase '{phase}'" if phase else "has no phase"
    raise InputError(
        f"{miller_label(plane)} {fault}; expected one of {names}, with the reflection or as "
        "lattice_strains.phase. To leave it out, list the others as lattice_strains.reflections"
    )


def _vector(direction: Any, specimen: Specimen) -> tuple[float, ...]:
    """The unit scattering vector, with its first non-zero component positive."""
    if direction == "transverse" and not specimen.is_isotropic:
        raise InputError("this cell differs between its transverse directions; expected x, y or z")
    if direction in ("axial", "transverse"):
        if specimen.axis > 2:
            raise InputError("a shear has no axial or transverse direction; expected x, y or z")
        direction = AXES[(specimen.axis + (direction == "transverse")) % 3]
    vector = np.eye(3)[AXES.index(direction)] if direction in AXES else np.array(direction)
    length = np.linalg.norm(vector)
    if not length:
        raise InputError("expected a direction that is not zero")
    unit = vector / length * np.sign(vector[vector != 0][0])
    return tuple((unit.round(9) + 0.0).tolist())  # no negative zeros


def _as_strains(
    rows: pd.DataFrame, family: Family, spacings: dict[Any, float], is_spacing: bool
) -> pd.DataFrame:
    """A family's rows as strains, without a row that only defines the stress-free spacing."""
    key = next((key for key in LOAD_QUANTITIES[::-1] if rows[key].notna().all()), None)
    if key is None:
        loads = rows[list(LOAD_QUANTITIES)].dropna(axis=1, how="all")
        line = rows["line"][loads.isna().any(axis=1).idxmax()]
        raise InputError(f"line {line}: expected a strain, stress or time in every row")
    load = rows[key].abs()
    unloaded = rows.index[load <= _UNLOADED * load.max()][:1]
    if is_spacing:
        d0 = rows["d0"].fillna(spacings.get((family.crystal, family.plane), np.nan))
        if d0.isna().any() and not len(unloaded):
            raise InputError(f"{family.name} has no unloaded row; expected lattice_strains.d0")
        d0 = d0.fillna(rows["value"][unloaded].sum())
        rows = rows.assign(value=rows["value"] / d0 - 1, error=rows["error"] / d0)
        largest = rows["value"].abs().max()
        if largest > reader.LARGEST_STRAIN:
            raise InputError(f"{family.name} is {largest:.0%} off d0; expected one unit for both")
    reference = unloaded[rows["value"][unloaded] == 0]
    is_relative = len(reference) > 0 and (is_spacing or load[reference].iloc[0] > 0)
    return rows.drop(reference).assign(family=family.name, is_relative=is_relative)
