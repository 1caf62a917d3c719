"""ImageD11's .map and .ubi files: for each grain, its lattice vectors as three rows."""

import re
from dataclasses import dataclass, field

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.laboratory.readers.grains import GrainOptions, GrainTable
from cpcal_helpers.laboratory.readers.numerals import is_number
from cpcal_helpers.laboratory.readers.table import Row, Table
from cpcal_helpers.laboratory.readers.unit_cell import (
    cell_vectors,
    rotation_and_strain,
    stated_cell,
)

_ANNOTATION = re.compile(r"#\s*(translation|npks|ubi)\b:?(.*)", re.IGNORECASE)
# Elastic strain changes a cell's angles by well under this many degrees.
_ANGLE_TOLERANCE = 2.0
# Grains of one phase agree in volume to a few parts in a thousand. Bad fits are further off.
_VOLUME_TOLERANCE = 0.05


@dataclass
class _Grain:
    vectors: list[Row] = field(default_factory=list)
    annotations: dict[str, Row] = field(default_factory=dict)


def is_imaged11(table: Table) -> bool:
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
        return bool(
            (spans_a_cell & (abs(volume / np.median(volume) - 1) < _VOLUME_TOLERANCE)).all()
        )


def read_imaged11(table: Table, options: GrainOptions) -> GrainTable:
    """Without a stress-free cell there are orientations, but no strains."""
    grains = _split_grains(table)
    first_rows = [grain.vectors[0] for grain in grains]
    vectors = _vectors(table, [row for grain in grains for row in grain.vectors])
    reference = stated_cell(options)
    with np.errstate(all="ignore"):
        stress_free = cell_vectors(_ideal_cells(vectors) if reference is None else reference)
        is_wrong = ~(np.linalg.det(vectors) > 0) & ~np.isnan(vectors).any(axis=(1, 2))
        problem = "expected three right-handed lattice vectors from this line on"
        table.refuse_rows(first_rows, is_wrong, problem)
        rotation, strain = rotation_and_strain(vectors @ np.linalg.inv(stress_free))
    centroid = _annotated_values(table, grains, "translation", 3)
    peaks = _annotated_values(table, grains, "npks", 1)
    note = "The file holds no strains: they need grains.cell or grains.cell_file."
    if reference is not None:
        note = f"Strains are those of each grain's cell against {reference.tolist()}."
    return GrainTable.from_rows(
        table,
        first_rows,
        format="ImageD11",
        up_axis="z",
        crystal_to_sample=rotation,
        strain=None if reference is None else strain,
        centroid=None if centroid is None else centroid * options.micrometres(usual_unit="um"),
        peaks=None if peaks is None else peaks[:, 0],
        notes=(note,),
    )


def _split_grains(table: Table) -> list[_Grain]:
    grains = [_Grain()]
    for row in table.rows:
        grain = grains[-1]
        if annotation := _ANNOTATION.match(" ".join(row.cells)):
            if grain.vectors:
                raise table.error(row, "expected three rows of lattice vectors above this line")
            if annotation[1].lower() in grain.annotations:
                raise table.error(row, "the grain above this line has no lattice vectors")
            grain.annotations[annotation[1].lower()] = Row(row.line, tuple(annotation[2].split()))
        elif not row.is_comment:
            is_title = len(grains) == 1 and not grain.annotations and not is_number(row.cells[0])
            if is_title and not grain.vectors:
                continue
            table.check_width([row], 3)
            grain.vectors.append(row)
            if len(grain.vectors) == 3:
                grains.append(_Grain())
    unfinished = grains.pop()
    if unfinished.vectors or unfinished.annotations or not grains or _ends_mid_number(table):
        raise table.error(table.rows[-1], "the file ends within a grain; is it cut?")
    return grains


def _ends_mid_number(table: Table) -> bool:
    """The numbers of a row have about equally many digits, unless the last one is cut."""
    *others, last = (sum(map(str.isdigit, cell)) for cell in table.rows[-1].cells)
    return not table.terminated and last < min(others, default=0) - 2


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


def _annotated_values(table: Table, grains: list[_Grain], key: str, count: int) -> Floats | None:
    """(n, count), NaN for a grain without this comment, None if no grain has it."""
    values = np.full((len(grains), count), np.nan)
    for index, grain in enumerate(grains):
        if row := grain.annotations.get(key):
            table.check_width([row], count)
            values[index] = [table.number(row, column, key) for column in range(count)]
    return None if np.isnan(values).all() else values
