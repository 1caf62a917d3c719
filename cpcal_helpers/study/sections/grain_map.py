"""The [microstructure] and [selection] sections."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from cpcal_helpers.common.domains import POSITIVE, Domain
from cpcal_helpers.common.validation import Count, Section, Whole, quantity
from cpcal_helpers.crystal.geometry.microstructure import Microstructure
from cpcal_helpers.study.sections.keys import AngleUnit, Fraction, Frame, GrainAngle, HexagonalX

Edge = Annotated[float, quantity(POSITIVE)]
_GENERATOR_KEYS = {"shape", "grains", "spread", "seed", "phases"}
_SHARED_KEYS = {"spacing", "crop", "coarsen"}

log = logging.getLogger("cpcal")


class Crop(Section):
    start: tuple[Whole, Whole, Whole] = (0, 0, 0)
    stop: tuple[Count, Count, Count]


class PhaseSection(Section):
    """A phase of a generated cell. `size` is its grain diameter, in one unit for all phases."""

    fraction: Annotated[float, quantity(Domain("a volume fraction, 0.001 to 1", 1e-3, 1))]
    size: Annotated[float, quantity(Domain("a diameter of 1e-9 to 1e9", 1e-9, 1e9))] = 1.0
    texture: Any = None


class MicrostructureSection(Section):
    """A file and how to read it, or the generator's settings."""

    file: Path | None = None
    angle_unit: AngleUnit | None = None
    material_file: Path | None = None
    cell_data: str | None = None
    grain_array: str | None = None
    orientation_array: str | None = None
    orientation_seed: Whole | None = None
    hexagonal_x: HexagonalX | None = None
    grain_angle: GrainAngle | None = None
    euler_frame: Frame = None
    max_bad_fraction: Fraction | None = None

    shape: tuple[Count, Count, Count] | None = None
    grains: Count | None = None
    spread: Annotated[float, quantity(Domain("a spread of 0 to 1", 0, 1))] = 0.0
    seed: Whole = 0
    phases: Annotated[list[PhaseSection], Field(min_length=1)] | None = None

    spacing: tuple[Edge, Edge, Edge] | None = None
    crop: Crop | None = None
    coarsen: Count = 1

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        stated = self.model_fields_set - _SHARED_KEYS
        if self.file is None and (self.shape is None or self.grains is None):
            raise ValueError("expected a file, or else shape and grains for the generator")
        misplaced = stated & _GENERATOR_KEYS if self.file else stated - _GENERATOR_KEYS
        if misplaced:
            source = "a file" if self.file else "the generator"
            raise ValueError(f"{', '.join(sorted(misplaced))} cannot go with {source}")
        if self.phases:
            total = sum(phase.fraction for phase in self.phases)
            if abs(total - 1) > 0.011:
                raise ValueError(f"phases: expected fractions that add up to 1, not to {total:g}")
            if len({"size" in phase.model_fields_set for phase in self.phases}) > 1:
                raise ValueError("phases: expected a size for each, or for none")
        return self

    def number_fractions(self) -> dict[int, float]:
        """The fraction of the grains, by number, that each phase has."""
        if not self.phases:
            return {1: 1.0}
        counts = [phase.fraction / phase.size**3 for phase in self.phases]
        return {phase: count / sum(counts) for phase, count in enumerate(counts, 1)}

    def files(self, folder: Path) -> dict[str, Path]:
        return {key: folder / value for key, value in self if isinstance(value, Path)}

    def build(self, folder: Path, *, coarse_fit: bool = False) -> Microstructure:
        """Read or generate the grain map, then crop and coarsen it. See `generate`."""
        from cpcal_helpers.crystal.geometry import regrid

        grain_map = self._read(folder) if self.file else self._generate(coarse_fit)
        for note in grain_map.notes:
            log.warning(note)
        if self.spacing:
            grain_map = replace(grain_map, spacing=self.spacing)
        if self.crop:
            grain_map = regrid.crop(grain_map, self.crop.start, self.crop.stop)
        if self.coarsen > 1:
            shape = [math.ceil(n / self.coarsen) for n in grain_map.shape]
            grain_map = regrid.resample(grain_map, shape)
        return grain_map

    def _read(self, folder: Path) -> Microstructure:
        from cpcal_helpers.laboratory.readers.microstructure import read_microstructure

        stated = self.model_fields_set - _SHARED_KEYS
        options = {key: value for key, value in self if key in stated and value is not None}
        options |= self.files(folder)
        return read_microstructure(options.pop("file"), **options)

    def _generate(self, coarse_fit: bool) -> Microstructure:
        from cpcal_helpers.crystal.geometry.tessellation import generate

        options = self.model_dump(include=_GENERATOR_KEYS | {"spacing"}, exclude_none=True)
        if self.phases:
            fractions = (phase.fraction for phase in self.phases)
            options["phases"] = list(zip(fractions, self.number_fractions().values(), strict=True))
        return generate(**options, coarse_fit=coarse_fit)


class SelectionSection(Section):
    """The arguments of `select_grains`."""

    min_voxels: Count = 1
    min_edge_distance: Whole = 0
    count: Count | None = None
    seed: Whole = 0
