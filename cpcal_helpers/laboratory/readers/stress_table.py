"""cpcal's own data files: the mean stress and grain stresses, as `cpcal simulate` writes them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.common.errors import suggestion
from cpcal_helpers.laboratory.readers.numerals import is_number
from cpcal_helpers.laboratory.readers.table import Row, Table, read_tables

_STRESSES = ("s11", "s22", "s33", "s23", "s13", "s12")
_ANGLES = ("phi1", "phi", "phi2")
_LATTICE_ROTATIONS = ("r1", "r2", "r3")
_USUAL = ("time", "strain", "grain", *_STRESSES)
_COLUMNS = (*_USUAL, *_ANGLES, *_LATTICE_ROTATIONS, "experiment")


@dataclass(frozen=True, kw_only=True, eq=False)
class StressTable:
    """The rows of a data file, in the file's order.

    Attributes:
        line: (n,), each row's line in the file, for messages.
        time: (n,), s.
        strain: (n,), the applied strain, NaN where absent.
        is_mean: (n,), whether the row holds the volume average.
        grain: (n,), the grain's id, 0 where `is_mean`.
        stress: (n, 6), MPa, in the order 11 22 33 23 13 12, NaN for gaps.
        angles: (n, 3), Bunge Euler angles in degrees; NaN for gaps.
        rotation: (n, 3), of the lattice since the start, as a vector in degrees; NaN for gaps.
        experiment: (n,), names, if the file has that column.
    """

    line: Integers
    time: Floats
    strain: Floats
    is_mean: Mask
    grain: Integers
    stress: Floats
    angles: Floats
    rotation: Floats
    experiment: NDArray[np.str_] | None


def read_stress_table(path: str | Path) -> StressTable:
    """Read columns `time`, `grain`, any of `s11` to `s12` and perhaps `strain`, in any order."""
    tables = read_tables(path)
    table, *others = [table for table in tables if is_stress_table(table)] or tables[:1]
    if others:
        raise others[0].error(None, f"sheet '{table.sheet}' holds data too; keep one of them")
    header = _header(table)
    rows = [row for row in table.rows_below(header) if row.cells != header.cells]  # of joined files
    columns = _columns(table, header, rows)
    table.check_width(rows, header.width)
    table.check_ending(rows)

    def values(name: str) -> Floats:
        if name not in columns:
            return np.full(len(rows), np.nan)
        return table.numbers(rows, columns[name], name)

    grains = [_grain(table, row, columns["grain"]) for row in rows]
    named = columns.get("experiment")
    data = StressTable(
        line=np.array([row.line for row in rows], dtype=np.int64),
        time=values("time"),
        strain=values("strain"),
        is_mean=np.array([grain is None for grain in grains], dtype=bool),
        grain=np.array([grain or 0 for grain in grains], dtype=np.int64),
        stress=np.column_stack([values(name) for name in _STRESSES]),
        angles=np.column_stack([values(name) for name in _ANGLES]),
        rotation=np.column_stack([values(name) for name in _LATTICE_ROTATIONS]),
        experiment=None if named is None else np.array([row.cell(named) for row in rows]),
    )
    if np.isnan([*data.stress.T, *data.angles.T, *data.rotation.T]).all():
        raise table.error(header, "no stress values follow; expected at least one of s11 to s12")
    table.refuse_rows(rows, np.isnan(data.time), "expected a time, found a gap")
    return data


def is_stress_table(table: Table) -> bool:
    """Whether some row names the columns of a data file."""
    return any({"time", "grain"} <= set(_names(row)) for row in table.rows[:100])


def _names(row: Row) -> list[str]:
    return [cell.lstrip("# ").lower() for cell in row.cells[: row.width]]


def _header(table: Table) -> Row:
    """The row that names most columns, among those above the first row of values."""
    above = []
    for row in table.rows:
        if any(name in _COLUMNS for name in _names(row)):
            above.append(row)
        elif above and is_number(row.cells[0]):
            break
    if not above:
        raise table.error(table.rows[0], f"expected a header such as {','.join(_USUAL)}")
    header = max(above, key=lambda row: len(set(_names(row)) & set(_COLUMNS)))
    if table.separator == " " and header.cells[0] == "#":
        return Row(header.line, header.cells[1:])
    return header


def _columns(table: Table, header: Row, rows: list[Row]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for index, name in enumerate(_names(header)):
        if not name:
            if filled := [row for row in rows if row.cell(index)]:
                raise table.error(filled[0], f"column {index + 1} holds a value but has no name")
        elif name not in _COLUMNS:
            problem = f"unknown column {header.cells[index][:40]!r}; {suggestion(name, _COLUMNS)}"
            raise table.error(header, problem)
        elif columns.setdefault(name, index) != index:
            raise table.error(header, f"column '{name}' is given twice")
    for name in ("time", "grain"):
        if name not in columns:
            raise table.error(header, f"expected a column '{name}'")
    return columns


def _grain(table: Table, row: Row, column: int) -> int | None:
    """A row's grain id, None for the mean."""
    cell = row.cell(column)
    if cell.lower() == "mean":
        return None
    if not is_number(cell):
        raise table.error(row, f"expected a grain id or 'mean', found {cell[:40]!r}")
    return table.integer(row, column, "grain")
