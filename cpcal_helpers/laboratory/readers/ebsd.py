"""EBSD maps: EDAX's .ang and Oxford's .ctf. They list points, which `find_grains` segments."""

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
    MAX_RADIANS,
    UNINDEXED_ANGLE,
    AngleUnit,
    Voxels,
    from_bunge,
    is_whole,
)

SIGNATURES = {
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


def read_ang(path: Path, *, angle_unit: AngleUnit | None = None) -> Voxels:
    """A point was not indexed if its confidence is negative or its angles are 4π."""
    table = read_tables(path)[0]
    head = [_words(row) for row in table.rows if row.is_comment]
    rows = table.rows_below(None)
    _check_rows(table, rows, len(_ANG_COLUMNS))
    *angles, x, y, confidence, phase = (
        _column(table, rows, column, _ANG_COLUMNS[column]) for column in (0, 1, 2, 3, 4, 6, 7)
    )
    settings = {words[0].upper(): words[1] for words in head if len(words) > 1}
    odd, even, count = (_count(settings.get(key)) for key in ("NCOLS_ODD", "NCOLS_EVEN", "NROWS"))
    expected = odd * ((count + 1) // 2) + (even or odd) * (count // 2)
    _check_count(table, rows, expected, "NROWS")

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
    bad = (confidence < 0) | (phase < 1) | (np.abs(euler - UNINDEXED_ANGLE) < 0.01).all(axis=1)
    rotations = _rotations(table, rows, euler, bad, angle_unit, usual="radians")
    return _on_grid(table, rows, [x, y], phase, rotations, bad, symmetry)


def read_ctf(path: Path, *, angle_unit: AngleUnit | None = None) -> Voxels:
    """A point of phase 0 was not indexed. A stack of slices has the column Z."""
    table = read_tables(path)[0]
    header = table.find_row(lambda row: "Euler1" in row.cells, within=len(table.rows))
    if header is None:
        raise table.error(None, "expected the row of names Phase, X, Y, Euler1, Euler2, Euler3")
    preamble = table.rows[: table.rows.index(header)]
    rows = list(table.rows[len(preamble) + 1 :])
    # Other programs omit the last columns, which hold quality measures, but keep their names.
    needed = [n for n, name in enumerate(header.cells, 1) if name.startswith("Euler")]
    is_short = bool(rows) and needed[-1] < rows[0].width < header.width
    _check_rows(table, rows, rows[0].width if is_short else header.width)

    def column(name: str) -> Floats:
        if name not in header.cells:
            raise table.error(header, f"expected a column named {name}")
        return _column(table, rows, header.cells.index(name), name)

    settings = {row.cells[0]: row.cell(1) for row in preamble}
    if settings.get("JobMode") == "Interactive":
        raise table.error(None, "these are points picked by hand; expected a map on a grid")
    if is_short and "Error" in header.cells:
        column("Error")  # It would hold an angle if an earlier column were the missing one.
    sizes = [_count(settings.get(f"{axis}Cells", "1" if axis == "Z" else "")) for axis in "XYZ"]
    _check_count(table, rows, int(np.prod(sizes)), "YCells")
    keys = [row.cells[0] for row in preamble]
    phase_rows = preamble[keys.index("Phases") + 1 :] if "Phases" in keys else ()
    symmetry = {
        number: _OXFORD.get(group, f"Oxford's Laue group {group}")
        for number, group in enumerate(map(_laue_group, phase_rows), 1)
    }
    phase = column("Phase")
    euler = np.column_stack([column(f"Euler{n}") for n in (1, 2, 3)])
    rotations = _rotations(table, rows, euler, phase < 1, angle_unit, usual="degrees")
    coordinates = [column(axis) for axis in "XYZ" if axis != "Z" or axis in header.cells]
    return _on_grid(table, rows, coordinates, phase, rotations, phase < 1, symmetry)


def _words(row: Row) -> list[str]:
    return " ".join(row.cells).replace(":", " ").lstrip("# ").split()


def _count(text: str | None) -> int:
    return int(text) if text and text.isdecimal() and len(text) < 7 else 0


def _laue_group(row: Row) -> str:
    """The first integer after the phase's name. The lattice constants may fill several cells."""
    is_name = (re.search("[A-Za-z]", cell) for cell in row.cells)
    after = row.cells[next((n for n, found in enumerate(is_name) if found), 2) + 1 :]
    return next((cell for cell in after if cell.isdecimal()), "?")[:10]


def _check_rows(table: Table, rows: list[Row], min_width: int) -> None:
    if not rows:
        raise table.error(None, "no points follow the header")
    if not is_number(rows[0].cells[0]):
        raise table.error(rows[0], "expected the numbers of a point")
    table.check_width(rows, max(rows[0].width, min_width))


def _check_count(table: Table, rows: list[Row], stated: int, key: str) -> None:
    if stated and stated != len(rows):
        problem = f"the header's grid has {stated} points, but {len(rows)} follow; is the file cut?"
        raise table.error(None, f"{problem} If it was cropped or thinned, delete the line of {key}")


def _column(table: Table, rows: list[Row], column: int, name: str) -> Floats:
    values = table.numbers(rows, column, name)
    is_valid = is_whole(values) if name.lower() in ("phase", "error") else np.abs(values) < 1e15
    table.check_cells(rows, column, is_valid, f"a value for {name}")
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
    if stated is None and size.any() and (size.max() <= MAX_RADIANS) != (usual == "radians"):
        raise table.error(
            rows[size.argmax()],
            f"the largest angle is {size.max():g}, though this format is in {usual}; "
            'set microstructure.angle_unit to "radians" or "degrees"',
        )
    return from_bunge(euler, stated or usual)


def _on_grid(
    table: Table,
    rows: list[Row],
    coordinates: Sequence[Floats],
    phase: Floats,
    rotations: Floats,
    bad: Mask,
    symmetry: dict[int, str],
) -> Voxels:
    """A voxel for each point. Every other row of a hexagonal grid moves by half a step."""
    indices, steps = map(list, zip(*map(_grid_indices, coordinates), strict=True))
    across, down = indices[:2]
    notes = []
    is_hexagonal = across.max() > 1 and down.any() and not np.ptp((across + down) % 2)
    if is_hexagonal:
        indices[0] = across // 2
        steps[0] = 2 * steps[0]
        notes.append("The grid is hexagonal; every other row was moved by half a step.")
    shape = [int(index.max()) + 1 for index in indices] + [1] * (3 - len(indices))
    limits.require_grid(shape, table.path)
    point = np.full(shape, -1)
    voxel = np.ravel_multi_index([*indices, 0 * down][:3], shape)
    point.flat[voxel] = np.arange(len(rows))
    is_repeated = point.flat[voxel] != np.arange(len(rows))
    table.refuse_rows(rows, is_repeated, "this position is listed again further down")
    if is_hexagonal:  # Its shifted rows are one point short.
        point[-1] = np.where(point[-1] < 0, point[-2], point[-1])
    default_step = max(steps) or 1.0
    return Voxels(
        grain=np.zeros_like(point),
        phase=phase.astype(np.int64)[point],
        orientation=np.maximum(point, 0),
        crystal_to_sample=rotations,
        bad=bad[point] | (point < 0),
        spacing=[step or default_step for step in [*steps, 0.0][:3]],
        symmetry={key: name for key, name in symmetry.items() if key in phase[~bad]},
        notes=notes,
        has_grains=False,
    )


def _grid_indices(values: Floats) -> tuple[Integers, float]:
    """Each coordinate's index on an even grid, and the grid's step. Files round coordinates."""
    levels, index = np.unique(values, return_inverse=True)
    if len(levels) == 1:
        return index, 0.0
    gaps = np.diff(levels)
    indices = np.append(0, np.rint(np.minimum(gaps / np.median(gaps), 1e9)).cumsum()).astype(
        np.int64
    )
    return indices[index], float(np.ptp(levels) / indices[-1])
