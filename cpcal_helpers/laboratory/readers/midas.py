"""MIDAS's Grains.csv, and extracts of its columns.

The Euler angles are never read: their unit and sense differ between versions.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.crystal.geometry.tensors import from_matrix
from cpcal_helpers.laboratory.readers.grains import GrainOptions, GrainTable, check_grain_rows
from cpcal_helpers.laboratory.readers.table import Row, Table
from cpcal_helpers.laboratory.readers.unit_cell import (
    cell_vectors,
    rotation_and_strain,
    stated_cell,
    to_reciprocal_setting,
)
from cpcal_helpers.laboratory.readers.voxels import A_FROM_A_STAR

_ORIENTATION = [f"O{i}{j}" for i in "123" for j in "123"]
_STRAIN = [f"eKen{i}{j}" for i in "123" for j in "123"]
_CELL = ["a", "b", "c", "alpha", "beta", "gamma"]
_HEXAGONAL_GROUPS = range(168, 195)
# A matrix rounded to three decimals is still this close to a rotation.
_ROTATION_TOLERANCE = 5e-3
# No real table has all its strains below this many microstrain.
_SMALLEST_MICROSTRAIN = 0.1


def is_midas(table: Table) -> bool:
    return _header(table) is not None


def read_midas(table: Table, options: GrainOptions) -> GrainTable:
    """The strain is eKen, or is computed from each grain's unit cell and the stress-free one."""
    columns = _Columns.of(table)
    matrices = columns.required(_ORIENTATION).reshape(-1, 3, 3)
    rotation = _nearest_rotations(columns, matrices)
    notes: list[str] = []
    strain = _strain(columns, rotation, options, notes)
    hexagonal = _is_hexagonal(columns, options)
    if hexagonal is None:
        notes.append("The file names no symmetry; if it is hexagonal, set grains.symmetry.")
    elif hexagonal.any():
        rotation = np.where(hexagonal[:, None, None], rotation @ A_FROM_A_STAR, rotation)
        notes.append("Hexagonal crystals are rotated 30° about c, from a* along x to a along x.")
    scale = options.micrometres(usual_unit="um")
    centroid = columns.optional(["X", "Y", "Z"])
    radius = columns.single("GrainRadius")
    id_column = columns.index_of.get("grainid", columns.index_of.get("id"))
    ids = None
    if id_column is not None:
        ids = np.array([table.integer(row, id_column, "the id") for row in columns.rows])
    return GrainTable.from_rows(
        table,
        columns.rows,
        format="MIDAS",
        up_axis="z",
        ids=ids,
        crystal_to_sample=rotation,
        strain=strain,
        centroid=None if centroid is None else centroid * scale,
        radius=None if radius is None else radius * scale,
        completeness=columns.single("Confidence"),
        phase=columns.single("PhaseNr"),
        notes=(*notes, *_count_note(columns)),
    )


@dataclass(frozen=True)
class _Columns:
    """The rows of grains, and the index of each column by its name in lower case."""

    table: Table
    header: Row
    index_of: dict[str, int]
    rows: list[Row]

    @classmethod
    def of(cls, table: Table) -> "_Columns":
        header = _header(table)
        assert header is not None
        names = _names(header)
        if table.separator == " " and not names[0]:
            names = names[1:]
        if repeated := [name for name in names if name and names.count(name) > 1]:
            raise table.error(header, f"column '{repeated[0]}' is given twice")
        rows = table.rows_below(header)
        rows = [
            row for row in rows if not row.cells[0].startswith("%") and row.cells != header.cells
        ]
        check_grain_rows(table, header, rows, len(names))
        return cls(table, header, {name: index for index, name in enumerate(names)}, rows)

    def required(self, names: Sequence[str]) -> Floats:
        if missing := [name for name in names if name.lower() not in self.index_of]:
            raise self.table.error(self.header, f"expected a column '{missing[0]}'")
        values = np.column_stack(
            [
                self.table.numbers(self.rows, self.index_of[n.lower()], n, infinite=True)
                for n in names
            ]
        )
        return np.where(np.isfinite(values), values, np.nan)

    def optional(self, names: Sequence[str]) -> Floats | None:
        """(n, names), or None if the file has none of these columns."""
        return self.required(names) if any(n.lower() in self.index_of for n in names) else None

    def single(self, name: str) -> Floats | None:
        return self.required([name])[:, 0] if name.lower() in self.index_of else None

    def stated(self, key: str) -> list[list[float]]:
        """The numbers after each mention of a key in the lines above the header."""
        lines = (" ".join(row.cells) for row in self.table.rows if row.line < self.header.line)
        found = (re.search(rf"{key}[\s:]*(\d[\d.\s]*)$", line, re.IGNORECASE) for line in lines)
        return [[float(n) for n in re.findall(r"\d+\.?\d*", match[1])] for match in found if match]


def _names(row: Row) -> list[str]:
    return [re.sub(r"[%#\s_-]", "", cell).lower() for cell in row.cells[: row.width]]


def _header(table: Table) -> Row | None:
    return table.find_row(lambda row: {"o11", "o33"} & set(_names(row)), within=200)


def _nearest_rotations(columns: _Columns, matrices: Floats) -> Floats:
    """Remove rounding by polar decomposition. Gaps and zeros mark a failed fit, and give NaN."""
    rotation, _ = rotation_and_strain(matrices)
    failed = np.isnan(matrices).any(axis=(1, 2)) | (matrices == 0).all(axis=(1, 2))
    close = (np.abs(rotation - matrices) < _ROTATION_TOLERANCE).all(axis=(1, 2))
    columns.table.refuse_rows(columns.rows, ~close & ~failed, "O11 to O33 are not a rotation")
    return rotation


def _strain(
    columns: _Columns, rotation: Floats, options: GrainOptions, notes: list[str]
) -> Floats | None:
    reference = stated_cell(options)
    cells = columns.optional(_CELL)
    written = _written_strain(columns, options)
    if written is not None and (reference is None or cells is None):
        if reference is not None:
            notes.append("The stated cell does not change the strains: the file has no a, b, c.")
        if not written.any():
            notes.append("Every eKen is zero. With grains.cell, strains follow from a, b and c.")
        return written
    in_header = columns.stated("Lattice Parameter")
    if reference is None and len(in_header) == 1 and len(in_header[0]) == len(_CELL):
        reference = np.array(in_header[0])
    if reference is None or cells is None or np.isnan(cell_vectors(reference)).any():
        notes.append("The file holds no strains: they need eKen, or a, b, c and grains.cell.")
        return None
    notes.append(f"Strains are those of each grain's cell against {reference.tolist()}.")
    strained = cell_vectors(cells)
    in_sample = rotation @ to_reciprocal_setting(strained) @ strained
    return rotation_and_strain(in_sample @ np.linalg.inv(cell_vectors(reference)))[1]


def _written_strain(columns: _Columns, options: GrainOptions) -> Floats | None:
    if not any(name.lower() in columns.index_of for name in _STRAIN):
        return None
    # An extract may keep only one of each pair of equal shears.
    names = [
        f"eKen{i}{j}" if f"eken{i}{j}" in columns.index_of else f"eKen{j}{i}"
        for i in "123"
        for j in "123"
    ]
    # Halved first, so that adding two absurdly large shears does not overflow.
    strain = 2 * from_matrix(columns.required(names).reshape(-1, 3, 3) / 2)
    largest = np.nan_to_num(np.abs(strain)).max()
    if options.strain_unit is None and 0 < largest < _SMALLEST_MICROSTRAIN:
        problem = f"eKen is at most {largest:.2g}, too small for microstrain"
        raise columns.table.error(None, f'{problem}; set grains.strain_unit, perhaps to "ratio"')
    return strain if options.strain_unit == "ratio" else strain * 1e-6


def _is_hexagonal(columns: _Columns, options: GrainOptions) -> np.ndarray | None:
    """(n,), or None if the symmetry is not stated. MIDAS puts a* along the crystal's x."""
    groups = [int(numbers[0]) for numbers in columns.stated("SpaceGroup") if numbers[0] < 1e3]
    everywhere = np.ones(len(columns.rows), dtype=bool)
    reference = stated_cell(options)
    gamma = columns.single("gamma")
    if gamma is not None:
        return np.abs(gamma - 120) < 5
    if options.symmetry is not None:
        return everywhere & (options.symmetry == "hexagonal")
    if reference is not None:
        return everywhere & (reference[5] == 120)
    return everywhere & (groups[0] in _HEXAGONAL_GROUPS) if len(groups) == 1 else None


def _count_note(columns: _Columns) -> list[str]:
    """Users do delete rows, so a shortfall is worth a note but is not an error."""
    announced = sum(numbers[0] for numbers in columns.stated("NumGrains"))
    if announced <= len(columns.rows):
        return []
    return [f"The header counts {announced:g} grains, but {len(columns.rows)} follow. Is it cut?"]
