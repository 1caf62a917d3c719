"""FitAllB's .gff: a row of names, then a row for each grain."""

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.crystal.geometry.tensors import COMPONENTS, as_matrix, from_matrix
from cpcal_helpers.laboratory.readers.grains import GrainOptions, GrainTable, check_grain_rows
from cpcal_helpers.laboratory.readers.table import Row, Table
from cpcal_helpers.laboratory.readers.voxels import from_bunge

_MATRIX = [f"U{row}{column}" for row in "123" for column in "123"]
_IDS = ("grainno", "grain_id", "grainid", "grain_no")
_ROUNDING = 0.01  # of a rotation matrix
# Loaded grains are strained alike in the sample's frame. This much less scatter shows the frame.
_CLEARLY_LESS = 0.6
_FEWEST_TO_TELL = 8


def is_fitallb(table: Table) -> bool:
    return _header(table) is not None


def read_fitallb(table: Table, options: GrainOptions) -> GrainTable:
    """`eps11_s` is in the sample's frame. `eps11` is in the crystal's, unless seen not to be."""
    header = _header(table)
    assert header is not None
    if options.cell is not None or options.cell_file is not None:
        raise table.error(None, "FitAllB has applied its own stress-free cell; remove grains.cell")
    names = _names(header)
    rows = [row for row in table.rows if row.line > header.line and not row.is_comment]
    check_grain_rows(table, header, rows, len(names))

    def columns(wanted: list[str]) -> Floats | None:
        if not set(wanted) <= set(names):
            return None
        return np.column_stack([table.numbers(rows, names.index(name), name) for name in wanted])

    rotation = np.reshape(np.array(columns(_MATRIX)), (-1, 3, 3))
    skew = np.abs(rotation @ rotation.mT - np.eye(3)).max(axis=(1, 2))
    if (wrong := (skew > _ROUNDING) | (np.linalg.det(np.nan_to_num(rotation)) < 0)).any():
        raise table.error(rows[wrong.argmax()], "expected a rotation in U11 to U33")
    notes: list[str] = []
    strain = columns([f"eps{pair}_s" for pair in COMPONENTS])
    if strain is None and (own := columns([f"eps{pair}" for pair in COMPONENTS])) is not None:
        strain = _in_sample_frame(own, rotation, options.strain_frame, notes)
    elif strain is None:
        notes.append("The file holds no strains.")
    if strain is not None and not strain.any():
        notes.append(
            "All strains are exactly 0, as a fit of positions and orientations leaves them."
        )
    if options.symmetry == "hexagonal":  # FitAllB puts a* along x.
        rotation = rotation @ from_bunge(np.array([-30.0, 0, 0]), "degrees")
    elif options.symmetry is None:
        notes.append("The file names no symmetry; if it is hexagonal, set grains.symmetry.")
    centroid = columns(["x", "y", "z"])
    named = [name for name in _IDS if name in names]
    ids = [table.integer(row, names.index(name), name) for name in named[:1] for row in rows]
    return GrainTable(
        path=table.path,
        format="FitAllB",
        up_axis="z",
        listed=len(rows),
        line=np.array([row.line for row in rows]),
        ids=np.array(ids) if named else None,
        crystal_to_sample=rotation,
        strain=strain,
        centroid=None if centroid is None else centroid * options.micrometres(usual_unit="mm"),
        notes=tuple(notes),
    )


def _names(row: Row) -> list[str]:
    return " ".join(row.cells).lstrip("# ").split()


def _header(table: Table) -> Row | None:
    return next((row for row in table.rows[:100] if set(_MATRIX) <= set(_names(row))), None)


def _in_sample_frame(
    strain: Floats, rotation: Floats, stated: str | None, notes: list[str]
) -> Floats:
    turned = from_matrix(rotation @ as_matrix(strain) @ rotation.mT)
    if stated is not None:
        return strain if stated == "sample" else turned
    fitted = np.isfinite(turned).all(axis=1)
    if fitted.sum() >= _FEWEST_TO_TELL:
        as_given, as_turned = (as_matrix(x[fitted]).var(axis=0).sum() for x in (strain, turned))
        if as_given < _CLEARLY_LESS * as_turned:
            notes.append(
                "The grains' strains agree only as written, so they are taken to be in the "
                "sample's frame. "
                'Set grains.strain_frame = "sample" to read unloaded steps so too.'
            )
            return strain
    notes.append("The strains are taken to be in each crystal's frame; see grains.strain_frame.")
    return turned
