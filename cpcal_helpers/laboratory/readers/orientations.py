"""Lists of weighted orientations: VPSC's texture files, and plain tables of Bunge angles."""

import re
from typing import NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.laboratory.readers.numerals import is_number
from cpcal_helpers.laboratory.readers.table import Row, Table
from cpcal_helpers.laboratory.readers.voxels import MAX_DEGREES, check_angle_unit, from_bunge

_VPSC = re.compile(r"['\"]?([BKR])[a-z]*['\"]? +(\d{1,9})(?: .*)?", re.IGNORECASE)
_CONVENTIONS = {"B": "bunge", "K": "kocks", "R": "roe"}
_ANGLES = ("phi1|euler1|φ1|ϕ1", "phi|euler2|φ|ϕ", "phi2|euler3|φ2|ϕ2")
_WEIGHT = "weights?|wgt|wt|w|volume|vol|area|(volume|vol|area)?fraction"


class Orientations(NamedTuple):
    """(n, 3, 3) rotations, their (n,) weights and phases, and what to tell the user."""

    crystal_to_sample: Floats
    weights: Floats
    phase: Floats
    notes: list[str]


def is_orientation_list(table: Table) -> bool:
    """Whether a header marks it as one. Lists without a header are not detected."""
    return _vpsc_header(table) is not None or _named_header(table) is not None


def read_orientations(table: Table, unit: str | None = None) -> Orientations:
    """A table without a header holds three angles in each row, and optionally a weight."""
    convention = "bunge"
    angle_columns: list[int | None] = [0, 1, 2]
    weight_column = None
    phase_column = None
    if header := _vpsc_header(table):
        convention, rows = _vpsc_rows(table, header)
        weight_column = 3
        unit = unit or "degrees"
    elif header := _named_header(table):
        rows = table.rows_below(header)
        angle_columns = [_find_column(header, pattern) for pattern in _ANGLES]
        weight_column = _find_column(header, _WEIGHT)
        phase_column = _find_column(header, "phase(id)?")
        unit = unit or _unit_in(header)
        table.check_width(rows, len(_names(header)))
    else:
        rows = _headerless_rows(table)
        weight_column = 3 if rows[0].width == 4 else None
    if not rows:
        raise table.error(header, "no orientations follow this header")
    table.check_ending(rows)

    def column(index: int | None, name: str, low: float, high: float) -> Floats:
        if index is None:
            return np.ones(len(rows))
        values = table.numbers(rows, index, name)
        in_range = (low <= values) & (values <= high)
        table.check_cells(rows, index, in_range, f"{name} of {low:g} to {high:g}")
        return values

    angles = np.column_stack(
        [column(index, "an angle", -MAX_DEGREES, MAX_DEGREES) for index in angle_columns]
    )
    weights = column(weight_column, "a weight", 0, 1e100)
    if not weights.any():
        raise table.error(None, "every weight is 0")
    if unit is None:
        check_angle_unit(angles, "degrees", table.path)
    rotations = from_bunge(angles, unit or "degrees", convention)
    notes = ["No column is named as a weight, so all count alike."] if weight_column is None else []
    return Orientations(rotations, weights, column(phase_column, "a phase", 0, 1e6), notes)


def _vpsc_header(table: Table) -> Row | None:
    """VPSC's fourth line states the convention of the angles and their number."""
    return table.find_row(lambda row: row.line == 4 and _vpsc_match(row), within=4)


def _vpsc_match(row: Row) -> re.Match[str] | None:
    return _VPSC.fullmatch(" ".join(" ".join(row.cells).split()))


def _vpsc_rows(table: Table, header: Row) -> tuple[str, list[Row]]:
    stated = _vpsc_match(header)
    rows = [row for row in table.rows if row.line > header.line]
    assert stated
    if second_header := next(filter(_vpsc_match, rows), None):
        raise table.error(second_header, "a second texture starts here; expected one in a file")
    if len(rows) != int(stated[2]):
        raise table.error(header, f"it announces {stated[2]} orientations, but {len(rows)} follow")
    if rows:
        table.check_width(rows, max(rows[0].width, 4))
    return _CONVENTIONS[stated[1].upper()], rows


def _unit_in(header: Row) -> str | None:
    text = " ".join(header.cells).lower()
    if re.search(r"[(\[_ ]rad", text):
        return "radians"
    return "degrees" if re.search(r"[(\[_ ]deg|°", text) else None


def _names(row: Row) -> list[str]:
    """The column names in lower case, without comment marks, units, spaces or underscores."""
    names = [re.sub(r"[(\[].*|_(deg|rad)\w*|[\s_#%°]", "", cell.lower()) for cell in row.cells]
    is_word = [bool(name) or not cell for name, cell in zip(names, row.cells, strict=True)]
    return [name for name, kept in zip(names[: row.width], is_word, strict=False) if kept]


def _find_column(row: Row, pattern: str) -> int | None:
    return next((n for n, name in enumerate(_names(row)) if re.fullmatch(pattern, name)), None)


def _named_header(table: Table) -> Row | None:
    def names_the_angles(row: Row) -> bool:
        return all(_find_column(row, pattern) is not None for pattern in _ANGLES)

    return table.find_row(names_the_angles, within=50)


def _headerless_rows(table: Table) -> list[Row]:
    rows = table.rows_below(None)
    expected = "expected columns named phi1, Phi, phi2 and weight"
    if not rows or rows[0].width not in (3, 4) or not all(map(is_number, rows[0].cells[:3])):
        problem = f"{expected}, VPSC's texture format, an EBSD map or a grain table"
        raise table.error(rows[0] if rows else None, problem)
    table.check_width(rows, rows[0].width)
    values = np.column_stack([table.numbers(rows, n, "an angle") for n in range(rows[0].width)])
    if len(rows) > 2 and (np.diff(values[:, 0]) == 1).all():
        raise table.error(rows[0], f"the first column counts the rows; {expected}")
    if np.allclose(np.linalg.norm(values, axis=1), 1, atol=0.01):
        raise table.error(rows[0], f"these are quaternions or directions; {expected}")
    is_too_large = np.abs(values[:, 1]) > 180.5
    table.refuse_rows(rows, is_too_large, f"the second angle passes 180°; {expected}")
    return rows
