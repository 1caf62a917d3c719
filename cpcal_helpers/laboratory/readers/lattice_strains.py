"""Tables of lattice strains, in long form (a row per value) or wide (columns per reflection)."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpcal_helpers.common.errors import InputError, suggestion
from cpcal_helpers.laboratory.readers.lattice_labels import (
    LOAD_QUANTITIES,
    SCALES,
    SPACING,
    Label,
    direction_in,
    phase_name,
    plane_in,
)
from cpcal_helpers.laboratory.readers.numerals import is_gap, is_number
from cpcal_helpers.laboratory.readers.table import Row, Table, read_tables

MOST_VALUES = 50_000
LARGEST_STRAIN = 0.05  # No metal sustains a larger elastic strain.
_MIN_MICROSTRAIN = 30

_Columns = dict[str, int]  # the index of the column with each role


@dataclass(frozen=True, kw_only=True, eq=False)
class LatticeTable:
    """The lattice strains or d-spacings of one file.

    Attributes:
        rows: one for each value, with its `line`; the `phase`, `plane` and `direction` as the file
            has them; `time` in s, `strain` and `stress` in MPa; and `value`, `error` and `d0`.
            What the file omits is empty or NaN.
        is_spacing: whether `value`, `error` and `d0` are d-spacings rather than strains.
        is_true: for the specimen's strain and stress, where the header says true or engineering.
    """

    path: Path
    rows: pd.DataFrame
    is_spacing: bool
    is_true: dict[str, bool]
    notes: tuple[str, ...]


def read_lattice_strains(
    path: Path, *, unit: str | None = None, sheet: str | None = None, decimal: str | None = None
) -> LatticeTable:
    """`unit` is that of the values, and overrides the header's."""
    tables = read_tables(path, decimal=decimal, decimal_key="lattice_strains.decimal")
    names = [str(table.sheet) for table in tables]
    if (sheet is None and len(tables) > 1) or (sheet is not None and sheet not in names):
        raise InputError(f"{path}: lattice_strains.sheet: {suggestion(sheet or '', names)}")
    table = tables[names.index(sheet) if sheet else 0]
    labels, data = _split(table)
    is_long = bool({"hkl", "h"} & {label.role for label in labels})
    groups = [_by_role(table, labels, range(len(labels)))] if is_long else _groups(table, labels)
    if len(data) * len(groups) > MOST_VALUES:
        raise table.error(None, f"more than {MOST_VALUES:,} lattice strains, the limit")
    table.check_ending(table.rows)
    rows = pd.concat([_rows(table, labels, data, group) for group in groups], ignore_index=True)
    if rows.empty:
        raise table.error(None, "it holds no lattice strains")
    unit = _convert(table, rows, unit)
    used = {column for group in groups for column in group.values()}
    unused = [f"'{label.text}'" for i, label in enumerate(labels) if label.text and i not in used]
    notes = [f"Read {len(rows)} values, as {unit}."]
    if unused:
        notes.append(f"Left out the columns {', '.join(unused[:12])}.")
    marked = [
        label for label in labels if label.role in LOAD_QUANTITIES and label.is_true is not None
    ]
    return LatticeTable(
        path=path,
        rows=rows.drop(columns=["value_unit", "error_unit"]),
        is_spacing=unit == SPACING,
        is_true={label.role: bool(label.is_true) for label in marked},
        notes=tuple(notes),
    )


def has_lattice_strains(table: Table) -> bool:
    """Whether it clearly holds lattice strains, and is not a curve with numbered channels."""
    try:
        labels = _split(table)[0]
    except InputError:
        return False
    planes = {label.plane for label in labels} - {None}
    is_named = any("lattice" in label.text.lower() or label.unit == SPACING for label in labels)
    return any(label.role == "hkl" for label in labels) or len(planes) > (0 if is_named else 2)


def _split(table: Table) -> tuple[list[Label], list[Row]]:
    """The column labels and the data rows. The header is the full-width rows above the data."""

    def is_data(row: Row) -> bool:
        numbers = [cell for cell in row.cells if is_number(cell)]
        could_be_reflections = all(re.fullmatch(r"\d{3,4}", cell) for cell in numbers)
        is_numeric = len(numbers) == len(row.cells) or (
            len(numbers) > 1 and not could_be_reflections
        )
        return is_numeric and not row.is_comment

    above = list(takewhile(lambda row: not is_data(row), table.rows[:500]))
    data = [row for row in table.rows[len(above) :] if not row.is_comment]
    if not data:
        raise table.error(None, "expected a header, and rows of numbers below it")
    width = max(row.width for row in data)
    if table.separator == " ":
        above = [_spaced(row, width) for row in above]

    def is_header(row: Row) -> bool:
        return any(row.cells[1:]) and (table.sheet is not None or len(row.cells) >= width - 1)

    header = list(takewhile(is_header, reversed(above)))[:4][::-1]
    if not header:
        raise table.error(data[0], "expected a header above this, which names the reflections")
    width = max(row.width for row in header)
    try:
        labels = [Label.of(" ".join(row.cell(index) for row in header)) for index in range(width)]
    except ValueError as error:
        raise table.error(header[-1], str(error)) from None
    # A short row is harmless unless spaces separate the cells, or the file is truncated in it.
    table.check_width([row for row in data if row.width > width or table.separator == " "], width)
    if not table.terminated:
        table.check_width(data[-1:], width)
    return labels, data


def _spaced(row: Row, width: int) -> Row:
    """Spaces cannot mark empty cells, so a space-separated header must name every column."""
    cells = tuple(cell for cell in row.cells if cell != "#")
    full = [split for split in (cells, row.aligned) if len(split) == width]
    return Row(row.line, full[0] if full else ("",))


def _by_role(table: Table, labels: list[Label], columns: Iterable[int]) -> _Columns:
    found: _Columns = {}
    for index in columns:
        label = labels[index]
        if label.role in found:
            first = found[label.role]
            both = f"the columns {first + 1} '{labels[first].text}' and {index + 1} '{label.text}'"
            raise table.error(None, f"{both} both seem to be the {label.role}; rename one")
        if label.role:
            found[label.role] = index
    return found


def _groups(table: Table, labels: list[Label]) -> list[_Columns]:
    """The columns of each reflection. The load columns are repeated for each, or common to all."""
    filled = [index for index, label in enumerate(labels) if label.text]
    counts = Counter(label.role for label in labels if label.role in LOAD_QUANTITIES)
    named = {(x.phase, x.plane, x.direction) for x in labels if x.plane and x.role}
    if not named:
        raise table.error(
            None, "expected a column `hkl`, or reflections such as 111 in the columns' headers"
        )
    repeats = max(counts.values(), default=0)
    if repeats > 1 and len(named) > 1:
        if len(filled) % repeats:
            raise table.error(None, "expected the same columns for each reflection")
        groups = [_by_role(table, labels, group) for group in np.split(np.array(filled), repeats)]
        for group in groups:
            if "value" not in group and {"strain", "stress"} <= group.keys():
                group["value"] = group.pop("strain")
        return groups
    shared = [index for index in filled if labels[index].role in LOAD_QUANTITIES]
    members: dict[Any, list[int]] = {}
    key = None
    for index, label in enumerate(labels):
        if label.text and label.role in ("value", "error", "d0"):
            if label.plane:  # A column without one belongs to the reflection before it.
                key = (label.phase, label.plane, label.direction)
            members.setdefault(key, []).append(index)
    return [_by_role(table, labels, shared + columns) for columns in members.values()]


def _rows(table: Table, labels: list[Label], data: list[Row], columns: _Columns) -> pd.DataFrame:
    titles = ", ".join(f"'{labels[index].text}'" for index in columns.values())
    if "value" not in columns:
        raise table.error(None, f"expected a `lattice_strain` or a `d_spacing` beside {titles}")
    if columns.keys().isdisjoint(LOAD_QUANTITIES):
        raise table.error(None, f"expected the specimen's strain, stress or time beside {titles}")
    data = [row for row in data if not is_gap(row.cell(columns["value"]))]
    found: dict[str, Any] = {"line": np.array([row.line for row in data], int)}
    for role in (*LOAD_QUANTITIES, "value", "error", "d0"):
        found[role] = np.full(len(data), np.nan)
        index = columns.get(role)
        if index is not None:
            factor = labels[index].factor if role in LOAD_QUANTITIES else 1
            found[role] = factor * table.numbers(data, index, f"'{labels[index].text}'")
        if role in ("value", "error"):
            found[f"{role}_unit"] = "" if index is None else labels[index].unit
    if {"hkl", "h"} & columns.keys():
        series = [_series(table, row, columns) for row in data]
    else:
        named = [labels[index] for index in columns.values() if labels[index].plane]
        if len({label.plane for label in named}) != 1:
            raise table.error(None, f"expected one reflection in the headers {titles}")
        direction = labels[columns["value"]].direction or named[0].direction
        series = [(named[0].phase, named[0].plane, direction)] * len(data)
    frame = pd.DataFrame(series, columns=["phase", "plane", "direction"], dtype=object)
    return frame.assign(**found)


def _series(table: Table, row: Row, columns: _Columns) -> tuple[str, Any, Any]:
    """The phase, plane and direction of a row of a long table."""
    indices = (row.cell(columns[name]) for name in "hkil" if name in columns)
    cell = row.cell(columns["hkl"]) if "hkl" in columns else " ".join(indices)
    found = plane_in(cell)
    if found is None:
        raise table.error(
            row,
            f"expected a reflection such as 111 or 10-10, found {cell[:40]!r}. A spreadsheet drops "
            "leading zeros and makes dates, unless it is written as {0002}",
        )
    phase, plane = found
    if "phase" in columns:
        phase = phase_name(row.cell(columns["phase"]))
    if "direction" not in columns:
        return phase, plane, ""
    cell = row.cell(columns["direction"])
    parts = re.split(r"[\s,;]+", cell.strip("[]() "))
    if len(parts) == 3 and all(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e-?\d+)?", x) for x in parts):
        return phase, plane, tuple(map(float, parts))
    if len(parts) > 1 or not direction_in(cell):
        wanted = "x, y, z, axial, transverse or three numbers"
        raise table.error(row, f"expected a direction: {wanted}; found {cell[:40]!r}")
    return phase, plane, direction_in(cell)


def _convert(table: Table, rows: pd.DataFrame, stated: str | None) -> str:
    """Convert values and errors to strains in place, unless they are spacings. Returns the unit."""
    units = set(rows["value_unit"]) - {""}
    largest = rows["value"].abs().max()
    median = rows["value"].abs().median()
    if stated is None and len(units) != 1:
        series = [rows[key].map(repr) for key in ("plane", "direction")]
        spans = rows.groupby(series)["value"].agg(np.ptp)
        is_micro = largest > _MIN_MICROSTRAIN and spans.max() > 0.2 * median
        if units or not (is_micro or largest < LARGEST_STRAIN):
            raise table.error(
                None,
                f"the unit of its values, up to {largest:g}, is not clear; expected "
                f"lattice_strains.unit: one of {', '.join(SCALES)}",
            )
        units = {"microstrain" if is_micro else "strain"}
    unit = stated or units.pop()
    rows["error"] *= rows["error_unit"].replace("", unit).map(SCALES).astype(float)
    rows["value"] *= SCALES[unit]
    if unit == SPACING:
        scale = rows["value"]
        # The error of a spacing may be given as a strain.
        rows["error"] *= np.where(rows["error_unit"] == "", 1, scale)
        faults = {"a spacing above 0": rows["value"] <= 0}
    else:
        scale = 1
        wanted = f"a lattice strain within ±{LARGEST_STRAIN}; check lattice_strains.unit"
        faults = {wanted: rows["value"].abs() > LARGEST_STRAIN}
    is_implausible = (rows["error"] < 0) | (rows["error"] > 0.01 * scale)
    faults["an error of 0 to 0.01 as a strain"] = is_implausible
    for wanted, faulty in faults.items():
        if faulty.any():
            raise table.error(Row(rows["line"][faulty.idxmax()], ()), f"expected {wanted}")
    return unit
