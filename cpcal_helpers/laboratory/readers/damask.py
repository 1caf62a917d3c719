"""DAMASK 3: a .vti grid of material numbers from 0, and the YAML file of their orientations."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from cpcal_helpers.common import limits
from cpcal_helpers.common.errors import InputError, suggestion
from cpcal_helpers.laboratory.readers.text import decode, file_size, read_bytes, read_text
from cpcal_helpers.laboratory.readers.voxels import Voxels, from_quaternions, is_whole
from cpcal_helpers.laboratory.readers.vti import read_cell_array

# By the first letter of the Pearson symbol.
_SYMMETRY = {"c": "cubic", "h": "hexagonal", "t": "tetragonal", "o": "orthorhombic"}
# This loader builds only strings, lists and dicts. Numbers are converted here, since YAML 1.1 would
# take 1e-3 for a string.
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_MAX_DEPTH = 50  # DAMASK nests 7 deep. The C loader overflows its stack on very deep input.
_MEMORY_PER_BYTE = 60  # Every short token becomes a node with two positions, and then a string.


def read_damask(
    path: Path, *, material_file: Path | None = None, grain_array: str | None = None
) -> Voxels:
    """A grain's id is its material number. Phases count from 1 in the order of the YAML file."""
    values, spacing = read_cell_array(path, grain_array or "material")
    if not (is_whole(values) & (values >= 0)).all():
        raise InputError(f"{path}: expected material numbers that are whole and count from 0")
    grain = values.astype(np.int64)
    ids, row = np.unique(grain, return_inverse=True)
    bad = np.zeros(grain.shape, dtype=bool)
    voxels = Voxels(grain=grain, phase=np.ones_like(row), orientation=row, bad=bad, spacing=spacing)
    source = material_file or _find_material_file(path)
    if source is None:
        voxels.unoriented = "no material.yaml is beside it; set microstructure.material_file"
        return voxels

    materials, phases = _load(source)
    if ids[-1] >= len(materials):
        raise InputError(
            f"{source}: 'material' has {len(materials)} entries; expected at least {ids[-1] + 1}, "
            f"since {path.name} has material {ids[-1]} and counts from 0"
        )
    numbers = {name: number for number, name in enumerate(phases, start=1)}
    crystals = [_crystal(materials[i], numbers, f"{source}: material {i}") for i in ids]
    phase_numbers, quaternions = zip(*crystals, strict=True)
    voxels.phase = np.array(phase_numbers)[row]
    voxels.crystal_to_sample = from_quaternions(np.array(quaternions), source)
    for name, phase in phases.items():
        lattice = phase.get("lattice") if isinstance(phase, dict) else None
        if isinstance(lattice, str) and re.fullmatch("[chto][PSIF]", lattice):
            voxels.symmetry[numbers[name]] = _SYMMETRY[lattice[0]]
    if material_file is None and source.name != "material.yaml":
        voxels.notes.append(f"The orientations are from {source.name}.")
    if len(numbers) > 1:
        listed = ", ".join(f"{number}: {name}" for name, number in numbers.items())
        voxels.notes.append(f"The phases are {listed}.")
    return voxels


def _find_material_file(grid: Path) -> Path | None:
    """The YAML file named like the grid, else material.yaml, else the only one with materials."""
    files = sorted(grid.parent.glob("*"))
    beside = [file for file in files if file.suffix.lower() in (".yaml", ".yml") and file.is_file()]
    usual = [file for file in beside if file.stem.lower() == "material"]
    same_name = [file for file in beside if file.stem in (grid.stem, f"{grid.stem}.material")]
    found = [*filter(_has_materials, same_name)] or usual or [*filter(_has_materials, beside)]
    if len(found) > 1:
        names = ", ".join(file.name for file in found)
        raise InputError(f"{grid}: set microstructure.material_file to one of: {names}")
    return found[0] if found else None


def _has_materials(file: Path) -> bool:
    if not 0 < file.stat().st_size <= limits.MAX_YAML_BYTES:
        return False
    return bool(re.search(r"^material *:", decode(read_bytes(file)), re.MULTILINE))


def _load(path: Path) -> tuple[list[Any], dict[str, Any]]:
    """The file's list of materials and its phases by name."""
    size = file_size(path)
    limits.require_size(size, limits.MAX_YAML_BYTES, f"{path}: the file")
    limits.require_memory(_MEMORY_PER_BYTE * size, f"{path}: reading the file")
    text = read_text(path)
    try:
        depth = 0
        for event in yaml.parse(text, _LOADER):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > _MAX_DEPTH:
                raise InputError(f"{path}: expected YAML nested at most {_MAX_DEPTH} deep")
        content = yaml.load(text, _LOADER)
    except yaml.YAMLError as error:
        raise InputError(f"{path}: expected YAML: {' '.join(str(error).split())}") from None
    return _entry(content, "material", list, path), _entry(content, "phase", dict, path)


def _entry(mapping: object, key: str, kind: type, where: Path | str) -> Any:
    value = mapping.get(key) if isinstance(mapping, dict) else None
    if not isinstance(value, kind):
        expected = {"list": "a list", "dict": "a mapping", "str": "a name"}[kind.__name__]
        raise InputError(f"{where}: expected the key '{key}' with {expected}")
    return value


def _crystal(material: object, phases: dict[str, int], where: str) -> tuple[int, list[float]]:
    """A material's phase number and quaternion."""
    constituents = _entry(material, "constituents", list, where)
    if len(constituents) != 1:
        raise InputError(f"{where} has {len(constituents)} constituents; expected one crystal")
    name = _entry(constituents[0], "phase", str, where)
    if name not in phases:
        raise InputError(f"{where} has the unknown phase '{name}'; {suggestion(name, phases)}")
    words = _entry(constituents[0], "O", list, where)
    try:
        w, x, y, z = map(float, words)
    except (TypeError, ValueError):
        raise InputError(f"{where}: expected four numbers (w, x, y, z) in 'O'") from None
    return phases[name], [w, x, y, z]
