"""The grain map of a study's representative volume element: read, or generated for a texture."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import validated
from cpcal_helpers.crystal.geometry.lattices import LATTICES
from cpcal_helpers.crystal.geometry.microstructure import Microstructure
from cpcal_helpers.crystal.geometry.texture import Texture, matched
from cpcal_helpers.crystal.materials.specs import CrystalSpec
from cpcal_helpers.study.model.lattice_strains import Family
from cpcal_helpers.study.model.realisations import Textures
from cpcal_helpers.study.sections.grain_map import MicrostructureSection

# A cell whose size cpcal chooses has this many diffracting grains in each grain family, provided
# that its total lies between the next two numbers.
_GRAINS_PER_FAMILY = 100
_MIN_GRAINS = 600
_MAX_GRAINS = 8000
_VOXELS_PER_GRAIN = 7.5


@dataclass(frozen=True, kw_only=True, eq=False)
class CellSource:
    """A grain map, and how it was made.

    Attributes:
        textures: each phase's symmetry and measured texture (None if random), if cpcal chose the
            orientations.
        grains: the number of grains, if cpcal chose it.
    """

    grain_map: Microstructure
    files: Sequence[Path] = ()
    textures: Textures | None = None
    grains: int | None = None

    @property
    def measured(self) -> tuple[int, str, Texture] | None:
        """The first phase with a measured texture, its symmetry, and that texture."""
        for phase, (symmetry, texture) in (self.textures or {}).items():
            if texture:
                return phase, symmetry, texture
        return None

    def suits(
        self, stated: Any, crystals: Sequence[CrystalSpec], families: Collection[Family]
    ) -> bool:
        """Whether it can stay the cell of a study whose other sections have changed."""
        symmetries = {phase: name for phase, (name, _) in (self.textures or {}).items()}
        if self.textures and symmetries != _symmetries(crystals):
            return False
        return self.grains is None or self.grains >= _grains_needed(stated, crystals, families)


def textures_stated(microstructure: Any, texture: Any) -> list[Any]:
    """The tables, not yet validated, of [texture] and of each phase's texture."""
    phases = [phase for phase in _phases(microstructure) if isinstance(phase, Mapping)]
    tables = [texture, *(phase.get("texture") for phase in phases)]
    return [table for table in tables if table is not None]


def cell_source(
    stated: Any,
    texture: Any,
    crystals: Sequence[CrystalSpec],
    families: Collection[Family],
    folder: Path,
) -> CellSource:
    """From [microstructure] and [texture]. Where there is no size, cpcal chooses one."""
    if isinstance(stated, Microstructure):
        return CellSource(grain_map=stated)
    grains = None
    has_only_phases = _phases(stated) and stated.keys().isdisjoint(["file", "shape", "grains"])
    if stated is None or has_only_phases:
        grains = _grains_needed(stated, crystals, families)
        edge = int(np.cbrt(_VOXELS_PER_GRAIN * grains)) // 2 * 2 + 1  # An even one is 1% stiffer.
        stated = {**(stated or {}), "shape": [edge] * 3, "grains": grains}
    section = validated(MicrostructureSection, stated, "microstructure")
    if texture is not None and section.phases:
        raise InputError("texture: expected one in each of microstructure.phases that has its own")
    tables = {"texture": texture}
    if section.phases:
        numbered = enumerate(section.phases, 1)
        tables = {f"microstructure.phases[{n}].texture": phase.texture for n, phase in numbered}
    files = [*section.files(folder).values()]
    symmetries = _symmetries(crystals)
    if grains is None and not textures_stated(stated, texture):
        return CellSource(grain_map=section.build(folder), files=files)
    if sorted(symmetries) != list(range(1, len(tables) + 1)):
        raise InputError(
            f"crystal: the generated cell has {len(tables)} phase(s), numbered from 1; expected a "
            "[[crystal]] for each, and their fractions as microstructure.phases"
        )
    textures: dict[int, tuple[str, Texture | None]] = {}
    for phase, (where, table) in enumerate(tables.items(), 1):
        textures[phase] = symmetries[phase], None
        if table is not None:
            from cpcal_helpers.study.sections.texture import TextureSection

            texture_section = validated(TextureSection, table, where)
            textures[phase] = symmetries[phase], texture_section.read(folder, symmetries[phase])
            if texture_section.file:
                files.append(folder / texture_section.file)
    grain_map = section.build(folder, coarse_fit=(grains or 0) > _MIN_GRAINS)
    rng = np.random.default_rng([section.seed, 7])
    for phase, (symmetry, measured) in textures.items():
        grain_map = matched(grain_map, phase, symmetry, measured, rng)
    return CellSource(grain_map=grain_map, files=files, textures=textures, grains=grains)


def _phases(stated: Any) -> Sequence[Any]:
    listed = stated.get("phases") if isinstance(stated, Mapping) else None
    return listed if isinstance(listed, list | tuple) else ()


def _symmetries(crystals: Sequence[CrystalSpec]) -> dict[int, str]:
    return {
        1 if spec.phase is None else spec.phase: LATTICES[spec.lattice].symmetry
        for spec in crystals
    }


def _grains_needed(
    stated: Any, crystals: Sequence[CrystalSpec], families: Collection[Family]
) -> int:
    """Enough for every phase to be a polycrystal, and for the rarest grain family."""
    trial = {**(stated or {}), "shape": [1, 1, 1], "grains": 1}
    fractions = validated(MicrostructureSection, trial, "microstructure").number_fractions()
    by_name = {spec.prefix[:-1]: fractions.get(spec.phase or 1, 1.0) for spec in crystals}
    needed = [_GRAINS_PER_FAMILY / (f.fraction * by_name[f.crystal]) for f in families]
    needed += [_MIN_GRAINS, _MIN_GRAINS / 2 / min(fractions.values())]
    return min(int(round(max(needed), -2)), _MAX_GRAINS)
