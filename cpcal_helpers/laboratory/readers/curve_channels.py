"""Which columns of a record hold time, strain and stress, and their values in cpcal's units."""

from dataclasses import dataclass, field, replace

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import suggestion
from cpcal_helpers.laboratory.readers.curve_labels import Column, find_unit, fold, unit_names
from cpcal_helpers.laboratory.readers.curve_layout import Block
from cpcal_helpers.laboratory.readers.curve_options import QUANTITIES, CurveOptions
from cpcal_helpers.laboratory.readers.numerals import is_gap
from cpcal_helpers.laboratory.readers.specimen import (
    Size,
    circle_area,
    gauge_lengths,
    section_areas,
)
from cpcal_helpers.laboratory.readers.table import Row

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
# For messages: the dimension that divides each quantity, its unit, and the keys that state it.
_SIZE_TERMS = {
    "travel": ("gauge length", "mm", "curve.gauge_length (mm)"),
    "force": (
        "area",
        "mm²",
        "curve.area (mm²), curve.diameter, or curve.width and curve.thickness (mm)",
    ),
}


class OpenQuestionError(Exception):
    """The file is ambiguous. The message names the study key that resolves it."""


@dataclass(kw_only=True)
class Channels:
    """Reads time, strain and stress from a block, and records notes on how it did so."""

    block: Block
    sizes: list[Size]
    options: CurveOptions
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    true: set[str] = field(default_factory=set)
    chosen: dict[str, Column] = field(default_factory=dict)
    _values: dict[int, Floats] = field(default_factory=dict)

    def read(self, channel: str, *, stress: Floats | None = None) -> Floats | None:
        """(rows,), in s, as a ratio or in MPa. None where the file records no time.

        Args:
            stress: in MPa. Used to tell which strains follow the load, and whether a strain
                without a unit is a ratio.
        """
        creep_stress = self.options.creep_stress
        if channel == "stress" and creep_stress:
            self.notes.append(f"Stress is {creep_stress:g} MPa throughout, as stated.")
            return np.full(len(self.block.rows), float(creep_stress))
        column = self._choose(channel, stress if channel == "strain" else None)
        if column is None:
            return None
        self.chosen[channel] = column
        values = self._numbers(column)
        unit = self.options.unit(channel) or column.unit
        if unit is None and column.quantity == "strain" and _is_ratio(values, stress):
            unit = find_unit("mm/mm")
            self.notes.append("The strain has no unit; only as a ratio is the slope a metal's.")
        if unit is None or unit.quantity not in QUANTITIES[channel]:
            possible = QUANTITIES[channel]
            if column.quantity in possible:
                possible = (str(column.quantity),)
            known = ", ".join(unit_names(*possible))
            raise OpenQuestionError(
                f"{column} states no known unit: set curve.{channel}_unit ({known})"
            )
        note = f"{channel.capitalize()} is {column}, in {unit.name}"
        values = values * unit.factor
        if unit.quantity == "travel" and abs(_first(values)) > _range(values):
            note = f"{note}, counted from its first reading"
            values = values - _first(values)
        if unit.quantity in ("force", "travel"):
            size, origin = self._size(unit.quantity, column)
            note = f"{note}, divided by {origin}"
            values = values / size
        elif self._stated_size(channel) is not None:
            note += "; the stated size of the specimen is not needed"
        self.notes.append(f"{note}.")
        if channel == "strain" and self._follows_crosshead(column):
            self.notes.append("That may be crosshead travel, which includes the machine's stretch.")
        if channel == "strain" and _is_noise(values, stress):
            self.warnings.append(f"The strain in {column} does not follow the load.")
        return values

    def cycle(self) -> Floats | None:
        """(rows,), the count of cycles, if a column holds one."""
        counts = (self._numbers(c) for c in self.block.numeric_columns() if c.counts_cycles)
        return next((count for count in counts if not (np.diff(count) < 0).any()), None)

    def warn_if_true_stress(self, strain: Floats, stress: Floats) -> None:
        """Warn if force / stress varies with strain, as with a Gleeble's unlabelled true stress."""
        column = self.chosen.get("stress")
        if self.options.measure or column is None:
            return
        forces = [c for c in self.block.numeric_columns() if not c.is_auxiliary]
        forces = [c for c in forces if c.quantity == c.named_quantity == "force"]
        if forces and all(_area_changes(self._numbers(c), strain, stress) for c in forces):
            self.warnings.append(
                f"The stress in {column} is not in proportion to the force, so it may be true "
                'stress. Set curve.measure to "true" or "engineering".'
            )

    def _choose(self, channel: str, load: Floats | None) -> Column | None:
        stated = getattr(self.options, f"{channel}_column")
        if stated is not None:
            return None if (channel, stated) == ("time", "none") else self._look_up(channel, stated)
        numeric = [self._with_percent(column) for column in self.block.numeric_columns()]
        found = [
            column
            for column in numeric
            if column.quantity in QUANTITIES[channel]
            and not column.is_auxiliary
            # A percentage that is not named as a deformation could be anything.
            and (column.named_quantity or channel != "strain" or len(numeric) <= 3)
            and self._is_active(channel, column)
        ]
        unresponsive = [column for column in found if self._is_unresponsive(column, load)]
        if unresponsive and len(unresponsive) < len(found):
            found = [column for column in found if column not in unresponsive]
            self.notes += [
                f"Left out {column}, which does not follow the load." for column in unresponsive
            ]
        if not found and channel == "time" and self.options.time_unit is None:
            return None
        ranks = [self._rank(channel, column) for column in found]
        best = [column for column, rank in zip(found, ranks, strict=True) if rank == min(ranks)]
        if best and all(self._same_signal(best[0], other) for other in best[1:]):
            return best[0]
        problem = "several columns could be" if best else "found no column that is"
        listed = ", ".join(map(str, (best or numeric)[:20]))
        other = ", or curve.creep_stress (MPa)" if channel == "stress" and not best else ""
        raise OpenQuestionError(
            f"{problem} the {' or '.join(QUANTITIES[channel])}: "
            f"set curve.{channel}_column to a name or number ({listed}){other}"
        )

    def _is_active(self, channel: str, column: Column) -> bool:
        """Whether a column varies, or is the steady load of a creep test with no other load."""
        values = self._numbers(column)
        if _range(values) > 0:
            return True
        loads = (c for c in self.block.numeric_columns() if c.quantity in QUANTITIES["stress"])
        return (
            channel == "stress"
            and bool(np.nan_to_num(values).any())
            and not any(_range(self._numbers(other)) for other in loads if not other.is_auxiliary)
        )

    def _is_unresponsive(self, column: Column, load: Floats | None) -> bool:
        """Whether a strain or travel is only noise, or implies a modulus above diamond's."""
        values = self._numbers(column)
        unit = self.options.unit("strain") or column.unit
        if load is None or unit is None:
            return _is_noise(values, load)
        lengths = self._sizes("travel", column) if unit.quantity == "travel" else [(1.0, "")]
        strain_ranges = (_range(values) * unit.factor / length for length, _ in lengths)
        is_stuck = max(strain_ranges, default=np.inf) * _RATIO_MODULI[1] < _range(load)
        return is_stuck or _is_noise(values, load)

    def _rank(self, channel: str, column: Column) -> tuple[int, ...]:
        """A sort key, lowest first. The user must choose between columns of equal rank."""
        stated = self.options.unit(channel)
        is_raw = column.quantity in ("force", "travel")
        is_complete = (stated or column.unit) is not None
        if is_raw:
            is_complete &= len(self._sizes(str(column.quantity), column)) == 1
        return (
            stated is not None and stated.quantity != column.quantity,
            column.named_quantity is None,
            column.remoteness if channel == "strain" else 0,
            not is_complete,
            # If the user states a dimension, prefer force or travel to the machine's conversion.
            is_raw == (self._stated_size(channel) is None),
            column.is_true != (self.options.measure == "true"),
            not any(word in column.name for word in ("standard", "running", "prufzeit")),
        )

    def _look_up(self, channel: str, stated: str | int) -> Column:
        columns = self.block.columns
        key = f"curve.{channel}_column"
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
            raise self.block.table.error(self.block.header, f"{key}: {problem}")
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
            for other in self.block.numeric_columns()
            if other.remoteness > 1 and other.quantity == "travel" and other.unit == column.unit
        )

    def _stated_size(self, channel: str) -> float | None:
        options = self.options
        if channel == "time":
            return None
        if channel == "strain":
            return options.gauge_length
        if options.width and options.thickness:
            return options.width * options.thickness
        return circle_area(options.diameter) if options.diameter else options.area

    def _sizes(self, quantity: str, column: Column) -> list[tuple[float, str]]:
        if stated := self._stated_size("stress" if quantity == "force" else "strain"):
            return [(stated, "as stated")]
        if quantity == "force":
            return section_areas(self.sizes)
        return gauge_lengths(self.sizes, column)

    def _size(self, quantity: str, column: Column) -> tuple[float, str]:
        """The area or gauge length that divides a column, and its description for a note."""
        name, unit, key = _SIZE_TERMS[quantity]
        sizes = self._sizes(quantity, column)
        words = [f"{value:.6g} {unit} ({origin})" for value, origin in sizes]
        if len(sizes) == 1:
            return sizes[0][0], f"the {name} {words[0]}"
        found = f"gives the {name} as {' and '.join(words)}" if sizes else f"gives no clear {name}"
        raise OpenQuestionError(f"{column} is a {quantity}, and the file {found}: set {key}")


def _first(values: Floats) -> float:
    return float(values[np.isfinite(values).argmax()])


def _range(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(np.ptp(finite)) if finite.size else 0.0


def _is_noise(values: Floats, load: Floats | None) -> bool:
    """Whether a signal scatters from row to row, and is uncorrelated with a varying load."""
    if load is None:
        return False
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


def _is_ratio(strain: Floats, stress: Floats | None) -> bool:
    """Whether the secant modulus up to a third of the peak stress rules out strain in percent."""
    if stress is None:
        return False
    finite = np.isfinite(strain + stress)
    if not finite.any():
        return False
    strain = strain[finite] - strain[finite][0]
    stress = stress[finite] - stress[finite][0]
    row = (np.abs(stress) >= np.abs(stress).max() / 3).argmax()
    low, high = (modulus * abs(strain[row]) for modulus in _RATIO_MODULI)
    return bool(low < abs(stress[row]) < high)
