"""MIDAS's Grains.csv, and extracts of its columns.

The Euler angles are never read: their unit and sense differ between versions.
"""

import re

import numpy as np

from cpcal_helpers.common.arrays import Floats, Mask
from cpcal_helpers.crystal.geometry.tensors import from_matrix
from cpcal_helpers.laboratory.readers import unit_cell
from cpcal_helpers.laboratory.readers.grains import GrainColumns, GrainOptions, GrainTable
from cpcal_helpers.laboratory.readers.table import Row, Table
from cpcal_helpers.laboratory.readers.voxels import A_FROM_A_STAR

_ORIENTATION = [f"O{i}{j}" for i in "123" for j in "123"]
_STRAIN = [f"eKen{i}{j}" for i in "123" for j in "123"]
_CELL = ["a", "b", "c", "alpha", "beta", "gamma"]
_HEXAGONAL_GROUPS = range(168, 195)
# A matrix rounded to three decimals is still this close to a rotation.
_ROTATION_TOLERANCE = 5e-3
# No real table has all its strains below this many microstrain.
_SMALLEST_MICROSTRAIN = 0.1


def read_midas(table: Table, options: GrainOptions) -> GrainTable | None:
    """The strain is eKen, or is computed from each grain's unit cell and the stress-free one."""
    header = table.find_row(lambda row: {"o11", "o33"} & set(_names(row)), within=200)
    if header is None:
        return None
    names = _names(header)
    if table.separator == " " and not names[0]:
        names = names[1:]
    rows = table.rows_below(header)
    rows = [row for row in rows if not row.cells[0].startswith("%") and row.cells != header.cells]
    columns = GrainColumns(table, header, names, rows)
    preamble = [" ".join(row.cells) for row in table.rows if row.line < header.line]
    rotation = _rotations(columns)
    strain = _strain(columns, rotation, options, preamble)
    hexagonal = _is_hexagonal(columns, options, preamble)
    if hexagonal is None:
        columns.notes.append("The file names no symmetry; if it is hexagonal, set grains.symmetry.")
    elif np.any(hexagonal):
        rotation = np.where(np.reshape(hexagonal, (-1, 1, 1)), rotation @ A_FROM_A_STAR, rotation)
        columns.notes.append("Hexagonal crystals are rotated 30° about c, from a* to a along x.")
    # Users do delete rows, so a shortfall is worth a note but is not an error.
    count = sum(numbers[0] for numbers in _stated(preamble, "NumGrains"))
    if count > len(rows):
        columns.notes.append(f"The header counts {count:g} grains, not {len(rows)}. Is it cut?")
    return columns.grains(
        ["GrainID", "ID"],
        format="MIDAS",
        up_axis="z",
        crystal_to_sample=rotation,
        strain=strain,
        centroid=options.micrometres(columns.optional(["X", "Y", "Z"]), usual_unit="um"),
        radius=options.micrometres(columns.single("GrainRadius"), usual_unit="um"),
        completeness=columns.single("Confidence"),
        phase=columns.single("PhaseNr"),
    )


def _names(row: Row) -> list[str]:
    return [re.sub(r"[%#\s_-]", "", cell).lower() for cell in row.cells[: row.width]]


def _stated(preamble: list[str], key: str) -> list[list[float]]:
    """The numbers after each mention of a key in the lines above the header."""
    found = (re.search(rf"{key}[\s:]*(\d[\d.\s]*)$", line, re.IGNORECASE) for line in preamble)
    return [[float(n) for n in re.findall(r"\d+\.?\d*", match[1])] for match in found if match]


def _rotations(columns: GrainColumns) -> Floats:
    """Remove rounding by polar decomposition. Gaps and zeros mark a failed fit, and give NaN."""
    matrices = columns.required(_ORIENTATION).reshape(-1, 3, 3)
    rotation, _ = unit_cell.rotation_and_strain(matrices)
    failed = np.isnan(matrices).any(axis=(1, 2)) | (matrices == 0).all(axis=(1, 2))
    close = (np.abs(rotation - matrices) < _ROTATION_TOLERANCE).all(axis=(1, 2))
    columns.table.refuse_rows(columns.rows, ~close & ~failed, "O11 to O33 are not a rotation")
    return rotation


def _strain(
    columns: GrainColumns, rotation: Floats, options: GrainOptions, preamble: list[str]
) -> Floats | None:
    notes = columns.notes
    reference = unit_cell.stated_cell(options)
    cells = columns.optional(_CELL)
    written = _written_strain(columns, options)
    if written is not None and (reference is None or cells is None):
        if reference is not None:
            notes.append("The stated cell does not change the strains: the file has no a, b, c.")
        if not written.any():
            notes.append("Every eKen is zero. With grains.cell, strains follow from a, b and c.")
        return written
    in_header = _stated(preamble, "Lattice Parameter")
    if reference is None and len(in_header) == 1 and len(in_header[0]) == len(_CELL):
        reference = np.array(in_header[0])
    if reference is None or cells is None or np.isnan(unit_cell.cell_vectors(reference)).any():
        notes.append("The file holds no strains: they need eKen, or a, b, c and grains.cell.")
        return None
    notes.append(f"Strains are those of each grain's cell against {reference.tolist()}.")
    strained = unit_cell.cell_vectors(cells)
    in_sample = rotation @ unit_cell.to_reciprocal_setting(strained) @ strained
    deformation = in_sample @ np.linalg.inv(unit_cell.cell_vectors(reference))
    return unit_cell.rotation_and_strain(deformation)[1]


def _written_strain(columns: GrainColumns, options: GrainOptions) -> Floats | None:
    # An extract may keep only one of each pair of equal shears.
    names = [name if name in columns else f"eKen{name[-1]}{name[-2]}" for name in _STRAIN]
    written = columns.optional(names)
    if written is None:
        return None
    # Halved first, so that adding two absurdly large shears does not overflow.
    strain = 2 * from_matrix(written.reshape(-1, 3, 3) / 2)
    largest = np.nan_to_num(np.abs(strain)).max()
    if options.strain_unit is None and 0 < largest < _SMALLEST_MICROSTRAIN:
        problem = f"eKen is at most {largest:.2g}, too small for microstrain"
        raise columns.table.error(None, f'{problem}; set grains.strain_unit, perhaps to "ratio"')
    return strain if options.strain_unit == "ratio" else strain * 1e-6


def _is_hexagonal(
    columns: GrainColumns, options: GrainOptions, preamble: list[str]
) -> Mask | bool | None:
    """For each grain or for all; None if it is not stated. MIDAS puts a* along the crystal's x."""
    if (gamma := columns.single("gamma")) is not None:
        return np.abs(gamma - 120) < 5
    if options.symmetry is not None:
        return options.symmetry == "hexagonal"
    if (reference := unit_cell.stated_cell(options)) is not None:
        return reference[5] == 120
    groups = [int(numbers[0]) for numbers in _stated(preamble, "SpaceGroup") if numbers[0] < 1e3]
    return groups[0] in _HEXAGONAL_GROUPS if len(groups) == 1 else None
