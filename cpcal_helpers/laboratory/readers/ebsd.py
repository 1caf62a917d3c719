"""EBSD maps, EDAX's .ang and Oxford's .ctf, and their segmentation into grains."""

import re
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from cpcal_helpers.common import limits
from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.crystal.geometry.regrid import nearest_good_voxels
from cpcal_helpers.laboratory.readers import voxels
from cpcal_helpers.laboratory.readers.numerals import is_number
from cpcal_helpers.laboratory.readers.table import Row, Table, read_tables
from cpcal_helpers.laboratory.readers.voxels import MAX_DEGREES, UNINDEXED_ANGLE, AngleUnit, Voxels
from cpcal_helpers.laboratory.symmetry import POINT_GROUPS, misorientation_angles

GRAIN_ANGLE = 5.0  # degrees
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
    points = _Points(table, table.rows_below(None), len(_ANG_COLUMNS))
    *angles, x, y, confidence, phase = (
        points.column(column, _ANG_COLUMNS[column]) for column in (0, 1, 2, 3, 4, 6, 7)
    )
    settings = {words[0].upper(): words[1] for words in head if len(words) > 1}
    odd, even, count = (_count(settings.get(key)) for key in ("NCOLS_ODD", "NCOLS_EVEN", "NROWS"))
    points.check_count(odd * ((count + 1) // 2) + (even or odd) * (count // 2), "NROWS")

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
    rotations = points.rotations(euler, bad, angle_unit, usual="radians")
    return points.on_grid([x, y], phase, rotations, bad, symmetry)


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
    points = _Points(table, rows, rows[0].width if is_short else header.width)

    def column(name: str) -> Floats:
        if name not in header.cells:
            raise table.error(header, f"expected a column named {name}")
        return points.column(header.cells.index(name), name)

    settings = {row.cells[0]: row.cell(1) for row in preamble}
    if settings.get("JobMode") == "Interactive":
        raise table.error(None, "these are points picked by hand; expected a map on a grid")
    if is_short and "Error" in header.cells:
        column("Error")  # It would hold an angle if an earlier column were the missing one.
    sizes = [_count(settings.get(f"{axis}Cells", "1" if axis == "Z" else "")) for axis in "XYZ"]
    points.check_count(int(np.prod(sizes)), "YCells")
    keys = [row.cells[0] for row in preamble]
    phase_rows = preamble[keys.index("Phases") + 1 :] if "Phases" in keys else ()
    symmetry = {
        number: _OXFORD.get(group, f"Oxford's Laue group {group}")
        for number, group in enumerate(map(_laue_group, phase_rows), 1)
    }
    phase = column("Phase")
    euler = np.column_stack([column(f"Euler{n}") for n in (1, 2, 3)])
    rotations = points.rotations(euler, phase < 1, angle_unit, usual="degrees")
    coordinates = [column(axis) for axis in "XYZ" if axis != "Z" or axis in header.cells]
    return points.on_grid(coordinates, phase, rotations, phase < 1, symmetry)


def segment(grid: Voxels, angle: float) -> None:
    """Number the grains from 1: the connected components of neighbours within `angle` degrees.

    A bad voxel counts as its nearest good one, from which it will be filled.
    """
    nearest = nearest_good_voxels(grid.bad, [edge or 1.0 for edge in grid.spacing]).ravel()
    phase = grid.phase.ravel()[nearest]
    row = grid.orientation.ravel()[nearest]
    index = np.arange(phase.size).reshape(grid.bad.shape)
    rotations = Rotation.from_matrix(grid.crystal_to_sample)
    symmetry_of = {number: grid.symmetry.get(number, "") for number in np.unique(phase).tolist()}
    joined = [np.empty((2, 0), int)]
    for axis in range(3):
        neighbours = np.array([np.delete(index, end, axis).ravel() for end in (-1, 0)])
        for number, symmetry in symmetry_of.items():
            pairs = neighbours[:, (phase[neighbours] == number).all(axis=0)]
            if pairs.size:
                relative = rotations[row[pairs[0]]].inv() * rotations[row[pairs[1]]]
                group = symmetry if symmetry in POINT_GROUPS else "triclinic"
                joined.append(pairs[:, misorientation_angles(relative, group) < angle])
    first, second = np.hstack(joined)
    graph = coo_array((np.ones(len(first)), (first, second)), (phase.size, phase.size))
    count, label = connected_components(graph)
    grid.grain = label.astype(np.int64).reshape(index.shape) + 1
    grid.notes.append(
        f"Found {count} grains by joining neighbours within {angle:g}°; "
        f"{np.count_nonzero(np.bincount(label) == 1)} of them are single points."
    )
    if any(symmetry not in POINT_GROUPS for symmetry in symmetry_of.values()):
        grid.notes.append("A phase's symmetry is not known, so some of its grains may be split.")


def _words(row: Row) -> list[str]:
    return " ".join(row.cells).replace(":", " ").lstrip("# ").split()


def _count(text: str | None) -> int:
    return int(text) if text and text.isdecimal() and len(text) < 7 else 0


def _laue_group(row: Row) -> str:
    """The first integer after the phase's name. The lattice constants may fill several cells."""
    is_name = (re.search("[A-Za-z]", cell) for cell in row.cells)
    after = row.cells[next((n for n, found in enumerate(is_name) if found), 2) + 1 :]
    return next((cell for cell in after if cell.isdecimal()), "?")[:10]


class _Points:
    """The rows of a table that list a map's points."""

    def __init__(self, table: Table, rows: list[Row], min_width: int) -> None:
        if not rows:
            raise table.error(None, "no points follow the header")
        if not is_number(rows[0].cells[0]):
            raise table.error(rows[0], "expected the numbers of a point")
        table.check_width(rows, max(rows[0].width, min_width))
        self.table = table
        self.rows = rows

    def check_count(self, stated: int, key: str) -> None:
        if stated and stated != len(self.rows):
            problem = f"the header's grid has {stated} points, but {len(self.rows)} follow"
            remedy = f"is the file cut? If it was cropped or thinned, delete the line of {key}"
            raise self.table.error(None, f"{problem}; {remedy}")

    def column(self, column: int, name: str) -> Floats:
        values = self.table.numbers(self.rows, column, name)
        is_code = name.lower() in ("phase", "error")
        is_valid = voxels.is_whole(values) if is_code else np.abs(values) < 1e15
        self.table.check_cells(self.rows, column, is_valid, f"a value for {name}")
        return values

    def rotations(self, euler: Floats, bad: Mask, unit: str | None, usual: AngleUnit) -> Floats:
        euler = np.where(bad[:, None], 0, euler)
        size = np.abs(euler).max(axis=1)
        self.table.refuse_rows(self.rows, size > MAX_DEGREES, f"an angle passes ±{MAX_DEGREES}°")
        if unit is None:
            line = self.rows[size.argmax()].line
            voxels.check_angle_unit(euler, usual, f"{self.table.path}, line {line}")
        return voxels.from_bunge(euler, unit or usual)

    def on_grid(
        self, coordinates: list[Floats], phase: Floats, rotations: Floats, bad: Mask, symmetry: dict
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
        limits.require_grid(shape, self.table.path)
        point = np.full(shape, -1)
        voxel = np.ravel_multi_index([*indices, 0 * down][:3], shape)
        point.flat[voxel] = np.arange(len(voxel))
        is_repeated = point.flat[voxel] != np.arange(len(voxel))
        self.table.refuse_rows(self.rows, is_repeated, "this position is listed again further down")
        if is_hexagonal:  # Its shifted rows are one point short.
            point[-1] = np.where(point[-1] < 0, point[-2], point[-1])
        return Voxels(
            grain=np.zeros_like(point),
            phase=phase.astype(np.int64)[point],
            orientation=np.maximum(point, 0),
            crystal_to_sample=rotations,
            bad=bad[point] | (point < 0),
            spacing=[step or max(steps) or 1.0 for step in [*steps, 0.0][:3]],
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
    strides = np.rint(np.minimum(gaps / np.median(gaps), 1e9)).astype(np.int64)
    indices = np.append(0, strides.cumsum())
    return indices[index], float(np.ptp(levels) / indices[-1])
