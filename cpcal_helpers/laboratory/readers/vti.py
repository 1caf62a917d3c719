"""One cell array of a VTK XML image (.vti), in any encoding that VTK writes.

VTK itself would add 100 MB to the installation and most of a second to each start.
"""

import base64
import lzma
import math
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from cpcal_helpers.common import limits
from cpcal_helpers.common.errors import InputError, suggestion
from cpcal_helpers.laboratory.readers.text import decode, read_bytes
from cpcal_helpers.laboratory.readers.voxels import parse_numbers, to_grid

_TYPES = {
    **{f"Int{bits}": f"i{bits // 8}" for bits in (8, 16, 32, 64)},
    **{f"UInt{bits}": f"u{bits // 8}" for bits in (8, 16, 32, 64)},
    **{f"Float{bits}": f"f{bits // 8}" for bits in (32, 64)},
}


def read_cell_array(path: Path, name: str) -> tuple[NDArray, list[float]]:
    """The (nx, ny, nz) values of a scalar cell array, as floats, and the voxel's edges."""
    data = read_bytes(path)
    try:
        return _read_image(*_parse(data), name)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ElementTree.ParseError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path}: expected an intact VTK image (.vti): {error}") from error


def _parse(data: bytes) -> tuple[Element, bytes]:
    """The XML, and the appended data, which is not XML when it is raw."""
    if b"<VTKFile" not in data:
        data = decode(data).encode()
    appended = b""
    if start := re.search(rb"(<AppendedData[^<>]*>)\s*_", data):
        appended = data[start.end() :].rpartition(b"</AppendedData>")[0]
        data = data[: start.end(1)] + b"</AppendedData></VTKFile>"
    text = decode(data).lstrip()
    if "<!DOCTYPE" in text:  # Its entities can expand without bound, and VTK writes none.
        raise InputError("expected a VTK image, which has no DOCTYPE")
    return ElementTree.fromstring(text), appended


def _read_image(root: Element, appended: bytes, name: str) -> tuple[NDArray, list[float]]:
    image = root.find("ImageData")
    if image is None:
        raise InputError(f"expected VTK ImageData (.vti), found {root.get('type', root.tag)}")
    if not np.allclose(_numbers(image, "Direction", 9, "1 0 0 0 1 0 0 0 1"), np.eye(3).ravel()):
        raise InputError("Direction turns the grid; expected 1 0 0 0 1 0 0 0 1")
    origin, shape = _extent(image, "WholeExtent")
    limits.require_grid(shape, "WholeExtent")
    pieces = []
    for piece in image.findall("Piece"):
        start, size = _extent(piece, "Extent")
        where = tuple(slice(a - o, a - o + n) for a, o, n in zip(start, origin, size, strict=True))
        if not all(0 <= w.start < w.stop <= n for w, n in zip(where, shape, strict=True)):
            raise InputError(f"Extent is {piece.get('Extent')}; expected it within WholeExtent")
        values = _values(root, _find_array(piece, name), appended, math.prod(size))
        pieces.append((where, to_grid(values, size)))
    whole = np.full(shape, np.nan)
    for where, values in pieces:
        whole[where] = values
    if np.isnan(whole).any():
        raise InputError(f"some voxels of WholeExtent have no value of '{name}'")
    return whole, _numbers(image, "Spacing", 3, "1 1 1").tolist()


def _numbers(element: Element, key: str, count: int, default: str = "") -> NDArray:
    return parse_numbers(element.get(key, default).encode(), count, key)


def _extent(element: Element, key: str) -> tuple[list[int], list[int]]:
    """The first cell and the number of cells. A flat image has one layer."""
    low, high = _numbers(element, key, 6).clip(-(2**40), 2**40).reshape(3, 2).T
    return [int(n) for n in low], [int(n) or 1 for n in high - low]


def _find_array(piece: Element, name: str) -> Element:
    arrays = {array.get("Name", ""): array for array in piece.findall("CellData/DataArray")}
    for key in (name, *(key for key in arrays if key.lower() == name.lower())):
        if key in arrays:
            return arrays[key]
    hint = suggestion(name, arrays) if arrays else "it has no cell data, and point data will not do"
    raise InputError(f"no cell array '{name}' (set by microstructure.grain_array); {hint}")


def _values(root: Element, array: Element, appended: bytes, count: int) -> NDArray:
    what = f"array '{array.get('Name')}'"
    layout = array.get("format")
    if array.get("NumberOfComponents", "1") != "1":
        raise InputError(f"{what}: expected one component")
    text = "".join([array.text or "", *(child.tail or "" for child in array)]).encode()
    if layout == "ascii":
        return parse_numbers(text, count, what)
    if layout == "binary":
        stored = _from_base64(text)
    elif layout == "appended":
        start = int(array.get("offset", "0"))
        stored = appended[start:]
        if root.find("AppendedData[@encoding='raw']") is None:
            offsets = (int(other.get("offset", "0")) for other in root.iter())
            stop = min((offset for offset in offsets if offset > start), default=None)
            stored = _from_base64(appended[start:stop])
    else:
        raise InputError(f"{what} has format {layout!r}; expected ascii, binary or appended")
    dtype = _dtype(root, array.get("type", ""))
    return np.frombuffer(_unpack(root, stored, count * dtype.itemsize, what), dtype)


def _dtype(root: Element, name: str) -> np.dtype:
    order = {"LittleEndian": "<", "BigEndian": ">"}.get(root.get("byte_order", "LittleEndian"))
    if order is None:
        raise InputError("expected byte_order LittleEndian or BigEndian")
    if name not in _TYPES:
        raise InputError(f"unknown number type '{name}'; {suggestion(name, _TYPES)}")
    return np.dtype(order + _TYPES[name])


def _from_base64(text: bytes) -> bytes:
    """The header and the data may be encoded apart, which leaves padding in the middle."""
    parts = re.findall(rb"[^=]+=*", b"".join(text.split()))
    return b"".join(base64.b64decode(part, validate=True) for part in parts)


def _unpack(root: Element, stored: bytes, size: int, what: str) -> bytes:
    """The `size` bytes behind a header. No block is let grow beyond what the grid needs."""
    word = _dtype(root, root.get("header_type", "UInt32"))
    if not (compressor := root.get("compressor")):
        _check_size(int(np.frombuffer(stored, word, 1)[0]), size, what)
        _check_size(min(len(stored) - word.itemsize, size), size, what)
        return stored[word.itemsize : word.itemsize + size]
    if compressor not in _DECOMPRESSORS:
        raise InputError(f"unknown compressor; {suggestion(compressor, _DECOMPRESSORS)}")
    blocks, full, last = map(int, np.frombuffer(stored, word, 3))
    _check_size((blocks - 1) * full + (last or full), size, what)
    start = (3 + blocks) * word.itemsize
    data = bytearray()
    for length in map(int, np.frombuffer(stored[3 * word.itemsize : start], word)):
        data += _DECOMPRESSORS[compressor](stored[start : start + length], size + 1 - len(data))
        start += length
        if len(data) > size:
            break
    _check_size(len(data), size, what)
    return bytes(data)


def _check_size(found: int, expected: int, what: str) -> None:
    if found != expected:
        raise InputError(f"{what} has {found} bytes; expected {expected} for its extent and type")


def _stream(
    decompressor: "zlib._Decompress | lzma.LZMADecompressor", block: bytes, most: int
) -> bytes:
    data = decompressor.decompress(block, most)
    if not decompressor.eof:  # The checksum comes last.
        raise ValueError("a compressed block is cut short, or larger than its header says")
    return data


def _lz4(block: bytes, most: int) -> bytes:
    """An LZ4 block: runs of literal bytes, each followed by a copy of earlier output."""
    data = bytearray()
    at = 0

    def length(nibble: int) -> int:
        nonlocal at
        more = nibble == 15
        while more and at < len(block):
            nibble = nibble + block[at]
            more = block[at] == 255
            at = at + 1
        return nibble

    while at < len(block):
        token = block[at]
        at = at + 1
        literals = length(token >> 4)
        data += block[at : at + literals]
        at += literals + 2
        back = int.from_bytes(block[at - 2 : at], "little")
        if at > len(block):
            break
        copied = length(token & 15) + 4
        if not 0 < back <= len(data) or len(data) + copied > most:
            raise ValueError("an LZ4 block is damaged")
        start = len(data) - back
        data += (data[start : start + copied] * (copied // back + 1))[:copied]
    return bytes(data)


_DECOMPRESSORS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda block, most: _stream(zlib.decompressobj(), block, most),
    "vtkLZMADataCompressor": lambda block, most: _stream(
        lzma.LZMADecompressor(memlimit=limits.GIB), block, most
    ),
    "vtkLZ4DataCompressor": _lz4,
}
