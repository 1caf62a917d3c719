"""Grain tables, matched to the grains of the simulated polycrystal."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.tensors import as_vector, from_vector, vector_rotations
from cpcal_helpers.laboratory.measurements.grain_matching import Matches, Tracker
from cpcal_helpers.laboratory.measurements.spurious_grains import distinct
from cpcal_helpers.laboratory.readers.grains import GrainTable

# Real series keep a quarter of their grains or more. A wrong frame matches almost none.
_MIN_MATCHED_FRACTION = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class Scan:
    """The k grains of one table that were matched to the polycrystal, in its frame.

    Attributes:
        place: (k,), each grain's index among the polycrystal's grain ids.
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


def match_scan(
    table: GrainTable,
    tracker: Tracker,
    stiffness: Floats,
    *,
    symmetry: str | None,
    match_ids: bool | None,
) -> Scan:
    """Match the next table of a series. `stiffness` is (grains, 6, 6), in the crystal frame.

    With `match_ids` None, its ids count if they prove stable.
    """
    table, row_of = distinct(table, symmetry)
    row_of = {} if match_ids is False else row_of
    try:
        matches = tracker.match(
            table.crystal_to_sample, table.centroid, row_of, trust_ids=bool(match_ids)
        )
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
    rows = matches.row
    is_by_orientation = matches.shift is None and not matches.by_id
    by_chance = 2 * tracker.chance * len(table) if is_by_orientation else 0
    if len(rows) <= _MIN_MATCHED_FRACTION * min(len(table), len(stiffness)) + by_chance:
        raise InputError(
            f"{table.path}: {len(rows)} of its {len(table)} grains match the cell's "
            f"{len(stiffness)}, too few to rule out chance; check grains.frame, grains.box, "
            "grains.position_unit, grains.max_misorientation, grains.max_distance and "
            "grains.match_ids"
        )
    strain = np.full((len(rows), 6), np.nan) if table.strain is None else table.strain[rows]
    rotation = vector_rotations(table.crystal_to_sample[rows])
    stress = rotation @ stiffness[matches.known] @ rotation.mT @ as_vector(strain)[..., None]
    return Scan(
        path=table.path,
        place=matches.known,
        line=table.line[rows],
        crystal_to_sample=table.crystal_to_sample[rows],
        strain=strain,
        stress=from_vector(stress[..., 0]),
        notes=(*table.notes, *_notes(matches, table)),
    )


def _notes(matches: Matches, table: GrainTable) -> Iterator[str]:
    how = "without positions" if matches.by_id else "by orientation alone"
    if matches.shift is not None:
        how = f"after a shift of {np.linalg.norm(matches.shift):.0f} µm"
    yield (
        f"{len(matches.row)} of {len(table)} grains match the cell {how}, "
        f"with a median misorientation of {np.median(matches.angle):.2f}°."
    )
    use = f"{matches.by_id} are matched by id" if matches.by_id else "Ids are not used"
    if np.isfinite(matches.agreement):
        yield f"{use}: {matches.agreement:.0%} of the pairs found without ids agree in them."
    elif matches.by_id:
        yield f"{use}, as grains.match_ids asks."
    if matches.refused_ids:
        yield f"Refused {matches.refused_ids} ids whose grains have another orientation now."
