"""Lists of weighted orientations: VPSC's texture files, and plain tables of Bunge angles."""

import re
from typing import NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.laboratory.readers.numerals import is_number
from cpcal_helpers.laboratory.readers.table import Row, Table
from cpcal_helpers.laboratory.readers.voxels import MAX_DEGREES, AngleUnit, from_bunge

_VPSC = re.compile(r"['\"]?([BKR])[a-z]*['\"]? +(\d{1,9})(?: .*)?", re.IGNORECASE)
# Bunge's angles are these factors times those of a convention, plus these degrees.
_CONVENTIONS = {
    "B": ((1, 1, 1), (0, 0, 0)),
    "K": ((1, 1, -1), (90, 0, 90)),
    "R": ((1, 1, 1), (90, 0, -90)),
}
_ANGLES = ("phi1|euler1|φ1|ϕ1", "phi|euler2|φ|ϕ", "phi2|euler3|φ2|ϕ2")
_WEIGHT = "weights?|wgt|wt|w|volume|vol|area|(volume|vol|area)?fraction"
_TURN = 6.3  # 2π, however it was rounded


class Orientations(NamedTuple):
    """(n, 3, 3) rotations, their (n,) weights and phases, and what to tell the user."""

    crystal_to_sample: Floats
    weights: Floats
    phase: Floats
    notes: tuple[str, ...]


def is_orientation_list(table: Table) -> bool:
    """Whether a header says so. A list without one is read only where a texture is expected."""
    return _vpsc_header(table) is not None or _named_header(table) is not None


def read_orientations(table: Table, angle_unit: AngleUnit | None = None) -> Orientations:
    """A table without names holds three angles in each row, and perhaps a weight."""
    convention = "B"
    places = [0, 1, 2]
    weight = None
    phase = None
    unit = angle_unit
    if (header := _vpsc_header(table)) is not None:
        convention, rows = _vpsc_rows(table, header)
        weight = 3
        unit = unit or "degrees"
    elif (header := _named_header(table)) is not None:
        rows = [row for row in table.rows if row.line > header.line and not row.is_comment]
        *found, weight, phase = (_place(header, name) for name in (*_ANGLES, _WEIGHT, "phase(id)?"))
        places = [place or 0 for place in found]
        said = " ".join(header.cells).lower()
        unit = unit or ("radians" if re.search(r"[(\[_ ]rad", said) else None)
        unit = unit or ("degrees" if re.search(r"[(\[_ ]deg|°", said) else None)
        for row in rows:
            table.check_width(row, len(_names(header)))
    else:
        rows = _bare_rows(table)
        weight = 3 if rows[0].width == 4 else None
    if not rows:
        raise table.error(header, "no orientations follow this header")
    if table.ends_mid_number():
        raise table.error(rows[-1], "the file seems cut in its last number; else end the line")

    def column(place: int | None, name: str, low: float, high: float) -> Floats:
        values = np.ones(len(rows)) if place is None else table.numbers(rows, place, name)
        if (wrong := ~((low <= values) & (values <= high))).any():
            row = rows[wrong.argmax()]
            found = row.cell(place or 0)[:40]
            raise table.error(row, f"expected {name} of {low:g} to {high:g}, found {found!r}")
        return values

    angles = np.column_stack([column(n, "an angle", -MAX_DEGREES, MAX_DEGREES) for n in places])
    weights = column(weight, "a weight", 0, 1e100)
    if not weights.any():
        raise table.error(None, "every weight is 0")
    if unit is None and 0 < np.abs(angles).max() <= _TURN:
        raise table.error(
            None, 'no angle passes 2π; set texture.angle_unit, "radians" or "degrees"'
        )
    factors, shifts = _CONVENTIONS[convention]
    degrees = (np.degrees(angles) if unit == "radians" else angles) * factors + shifts
    notes = ("No column is named as a weight, so all count alike.",) * (weight is None)
    phases = column(phase, "a phase", 0, 1e6)
    return Orientations(from_bunge(degrees, "degrees"), weights, phases, notes)


def _vpsc_header(table: Table) -> Row | None:
    """The fourth line, by VPSC's rule."""
    return next((row for row in table.rows[:4] if row.line == 4 and _vpsc_match(row)), None)


def _vpsc_match(row: Row) -> re.Match[str] | None:
    return _VPSC.fullmatch(" ".join(" ".join(row.cells).split()))


def _vpsc_rows(table: Table, header: Row) -> tuple[str, list[Row]]:
    stated = _vpsc_match(header)
    rows = [row for row in table.rows if row.line > header.line]
    assert stated
    if again := next((row for row in rows if _vpsc_match(row)), None):
        raise table.error(again, "a second texture starts here; expected one in a file")
    if len(rows) != int(stated[2]):
        raise table.error(header, f"it announces {stated[2]} orientations, but {len(rows)} follow")
    for row in rows:
        table.check_width(row, max(rows[0].width, 4))
    return stated[1].upper(), rows


def _names(row: Row) -> list[str]:
    """Without a comment's mark, units, and what joins words."""
    names = [re.sub(r"[(\[].*|_(deg|rad)\w*|[\s_#%°]", "", cell.lower()) for cell in row.cells]
    is_word = [bool(name) or not cell for name, cell in zip(names, row.cells, strict=True)]
    return [name for name, kept in zip(names[: row.width], is_word, strict=False) if kept]


def _place(row: Row, pattern: str) -> int | None:
    return next((n for n, name in enumerate(_names(row)) if re.fullmatch(pattern, name)), None)


def _named_header(table: Table) -> Row | None:
    named = (row for row in table.rows[:50] if all(_place(row, a) is not None for a in _ANGLES))
    return next(named, None)


def _bare_rows(table: Table) -> list[Row]:
    rows = [row for row in table.rows if not row.is_comment]
    expected = "expected columns named phi1, Phi, phi2 and weight"
    if not rows or rows[0].width not in (3, 4) or not all(map(is_number, rows[0].cells[:3])):
        problem = f"{expected}, VPSC's texture format, an EBSD map or a grain table"
        raise table.error(rows[0] if rows else None, problem)
    for row in rows:
        table.check_width(row, rows[0].width)
    values = np.column_stack([table.numbers(rows, n, "an angle") for n in range(rows[0].width)])
    if len(rows) > 2 and (np.diff(values[:, 0]) == 1).all():
        raise table.error(rows[0], f"the first column counts the rows; {expected}")
    if np.allclose(np.linalg.norm(values, axis=1), 1, atol=0.01):
        raise table.error(rows[0], f"these are quaternions or directions; {expected}")
    if (beyond := np.abs(values[:, 1]) > 180.5).any():
        raise table.error(rows[beyond.argmax()], f"the second angle passes 180°; {expected}")
    return rows
