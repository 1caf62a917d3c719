"""DREAM.3D files of versions 7 and 8. Groups are found by content, since users rename them."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from cpcal_helpers.common import limits
from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import InputError, suggestion
from cpcal_helpers.laboratory.readers import voxels
from cpcal_helpers.laboratory.readers.voxels import AngleUnit, Voxels

# Patterns for each array's name, in lower case without spaces: the standard name, then variants.
_GRAIN_NAMES = ("featureids", r".*(feature|grain).*ids?\d*", r"ids?|grains?|labels?")
_ANGLE_NAMES = ("eulerangles", r"(?!.*axis).*euler.*")  # AxisEulerAngles are of a grain's shape.
_PHASE_NAMES = ("phases", r"(cell|feature)?phases?(ids?)?")
_MASK_NAMES = ("mask", "goodvoxels")
_SYMMETRY = {  # by the codes of CrystalStructures
    **{0: "hexagonal", 1: "cubic", 2: "hexagonal", 3: "cubic", 4: "triclinic", 5: "monoclinic"},
    **{6: "orthorhombic", 7: "tetragonal", 8: "tetragonal", 9: "trigonal", 10: "trigonal"},
}


class _Grid(NamedTuple):
    """One group of arrays per voxel, and the other groups of the same image."""

    name: str
    shape: tuple[int, ...]
    spacing: list[float]
    arrays: dict[str, h5py.Dataset]
    others: dict[str, h5py.Dataset]  # Arrays per grain or per phase, as "group/array".


def read_dream3d(
    path: Path,
    *,
    angle_unit: AngleUnit | None = None,
    cell_data: str | None = None,
    grain_array: str | None = None,
    orientation_array: str | None = None,
) -> Voxels:
    """Read an image's grains. Angles per voxel are preferred to those per grain."""
    try:
        with h5py.File(path, "r", locking=False) as file:  # Network drives often refuse locks.
            grid = _choose_grid(file, cell_data, {grain_array, orientation_array})
            return _read_grid(grid, angle_unit, grain_array, orientation_array)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: expected an intact DREAM.3D (HDF5) file: {error}") from error


def _choose_grid(file: h5py.File, cell_data: str | None, stated_arrays: set[str | None]) -> _Grid:
    groups: list[h5py.Group] = []
    file.visititems(lambda _, item: groups.append(item) if isinstance(item, h5py.Group) else None)
    grids = [grid for group in groups for grid in _grids_of(group)]
    if not grids:
        raise InputError("no image with arrays per voxel; expected DREAM.3D version 7 or 8")
    if cell_data is not None:
        fitting = [grid for grid in grids if f"/{cell_data.strip('/')}/" in f"{grid.name}/"]
        if not fitting:
            hint = suggestion(cell_data, [grid.name for grid in grids])
            raise InputError(f"microstructure.cell_data: no group '{cell_data}'; {hint}")
        grids = fitting
    grids = (
        [grid for grid in grids if stated_arrays & grid.arrays.keys()]
        or [grid for grid in grids if _matches(grid.arrays, _GRAIN_NAMES, 1)]
        or [grid for grid in grids if _matches(grid.arrays, _ANGLE_NAMES, 3)]
        or grids
    )
    if len(grids) > 1:
        names = ", ".join(grid.name for grid in grids)
        raise InputError(f"several groups fit; set microstructure.cell_data to one of: {names}")
    limits.require_grid(grids[0].shape, grids[0].name)
    return grids[0]


def _grids_of(image: h5py.Group) -> list[_Grid]:
    if "_DIMENSIONS" in image.attrs and "_SPACING" in image.attrs:
        sizes = image.attrs["_DIMENSIONS"]
        edges = image.attrs["_SPACING"]
    elif "_SIMPL_GEOMETRY/DIMENSIONS" in image and "_SIMPL_GEOMETRY/SPACING" in image:
        sizes, edges = (_load(image[f"_SIMPL_GEOMETRY/{key}"]) for key in ("DIMENSIONS", "SPACING"))
    else:
        return []
    if np.size(sizes) != 3 or np.size(edges) != 3:
        raise InputError(f"{image.name}: expected three dimensions and three spacings")
    shape = tuple(int(size) for size in np.ravel(sizes))
    spacing = [float(str(edge)) for edge in np.ravel(edges)]  # A float32 0.8 stays 0.8.
    groups = {
        name: _members(group, h5py.Dataset)
        for name, group in _members(image, h5py.Group).items()
        if name != "_SIMPL_GEOMETRY"
    }
    grids = []
    for name, members in groups.items():
        arrays = {key: array for key, array in members.items() if _is_per_voxel(array, shape)}
        others = {
            f"{other}/{key}": array
            for other in groups.keys() - {name}
            for key, array in groups[other].items()
            if array.ndim in (1, 2)
        }
        if arrays:
            grids.append(_Grid(f"{image.name}/{name}", shape, spacing, arrays, others))
    return grids


def _members(group: h5py.Group, kind: type) -> dict:
    """The members of one kind. Links to other files are not followed."""
    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return {name: group[name] for name in names if isinstance(group[name], kind)}


def _is_per_voxel(array: h5py.Dataset, shape: tuple[int, ...]) -> bool:
    """Whether it is (z, y, x[, component]). A single slice may lack its axis."""
    sizes = [size for size in array.shape or () if size != 1]
    grid = [size for size in reversed(shape) if size != 1]
    if array.ndim > 2:
        return grid in (sizes, sizes[:-1])
    return array.ndim == 2 and grid == sizes


def _matches(arrays: dict[str, h5py.Dataset], patterns: Sequence[str], width: int) -> list[str]:
    """The arrays with `width` components that match the first pattern to have any match."""
    names = [name for name in sorted(arrays) if width == 1 or arrays[name].shape[-1] == width]
    plain = {name: re.sub(r".*/|[\W_]", "", name.lower()) for name in names}
    for pattern in patterns:
        if found := [name for name in names if re.fullmatch(pattern, plain[name])]:
            return found
    return []


def _choose(
    arrays: dict[str, h5py.Dataset], patterns: Sequence[str], width: int, key: str, name: str | None
) -> h5py.Dataset | None:
    """The array that the user names with microstructure.`key`, or else the one that fits."""
    if name in arrays:
        return arrays[name]
    if name is None:
        found = _matches(arrays, patterns, width)
    else:
        found = [other for other in sorted(arrays) if other.endswith(f"/{name}")]
        if not found:
            raise InputError(f"microstructure.{key}: no array '{name}'; {suggestion(name, arrays)}")
    if len(found) > 1:
        names = ", ".join(found)
        raise InputError(f"several arrays fit; set microstructure.{key} to one of: {names}")
    return arrays[found[0]] if found else None


def _load(array: h5py.Dataset) -> NDArray:
    inside = isinstance(array, h5py.Dataset) and not (array.external or array.is_virtual)
    if not inside or array.dtype.kind not in "biuf":
        raise InputError(f"{array.name}: expected numbers, stored in this file")
    size = math.prod(array.shape) * array.dtype.itemsize
    limits.require_size(size, limits.MAX_DECOMPRESSED_BYTES, array.name)
    limits.require_memory(4 * size, array.name)
    return array[()]


def _rows(array: h5py.Dataset, width: int, grid: _Grid) -> NDArray:
    """(rows, width) of an array per voxel, per grain or per phase."""
    rows = math.prod(grid.shape) if array in grid.arrays.values() else len(array)
    if array.size != rows * width:
        expected = "three Euler angles" if width == 3 else "one value"
        raise InputError(f"{array.name} has shape {array.shape}; expected {expected} in each row")
    return _load(array).reshape(rows, width)


def _integers(array: h5py.Dataset, grid: _Grid) -> Integers:
    values = _rows(array, 1, grid).ravel()
    if values.dtype.kind == "f" and not voxels.is_whole(values.astype(float)).all():
        raise InputError(f"{array.name}: expected whole numbers")
    return values.astype(np.int64)


def _row_of_grain(array: h5py.Dataset, grain: Integers) -> Integers:
    """Each voxel's row in an array per grain, whose row 0 is a dummy."""
    if grain.max() >= len(array):
        expected = f"expected a dummy row 0 and rows up to grain {grain.max()}"
        raise InputError(f"{array.name} has {len(array)} rows; {expected}")
    return np.maximum(grain, 0)


def _read_grid(
    grid: _Grid, unit: AngleUnit | None, grain_array: str | None, orientation_array: str | None
) -> Voxels:
    ids = _choose(grid.arrays, _GRAIN_NAMES, 1, "grain_array", grain_array)
    grain = None if ids is None else _integers(ids, grid)
    phase = _phases(grid, grain)
    found = _angles(grid, grain, orientation_array)
    angles, orientation = found or (np.zeros((1, 3)), np.zeros_like(phase))
    is_marked = (np.abs(angles - voxels.UNINDEXED_ANGLE) < 1e-3).all(axis=1)
    bad = (phase <= 0) | np.take(is_marked | ~np.isfinite(angles).all(axis=1), orientation)
    notes = []
    if grain is None:  # A scan that was never segmented
        grain = voxels.distinct_rows(np.column_stack([phase, orientation]))[1] + 1
        for name in _matches(grid.arrays, _MASK_NAMES, 1):
            grain[_integers(grid.arrays[name], grid) == 0] = 0
        notes.append(
            "The file has no grain ids, so each distinct orientation is a grain. "
            "If it has them under another name, set microstructure.grain_array."
        )
    bad |= grain <= 0
    used = np.bincount(orientation[~bad], minlength=len(angles)) > 0
    angles = np.where(used[:, None], angles, 0).astype(float)
    if unit is None:
        unit = _unit_by_range(angles)
        if unit == "degrees":
            notes.append("The Euler angles are too large for radians, and were read as degrees.")
    structures = _matches(grid.others, ("crystalstructures",), 1)
    codes = _integers(grid.others[structures[0]], grid).tolist() if structures else []
    return Voxels(
        grain=voxels.to_grid(grain, grid.shape),
        phase=voxels.to_grid(phase, grid.shape),
        orientation=voxels.to_grid(orientation, grid.shape),
        crystal_to_sample=voxels.from_bunge(angles, unit),
        bad=voxels.to_grid(bad, grid.shape),
        spacing=grid.spacing,
        symmetry={n: _SYMMETRY[code] for n, code in enumerate(codes) if code in _SYMMETRY},
        notes=notes,
        unoriented="" if found else "name its Euler angles with microstructure.orientation_array",
    )


def _angles(grid: _Grid, grain: Integers | None, key: str | None) -> tuple[Floats, Integers] | None:
    """A table of Euler angles, and each voxel's row in it. `key` is the array's name, if stated."""
    per_voxel = grain is None or (key is None and _matches(grid.arrays, _ANGLE_NAMES, 3))
    arrays = grid.arrays if per_voxel else grid.arrays | grid.others
    array = _choose(arrays, _ANGLE_NAMES, 3, "orientation_array", key)
    if array is None and grain is None:
        raise InputError(
            f"{grid.name} has neither FeatureIds nor EulerAngles; set microstructure.grain_array "
            f"or microstructure.orientation_array to one of: {', '.join(grid.arrays)}"
        )
    if array is None:
        return None
    if grain is None or array in grid.arrays.values():
        return voxels.distinct_rows(_rows(array, 3, grid))
    return _rows(array, 3, grid), _row_of_grain(array, grain)


def _phases(grid: _Grid, grain: Integers | None) -> Integers:
    """Each voxel's phase, from the voxels' array or else the grains'. It is 1 if neither says."""
    phase: Integers = np.zeros(math.prod(grid.shape), dtype=np.int64)
    if names := _matches(grid.arrays, _PHASE_NAMES, 1):
        phase = _integers(grid.arrays[names[0]], grid)
    elif grain is not None and (names := _matches(grid.others, _PHASE_NAMES, 1)):
        array = grid.others[names[0]]
        phase = _integers(array, grid)[_row_of_grain(array, grain)]
    return phase if phase.any() else phase + 1


def _unit_by_range(angles: Floats) -> AngleUnit:
    """DREAM.3D's filters do not wrap angles, so radians may exceed 2π, but not 4π."""
    largest = np.abs(angles).max()
    if largest > voxels.MAX_DEGREES:
        raise InputError(f"an Euler angle is {largest:g}; expected radians or degrees")
    if largest <= 4 * np.pi:
        return "radians"
    if np.mean(np.abs(angles[angles.any(axis=1)]).max(axis=1) > 2 * np.pi) <= 0.5:
        raise InputError(
            f"most Euler angles look like radians, but one is {largest:g}; "
            'set microstructure.angle_unit to "radians" or "degrees"'
        )
    return "degrees"
