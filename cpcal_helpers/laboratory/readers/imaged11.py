"""ImageD11's .map and .ubi files: for each grain, its lattice vectors as three rows."""

import re

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.laboratory.readers import unit_cell
from cpcal_helpers.laboratory.readers.grains import GrainOptions, GrainTable
from cpcal_helpers.laboratory.readers.numerals import is_number
from cpcal_helpers.laboratory.readers.table import Row, Table

_ANNOTATION = re.compile(r"#\s*(translation|npks|ubi)\b:?(.*)", re.IGNORECASE)
# Elastic strain changes a cell's angles by well under this many degrees.
_ANGLE_TOLERANCE = 2.0
# Grains of one phase agree in volume to a few parts in a thousand. Bad fits are further off.
_VOLUME_TOLERANCE = 0.05


def _is_imaged11(table: Table) -> bool:
    """By the comments of a .map, or by rows of three numbers that form cells of one volume."""
    if any(row.cells[0].lower().startswith(("#ubi", "#translation:")) for row in table.rows[:100]):
        return True
    rows = [row for row in table.rows[:90] if not row.is_comment]
    rows = rows[: len(rows) - len(rows) % 3]
    if not rows or any(row.width != 3 or not all(map(is_number, row.cells[:3])) for row in rows):
        return False
    if table.path.suffix.lower() in (".ubi", ".map"):
        return True
    vectors = _vectors(table, rows)
    with np.errstate(all="ignore"):
        volume = np.linalg.det(vectors)
        # Three successive rows of a curve are nearly parallel, and span next to no volume.
        spans_a_cell = volume > 0.5 * np.linalg.norm(vectors, axis=1).prod(axis=1)
        is_alike = abs(volume / np.median(volume) - 1) < _VOLUME_TOLERANCE
    return bool((spans_a_cell & is_alike).all())


def read_imaged11(table: Table, options: GrainOptions) -> GrainTable | None:
    """Without a stress-free cell there are orientations, but no strains."""
    if not _is_imaged11(table):
        return None
    rows, annotations = _split_grains(table)
    vectors = _vectors(table, rows)
    reference = unit_cell.stated_cell(options)
    with np.errstate(all="ignore"):
        cells = _ideal_cells(vectors) if reference is None else reference
        is_wrong = ~(np.linalg.det(vectors) > 0) & ~np.isnan(vectors).any(axis=(1, 2))
        problem = "expected three right-handed lattice vectors from this line on"
        table.refuse_rows(rows[::3], is_wrong, problem)
        deformation = vectors @ np.linalg.inv(unit_cell.cell_vectors(cells))
    rotation, strain = unit_cell.rotation_and_strain(deformation)
    centroid = _annotated_values(table, annotations, "translation", 3)
    peaks = _annotated_values(table, annotations, "npks", 1)
    note = "The file holds no strains: they need grains.cell or grains.cell_file."
    if reference is not None:
        note = f"Strains are those of each grain's cell against {reference.tolist()}."
    return GrainTable(
        path=table.path,
        format="ImageD11",
        up_axis="z",
        listed=len(vectors),
        line=np.array([row.line for row in rows[::3]]),
        crystal_to_sample=rotation,
        strain=None if reference is None else strain,
        centroid=options.micrometres(centroid, usual_unit="um"),
        peaks=None if peaks is None else peaks[:, 0],
        notes=(note,),
    )


def _split_grains(table: Table) -> tuple[list[Row], list[dict[str, Row]]]:
    """All rows of lattice vectors, and the comments above each grain's three by their keys."""
    rows: list[Row] = []
    annotations: list[dict[str, Row]] = [{}]
    for row in table.rows:
        is_title = not (rows or annotations[0] or is_number(row.cells[0]))
        if annotation := _ANNOTATION.match(" ".join(row.cells)):
            if len(rows) % 3 or annotation[1].lower() in annotations[-1]:
                raise table.error(row, "expected three rows of lattice vectors above this line")
            annotations[-1][annotation[1].lower()] = Row(row.line, tuple(annotation[2].split()))
        elif not (row.is_comment or is_title):
            table.check_width([row], 3)
            rows.append(row)
            if len(rows) % 3 == 0:
                annotations.append({})
    # The numbers of a row have about equally many digits, unless the last one is cut.
    *others, last = (sum(map(str.isdigit, cell)) for cell in table.rows[-1].cells)
    ends_mid_number = not table.terminated and last < min(others, default=0) - 2
    if len(rows) % 3 or annotations[-1] or not rows or ends_mid_number:
        raise table.error(table.rows[-1], "the file ends within a grain; is it cut?")
    return rows, annotations[:-1]


def _vectors(table: Table, rows: list[Row]) -> Floats:
    """(n, 3, 3), with a, b and c as columns."""
    values = np.column_stack([table.numbers(rows, axis, "a lattice vector") for axis in range(3)])
    return values.reshape(-1, 3, 3).transpose(0, 2, 1)


def _ideal_cells(vectors: Floats) -> Floats:
    """(n, 6), each grain's measured unit cell, with angles near 90° or 120° made exact."""
    lengths = np.linalg.norm(vectors, axis=1)
    unit = vectors / lengths[:, None, :]
    angles = np.degrees(np.arccos((unit[..., [1, 0, 0]] * unit[..., [2, 2, 1]]).sum(axis=1)))
    ideal = 30 * np.round(angles / 30)
    return np.hstack([lengths, np.where(abs(angles - ideal) < _ANGLE_TOLERANCE, ideal, angles)])


def _annotated_values(table: Table, grains: list[dict], key: str, count: int) -> Floats | None:
    """(n, count), NaN for a grain without this comment, None if no grain has it."""
    values = np.full((len(grains), count), np.nan)
    for index, annotations in enumerate(grains):
        if row := annotations.get(key):
            table.check_width([row], count)
            values[index] = [table.number(row, column, key) for column in range(count)]
    return None if np.isnan(values).all() else values
