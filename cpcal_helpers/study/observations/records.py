"""What one experiment's instruments recorded: the points of its curve, and its grain tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.lattices import LATTICES
from cpcal_helpers.crystal.geometry.microstructure import Microstructure
from cpcal_helpers.crystal.materials.cell_grains import CellGrains
from cpcal_helpers.crystal.materials.specs import CrystalSpec
from cpcal_helpers.laboratory.measurements.curve_preparation import PreparedCurve
from cpcal_helpers.laboratory.measurements.grain_matching import Tracker
from cpcal_helpers.laboratory.measurements.scans import Scan, match_scan
from cpcal_helpers.laboratory.readers.curve import Curve
from cpcal_helpers.laboratory.readers.grains import GrainTable
from cpcal_helpers.laboratory.symmetry import symmetries
from cpcal_helpers.study.sections.grains import GrainsSection, ids_in_cell


class CurvePoints:
    """The points of a curve that have `times` on the experiment's path, with notes on the others.

    Attributes:
        time, strain, stress: (n,), in s, as a ratio and in MPa.
        used_rows: the part of the record that the points were taken from.
    """

    def __init__(self, record: Curve, prepared: PreparedCurve, times: Floats) -> None:
        self.record = record
        self.prepared = prepared
        self.used_rows = slice(prepared.first_row, prepared.row[-1] + 1)
        kept = np.flatnonzero(np.isfinite(times))
        self.time = times[kept]
        self.strain = prepared.strain[kept]
        self.stress = prepared.stress[kept]
        left_out = {
            "past the first leg of [loading] or of the curve": len(prepared.time) - len(times),
            "just after the unloads that the curve lacks": len(times) - len(kept),
        }
        notes = (f"Left out {count} points {where}." for where, count in left_out.items() if count)
        self.notes = (*prepared.notes, *notes)


@dataclass(frozen=True, eq=False)
class GrainSteps:
    """The grain tables of an experiment, which are read when first needed.

    Attributes:
        time: (steps,), on the experiment's path.
        applied: (steps,), the applied stress in MPa; NaN where unknown.
    """

    section: GrainsSection
    folder: Path
    time: Floats
    applied: Floats

    @cached_property
    def first_table(self) -> GrainTable:
        return self.section.table(self.section.steps[0], self.folder)

    def scans(
        self,
        grain_map: Microstructure,
        crystals: Mapping[int, CrystalSpec],
        values: Mapping[str, float],
        *,
        built_the_cell: bool,
    ) -> list[Scan]:
        """The tables, with their grains tracked from step to step and matched to the cell's."""
        section = self.section
        grains = CellGrains(grain_map)
        symmetry = {phase: LATTICES[spec.lattice].symmetry for phase, spec in crystals.items()}
        # The centroids of the cell's grains, in the tables' unit.
        centroids = np.full((len(grain_map.grain_ids), 3), np.nan)
        if built_the_cell and self.first_table.centroid is not None:
            listed = ids_in_cell(self.first_table)
            order = listed.argsort()
            rows = order[listed.searchsorted(grain_map.grain_ids, sorter=order)]
            centroids = self.first_table.centroid[rows]
        elif section.box is not None:
            centroids = grains.centroids(np.array(section.box))
        tracker = Tracker(
            grains.orientations({phase: symmetries(name) for phase, name in symmetry.items()}),
            centroids,
            np.array([symmetry[phase] for phase in grains.phase]),
            max_angle=section.max_misorientation,
            max_distance=section.max_distance,
            ids=None if built_the_cell else grain_map.grain_ids,
        )
        stiffness = np.array([crystals[phase].stiffness(values) for phase in grains.phase])
        tables = [self.first_table]
        tables += [section.table(step, self.folder) for step in section.steps[1:]]
        if built_the_cell:
            tables[0] = section.sites(tables[0])
        scans = []
        for table in tables:
            if table.strain is None and any(name[0] != "r" for name in section.fit):
                raise InputError(f"{table.path}: {' '.join(table.notes)} Or set grains.fit = [].")
            if section.match_ids and table.ids is None:
                raise InputError(f"{table.path}: it has no ids; remove grains.match_ids")
            # Ids that are stable among the tables need not be the cell's.
            rule = None if section.match_ids and table is tables[0] else section.match_ids
            scan = match_scan(table, tracker, stiffness, symmetry=section.symmetry, match_ids=rule)
            scans.append(scan)
        return scans
