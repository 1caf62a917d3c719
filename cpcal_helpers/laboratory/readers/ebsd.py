"""EBSD maps: EDAX's .ang and Oxford's .ctf. They give points; `find_grains` joins them."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cpcal_helpers.common import limits
from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.laboratory.readers.numerals import is_number
from cpcal_helpers.laboratory.readers.table import Row, Table, read_tables
from cpcal_helpers.laboratory.readers.voxels import (
    MAX_DEGREES,
    AngleUnit,
    Voxels,
    from_bunge,
    is_whole,
)

MARKS = {
    "ctf": re.compile(r"Channel Text File|\bXCells\b.*\bEuler1\b", re.DOTALL),
    "ang": re.compile(r"#[ \t,;]*(TEM_PIXperUM|MaterialName|NCOLS_ODD|GRID:[ \t,;]*(Sqr|Hex))"),
}
# Oxford numbers the Laue groups, and EDAX the axes of their rotations.
_OXFORD = {"3": "orthorhombic", "5": "tetragonal", "7": "trigonal", "9": "hexagonal", "11": "cubic"}
_EDAX = {
    **{"22": "orthorhombic", "42": "tetragonal", "32": "trigonal"},
    **dict.fromkeys(("62", "622", "6/mmm"), "hexagonal"),
    **dict.fromkeys(("43", "432", "m-3m"), "cubic"),
}
_ANG_COLUMNS = ("phi1", "Phi", "phi2", "x", "y", "image quality", "confidence", "phase")
_TURN = 6.3  # 2π, however it was rounded


def read_ang(path: Path, *, angle_unit: AngleUnit | None = None) -> Voxels:
    """A point was not indexed if its confidence is negative or its angles are 4π."""
    table = read_tables(path)[0]
    head = [_words(row) for row in table.rows if row.is_comment]
    rows = [row for row in table.rows if not row.is_comment]
    _require_whole_rows(table, rows, len(_ANG_COLUMNS))
    *angles, x, y, confidence, phase = (
        _column(table, rows, place, _ANG_COLUMNS[place]) for place in (0, 1, 2, 3, 4, 6, 7)
    )
    facts = {words[0].upper(): words[1] for words in head if len(words) > 1}
    odd, even, count = (_count(facts.get(key)) for key in ("NCOLS_ODD", "NCOLS_EVEN", "NROWS"))
    _require_count(table, rows, odd * (-(-count // 2)) + (even or odd) * (count // 2), "NROWS")

    symmetry = {}
    number = 1
    for key, *values in filter(None, head):
        if key == "Phase" and values and values[0].isdecimal():
            number = int(values[0])
        elif key == "Symmetry" and values:
            symmetry[number] = _EDAX.get(values[0], f"EDAX's symmetry {values[0][:10]}")
    if len(symmetry) < 2:  # A single phase may be numbered 0 or 1.
        phase = np.where(phase == 0, next(iter(symmetry), 1) or 1, phase)
        symmetry = {number or 1: name for number, name in symmetry.items()}
    euler = np.column_stack(angles)
    bad = (confidence < 0) | (phase < 1) | (np.abs(euler - 4 * np.pi) < 0.01).all(axis=1)
    rotations = _rotations(table, rows, euler, bad, angle_unit, usual="radians")
    return _on_grid(table, rows, [x, y], phase, rotations, bad, symmetry)


def read_ctf(path: Path, *, angle_unit: AngleUnit | None = None) -> Voxels:
    """A point of phase 0 was not indexed. A stack of slices has the column Z."""
    table = read_tables(path)[0]
    at = next((n for n, row in enumerate(table.rows) if "Euler1" in row.cells), None)
    if at is None:
        raise table.error(None, "expected the row of names Phase, X, Y, Euler1, Euler2, Euler3")
    header = table.rows[at]
    rows = list(table.rows[at + 1 :])
    # Other programs leave out the last columns, of quality, but keep their names.
    needed = [n for n, name in enumerate(header.cells, 1) if name.startswith("Euler")]
    is_short = bool(rows) and needed[-1] < rows[0].width < header.width
    _require_whole_rows(table, rows, rows[0].width if is_short else header.width)

    def column(name: str) -> Floats:
        if name not in header.cells:
            raise table.error(header, f"expected a column named {name}")
        return _column(table, rows, header.cells.index(name), name)

    facts = {row.cells[0]: row.cell(1) for row in table.rows[:at]}
    if facts.get("JobMode") == "Interactive":
        raise table.error(None, "these are points picked by hand; expected a map on a grid")
    if is_short and "Error" in header.cells:
        column("Error")  # It would hold an angle if an earlier column were the missing one.
    sizes = [_count(facts.get(f"{axis}Cells", "1" if axis == "Z" else "")) for axis in "XYZ"]
    _require_count(table, rows, int(np.prod(sizes)), "YCells")
    listed = next((n for n, row in enumerate(table.rows[:at]) if row.cells[0] == "Phases"), at)
    symmetry = {
        number: _OXFORD.get(group := _laue_group(row), f"Oxford's Laue group {group}")
        for number, row in enumerate(table.rows[listed + 1 : at], 1)
    }
    phase = column("Phase")
    euler = np.column_stack([column(f"Euler{n}") for n in (1, 2, 3)])
    rotations = _rotations(table, rows, euler, phase < 1, angle_unit, usual="degrees")
    places = [column(axis) for axis in "XYZ" if axis != "Z" or axis in header.cells]
    return _on_grid(table, rows, places, phase, rotations, phase < 1, symmetry)


def _words(row: Row) -> list[str]:
    return " ".join(row.cells).replace(":", " ").lstrip("# ").split()


def _count(text: str | None) -> int:
    return int(text) if text and text.isdecimal() and len(text) < 7 else 0


def _laue_group(row: Row) -> str:
    """It follows the phase's name. The lattice before that is split wherever `;` separates."""
    is_name = (re.search("[A-Za-z]", cell) for cell in row.cells)
    after = row.cells[next((n for n, found in enumerate(is_name) if found), 2) + 1 :]
    return next((cell for cell in after if cell.isdecimal()), "?")[:10]


def _require_whole_rows(table: Table, rows: list[Row], least: int) -> None:
    if not rows:
        raise table.error(None, "no points follow the header")
    if not is_number(rows[0].cells[0]):
        raise table.error(rows[0], "expected the numbers of a point")
    for row in rows:
        table.check_width(row, max(rows[0].width, least))


def _require_count(table: Table, rows: list[Row], stated: int, key: str) -> None:
    if stated and stated != len(rows):
        problem = f"the header's grid has {stated} points, but {len(rows)} follow; is the file cut?"
        raise table.error(None, f"{problem} If it was cropped or thinned, delete the line of {key}")


def _column(table: Table, rows: list[Row], place: int, name: str) -> Floats:
    values = table.numbers(rows, place, name)
    wrong = ~is_whole(values) if name.lower() in ("phase", "error") else ~(np.abs(values) < 1e15)
    if wrong.any():
        row = rows[wrong.argmax()]
        raise table.error(row, f"expected a value for {name}, found {row.cell(place)[:40]!r}")
    return values


def _rotations(
    table: Table,
    rows: list[Row],
    euler: Floats,
    bad: Mask,
    stated: AngleUnit | None,
    *,
    usual: AngleUnit,
) -> Floats:
    euler = np.where(bad[:, None], 0, euler)
    size = np.abs(euler).max(axis=1)
    if size.max() > MAX_DEGREES:
        raise table.error(rows[size.argmax()], f"expected angles within ±{MAX_DEGREES}°")
    if stated is None and size.any() and (size.max() <= _TURN) != (usual == "radians"):
        raise table.error(
            rows[size.argmax()],
            f"the largest angle is {size.max():g}, though this format is in {usual}; "
            'set microstructure.angle_unit to "radians" or "degrees"',
        )
    return from_bunge(euler, stated or usual)


def _on_grid(
    table: Table,
    rows: list[Row],
    places: Sequence[Floats],
    phase: Floats,
    rotations: Floats,
    bad: Mask,
    symmetry: dict[int, str],
) -> Voxels:
    """A voxel for each point. Every other row of a hexagonal grid moves by half a step."""
    ranks, steps = map(list, zip(*map(_ranks, places), strict=True))
    across, down = ranks[:2]
    notes = []
    if is_hexagonal := across.max() > 1 and down.any() and not np.ptp((across + down) % 2):
        ranks[0] = across // 2
        steps[0] = 2 * steps[0]
        notes.append("The grid is hexagonal; every other row was moved by half a step.")
    shape = [int(rank.max()) + 1 for rank in ranks] + [1] * (3 - len(ranks))
    limits.require_grid(shape, table.path)
    point = np.full(shape, -1)
    voxel = np.ravel_multi_index([*ranks, 0 * down][:3], shape)
    point.flat[voxel] = np.arange(len(rows))
    if (twice := point.flat[voxel] != np.arange(len(rows))).any():
        raise table.error(rows[twice.argmax()], "this position is listed again further down")
    if is_hexagonal:  # whose shifted rows are one point short
        point[-1] = np.where(point[-1] < 0, point[-2], point[-1])
    usual = max(steps) or 1.0
    return Voxels(
        grain=np.zeros_like(point),
        phase=phase.astype(np.int64)[point],
        orientation=np.maximum(point, 0),
        crystal_to_sample=rotations,
        bad=bad[point] | (point < 0),
        spacing=[step or usual for step in [*steps, 0.0][:3]],
        symmetry={key: name for key, name in symmetry.items() if key in phase[~bad]},
        notes=notes,
        has_grains=False,
    )


def _ranks(values: Floats) -> tuple[Integers, float]:
    """Each coordinate's index on an even grid, and the grid's step. Files round coordinates."""
    levels, index = np.unique(values, return_inverse=True)
    if len(levels) == 1:
        return index, 0.0
    gaps = np.diff(levels)
    ranks = np.append(0, np.rint(np.minimum(gaps / np.median(gaps), 1e9)).cumsum()).astype(np.int64)
    return ranks[index], float(np.ptp(levels) / ranks[-1])
