"""The [microstructure] and [selection] sections."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from cpcal_helpers.common.domains import POSITIVE, Domain
from cpcal_helpers.common.validation import Count, Section, Whole, quantity, word
from cpcal_helpers.crystal.geometry.microstructure import Microstructure
from cpcal_helpers.study.sections.frame import Frame

Edge = Annotated[float, quantity(POSITIVE)]
_GENERATOR_KEYS = {"shape", "grains", "spread", "seed", "phases"}
_SHARED_KEYS = {"spacing", "crop", "coarsen"}

log = logging.getLogger("cpcal")


class Crop(Section):
    start: tuple[Whole, Whole, Whole] = (0, 0, 0)
    stop: tuple[Count, Count, Count]


class PhaseSection(Section):
    """`size` is its grains' diameter, in any unit that the phases share."""

    fraction: Annotated[float, quantity(Domain("a share of the volume, 0.001 to 1", 1e-3, 1))]
    size: Annotated[float, quantity(Domain("a diameter of 1e-9 to 1e9", 1e-9, 1e9))] = 1.0
    texture: Any = None


class MicrostructureSection(Section):
    """A file and how to read it, or the generator's settings."""

    file: Path | None = None
    angle_unit: Annotated[str, word("degrees", "radians")] | None = None
    material_file: Path | None = None
    cell_data: str | None = None
    grain_array: str | None = None
    orientation_array: str | None = None
    orientation_seed: Whole | None = None
    hexagonal_x: Annotated[str, word("a", "a*")] | None = None
    grain_angle: Annotated[float, quantity(Domain("0.1 to 30 degrees", 0.1, 30))] | None = None
    euler_frame: Frame = None
    max_bad_fraction: Annotated[float, quantity(Domain("a share of 0 to 1", 0, 1))] | None = None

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
        own = self.model_fields_set - _SHARED_KEYS
        if self.file is None and (self.shape is None or self.grains is None):
            raise ValueError("expected a file, or else shape and grains for the generator")
        if stray := sorted(own & _GENERATOR_KEYS if self.file else own - _GENERATOR_KEYS):
            source = "a file" if self.file else "the generator"
            raise ValueError(f"{', '.join(stray)} cannot go with {source}")
        if self.phases and abs((total := sum(each.fraction for each in self.phases)) - 1) > 0.011:
            raise ValueError(f"phases: expected fractions that add up to 1, not to {total:g}")
        if self.phases and len({"size" in each.model_fields_set for each in self.phases}) > 1:
            raise ValueError("phases: expected a size for each, or for none")
        return self

    def shares_of_grains(self) -> dict[int, float]:
        """Of their number, for each phase."""
        counts = [each.fraction / each.size**3 for each in self.phases or ()] or [1.0]
        return {phase: count / sum(counts) for phase, count in enumerate(counts, 1)}

    def files(self, folder: Path) -> dict[str, Path]:
        return {key: folder / value for key, value in self if isinstance(value, Path)}

    def build(self, folder: Path, *, is_rough: bool = False) -> Microstructure:
        """Read or generate the grain map, then crop and coarsen it. See `generate`."""
        from cpcal_helpers.crystal.geometry import regrid

        grain_map = self._read(folder) if self.file else self._generate(is_rough)
        for note in grain_map.notes:
            log.warning(note)
        if self.spacing:
            grain_map = replace(grain_map, spacing=self.spacing)
        if self.crop:
            grain_map = regrid.crop(grain_map, self.crop.start, self.crop.stop)
        if self.coarsen > 1:
            grain_map = regrid.resample(grain_map, [-(-n // self.coarsen) for n in grain_map.shape])
        return grain_map

    def _read(self, folder: Path) -> Microstructure:
        from cpcal_helpers.laboratory.readers.microstructure import read_microstructure

        options: dict[str, Any] = {
            k: getattr(self, k) for k in self.model_fields_set - _SHARED_KEYS
        }
        options |= self.files(folder)
        return read_microstructure(options.pop("file"), **options)

    def _generate(self, is_rough: bool) -> Microstructure:
        from cpcal_helpers.crystal.geometry.tessellation import generate

        options = self.model_dump(include=_GENERATOR_KEYS | {"spacing"}, exclude_none=True)
        if self.phases:
            fractions = (each.fraction for each in self.phases)
            options["phases"] = list(zip(fractions, self.shares_of_grains().values(), strict=True))
        return generate(**options, is_rough=is_rough)


class SelectionSection(Section):
    """The arguments of `select_grains`."""

    min_voxels: Count = 1
    min_edge_distance: Whole = 0
    count: Count | None = None
    seed: Whole = 0
