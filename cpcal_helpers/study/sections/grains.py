"""The [grains] section: diffraction tables, their frame, and the cell that they can supply."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, StrictBool, field_validator, model_validator
from scipy.fft import next_fast_len

from cpcal_helpers.common.arrays import Integers
from cpcal_helpers.common.domains import Domain
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import Count, Positive, Rate, Section, quantity, word
from cpcal_helpers.crystal.geometry.microstructure import Microstructure
from cpcal_helpers.crystal.geometry.tensors import COMPONENTS, as_matrix, from_matrix
from cpcal_helpers.crystal.geometry.tessellation import from_grain_table
from cpcal_helpers.laboratory.measurements.spurious_grains import distinct, grain_spacing, strays
from cpcal_helpers.laboratory.readers.grain_table import read_grain_table
from cpcal_helpers.laboratory.readers.grains import GrainOptions, GrainTable
from cpcal_helpers.study.model.measurements import QUANTITIES
from cpcal_helpers.study.sections.keys import AXES, Axis, Frame
from cpcal_helpers.study.sections.loading import Strain

_STRAINS = tuple(f"e{component}" for component in COMPONENTS)
# Four voxels across. Centroids place a grain's boundary no better than that.
_VOXELS_PER_GRAIN = 64
# The outermost centroids lie about this fraction of the grain spacing inside the specimen.
_MARGIN = 0.25
_THINNEST_BOX = 1e-3  # µm
# With a much larger tolerance, unrelated grains would match.
_MISORIENTATION = Domain("an angle in degrees, 0.01 to 15", 0.01, 15)

Stress = Annotated[float, quantity(Domain("a stress in MPa (not Pa), within ±5e4", -5e4, 5e4))]
Position = Annotated[float, quantity(Domain("a position in µm", -1e9, 1e9))]
Corner = tuple[Position, Position, Position]

log = logging.getLogger("cpcal")


class Step(Section):
    """A table, and where on the load path it was taken."""

    file: Path
    time: Annotated[float, quantity(Domain("a time in s", -1e15, 1e15))] | None = None
    strain: Strain | None = None
    stress: Stress | None = None
    unload_to: Stress | None = None

    @model_validator(mode="after")
    def _placed(self) -> Self:
        if self.time is None and self.strain is None and self.stress is None:
            raise ValueError("expected the time, strain or stress at which the table was taken")
        return self


class GrainsSection(GrainOptions):
    """The tables of one test, and how to read them."""

    steps: Annotated[list[Step], Field(min_length=1)]
    load_axis: Axis
    frame: Frame = Field(default_factory=lambda: np.eye(3))
    strain_rate: Rate | None = None
    stress_rate: Rate | None = None

    fit: tuple[Annotated[str, word(*QUANTITIES)], ...] = _STRAINS
    relative: StrictBool = False
    deviatoric: StrictBool = False

    max_misorientation: Annotated[float, quantity(_MISORIENTATION)] = 2.0
    max_distance: Positive | None = None
    match_ids: StrictBool | None = None
    box: tuple[Corner, Corner] | None = None
    shape: tuple[Count, Count, Count] | None = None
    tessellation: Annotated[str, word("laguerre", "voronoi")] | None = None

    @field_validator("fit")
    @classmethod
    def _counted_once(cls, fit: tuple[str, ...]) -> tuple[str, ...]:
        if {name[0] for name in fit} >= {"e", "s"} or len(set(fit)) < len(fit):
            raise ValueError("expected either strains or stresses, and each of them once")
        return fit

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.box and np.diff(self.box, axis=0).min() < _THINNEST_BOX:
            raise ValueError("expected box to hold the lowest corner, then the highest")
        if self.relative and len(self.steps) < 2:
            raise ValueError("relative subtracts the first step; expected a second")
        if np.abs(self.frame[:, AXES.index(self.load_axis)]).max() < np.cos(np.radians(1)):
            raise ValueError("expected frame to put load_axis along one of the cell's axes")
        return self

    @property
    def component(self) -> int:
        """The cell's axis that the load acts along."""
        return int(np.abs(self.frame[:, AXES.index(self.load_axis)]).argmax())

    def files(self, folder: Path) -> list[Path]:
        named = [*(step.file for step in self.steps), self.cell_file]
        return [folder / file for file in named if file]

    def table(self, step: Step, folder: Path) -> GrainTable:
        """The grains of a step that pass the filters, in the cell's frame."""
        options = self.model_copy(update={"cell_file": self.cell_file and folder / self.cell_file})
        table = read_grain_table(folder / step.file, options=options)
        to_cell = self.frame
        strain = table.strain
        if strain is not None:
            strain = from_matrix(to_cell @ as_matrix(strain) @ to_cell.T)
        return replace(
            table,
            crystal_to_sample=to_cell @ table.crystal_to_sample,
            strain=strain,
            centroid=None if table.centroid is None else table.centroid @ to_cell.T,
        )

    def sites(self, table: GrainTable) -> GrainTable:
        """The seeds of the tessellation: the grains, without duplicates and outlying centroids."""
        centroids = table.centroid
        if centroids is None or not np.isfinite(centroids).all() or not np.ptp(centroids, 0).any():
            raise InputError(
                f"{table.path}: a cell needs a centroid for each grain; expected a table with "
                "positions, or a [microstructure]"
            )
        if self.box is None:
            reason = "whose centroids stray far outside the others; grains.box sets another box"
            table = table.select(~strays(centroids), reason=reason)
        return distinct(table, self.symmetry)[0]

    def build(self, table: GrainTable) -> Microstructure:
        """The Laguerre tessellation of a table's grains, or without radii the Voronoi one."""
        table = self.sites(table)
        centroids = table.centroid
        assert centroids is not None
        if self.tessellation == "laguerre" and table.radius is None:
            raise InputError(f'{table.path}: it has no radii; set grains.tessellation = "voronoi"')
        margin = _MARGIN * grain_spacing(centroids)
        low, high = np.array(self.box or [centroids.min(0) - margin, centroids.max(0) + margin])
        grains_inside = ((low <= centroids) & (centroids <= high)).all(axis=1).sum()
        if not grains_inside:
            raise InputError(
                f"grains.box: it holds no grain of {table.path}; expected µm in the cell's frame, "
                f"where they lie from {centroids.min(0).round()} to {centroids.max(0).round()}"
            )
        voxel_density = _VOXELS_PER_GRAIN * grains_inside / np.prod(high - low)
        voxels_along = (high - low) * np.cbrt(voxel_density)
        shape = [next_fast_len(int(n), real=True) for n in np.clip(voxels_along.round(), 1, 2**20)]
        grain_map = from_grain_table(
            centroids,
            table.crystal_to_sample,
            box=[low, high],
            shape=self.shape or shape,
            radii=None if self.tessellation == "voronoi" else table.radius,
            ids=ids_in_cell(table),
        )
        for note in grain_map.notes:
            log.warning(f"{table.path}: {note}")
        return grain_map


def ids_in_cell(table: GrainTable) -> Integers:
    """A grain without an id is known by its line in the file."""
    return table.line if table.ids is None else table.ids
