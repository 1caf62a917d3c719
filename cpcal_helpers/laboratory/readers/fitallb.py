"""FitAllB's .gff: a row of names, then a row for each grain."""

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.crystal.geometry.tensors import COMPONENTS, as_matrix, from_matrix
from cpcal_helpers.laboratory.readers.grains import GrainColumns, GrainOptions, GrainTable
from cpcal_helpers.laboratory.readers.table import Row, Table
from cpcal_helpers.laboratory.readers.voxels import A_FROM_A_STAR

_MATRIX = [f"U{row}{column}" for row in "123" for column in "123"]
_STRAIN = [f"eps{pair}" for pair in COMPONENTS]
_SAMPLE_STRAIN = [f"{name}_s" for name in _STRAIN]
_ROTATION_TOLERANCE = 0.01  # for the rounding of U
# Under load, strains scatter less in the sample frame than in any other. A variance below this
# fraction of the alternative's, among at least this many grains, identifies that frame.
_VARIANCE_RATIO = 0.6
_MIN_GRAINS = 8


def read_fitallb(table: Table, options: GrainOptions) -> GrainTable | None:
    """`eps11_s` is in the sample frame. `eps11` is in the crystal frame, unless shown otherwise."""
    header = table.find_row(lambda row: set(_MATRIX) <= set(_names(row)), within=100)
    if header is None:
        return None
    if options.cell is not None or options.cell_file is not None:
        raise table.error(None, "FitAllB has applied its own stress-free cell; remove grains.cell")
    columns = GrainColumns(table, header, _names(header), table.rows_below(header))
    rotation = columns.required(_MATRIX).reshape(-1, 3, 3)
    orthogonality_error = np.abs(rotation @ rotation.mT - np.eye(3)).max(axis=(1, 2))
    is_improper = np.linalg.det(np.nan_to_num(rotation)) < 0
    is_wrong = (orthogonality_error > _ROTATION_TOLERANCE) | is_improper
    table.refuse_rows(columns.rows, is_wrong, "expected a rotation in U11 to U33")
    strain = None
    if all(name in columns for name in _SAMPLE_STRAIN):
        strain = columns.required(_SAMPLE_STRAIN)
    elif all(name in columns for name in _STRAIN):
        strain = _sample_strain(columns, rotation, options.strain_frame)
    if strain is None:
        columns.notes.append("The file holds no strains.")
    elif not strain.any():
        columns.notes.append("All strains are exactly 0, as a fit without strains leaves them.")
    if options.symmetry == "hexagonal":  # FitAllB puts a* along x.
        rotation = rotation @ A_FROM_A_STAR
    elif options.symmetry is None:
        columns.notes.append("The file names no symmetry; if it is hexagonal, set grains.symmetry.")
    return columns.grains(
        ["grainno", "grain_id", "grainid", "grain_no"],
        format="FitAllB",
        up_axis="z",
        crystal_to_sample=rotation,
        strain=strain,
        centroid=options.micrometres(columns.optional(["x", "y", "z"]), usual_unit="mm"),
    )


def _names(row: Row) -> list[str]:
    return " ".join(row.cells).lstrip("# ").split()


def _sample_strain(columns: GrainColumns, rotation: Floats, stated: str | None) -> Floats:
    strain = columns.required(_STRAIN)
    rotated = from_matrix(rotation @ as_matrix(strain) @ rotation.mT)
    if stated is not None:
        return strain if stated == "sample" else rotated
    fitted = np.isfinite(rotated).all(axis=1)
    if fitted.sum() >= _MIN_GRAINS:
        as_given, as_rotated = (as_matrix(x[fitted]).var(axis=0).sum() for x in (strain, rotated))
        if as_given < _VARIANCE_RATIO * as_rotated:
            columns.notes.append(
                "The grains' strains agree only as written, so they are taken to be in the "
                'sample frame. Set grains.strain_frame = "sample" to read unloaded steps so too.'
            )
            return strain
    columns.notes.append("The strains are taken to be in crystal frames; see grains.strain_frame.")
    return rotated
