"""FitAllB's .gff: a row of names, then a row for each grain."""

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.crystal.geometry.tensors import COMPONENTS, as_matrix, from_matrix
from cpcal_helpers.laboratory.readers.grains import GrainOptions, GrainTable, check_grain_rows
from cpcal_helpers.laboratory.readers.table import Row, Table
from cpcal_helpers.laboratory.readers.voxels import A_FROM_A_STAR

_MATRIX = [f"U{row}{column}" for row in "123" for column in "123"]
_IDS = ("grainno", "grain_id", "grainid", "grain_no")
_ROTATION_TOLERANCE = 0.01  # for the rounding of U
# Under load, strains scatter less in the sample frame than in any other. A variance below this
# fraction of the alternative's, among at least this many grains, identifies that frame.
_VARIANCE_RATIO = 0.6
_MIN_GRAINS = 8


def is_fitallb(table: Table) -> bool:
    return _header(table) is not None


def read_fitallb(table: Table, options: GrainOptions) -> GrainTable:
    """`eps11_s` is in the sample frame. `eps11` is in the crystal frame, unless shown otherwise."""
    header = _header(table)
    assert header is not None
    if options.cell is not None or options.cell_file is not None:
        raise table.error(None, "FitAllB has applied its own stress-free cell; remove grains.cell")
    names = _names(header)
    rows = table.rows_below(header)
    check_grain_rows(table, header, rows, len(names))

    def columns(wanted: list[str]) -> Floats | None:
        if not set(wanted) <= set(names):
            return None
        return np.column_stack([table.numbers(rows, names.index(name), name) for name in wanted])

    rotation = np.reshape(np.array(columns(_MATRIX)), (-1, 3, 3))
    orthogonality_error = np.abs(rotation @ rotation.mT - np.eye(3)).max(axis=(1, 2))
    is_improper = np.linalg.det(np.nan_to_num(rotation)) < 0
    is_wrong = (orthogonality_error > _ROTATION_TOLERANCE) | is_improper
    table.refuse_rows(rows, is_wrong, "expected a rotation in U11 to U33")
    notes: list[str] = []
    strain = columns([f"eps{pair}_s" for pair in COMPONENTS])
    if strain is None:
        strain = columns([f"eps{pair}" for pair in COMPONENTS])
        if strain is not None:
            strain = _in_sample_frame(strain, rotation, options.strain_frame, notes)
    if strain is None:
        notes.append("The file holds no strains.")
    elif not strain.any():
        notes.append(
            "All strains are exactly 0, as a fit of positions and orientations leaves them."
        )
    if options.symmetry == "hexagonal":  # FitAllB puts a* along x.
        rotation = rotation @ A_FROM_A_STAR
    elif options.symmetry is None:
        notes.append("The file names no symmetry; if it is hexagonal, set grains.symmetry.")
    centroid = columns(["x", "y", "z"])
    ids = None
    if id_name := next((name for name in _IDS if name in names), None):
        ids = np.array([table.integer(row, names.index(id_name), id_name) for row in rows])
    return GrainTable.from_rows(
        table,
        rows,
        format="FitAllB",
        up_axis="z",
        ids=ids,
        crystal_to_sample=rotation,
        strain=strain,
        centroid=None if centroid is None else centroid * options.micrometres(usual_unit="mm"),
        notes=tuple(notes),
    )


def _names(row: Row) -> list[str]:
    return " ".join(row.cells).lstrip("# ").split()


def _header(table: Table) -> Row | None:
    return table.find_row(lambda row: set(_MATRIX) <= set(_names(row)), within=100)


def _in_sample_frame(
    strain: Floats, rotation: Floats, stated: str | None, notes: list[str]
) -> Floats:
    rotated = from_matrix(rotation @ as_matrix(strain) @ rotation.mT)
    if stated is not None:
        return strain if stated == "sample" else rotated
    fitted = np.isfinite(rotated).all(axis=1)
    if fitted.sum() >= _MIN_GRAINS:
        as_given, as_rotated = (as_matrix(x[fitted]).var(axis=0).sum() for x in (strain, rotated))
        if as_given < _VARIANCE_RATIO * as_rotated:
            notes.append(
                "The grains' strains agree only as written, so they are taken to be in the "
                "sample's frame. "
                'Set grains.strain_frame = "sample" to read unloaded steps so too.'
            )
            return strain
    notes.append("The strains are taken to be in each crystal's frame; see grains.strain_frame.")
    return rotated
