"""Grain tables, matched to the grains of the cell."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.tensors import as_vector, from_vector, vector_rotations
from cpcal_helpers.laboratory.measurements.duplicates import distinct
from cpcal_helpers.laboratory.measurements.grain_matching import Matches, Tracker
from cpcal_helpers.laboratory.readers.grains import GrainTable

# Real series keep a quarter of their grains or more. A wrong frame matches almost none.
_LEAST_MATCHED = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class Scan:
    """The k grains of one table that were found in the cell, in the cell's frame.

    Attributes:
        place: (k,), each grain's place among the cell's ids.
        line: (k,), its line in the file.
        crystal_to_sample: (k, 3, 3).
        strain: (k, 6), elastic; NaN if the table has none.
        stress: (k, 6), in MPa, by the study's elastic constants or their priors' medians.
    """

    path: Path
    place: Integers
    line: Integers
    crystal_to_sample: Floats
    strain: Floats
    stress: Floats
    notes: tuple[str, ...]


def scan_of(
    table: GrainTable,
    tracker: Tracker,
    stiffness: Floats,
    *,
    symmetry: str | None,
    match_ids: bool | None,
) -> Scan:
    """The next table of a series, given the (grains, 6, 6) stiffness of the cell's crystals.

    With `match_ids` None, its ids count if they prove stable.
    """
    table, row_of = distinct(table, symmetry)
    row_of = {} if match_ids is False else row_of
    try:
        found = tracker.match(
            table.crystal_to_sample, table.centroid, row_of, trust_ids=bool(match_ids)
        )
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
    _require_enough(found, table, len(stiffness), tracker.chance)
    strain = np.full((len(table), 6), np.nan) if table.strain is None else table.strain
    turn = vector_rotations(table.crystal_to_sample[found.row])
    stress = turn @ stiffness[found.known] @ turn.mT @ as_vector(strain[found.row])[..., None]
    return Scan(
        path=table.path,
        place=found.known,
        line=table.line[found.row],
        crystal_to_sample=table.crystal_to_sample[found.row],
        strain=strain[found.row],
        stress=from_vector(stress[..., 0]),
        notes=(*table.notes, _note(found, table), *_notes_on_ids(found)),
    )


def _require_enough(found: Matches, table: GrainTable, known: int, chance: float) -> None:
    by_chance = 2 * chance * len(table) if found.shift is None and not found.by_id else 0
    if len(found.row) <= _LEAST_MATCHED * min(len(table), known) + by_chance:
        raise InputError(
            f"{table.path}: {len(found.row)} of its {len(table)} grains match the cell's {known}, "
            "too few to rule out chance; check grains.frame, grains.box, grains.position_unit, "
            "grains.max_misorientation, grains.max_distance and grains.match_ids"
        )


def _note(found: Matches, table: GrainTable) -> str:
    how = "without positions" if found.by_id else "by orientation alone"
    if found.shift is not None:
        how = f"after a shift of {np.linalg.norm(found.shift):.0f} µm"
    return (
        f"{len(found.row)} of {len(table)} grains match the cell {how}, "
        f"with a median misorientation of {np.median(found.angle):.2f}°."
    )


def _notes_on_ids(found: Matches) -> Iterator[str]:
    use = f"{found.by_id} are matched by id" if found.by_id else "Ids are not used"
    if np.isfinite(found.agreement):
        yield f"{use}: {found.agreement:.0%} of the pairs found without ids agree in them."
    elif found.by_id:
        yield f"{use}, as grains.match_ids asks."
    if found.turned:
        yield f"Refused {found.turned} ids whose grains have another orientation now."
