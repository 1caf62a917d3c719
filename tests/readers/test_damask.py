import base64
import itertools
import lzma
import re
import zlib
from functools import partial

import grain_maps as maps
import lz4.block
import numpy as np
import pytest

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.readers.microstructure import read_microstructure
from cpcal_helpers.laboratory.readers.vti import read_cell_array


@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "Raw"])
@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZ4", "LZMA"])
def test_every_encoding_that_vtk_writes(mode, compressor, tmp_path):
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonDataModel import vtkImageData

    grain = np.random.default_rng(0).integers(0, 120, (6, 7, 8))
    grain[:, :, 2:6] = 5  # Long runs and noise take different paths through LZ4.
    for order, header, dtype in itertools.product(["Little", "Big"], [32, 64], ["i8", "u1", "f4"]):
        image = vtkImageData()
        image.SetExtent(1, 7, 0, 7, -2, 6)
        image.SetSpacing(maps.SPACING)
        for name, values in {"before": grain + 1, "material": grain, "after": grain + 2}.items():
            array = numpy_to_vtk(values.T.ravel().astype(dtype), deep=True)
            array.SetName(name)
            image.GetCellData().AddArray(array)
        writer = xml.vtkXMLImageDataWriter()
        writer.SetInputData(image)
        writer.SetFileName(str(tmp_path / "a.vti"))
        writer.SetBlockSize(1344)  # Of one, two and a part of a block, by dtype.
        writer.SetEncodeAppendedData(mode != "Raw")
        for setting in (
            f"DataModeTo{mode.replace('Raw', 'Appended')}",
            f"CompressorTypeTo{compressor}",
            f"ByteOrderTo{order}Endian",
            f"HeaderTypeToUInt{header}",
        ):
            getattr(writer, f"Set{setting}")()
        writer.Write()
        values, spacing = read_cell_array(tmp_path / "a.vti", "material")
        np.testing.assert_array_equal(values, grain)
        assert tuple(spacing) == maps.SPACING


def test_material_zero_is_a_grain_and_phases_are_numbered(tmp_path):
    (tmp_path / "a.vti").write_text(
        '<VTKFile><ImageData WholeExtent="0 2 0 1 0 1">'
        + "".join(
            f'<Piece Extent="{x} {x + 1} 0 1 0 1"><CellData><DataArray Name="material" '
            f'format="ascii">{x}</DataArray></CellData></Piece>'
            for x in (1, 0)
        )
        + "</ImageData></VTKFile>"
    )
    (tmp_path / "material.yaml").write_text(
        "phase: {Ti: {lattice: hP}, 2: {lattice: cI}}\nmaterial:\n"
        "- constituents: [{phase: 2, O: [1, 1e-9, 0, 0]}]\n"
        "- constituents: [{phase: Ti, O: [0.707107, 0, 0, 0.707107]}]\n"
    )
    cell = read_microstructure(tmp_path / "a.vti")
    assert (cell.grain.ravel().tolist(), cell.phase.ravel().tolist()) == ([0, 1], [2, 1])
    assert cell.symmetry == {1: "hexagonal", 2: "cubic"}
    np.testing.assert_allclose(maps.rotations_of(cell)[1, 0, 0] @ [1, 0, 0], [0, 1, 0], atol=1e-9)


def test_finding_the_material_file(tmp_path):
    path = maps.write_damask(tmp_path)
    (tmp_path / "material.yaml").unlink()
    (tmp_path / "load.yaml").write_text("loadstep: []")
    with pytest.raises(InputError, match=r"microstructure\.material_file"):
        read_microstructure(path)
    (tmp_path / "copper.yml").write_text(maps.material_yaml())
    maps.assert_is_truth(read_microstructure(path))
    (tmp_path / "brass.yaml").write_text("material: []")
    with pytest.raises(InputError, match=r"material_file to one of: brass\.yaml, copper\.yml"):
        read_microstructure(path)
    maps.assert_is_truth(read_microstructure(path, material_file=tmp_path / "copper.yml"))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("material.yaml", r"  - constituents:\n.*\n\Z", "", "has 4 entries; expected at least 5"),
        ("material.yaml", "phase: Cu", "phase: cu", "material 1 .* did you mean 'Cu'"),
        ("material.yaml", r"O: \[", "O: [2, ", "expected four numbers"),
        ("material.yaml", r"O: \[0", "O: [3", "quaternion of length 1"),
        ("material.yaml", r"(      - .*\n)", r"\1\1", "2 constituents"),
        ("material.yaml", "cF", "[" * 99, "nested at most"),
        ("cell.vti", "Spacing", 'Direction="0 1 0 1 0 0 0 0 1" Spacing', "Direction"),
        ("cell.vti", '"material"', '"materials"', "grain_array.* did you mean 'materials'"),
        ("cell.vti", "0 3 0 4 0 5", "0 3 0 4 0 6", "has 480 bytes; expected 576"),
        ("cell.vti", "0 3 0 4 0 5", "0 3000 0 4000 0 5000", "expected at most"),
        ("cell.vti", "<VTKFile", "<!DOCTYPE a><VTKFile", "DOCTYPE"),
        ("cell.vti", "0.5 1.0", "-0.5 1.0", "three positive lengths"),
    ],
)
def test_faults_are_named(name, old, new, message, tmp_path):
    path = maps.write_damask(tmp_path)
    (tmp_path / name).write_text(re.sub(old, new, (tmp_path / name).read_text()))
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_microstructure(path)


@pytest.mark.parametrize(
    ("compressor", "compress", "message"),
    [
        ("ZLib", zlib.compress, "larger than its header says"),
        ("LZMA", lzma.compress, "larger than its header says"),
        ("LZ4", partial(lz4.block.compress, store_size=False), "intact VTK .* insufficient space"),
    ],
)
def test_a_block_cannot_grow_beyond_the_grid(compressor, compress, message, tmp_path):
    path = maps.write_damask(tmp_path)
    block = compress(bytes(10**6))
    data = base64.b64encode(np.array([1, 2**15, 480, len(block)], "<u4").tobytes() + block).decode()
    path.write_text(
        re.sub(r'(?<="binary">\n).*', data, path.read_text().replace("ZLib", compressor))
    )
    with pytest.raises(InputError, match=message):
        read_microstructure(path)
