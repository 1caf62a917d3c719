"""Neper's raster tessellations (.tesr), formats 2.0 to 2.2."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cpcal_helpers.common import limits
from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import InputError, suggestion
from cpcal_helpers.crystal.geometry.microstructure import check_rotations
from cpcal_helpers.laboratory.readers import voxels
from cpcal_helpers.laboratory.readers.text import decode, read_bytes, read_text
from cpcal_helpers.laboratory.readers.voxels import Voxels, parse_numbers, to_grid

# Neper's word, in each format version, for the convention in which Bunge angles have their standard
# meaning. It is also the default. The other word marks the inverse rotation.
_USUAL_CONVENTION = {"2.0": "active", "2.1": "active", "2.2": "passive"}
_WIDTHS = {
    **dict.fromkeys(("rodrigues", "euler-bunge", "euler-kocks", "euler-roe"), 3),
    **dict.fromkeys(("axis-angle", "quaternion"), 4),
    "rotmat": 9,
}
_OLD_NAMES = dict(zip(("R", "e", "ek", "er", "rtheta", "q", "g"), _WIDTHS, strict=True))
_CELL_TYPES = {
    "binary8": "u1",
    "binary16": "<u2",
    "binary16_big": ">u2",
    "binary32": "<u4",
    "binary32_big": ">u4",
}
# "triclinic" is left out: Neper writes it when the user has stated nothing.
_SYMMETRY = {
    **dict.fromkeys(("cubic", "m-3", "m-3m"), "cubic"),
    **dict.fromkeys(("hexagonal", "6/m", "6/mmm"), "hexagonal"),
    **dict.fromkeys(("4/m", "4/mmm"), "tetragonal"),
    **dict.fromkeys(("-3", "-3m"), "trigonal"),
    **{"mmm": "orthorhombic", "2/m": "monoclinic"},
}
_KEYWORD = re.compile(rb"\s*(\*{1,3}[a-z]+)")
_WORD = re.compile(rb"\s*([\w:-]+)")
_ENCODING = re.compile(rb"\s*(ascii|binary\w*)")
_FILE = re.compile(rb"\s*\*file\s+([^\r\n*]+)")
_LINE_END = re.compile(rb"[ \t]*(\r\n|\n|\r)")


@dataclass
class _Cursor:
    """A position in the file. Binary blocks can hold any byte, so it is read strictly in order."""

    data: bytes
    position: int
    folder: Path

    def take(self, pattern: re.Pattern[bytes]) -> str:
        """The pattern's group if it comes next, or else an empty string."""
        match = pattern.match(self.data, self.position)
        if not match:
            return ""
        self.position = match.end()
        return decode(match[1]).strip()

    def text(self) -> bytes:
        """Everything up to the next keyword."""
        start = self.position
        stop = self.data.find(b"*", self.position)
        self.position = stop if stop >= 0 else len(self.data)
        return self.data[start : self.position]

    def values(self, count: int, dtype: str | None, what: str) -> NDArray:
        """A block of numbers, inline or in a separate file. Without a dtype they are text."""
        name = self.take(_FILE)
        if dtype is None:
            text = read_text(self.folder / name).encode() if name else self.text()
            return parse_numbers(text, count, name or what)
        size = np.dtype(dtype).itemsize
        if name:
            block = read_bytes(self.folder / name)
        else:
            self.take(_LINE_END)
            block = self.data[self.position : self.position + count * size]
            self.position += len(block)
        if len(block) != count * size or not (name or _KEYWORD.match(self.data, self.position)):
            raise InputError(f"{name or what}: expected {count} values of {size} bytes")
        return np.frombuffer(block, dtype)

    def keyword(self) -> str:
        if keyword := self.take(_KEYWORD):
            return keyword
        line = self.data.count(b"\n", 0, self.position) + 1
        raise InputError(f"line {line}: expected a keyword, up to ***end; is the file cut?")


def read_neper(path: Path) -> Voxels:
    """Orientations per voxel are preferred to those per cell. Cell groups become phases."""
    data = read_bytes(path)
    if b"***tes" not in data:
        data = decode(data).encode()
    if b"***tesr" not in data:
        raise InputError(f"{path}: expected a Neper raster, with ***tesr (neper -format tesr)")
    try:
        return _read(_Cursor(data, data.find(b"***tesr"), path.parent))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read(cursor: _Cursor) -> Voxels:
    head: dict[str, bytes] = {}
    while (keyword := cursor.keyword()) not in ("**data", "**oridata"):
        if keyword in head:
            raise InputError(f"{keyword} occurs twice")
        head[keyword] = cursor.text()
    version, _, encoding = " ".join(decode(head.get("**format", b"")).split()).partition(" ")
    if version not in _USUAL_CONVENTION:
        raise InputError(f"**format is {version[:20]!r}; expected {', '.join(_USUAL_CONVENTION)}")
    shape, spacing = _geometry(head.get("**general", b""))
    count = math.prod(shape)

    has_grains = keyword == "**data"
    if has_grains:
        encoding = cursor.take(_ENCODING) or encoding  # Format 2.0 states it once, at the top.
        if encoding != "ascii" and encoding not in _CELL_TYPES:
            hint = suggestion(encoding, ["ascii", *_CELL_TYPES])
            raise InputError(f"**data has the unknown format {encoding[:20]!r}; {hint}")
        cell = _counts(cursor.values(count, _CELL_TYPES.get(encoding), "**data"), "**data")
    else:
        cell = np.ones(count, np.int64)
        cursor.position -= len(keyword)  # The loop below reads **oridata.
    bad = cell == 0
    grain = cell
    phase = np.ones_like(cell)
    row = np.maximum(cell - 1, 0)  # in the lists per cell
    descriptor = ""
    if head.keys() & {"*id", "*ori", "*group"}:
        cells = int(_list(head, "**cell", 1)[0])
        if max(cell.max(), 1) > cells:
            raise InputError(f"**data has cell {cell.max()}, but **cell announces {cells}")
    if "*id" in head:
        ids = _list(head, "*id", cells)
        if len(np.unique(ids)) < cells:
            raise InputError("*id: expected a different id for each cell")
        grain = ids[row]
    if "*group" in head:
        phase = _list(head, "*group", cells)[row]
    if "*ori" in head:
        block = _Cursor(head["*ori"], 0, cursor.folder)
        descriptor = block.take(_WORD)
        width = _WIDTHS[_name(descriptor)]
        table = block.values(cells * width, None, "*ori").reshape(-1, width)

    while (keyword := cursor.keyword()) != "***end":
        if keyword == "**oridata":
            descriptor = cursor.take(_WORD)
            width = _WIDTHS[_name(descriptor)]
            dtype = None if (cursor.take(_ENCODING) or encoding) == "ascii" else "<f8"
            values = cursor.values(count * width, dtype, keyword)
            table, row = voxels.distinct_rows(values.reshape(count, width))
            bad |= ~np.isfinite(values).reshape(count, width).all(axis=1)
        elif keyword == "**oridef":
            dtype = None if (cursor.take(_ENCODING) or encoding) == "ascii" else "u1"
            bad |= cursor.values(count, dtype, keyword) == 0
        else:
            raise InputError(f"found {keyword}; expected **oridata, **oridef or ***end")

    rotations = np.tile(np.eye(3), (len(table) if descriptor else 0, 1, 1))
    if descriptor and not bad.all():
        used = np.unique(row[~bad])  # Void voxels may hold anything.
        rotations[used] = _rotations(table[used], descriptor, version)
    symmetry = _SYMMETRY.get(decode(head.get("*crysym", b"")).strip())
    return Voxels(
        grain=to_grid(grain, shape),
        phase=to_grid(phase, shape),
        orientation=to_grid(row, shape),
        crystal_to_sample=rotations,
        bad=to_grid(bad, shape),
        spacing=spacing,
        symmetry=dict.fromkeys(np.unique(phase).tolist(), symmetry) if symmetry else {},
        unoriented="" if descriptor else "it has neither *ori nor **oridata",
        has_grains=has_grains,
    )


def _geometry(general: bytes) -> tuple[list[int], list[float]]:
    """The shape and spacing. A raster of one or two dimensions is one voxel thick."""
    dimension = {3: 1, 5: 2}.get(len(general.split()), 3)
    numbers = parse_numbers(general, 1 + 2 * dimension, "**general")
    if numbers[0] != dimension:
        raise InputError("**general: expected the dimension, then as many sizes and voxel edges")
    shape = _counts(numbers[1 : 1 + dimension], "**general").tolist() + [1] * (3 - dimension)
    limits.require_grid(shape, "**general")
    return shape, numbers[1 + dimension :].tolist() + [0.0] * (3 - dimension)


def _counts(values: NDArray, what: str) -> Integers:
    is_valid = voxels.is_whole(values.astype(float)) & (values >= 0)
    if not is_valid.all():
        raise InputError(f"{what}: expected whole numbers from 0, found {values[~is_valid][0]:g}")
    return values.astype(np.int64)


def _list(head: dict[str, bytes], key: str, count: int) -> Integers:
    return _counts(parse_numbers(head.get(key, b""), count, key), key)


def _name(descriptor: str) -> str:
    name = descriptor.partition(":")[0]
    name = _OLD_NAMES.get(name, name)
    if name not in _WIDTHS:
        raise InputError(f"unknown descriptor '{name[:20]}'; {suggestion(name, _WIDTHS)}")
    return name


def _rotations(table: Floats, descriptor: str, version: str) -> Floats:
    """(n, 3, 3) crystal-to-sample rotations from a descriptor's (n, width) values."""
    usual = _USUAL_CONVENTION[version]
    convention = descriptor.partition(":")[2] or usual
    if convention not in ("active", "passive"):
        raise InputError(f"unknown convention in '{descriptor}'; expected active or passive")
    if not (np.abs(table) < 1e100).all():
        raise InputError(f"expected finite numbers in the {descriptor} orientations")
    match _name(descriptor):
        case "rodrigues":
            matrices = Rotation.from_quat(np.column_stack([table, np.ones(len(table))])).as_matrix()
        case "quaternion":
            matrices = voxels.from_quaternions(table, descriptor)
        case "axis-angle":
            half = np.radians(table[:, 3:]) / 2
            quaternions = np.hstack([np.cos(half), np.sin(half) * table[:, :3]])
            matrices = voxels.from_quaternions(quaternions, descriptor)
        case "rotmat":
            matrices = table.reshape(-1, 3, 3).mT  # The file has Bunge's g, sample to crystal.
            check_rotations(matrices)
        case euler:
            matrices = voxels.from_bunge(table, "degrees", euler.removeprefix("euler-"))
    return matrices if convention == usual else matrices.mT
