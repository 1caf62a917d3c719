"""Write voxel fields as a VTK image (.vti), which ParaView opens."""

import base64
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpcal_helpers.common.errors import InputError

_BLOCK_BYTES = 2**20
_FILE_KIND = {"type": "ImageData", "version": "1.0", "byte_order": "LittleEndian"}
# Where ParaView's XX YY ZZ XY YZ XZ lie in our order, 11 22 33 23 13 12.
_TENSOR_ORDER = [0, 1, 2, 5, 3, 4]
_TENSOR_NAMES = ("XX", "YY", "ZZ", "XY", "YZ", "XZ")


def write_vti(path: Path, fields: Mapping[str, ArrayLike], spacing: Sequence[float]) -> None:
    """Write each field as a compressed cell array.

    Args:
        fields: by name, (nx, ny, nz) or (nx, ny, nz, k). Six components are taken for a symmetric
            tensor in the order 11 22 33 23 13 12, and are stored in ParaView's order.
        spacing: the voxel's edges.
    """
    arrays = {name: np.asarray(field) for name, field in fields.items()}
    shapes = {array.shape[:3] for array in arrays.values()}
    if len(shapes) != 1 or any(a.ndim not in (3, 4) or not a.size for a in arrays.values()):
        found = {name: array.shape for name, array in arrays.items()}
        raise InputError(f"{path}: expected fields of one shape (nx, ny, nz[, k]), found {found}")
    extent = " ".join(f"0 {size}" for size in shapes.pop())
    root = Element("VTKFile", _FILE_KIND, header_type="UInt64", compressor="vtkZLibDataCompressor")
    edges = " ".join(repr(float(edge)) for edge in spacing)
    image = SubElement(root, "ImageData", WholeExtent=extent, Origin="0 0 0", Spacing=edges)
    cells = SubElement(SubElement(image, "Piece", Extent=extent), "CellData")
    cells.extend([_data_array(name, array) for name, array in arrays.items()])
    indent(root)
    Path(path).write_bytes(tostring(root, encoding="utf-8", xml_declaration=True))


def _data_array(name: str, array: NDArray) -> Element:
    if array.dtype.kind == "b":
        array = array.astype(np.uint8)
    kind = {"i": "Int", "u": "UInt", "f": "Float"}.get(array.dtype.kind)
    if kind is None or (kind == "Float" and array.itemsize not in (4, 8)):
        raise InputError(f"field '{name}' holds {array.dtype}; expected integers or floats")
    array = array.reshape(*array.shape[:3], -1)
    element = Element(
        "DataArray",
        type=f"{kind}{8 * array.itemsize}",
        Name=name,
        NumberOfComponents=str(array.shape[3]),
        format="binary",
    )
    if array.shape[3] == len(_TENSOR_ORDER):
        array = array[..., _TENSOR_ORDER]
        element.attrib |= {f"ComponentName{i}": label for i, label in enumerate(_TENSOR_NAMES)}
    data = array.transpose(2, 1, 0, 3).astype(array.dtype.newbyteorder("<")).tobytes()
    blocks = [zlib.compress(data[i : i + _BLOCK_BYTES]) for i in range(0, len(data), _BLOCK_BYTES)]
    sizes = [len(blocks), _BLOCK_BYTES, len(data) % _BLOCK_BYTES, *map(len, blocks)]
    text = base64.b64encode(np.array(sizes, "<u8").tobytes()) + base64.b64encode(b"".join(blocks))
    element.text = f"\n{text.decode()}\n"  # DAMASK needs it on a line of its own.
    return element
