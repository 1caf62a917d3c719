"""The [texture] section: the orientations that a generated cell is to match."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import Count, Section, Whole
from cpcal_helpers.crystal.geometry.texture import Texture
from cpcal_helpers.laboratory.readers.foreign import refuse_foreign
from cpcal_helpers.laboratory.readers.grain_table import find_grains
from cpcal_helpers.laboratory.readers.grains import GrainOptions
from cpcal_helpers.laboratory.readers.microstructure import is_microstructure, read_voxels
from cpcal_helpers.laboratory.readers.orientations import is_orientation_list, read_orientations
from cpcal_helpers.laboratory.readers.table import read_tables
from cpcal_helpers.laboratory.readers.voxels import A_FROM_A_STAR
from cpcal_helpers.study.sections.keys import AngleUnit, Frame, GrainAngle, HexagonalX

# Rotations (n, 3, 3); weights, grain labels and phases (n,); each phase's symmetry; and notes.
_Orientations = tuple[Any, Any, Any, Any, Any, Any]

log = logging.getLogger("cpcal")


class TextureSection(Section):
    """Without a file, the texture is random."""

    file: Path | None = None
    frame: Frame = None
    phase: Whole | None = None
    grains: Count | None = None
    angle_unit: AngleUnit | None = None
    hexagonal_x: HexagonalX | None = None
    grain_angle: GrainAngle | None = None

    @model_validator(mode="after")
    def _of_a_file(self) -> Self:
        if self.file is None and self.model_fields_set:
            raise ValueError("expected a file, which the other keys describe")
        return self

    def read(self, folder: Path, symmetry: str) -> Texture | None:
        """The texture of a phase with this crystal symmetry, in the cell's frame."""
        if self.file is None:
            return None
        path = folder / self.file
        if self.hexagonal_x and symmetry != "hexagonal":
            raise InputError("texture.hexagonal_x: the crystal is cubic; expected no such key")
        try:
            if is_microstructure(path):
                orientations = self._read_map(path)
            else:
                orientations = self._read_table(path, symmetry)
        except InputError as error:
            raise InputError(_with_texture_keys(str(error))) from None
        rotations, weights, grain, phases, symmetries, notes = orientations
        present = np.unique(phases[weights > 0]).astype(int).tolist()
        if not present:
            raise InputError(f"{path}: no orientation has a weight")
        if self.phase not in present and (self.phase is not None or len(present) > 1):
            listed = ", ".join(map(str, present[:20]))
            raise InputError(f"{path}: it has phases {listed}; expected texture.phase to name one")
        phase = present[0] if self.phase is None else self.phase
        stated = symmetries.get(phase, symmetry)
        if stated != symmetry:
            raise InputError(f"{path}: its crystals are {stated}, but the study's are {symmetry}")
        used = (phases == phase) & (weights > 0)
        to_cell = np.eye(3) if self.frame is None else self.frame
        texture = Texture.of(to_cell @ rotations[used], weights[used], grain[used])
        texture = replace(texture, grains=self.grains or texture.grains)
        for note in notes:
            log.info(f"{path}: {_with_texture_keys(note)}")
        log.info(f"{path}: The texture's effective sample size is {texture.grains:.0f} grains.")
        return texture

    def _read_map(self, path: Path) -> _Orientations:
        """The points of an EBSD map or a voxel grid that were indexed."""
        keys = {"angle_unit", "hexagonal_x", "grain_angle"}
        voxels = read_voxels(path, **self.model_dump(include=keys, exclude_none=True))
        good = ~voxels.bad
        rotations = voxels.crystal_to_sample[voxels.orientation[good]]
        labels = voxels.grain[good], voxels.phase[good]
        return rotations, np.ones(len(rotations)), *labels, voxels.symmetry, voxels.notes

    def _read_table(self, path: Path, symmetry: Any) -> _Orientations:
        """A diffraction grain table, weighted by grain volume, or a list of orientations."""
        if self.grain_angle:
            raise InputError(f"{path}: texture.grain_angle is set, but this is no map")
        tables = read_tables(path)
        grains = find_grains(tables, GrainOptions(symmetry=symmetry))
        if grains is not None:
            if self.angle_unit or self.hexagonal_x:
                raise InputError(f"{path}: a grain table takes no angle_unit or hexagonal_x")
            ones = np.ones(len(grains))
            volumes = ones if grains.radius is None else np.nan_to_num(grains.radius) ** 3
            phases = ones if grains.phase is None else grains.phase
            return grains.crystal_to_sample, volumes, grains.line, phases, {}, grains.notes
        lists = [table for table in tables if is_orientation_list(table)] or tables
        if len(lists) > 1:
            raise InputError(f"{path}: expected orientations on one sheet, found {len(lists)}")
        if not is_orientation_list(lists[0]) and path.suffix.lower() != ".tex":
            refuse_foreign(path)
        found = read_orientations(lists[0], self.angle_unit)
        rotations = found.crystal_to_sample
        if self.hexagonal_x == "a*":
            rotations = rotations @ A_FROM_A_STAR
        return rotations, found.weights, np.arange(len(rotations)), found.phase, {}, found.notes


def _with_texture_keys(text: str) -> str:
    """A message of the map readers, which name the keys of [microstructure], for [texture]."""
    text = text.replace("microstructure.euler_frame", "texture.frame")
    for key in TextureSection.model_fields:
        text = text.replace(f"microstructure.{key}", f"texture.{key}")
    return text.partition(" To draw them at random")[0]
