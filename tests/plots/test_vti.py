import numpy as np
import pytest

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.study.figures.vti import write_vti


def test_vtk_finds_each_value_in_its_place(tmp_path):
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    rng = np.random.default_rng(0)
    shape = (16, 32, 64)  # The stress takes a block and a half, and the wide field exactly one.
    fields = {
        'grain <"σ">': rng.integers(0, 99, shape),
        "buffer": rng.random(shape) < 0.5,
        "stress": rng.random((*shape, 6)),
        "wide": rng.random((*shape, 8)).astype(">f4"),
    }
    write_vti(tmp_path / "a.vti", fields, (0.5, 1, 2))
    reader = xml.vtkXMLImageDataReader()
    reader.SetFileName(str(tmp_path / "a.vti"))
    reader.Update()
    image = reader.GetOutput()
    assert image.GetBounds() == (0, 8, 0, 32, 0, 128)
    for voxel in [(1, 2, 3), (15, 0, 63)]:
        for name, field in fields.items():
            found = image.GetCellData().GetArray(name).GetTuple(image.ComputeCellId(voxel))
            expected = np.ravel(field[voxel]).tolist()
            if name == "stress":
                s11, s22, s33, s23, s13, s12 = expected
                expected = [s11, s22, s33, s12, s23, s13]
            assert list(found) == expected


def test_fields_must_share_a_grid(tmp_path):
    with pytest.raises(InputError, match="one shape"):
        write_vti(tmp_path / "a.vti", {"a": np.ones((2, 3, 4)), "b": np.ones((4, 3, 2))}, (1, 1, 1))
    assert not (tmp_path / "a.vti").exists()
