"""The [texture] section: the orientations that a generated cell is to match."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import model_validator

from cpcal_helpers.common.domains import Domain
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import Count, Section, Whole, quantity, word
from cpcal_helpers.crystal.geometry.texture import Texture
from cpcal_helpers.laboratory.readers.foreign import refuse_foreign
from cpcal_helpers.laboratory.readers.grain_table import find_grains
from cpcal_helpers.laboratory.readers.grains import GrainOptions
from cpcal_helpers.laboratory.readers.microstructure import is_microstructure, read_voxels
from cpcal_helpers.laboratory.readers.orientations import is_orientation_list, read_orientations
from cpcal_helpers.laboratory.readers.table import read_tables
from cpcal_helpers.laboratory.readers.voxels import A_FROM_A_STAR
from cpcal_helpers.study.sections.frame import Frame

# Rotations (n, 3, 3); weights, grain labels and phases (n,); each phase's symmetry; and notes.
_Found = tuple[Any, Any, Any, Any, Any, Any]

log = logging.getLogger("cpcal")


class TextureSection(Section):
    """Without a file, the texture is random."""

    file: Path | None = None
    frame: Frame = None
    phase: Whole | None = None
    grains: Count | None = None
    angle_unit: Annotated[str, word("degrees", "radians")] | None = None
    hexagonal_x: Annotated[str, word("a", "a*")] | None = None
    grain_angle: Annotated[float, quantity(Domain("0.1 to 30 degrees", 0.1, 30))] | None = None

    @model_validator(mode="after")
    def _of_a_file(self) -> Self:
        if self.file is None and self.model_fields_set:
            raise ValueError("expected a file, which the other keys describe")
        return self

    def read(self, folder: Path, symmetry: str) -> Texture | None:
        """The texture of a crystal of this symmetry, in the cell's frame."""
        if self.file is None:
            return None
        path = folder / self.file
        if self.hexagonal_x and symmetry != "hexagonal":
            raise InputError("texture.hexagonal_x: the crystal is cubic; expected no such key")
        try:
            found = self._map(path) if is_microstructure(path) else self._table(path, symmetry)
        except InputError as error:
            raise InputError(_in_own_keys(str(error))) from None
        rotations, weights, grain, phases, symmetries, notes = found
        phase = self._phase(path, np.unique(phases[weights > 0]).astype(int).tolist())
        if (stated := symmetries.get(phase, symmetry)) != symmetry:
            raise InputError(f"{path}: its crystals are {stated}, but the study's are {symmetry}")
        own = (phases == phase) & (weights > 0)
        turn = np.eye(3) if self.frame is None else self.frame
        texture = Texture.of(turn @ rotations[own], weights[own], grain[own])
        texture = replace(texture, grains=self.grains or texture.grains)
        for note in notes:
            log.info(f"{path}: {_in_own_keys(note)}")
        log.info(f"{path}: The texture is as well known as {texture.grains:.0f} equal grains tell.")
        return texture

    def _map(self, path: Path) -> _Found:
        """Points that were not indexed count for nothing."""
        keys = self.model_dump(include={"angle_unit", "hexagonal_x", "grain_angle"})
        voxels = read_voxels(path, **keys)
        if voxels.bad.all():
            raise InputError(f"{path}: every point is void or unindexed")
        good = ~voxels.bad
        rotations = voxels.crystal_to_sample[voxels.orientation[good]]
        labels = voxels.grain[good], voxels.phase[good]
        return rotations, np.ones(len(rotations)), *labels, voxels.symmetry, voxels.notes

    def _table(self, path: Path, symmetry: Any) -> _Found:
        if self.grain_angle:
            raise InputError(f"{path}: texture.grain_angle is set, but this is no map")
        tables = read_tables(path)
        if (grains := find_grains(tables, GrainOptions(symmetry=symmetry))) is not None:
            if self.angle_unit or self.hexagonal_x:
                raise InputError(f"{path}: a grain table takes no angle_unit or hexagonal_x")
            ones = np.ones(len(grains))
            volumes = ones if grains.radius is None else np.nan_to_num(grains.radius) ** 3
            phases = ones if grains.phase is None else grains.phase
            return grains.crystal_to_sample, volumes, grains.line, phases, {}, grains.notes
        lists = [table for table in tables if is_orientation_list(table)] or tables
        if len(lists) > 1:
            raise InputError(f"{path}: expected orientations on one sheet, found {len(lists)}")
        unit: Any = self.angle_unit
        if not is_orientation_list(lists[0]) and path.suffix.lower() != ".tex":
            refuse_foreign(path)
        found = read_orientations(lists[0], unit)
        rotations = found.crystal_to_sample
        rotations = rotations @ A_FROM_A_STAR if self.hexagonal_x == "a*" else rotations
        return rotations, found.weights, np.arange(len(rotations)), found.phase, {}, found.notes

    def _phase(self, path: Path, phases: list[int]) -> int:
        if not phases:
            raise InputError(f"{path}: no orientation has a weight")
        if self.phase in phases or (self.phase is None and len(phases) == 1):
            return phases[0] if self.phase is None else self.phase
        listed = ", ".join(map(str, phases[:20]))
        raise InputError(f"{path}: it has the phases {listed}; expected texture.phase to name one")


def _in_own_keys(text: str) -> str:
    """The readers of maps name the keys of [microstructure]."""
    text = text.replace("microstructure.euler_frame", "texture.frame")
    for key in TextureSection.model_fields:
        text = text.replace(f"microstructure.{key}", f"texture.{key}")
    return text.partition(" To draw them at random")[0]
