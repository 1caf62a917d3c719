"""Where a study's grain map comes from: the user, or cpcal's own choice for a texture."""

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

# A chosen cell has so many grains at each reflection, within these limits on all its grains.
_DIFFRACTING = 100
_USUAL_GRAINS = 600
_MOST_GRAINS = 8000
_VOXELS_PER_GRAIN = 7.5


@dataclass(frozen=True, kw_only=True, eq=False)
class CellSource:
    """A grain map.

    Attributes:
        textures: what each phase stands for, if cpcal chose the orientations.
        grains: their number, if cpcal chose that.
    """

    grain_map: Microstructure
    files: Sequence[Path] = ()
    textures: Textures | None = None
    grains: int | None = None

    @property
    def measured(self) -> tuple[int, str, Texture] | None:
        """The first phase with a measured texture, its symmetry, and that texture."""
        known = ((n, name, own) for n, (name, own) in (self.textures or {}).items() if own)
        return next(known, None)

    def suits(self, stated: Any, crystals: Sequence[CrystalSpec], own: Collection[Family]) -> bool:
        """Whether it can stay the cell of a study whose other sections have changed."""
        symmetries = {phase: name for phase, (name, _) in (self.textures or {}).items()}
        if self.textures and symmetries != _symmetries(crystals):
            return False
        return self.grains is None or self.grains >= _grains_for(stated, crystals, own)


def textures_stated(microstructure: Any, texture: Any) -> list[Any]:
    """The tables, not yet validated, of [texture] and of the phases."""
    own = [each.get("texture") for each in _phases(microstructure) if isinstance(each, Mapping)]
    return [each for each in (texture, *own) if each is not None]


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
    if stated is None or (
        _phases(stated) and stated.keys().isdisjoint(["file", "shape", "grains"])
    ):
        grains = _grains_for(stated, crystals, families)
        edge = int(np.cbrt(_VOXELS_PER_GRAIN * grains)) // 2 * 2 + 1  # An even one is 1% stiffer.
        stated = {**(stated or {}), "shape": [edge] * 3, "grains": grains}
    section = validated(MicrostructureSection, stated, "microstructure")
    if texture is not None and section.phases:
        raise InputError("texture: expected one in each of microstructure.phases that has its own")
    tables = {"texture": texture}
    if section.phases:
        numbered = enumerate(section.phases, 1)
        tables = {f"microstructure.phases[{n}].texture": each.texture for n, each in numbered}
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

            own = validated(TextureSection, table, where)
            textures[phase] = symmetries[phase], own.read(folder, symmetries[phase])
            files += [folder / own.file] if own.file else []
    grain_map = section.build(folder, is_rough=(grains or 0) > _USUAL_GRAINS)
    rng = np.random.default_rng([section.seed, 7])
    for phase, (symmetry, measured) in textures.items():
        grain_map = matched(grain_map, phase, symmetry, measured, rng)
    return CellSource(grain_map=grain_map, files=files, textures=textures, grains=grains)


def _phases(stated: Any) -> Sequence[Any]:
    listed = stated.get("phases") if isinstance(stated, Mapping) else None
    return listed if isinstance(listed, list | tuple) else ()


def _symmetries(crystals: Sequence[CrystalSpec]) -> dict[int, str]:
    return {1 if e.phase is None else e.phase: LATTICES[e.lattice].symmetry for e in crystals}


def _grains_for(stated: Any, crystals: Sequence[CrystalSpec], families: Collection[Family]) -> int:
    """So many that each phase is a polycrystal, and the rarest family has enough."""
    trial = {**(stated or {}), "shape": [1, 1, 1], "grains": 1}
    counts = validated(MicrostructureSection, trial, "microstructure").shares_of_grains()
    shares = {each.prefix[:-1]: counts.get(each.phase or 1, 1.0) for each in crystals}
    wanted = [_DIFFRACTING / (family.share * shares[family.crystal]) for family in families]
    wanted += [_USUAL_GRAINS, _USUAL_GRAINS / 2 / min(counts.values())]
    return min(int(round(max(wanted), -2)), _MOST_GRAINS)
