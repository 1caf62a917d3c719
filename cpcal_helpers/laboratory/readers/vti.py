"""One cell array of a VTK XML image (.vti), in any encoding that VTK writes.

VTK itself would add 100 MB to the installation and most of a second to each start.
"""

import base64
import lzma
import math
import re
import zlib
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import lz4.block
import numpy as np
from numpy.typing import NDArray

from cpcal_helpers.common import limits
from cpcal_helpers.common.errors import InputError, suggestion
from cpcal_helpers.laboratory.readers.text import decode, read_bytes
from cpcal_helpers.laboratory.readers.voxels import parse_numbers, to_grid

_INTEGER_TYPES = [f"{kind}{bits}" for kind in ("Int", "UInt") for bits in (8, 16, 32, 64)]
_TYPES = [*_INTEGER_TYPES, "Float32", "Float64"]
_COMPRESSORS = ("vtkZLibDataCompressor", "vtkLZMADataCompressor", "vtkLZ4DataCompressor")
_MAX_LZ4_BYTES = 2**31 - 1  # The library counts a block's bytes in a C int.
_DAMAGE = (ElementTree.ParseError, ValueError, zlib.error, lzma.LZMAError, lz4.block.LZ4BlockError)


def read_cell_array(path: Path, name: str) -> tuple[NDArray, list[float]]:
    """The (nx, ny, nz) values of a scalar cell array, as floats, and the voxel's edges."""
    data = read_bytes(path)
    try:
        return _read_image(*_parse(data), name)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except _DAMAGE as error:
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
        raise InputError("Direction rotates the grid; expected 1 0 0 0 1 0 0 0 1")
    origin, shape = _extent(image, "WholeExtent")
    limits.require_grid(shape, "WholeExtent")
    whole = np.full(shape, np.nan)
    for piece in image.findall("Piece"):
        start, size = _extent(piece, "Extent")
        low = np.subtract(start, origin)
        high = low + size
        if not ((low >= 0) & (low < high) & (high <= shape)).all():
            raise InputError(f"Extent is {piece.get('Extent')}; expected it within WholeExtent")
        values = _values(root, _find_array(piece, name), appended, math.prod(size))
        whole[tuple(map(slice, low, high))] = to_grid(values, size)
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
    return np.dtype(order + np.dtype(name.lower()).char)


def _from_base64(text: bytes) -> bytes:
    """Header and data may be encoded separately, which leaves padding in the middle."""
    parts = re.findall(rb"[^=]+=*", b"".join(text.split()))
    return b"".join(base64.b64decode(part, validate=True) for part in parts)


def _unpack(root: Element, stored: bytes, size: int, what: str) -> bytes:
    """The `size` bytes that follow a header. Decompression stops at what the grid needs."""
    header_type = _dtype(root, root.get("header_type", "UInt32"))
    compressor = root.get("compressor")
    if not compressor:
        _check_size(int(np.frombuffer(stored, header_type, 1)[0]), size, what)
        _check_size(min(len(stored) - header_type.itemsize, size), size, what)
        return stored[header_type.itemsize : header_type.itemsize + size]
    if compressor not in _COMPRESSORS:
        raise InputError(f"unknown compressor; {suggestion(compressor, _COMPRESSORS)}")
    blocks, block_size, last_size = map(int, np.frombuffer(stored, header_type, 3))
    _check_size((blocks - 1) * block_size + (last_size or block_size), size, what)
    start = (3 + blocks) * header_type.itemsize
    data = bytearray()
    for length in map(int, np.frombuffer(stored[3 * header_type.itemsize : start], header_type)):
        data += _decompress(compressor, stored[start : start + length], size + 1 - len(data))
        start += length
        if len(data) > size:
            break
    _check_size(len(data), size, what)
    return bytes(data)


def _check_size(found: int, expected: int, what: str) -> None:
    if found != expected:
        raise InputError(f"{what} has {found} bytes; expected {expected} for its extent and type")


def _decompress(compressor: str, block: bytes, max_bytes: int) -> bytes:
    """A block's data. A block of more than `max_bytes` is refused without being expanded."""
    if compressor == "vtkLZ4DataCompressor":
        return lz4.block.decompress(block, uncompressed_size=min(max_bytes, _MAX_LZ4_BYTES))
    is_zlib = compressor == "vtkZLibDataCompressor"
    stream = zlib.decompressobj() if is_zlib else lzma.LZMADecompressor(memlimit=limits.GIB)
    data = stream.decompress(block, max_bytes)
    if not stream.eof:  # The checksum comes last.
        raise ValueError("a compressed block is cut short, or larger than its header says")
    return data
