"""Tables of lattice strains: long, with a row for each; or wide, with columns by reflection."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpcal_helpers.common.errors import InputError, suggestion
from cpcal_helpers.laboratory.readers.lattice_labels import (
    PLACES,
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
LARGEST_STRAIN = 0.05  # No metal's lattice bears more.
_LEAST_MICROSTRAIN = 30

_Columns = dict[str, int]  # by role


@dataclass(frozen=True, kw_only=True, eq=False)
class LatticeTable:
    """What a file holds.

    Attributes:
        rows: one for each value, with its `line`; the `phase`, `plane` and `direction` as the file
            has them; `time` in s, `strain` and `stress` in MPa; and `value`, `error` and `d0`.
            What the file lacks is empty or NaN.
        is_spacing: whether those three are d-spacings, and not strains.
        is_true: of each place that the file calls either true or engineering.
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
    if table.ends_mid_number():
        raise table.error(table.rows[-1], "the file ends within a number; is it cut short?")
    rows = pd.concat([_rows(table, labels, data, own) for own in groups], ignore_index=True)
    if rows.empty:
        raise table.error(None, "it holds no lattice strains")
    unit = _convert(table, rows, unit)
    used = {column for own in groups for column in own.values()}
    unused = [f"'{each.text}'" for n, each in enumerate(labels) if each.text and n not in used]
    notes = [f"Read {len(rows)} values, as {unit}."]
    notes += [f"Left out the columns {', '.join(unused[:12])}."] if unused else []
    return LatticeTable(
        path=path,
        rows=rows.drop(columns=["value_unit", "error_unit"]),
        is_spacing=unit == SPACING,
        is_true={e.role: e.is_true for e in labels if e.role in PLACES and e.is_true is not None},
        notes=tuple(notes),
    )


def has_lattice_strains(table: Table) -> bool:
    """Whether it is clearly such a table, and no curve with numbered channels."""
    try:
        labels = _split(table)[0]
    except InputError:
        return False
    planes = {label.plane for label in labels} - {None}
    is_named = any("lattice" in e.text.lower() or e.unit == SPACING for e in labels)
    return any(label.role == "hkl" for label in labels) or len(planes) > (0 if is_named else 2)


def _split(table: Table) -> tuple[list[Label], list[Row]]:
    """The header is the full rows just above the data."""

    def is_data(row: Row) -> bool:
        numbers = [cell for cell in row.cells if is_number(cell)]
        planes = all(re.fullmatch(r"\d{3,4}", cell) for cell in numbers)
        is_filled = len(numbers) == len(row.cells) or len(numbers) > 1
        return is_filled and not row.is_comment and (not planes or len(numbers) == len(row.cells))

    above = list(takewhile(lambda row: not is_data(row), table.rows[:500]))
    data = [row for row in table.rows[len(above) :] if not row.is_comment]
    if not data:
        raise table.error(None, "expected a header, and rows of numbers below it")
    width = max(row.width for row in data)
    if table.separator == " ":
        above = [_spaced(row, width) for row in above]

    def is_header(row: Row) -> bool:
        return sum(map(bool, row.cells[1:])) > 0 and (
            table.sheet is not None or len(row.cells) >= width - 1
        )

    header = list(takewhile(is_header, reversed(above)))[:4][::-1]
    if not header:
        raise table.error(data[0], "expected a header above this, which names the reflections")
    width = max(row.width for row in header)
    try:
        labels = [Label.of(" ".join(row.cell(n) for row in header)) for n in range(width)]
    except ValueError as error:
        raise table.error(header[-1], str(error)) from None
    for row in data:  # Only where spaces separate does a gap shift the cells.
        if (
            row.width > width
            or table.separator == " "
            or (row is data[-1] and not table.terminated)
        ):
            table.check_width(row, width)
    return labels, data


def _spaced(row: Row, width: int) -> Row:
    """Spaces cannot show which cells are empty, so a header must be full."""
    cells = tuple(cell for cell in row.cells if cell != "#")
    full = [each for each in (cells, row.aligned) if len(each) == width]
    return Row(row.line, full[0] if full else ("",))


def _by_role(table: Table, labels: list[Label], columns: Any) -> _Columns:
    found: _Columns = {}
    for n in (n for n in columns if labels[n].role):
        if (first := found.setdefault(labels[n].role, n)) != n:
            both = f"the columns {first + 1} '{labels[first].text}' and {n + 1} '{labels[n].text}'"
            raise table.error(None, f"{both} both seem to be the {labels[n].role}; rename one")
    return found


def _groups(table: Table, labels: list[Label]) -> list[_Columns]:
    """The columns of each reflection: with a load of its own, or with one that all share."""
    filled = [n for n, label in enumerate(labels) if label.text]
    counts = Counter(label.role for label in labels if label.role in PLACES)
    named = dict.fromkeys((e.phase, e.plane, e.direction) for e in labels if e.plane and e.role)
    if not named:
        raise table.error(
            None, "expected a column `hkl`, or reflections such as 111 in the columns' headers"
        )
    if (repeats := max(counts.values(), default=0)) > 1 and len(named) > 1:
        if len(filled) % repeats:
            raise table.error(None, "expected the same columns for each reflection")
        groups = [_by_role(table, labels, own) for own in np.split(np.array(filled), repeats)]
        for own in groups:
            if "value" not in own and {"strain", "stress"} <= own.keys():
                own["value"] = own.pop("strain")
        return groups
    shared = [n for n in filled if labels[n].role in PLACES]
    members: dict[Any, list[int]] = {}
    key = None
    for n in (n for n in filled if labels[n].role in ("value", "error", "d0")):
        label = labels[n]
        key = (label.phase, label.plane, label.direction) if label.plane else key
        members.setdefault(key, []).append(n)
    return [_by_role(table, labels, shared + columns) for columns in members.values()]


def _rows(table: Table, labels: list[Label], data: list[Row], columns: _Columns) -> pd.DataFrame:
    titles = ", ".join(f"'{labels[n].text}'" for n in columns.values())
    if "value" not in columns:
        raise table.error(None, f"expected a `lattice_strain` or a `d_spacing` beside {titles}")
    if columns.keys().isdisjoint(PLACES):
        raise table.error(None, f"expected the specimen's strain, stress or time beside {titles}")
    data = [row for row in data if not is_gap(row.cell(columns["value"]))]
    found: dict[str, Any] = {"line": np.array([row.line for row in data], int)}
    for role in (*PLACES, "value", "error", "d0"):
        found[role] = np.full(len(data), np.nan)
        if (n := columns.get(role)) is not None:
            factor = labels[n].factor if role in PLACES else 1
            found[role] = factor * table.numbers(data, n, f"'{labels[n].text}'")
        if role in ("value", "error"):
            found[f"{role}_unit"] = "" if n is None else labels[n].unit
    if {"hkl", "h"} & columns.keys():
        series = [tuple(_series(table, row, columns)) for row in data]
    else:
        named = [labels[n] for n in columns.values() if labels[n].plane]
        if len({label.plane for label in named}) != 1:
            raise table.error(None, f"expected one reflection in the headers {titles}")
        direction = labels[columns["value"]].direction or named[0].direction
        series = [(named[0].phase, named[0].plane, direction)] * len(data)
    return pd.DataFrame(series, columns=["phase", "plane", "direction"], dtype=object).assign(
        **found
    )


def _series(table: Table, row: Row, columns: _Columns) -> Iterator[Any]:
    """The phase, plane and direction of a row of a long table."""
    indices = (row.cell(columns[name]) for name in "hkil" if name in columns)
    cell = row.cell(columns["hkl"]) if "hkl" in columns else " ".join(indices)
    if (found := plane_in(cell)) is None:
        raise table.error(
            row,
            f"expected a reflection such as 111 or 10-10, found {cell[:40]!r}. A spreadsheet drops "
            "leading zeros and makes dates, unless it is written as {0002}",
        )
    yield phase_name(row.cell(columns["phase"])) if "phase" in columns else found[0]
    yield found[1]
    cell = row.cell(columns["direction"]) if "direction" in columns else ""
    parts = re.split(r"[\s,;]+", cell.strip("[]() "))
    if len(parts) == 3 and all(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e-?\d+)?", e) for e in parts):
        yield tuple(map(float, parts))
    elif "direction" in columns and (len(parts) > 1 or not direction_in(cell)):
        wanted = "x, y, z, axial, transverse or three numbers"
        raise table.error(row, f"expected a direction: {wanted}; found {cell[:40]!r}")
    else:
        yield direction_in(cell)


def _convert(table: Table, rows: pd.DataFrame, stated: str | None) -> str:
    """Turn the values and errors into plain strains, unless they are spacings. Returns the unit."""
    units = set(rows["value_unit"]) - {""}
    largest = rows["value"].abs().max()
    usual = rows["value"].abs().median()
    if stated is None and len(units) != 1:
        spans = rows.groupby([rows[key].map(repr) for key in ("plane", "direction")])["value"].agg(
            np.ptp
        )
        is_micro = largest > _LEAST_MICROSTRAIN and spans.max() > 0.2 * usual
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
    scale = rows["value"] if unit == SPACING else 1
    if unit == SPACING:  # The error of a spacing may be given as a strain.
        rows["error"] *= np.where(rows["error_unit"] == "", 1, scale)
    faults = {
        "a spacing above 0": (unit == SPACING) & (rows["value"] <= 0),
        f"a lattice strain within ±{LARGEST_STRAIN}; check lattice_strains.unit": (unit != SPACING)
        & (rows["value"].abs() > LARGEST_STRAIN),
        "an error of 0 to 0.01 as a strain": (rows["error"] < 0) | (rows["error"] > 0.01 * scale),
    }
    for wanted, faulty in faults.items():
        if faulty.any():
            raise table.error(Row(rows["line"][faulty.idxmax()], ()), f"expected {wanted}")
    return unit
