"""Grain tables, matched to the grains of the cell."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cpcal_helpers.arrays import Floats, Integers
from cpcal_helpers.errors import InputError
from cpcal_helpers.materials.lattices import LATTICES
from cpcal_helpers.materials.tensors import as_vector, from_vector, vector_rotations
from cpcal_helpers.readers.grains import GrainTable
from cpcal_helpers.study.cell_grains import CellGrains
from cpcal_helpers.study.grain_matching import Matches, Tracker, symmetries
from cpcal_helpers.study.grains_section import ids_in_cell
from cpcal_helpers.study.instruments import GrainSteps

if TYPE_CHECKING:
    from cpcal_helpers.study.study import Study

# Real series keep a quarter of their grains or more. A wrong frame matches almost none.
_LEAST_MATCHED = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class Scan:
    """The k grains of one table that were found in the cell, in the cell's frame.

    Attributes:
        place: (k,), each grain's place among the cell's ids.
        line: (k,), its line in the file.
        strain: (k, 6), elastic; NaN if the table has none.
        stress: (k, 6), in MPa, by the study's elastic constants or their priors' medians.
    """

    path: Path
    place: Integers
    line: Integers
    strain: Floats
    stress: Floats
    notes: tuple[str, ...]


def read_scans(study: "Study", steps: GrainSteps) -> Iterator[Scan]:
    """Each table in turn."""
    grains = CellGrains(study.cell.microstructure)
    tracker, values = _tracker(study, steps, grains), study.typical_values
    stiffness = np.array([study.crystals[phase].stiffness(values) for phase in grains.phase])
    for table in steps.tables():
        if table.strain is None and steps.section.fit:
            raise InputError(f"{table.path}: {' '.join(table.notes)} Or set grains.fit = [].")
        found = tracker.match(table.crystal_to_sample, table.centroid)
        _require_enough(found, table, len(grains.voxels), tracker.chance)
        strain = np.full((len(table), 6), np.nan) if table.strain is None else table.strain
        turn = vector_rotations(table.crystal_to_sample[found.row])
        stress = turn @ stiffness[found.known] @ turn.mT @ as_vector(strain[found.row])[..., None]
        yield Scan(
            path=table.path,
            place=found.known,
            line=table.line[found.row],
            strain=strain[found.row],
            stress=from_vector(stress[..., 0]),
            notes=(*table.notes, _note(found, table)),
        )


def _tracker(study: "Study", steps: GrainSteps, grains: CellGrains) -> Tracker:
    section, ids = steps.section, study.cell.microstructure.grain_ids
    symmetry = {phase: LATTICES[each.lattice].symmetry for phase, each in study.crystals.items()}
    centroids = np.full((len(ids), 3), np.nan)
    if steps is study.tessellated and (measured := steps.first_table.centroid) is not None:
        listed = ids_in_cell(steps.first_table)
        order = listed.argsort()
        centroids = measured[order[listed.searchsorted(ids, sorter=order)]]
    elif section.box is not None:
        centroids = grains.centroids(np.array(section.box))
    return Tracker(
        grains.orientations({phase: symmetries(name) for phase, name in symmetry.items()}),
        centroids,
        np.array([symmetry[phase] for phase in grains.phase]),
        max_angle=section.max_misorientation,
        max_distance=section.max_distance,
    )


def _require_enough(found: Matches, table: GrainTable, known: int, chance: float) -> None:
    by_chance = 2 * chance * len(table) if found.shift is None else 0
    if len(found.row) <= _LEAST_MATCHED * min(len(table), known) + by_chance:
        raise InputError(
            f"{table.path}: {len(found.row)} of its {len(table)} grains match the cell's {known}, "
            "too few to rule out chance; check grains.frame, grains.box, grains.position_unit, "
            "grains.max_misorientation and grains.max_distance"
        )


def _note(found: Matches, table: GrainTable) -> str:
    how = "by orientation alone"
    if found.shift is not None:
        how = f"after a shift of {np.linalg.norm(found.shift):.0f} µm"
    return (
        f"{len(found.row)} of {len(table)} grains match the cell {how}, "
        f"with a median misorientation of {np.median(found.angle):.2f}°."
    )
