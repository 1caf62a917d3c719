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


@dataclass(frozen=True, kw_only=True, eq=False)
class CurvePoints:
    """The points to fit, (n,) each: the time on the experiment's path, the strain, and MPa."""

    record: Curve
    prepared: PreparedCurve
    time: Floats
    strain: Floats
    stress: Floats
    notes: tuple[str, ...]

    @property
    def used_rows(self) -> slice:
        """The part of the record that the points were taken from."""
        return slice(self.prepared.first_row, self.prepared.row[-1] + 1)


@dataclass(frozen=True, kw_only=True, eq=False)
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
        grains = CellGrains(grain_map)
        symmetry = {phase: LATTICES[spec.lattice].symmetry for phase, spec in crystals.items()}
        tracker = Tracker(
            grains.orientations({phase: symmetries(name) for phase, name in symmetry.items()}),
            self._centroids(grain_map, grains, built_the_cell),
            np.array([symmetry[phase] for phase in grains.phase]),
            max_angle=self.section.max_misorientation,
            max_distance=self.section.max_distance,
            ids=None if built_the_cell else grain_map.grain_ids,
        )
        stiffness = np.array([crystals[phase].stiffness(values) for phase in grains.phase])
        tables = [self.first_table]
        tables += [self.section.table(step, self.folder) for step in self.section.steps[1:]]
        match_ids = self.section.match_ids
        if built_the_cell:
            tables[0] = self.section.sites(tables[0])
        scans = []
        for table in tables:
            if table.strain is None and any(name[0] != "r" for name in self.section.fit):
                raise InputError(f"{table.path}: {' '.join(table.notes)} Or set grains.fit = [].")
            if match_ids and table.ids is None:
                raise InputError(f"{table.path}: it has no ids; remove grains.match_ids")
            # Ids that are stable among the tables need not be the cell's.
            rule = None if match_ids and table is tables[0] else match_ids
            scans.append(
                match_scan(
                    table, tracker, stiffness, symmetry=self.section.symmetry, match_ids=rule
                )
            )
        return scans

    def _centroids(
        self, grain_map: Microstructure, grains: CellGrains, built_the_cell: bool
    ) -> Floats:
        """(grains, 3), of the cell's grains in the tables' unit; NaN if they are not known."""
        measured = self.first_table.centroid
        if built_the_cell and measured is not None:
            listed = ids_in_cell(self.first_table)
            order = listed.argsort()
            return measured[order[listed.searchsorted(grain_map.grain_ids, sorter=order)]]
        if self.section.box is not None:
            return grains.centroids(np.array(self.section.box))
        return np.full((len(grain_map.grain_ids), 3), np.nan)
