"""Tensile curves, from the exports of testing machines, plain CSV and workbooks."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import InputError, suggestion
from cpcal_helpers.laboratory.readers import specimen
from cpcal_helpers.laboratory.readers.curve_labels import Column, find_unit, fold, unit_names
from cpcal_helpers.laboratory.readers.curve_layout import find_record
from cpcal_helpers.laboratory.readers.curve_options import QUANTITIES, CurveOptions
from cpcal_helpers.laboratory.readers.foreign import naming_foreign
from cpcal_helpers.laboratory.readers.numerals import is_gap
from cpcal_helpers.laboratory.readers.table import Row, Table, read_tables

# Two columns hold the same signal if they differ by less than this fraction of its range.
_SAME_SIGNAL = 1e-3
# The same for the crosshead's position, which is written with few decimals.
_SAME_TRAVEL = 0.02
# A strain without a unit is a plain ratio if the apparent modulus (MPa) is in this range. Were it
# in percent, even the lower bound would mean a specimen stiffer than diamond.
_RATIO_MODULI = (15e3, 1.5e6)
_MIN_ROWS_FOR_CORRELATION = 8
# Areas within this ratio count as equal, since stress and force are written to about three digits.
_SAME_AREA = 1.01
# No measurement comes near this, and products of such numbers still fit a float.
_LARGEST_VALUE = 1e30
# A true strain beyond this is a percentage taken for a ratio, or no strain at all.
_LARGEST_TRUE_STRAIN = 10.0
# For messages: the dimension that divides each channel, its unit, and the keys that state it.
_AREA_KEYS = "curve.area (mm²), curve.diameter, or curve.width and curve.thickness (mm)"
_SIZE_TERMS = {
    "strain": ("gauge length", "mm", "curve.gauge_length (mm)"),
    "stress": ("area", "mm²", _AREA_KEYS),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Curve:
    """Every row of a test's record. A gap, as after the extensometer came off, is NaN.

    Attributes:
        line: (n,), each row's line in the file.
        time: (n,), s, or None where the file records none.
        strain: (n,), engineering strain, as a ratio.
        stress: (n,), engineering stress, MPa.
        cycle: (n,), the machine's count of cycles, if it keeps one.
        notes, warnings: what was detected, and what is uncertain, as sentences for the user.
        true: which of "strain" and "stress" the file gives as true measures.
    """

    path: Path
    line: Integers
    time: Floats | None
    strain: Floats
    stress: Floats
    cycle: Floats | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    true: frozenset[str] = frozenset()


def read_curve(path: str | Path, *, options: CurveOptions | None = None) -> Curve:
    """Read a tensile curve. If the file is ambiguous, one error names all the keys to set."""
    options = options or CurveOptions()
    tables = read_tables(path, decimal=options.decimal, decimal_key="curve.decimal")
    with naming_foreign(path):
        survey = CurveSurvey(tables, options)
        if survey.questions:
            raise InputError(f"{path}: " + "\n  and ".join(survey.questions))
    if np.isfinite(survey.curve.strain + survey.curve.stress).sum() < 2:
        problem = "expected at least two rows with both strain and stress"
        raise InputError(f"{path}: {problem}; for a constant load, set curve.creep_stress")
    return survey.curve


class CurveSurvey:
    """Finds which columns hold the channels "time", "strain" and "stress", and reads them.

    Only a damaged file or a wrong option is an error.

    Attributes:
        curve: its strain or stress is all NaN if that channel is ambiguous.
        questions: one for each ambiguity, naming the study keys that resolve it.
    """

    def __init__(self, tables: list[Table], options: CurveOptions) -> None:
        self.options = options
        self.block, self.questions = find_record(tables, options)
        self.numeric = self.block.numeric_columns()
        self.sizes = specimen.find_sizes(tables, self.block)
        area = specimen.circle_area(options.diameter) if options.diameter else options.area
        if options.width and options.thickness:
            area = options.width * options.thickness
        self.stated_sizes = {"stress": area, "strain": options.gauge_length}
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.true: set[str] = set()
        self.chosen: dict[str, Column] = {}
        self._values: dict[int, Floats] = {}
        self.curve = self._curve()

    def _curve(self) -> Curve:
        block = self.block
        unknown = np.full(len(block.rows), np.nan)
        stress = self._read("stress", unknown)
        strain = self._read("strain", stress)
        time = self._read("time", unknown)
        if len({column.index for column in self.chosen.values()}) < len(self.chosen):
            problem = "curve.time_column, curve.strain_column and curve.stress_column must differ"
            raise block.table.error(block.header, problem)
        # True measures are converted to engineering ones at constant volume.
        if "strain" in self.true:
            problem = "this is too large for a true strain; check curve.strain_unit"
            block.table.refuse_rows(block.rows, np.abs(strain) > _LARGEST_TRUE_STRAIN, problem)
            strain = np.expm1(strain)
        if "stress" in self.true:
            stress = stress / np.where(strain > -1, 1 + strain, np.nan)
        elif "stress" in self.chosen and not self.options.measure:
            self._warn_if_true_stress(strain, stress)
        counts = (self._numbers(column) for column in self.numeric if column.counts_cycles)
        return Curve(
            path=block.table.path,
            line=np.array([row.line for row in block.rows]),
            time=None if np.isnan(time).all() else time,
            strain=strain,
            stress=stress,
            cycle=next((count for count in counts if not (np.diff(count) < 0).any()), None),
            notes=(*self.notes, *block.notes),
            warnings=tuple(self.warnings),
            true=frozenset(self.true),
        )

    def _read(self, channel: str, load: Floats) -> Floats:
        """(rows,), in s, as a ratio or in MPa. NaN if the channel is absent or ambiguous.

        `load`, in MPa or NaN, tells which strains follow it, and whether a bare strain is a ratio.
        """
        unknown = np.full_like(load, np.nan)
        if channel == "stress" and self.options.creep_stress:
            self.notes.append(f"Stress is {self.options.creep_stress:g} MPa throughout, as stated.")
            return np.full_like(load, self.options.creep_stress)
        column = self._choose(channel, load)
        if column is None:
            return unknown
        self.chosen[channel] = column
        values = self._numbers(column)
        unit = getattr(self.options, f"{channel}_unit") or column.unit
        if unit is None and column.quantity == "strain" and _is_ratio(values, load):
            unit = find_unit("mm/mm")
            self.notes.append("The strain has no unit; only as a ratio is the slope a metal's.")
        possible = QUANTITIES[channel]
        if unit is None or unit.quantity not in possible:
            known = unit_names((column.quantity,) if column.quantity in possible else possible)
            remedy = f"set curve.{channel}_unit ({known})"
            self.questions.append(f"{column} states no known unit: {remedy}")
            return unknown
        note = f"{channel.capitalize()} is {column}, in {unit.name}"
        values = values * unit.factor
        first = values[np.isfinite(values).argmax()]
        if unit.quantity == "travel" and abs(first) > _range(values):
            note += ", counted from its first reading"
            values = values - first
        if unit.quantity in ("force", "travel"):
            name, size_unit, key = _SIZE_TERMS[channel]
            sizes = self._sizes(channel, column)
            listed = " and ".join(f"{size:.6g} {size_unit} ({origin})" for size, origin in sizes)
            if len(sizes) != 1:
                found = f"gives the {name} as {listed}" if sizes else f"gives no clear {name}"
                problem = f"{column} is a {unit.quantity}, and the file {found}"
                self.questions.append(f"{problem}: set {key}")
                return unknown
            note += f", divided by the {name} {listed}"
            values = values / sizes[0][0]
        elif self.stated_sizes.get(channel):
            note += "; the stated size of the specimen is not needed"
        self.notes.append(f"{note}.")
        measure = self.options.measure or ("true" if column.is_true else "engineering")
        if measure == "true" and unit.quantity in ("strain", "stress"):
            self.true.add(channel)
            self.notes.append(f"The file's {channel} is true {channel}.")
        if channel == "strain" and self._follows_crosshead(column):
            self.notes.append("That may be crosshead travel, which includes the machine's stretch.")
        if _is_noise(values, load):
            self.warnings.append(f"The strain in {column} does not follow the load.")
        return values

    def _warn_if_true_stress(self, strain: Floats, stress: Floats) -> None:
        """Warn if force / stress varies with strain, as with a Gleeble's unlabelled true stress."""
        forces = [c for c in self.numeric if not c.is_auxiliary]
        forces = [c for c in forces if c.quantity == c.named_quantity == "force"]
        if forces and all(_area_changes(self._numbers(c), strain, stress) for c in forces):
            self.warnings.append(
                f"The stress in {self.chosen['stress']} is not in proportion to the force, so it "
                'may be true stress. Set curve.measure to "true" or "engineering".'
            )

    def _choose(self, channel: str, load: Floats) -> Column | None:
        stated = getattr(self.options, f"{channel}_column")
        if stated is not None:
            return None if (channel, stated) == ("time", "none") else self._look_up(channel, stated)
        numeric = [self._with_percent(column) for column in self.numeric]
        found = [
            column
            for column in numeric
            if column.quantity in QUANTITIES[channel]
            and not column.is_auxiliary
            # A percentage that is not named as a deformation could be anything.
            and (column.named_quantity or channel != "strain" or len(numeric) <= 3)
            and self._is_active(channel, column)
        ]
        dead = [column for column in found if self._is_unresponsive(column, load)]
        if len(dead) < len(found):
            found = [column for column in found if column not in dead]
            self.notes += [f"Left out {column}, which does not follow the load." for column in dead]
        if not found and channel == "time" and self.options.time_unit is None:
            return None
        ranks = [self._rank(channel, column) for column in found]
        best = [column for column, rank in zip(found, ranks, strict=True) if rank == min(ranks)]
        if best and all(self._same_signal(best[0], other) for other in best[1:]):
            return best[0]
        problem = "several columns could be" if best else "found no column that is"
        listed = ", ".join(map(str, (best or numeric)[:20]))
        other = ", or curve.creep_stress (MPa)" if channel == "stress" and not best else ""
        self.questions.append(
            f"{problem} the {' or '.join(QUANTITIES[channel])}: "
            f"set curve.{channel}_column to a name or number ({listed}){other}"
        )
        return None

    def _is_active(self, channel: str, column: Column) -> bool:
        """Whether a column varies, or is the steady load of a creep test with no other load."""
        values = self._numbers(column)
        if _range(values) > 0:
            return True
        loads = (c for c in self.numeric if c.quantity in QUANTITIES["stress"])
        is_loaded = channel == "stress" and bool(np.nan_to_num(values).any())
        return is_loaded and not any(_range(self._numbers(c)) for c in loads if not c.is_auxiliary)

    def _is_unresponsive(self, column: Column, load: Floats) -> bool:
        """Whether a strain or travel is only noise, or implies a modulus above diamond's."""
        values = self._numbers(column)
        unit = self.options.strain_unit or column.unit
        if unit is None:
            return _is_noise(values, load)
        lengths = self._sizes("strain", column) if unit.quantity == "travel" else [(1.0, "")]
        strain_ranges = (_range(values) * unit.factor / length for length, _ in lengths)
        is_stuck = max(strain_ranges, default=np.inf) * _RATIO_MODULI[1] < _range(load)
        return is_stuck or _is_noise(values, load)

    def _rank(self, channel: str, column: Column) -> tuple[int, ...]:
        """A sort key, lowest first. The user must choose between columns of equal rank."""
        stated = getattr(self.options, f"{channel}_unit")
        is_raw = column.quantity in ("force", "travel")
        is_complete = (stated or column.unit) is not None
        if is_raw:
            is_complete &= len(self._sizes(channel, column)) == 1
        return (
            stated is not None and stated.quantity != column.quantity,
            column.named_quantity is None,
            column.remoteness if channel == "strain" else 0,
            not is_complete,
            # If the user states a dimension, prefer force or travel to the machine's conversion.
            is_raw == (self.stated_sizes.get(channel) is None),
            column.is_true != (self.options.measure == "true"),
            not any(word in column.name for word in ("standard", "running", "prufzeit")),
        )

    def _look_up(self, channel: str, stated: str | int) -> Column:
        columns = self.block.columns
        if isinstance(stated, int):
            found = [column for column in columns if column.index + 1 == stated]
            problem = f"expected a number from 1 to {len(columns)}, found {stated}"
        else:
            found = [column for column in columns if fold(column.label) == fold(stated)]
            found = found or [column for column in columns if column.name == fold(stated)]
            hint = suggestion(stated, [column.name for column in columns])
            problem = f"no column is named '{stated}'; {hint}"
        if len(found) > 1:
            problem = f"several columns are named '{stated}'; give a number"
        if len(found) != 1:
            raise self.block.table.error(self.block.header, f"curve.{channel}_column: {problem}")
        return self._with_percent(found[0])

    def _with_percent(self, column: Column) -> Column:
        """A percent sign in the cells is the column's unit."""
        cells = (row.cell(column.index) for row in self.block.rows)
        if next((cell for cell in cells if not is_gap(cell)), "").endswith("%"):
            return replace(column, unit=find_unit("%"))
        return column

    def _numbers(self, column: Column) -> Floats:
        if column.index not in self._values:
            table = self.block.table
            rows = self.block.rows
            cells = (row.cell(column.index) for row in rows)
            if all(cell.endswith("%") or is_gap(cell) for cell in cells):
                rows = [Row(row.line, tuple(c.rstrip("% ") for c in row.cells)) for row in rows]
            values = table.numbers(rows, column.index, str(column))
            problem = f"the value of {column} is out of range"
            table.refuse_rows(rows, np.abs(values) > _LARGEST_VALUE, problem)
            self._values[column.index] = values
        return self._values[column.index]

    def _same_signal(self, one: Column, other: Column) -> bool:
        first, second = (
            self._numbers(column) * (column.unit.factor if column.unit else 1.0)
            for column in (one, other)
        )
        difference = np.nan_to_num(np.abs(first - second), nan=0.0)
        same_gaps = np.array_equal(np.isnan(first), np.isnan(second))
        return same_gaps and bool(difference.max() <= _SAME_SIGNAL * _range(first))

    def _follows_crosshead(self, column: Column) -> bool:
        """Whether a column is named as crosshead travel or moves with it, as Zwick's may."""
        if column.remoteness > 1:
            return True
        values = self._numbers(column)
        return any(
            _range(self._numbers(other) - values) < _SAME_TRAVEL * _range(values)
            for other in self.numeric
            if other.remoteness > 1 and other.quantity == "travel" and other.unit == column.unit
        )

    def _sizes(self, channel: str, column: Column) -> list[tuple[float, str]]:
        """The areas or gauge lengths that could divide a column, each with its origin."""
        if stated := self.stated_sizes[channel]:
            return [(stated, "as stated")]
        if channel == "stress":
            return specimen.section_areas(self.sizes)
        return specimen.gauge_lengths(self.sizes, column)


def _range(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(np.ptp(finite)) if finite.size else 0.0


def _is_noise(values: Floats, load: Floats) -> bool:
    """Whether a signal scatters from row to row, and is uncorrelated with a varying load."""
    finite = np.isfinite(values + load)
    values = values[finite]
    load = load[finite]
    if len(load) < _MIN_ROWS_FOR_CORRELATION or not np.ptp(values) or not np.ptp(load):
        return False
    coarse_fit = np.var(np.diff(values)) > 0.5 * np.var(values)
    return bool(coarse_fit and abs(np.corrcoef(values, load)[0, 1]) < 0.7)


def _area_changes(force: Floats, strain: Floats, stress: Floats) -> bool:
    """Whether force / stress correlates with strain, in rows above a quarter of the peak stress."""
    magnitude = np.nan_to_num(np.abs(stress))
    loaded = (magnitude > max(magnitude.max() / 4, 1e-6)) & np.isfinite(force + strain)
    area = force[loaded] / stress[loaded]
    strain = strain[loaded]
    if len(area) < _MIN_ROWS_FOR_CORRELATION or not np.ptp(strain):
        return False
    low, high = np.percentile(np.abs(area), [5, 95])
    return bool(high > _SAME_AREA * low and abs(np.corrcoef(area, strain)[0, 1]) > 0.7)


def _is_ratio(strain: Floats, stress: Floats) -> bool:
    """Whether the secant modulus up to a third of the peak stress rules out strain in percent."""
    finite = np.isfinite(strain + stress)
    if not finite.any():
        return False
    strain = strain[finite] - strain[finite][0]
    stress = stress[finite] - stress[finite][0]
    row = (np.abs(stress) >= np.abs(stress).max() / 3).argmax()
    low, high = (modulus * abs(strain[row]) for modulus in _RATIO_MODULI)
    return bool(low < abs(stress[row]) < high)
