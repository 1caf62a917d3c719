import grain_maps as maps
import numpy as np
import pytest

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.readers.microstructure import read_microstructure

W, XYZ = maps.QUATERNIONS[:, :1], maps.QUATERNIONS[:, 1:]
PHI1, PHI, PHI2 = maps.BUNGE.T
AXIS_ANGLE = np.hstack([XYZ / np.sqrt(1 - W**2), 2 * np.degrees(np.arccos(W))])


@pytest.mark.parametrize(
    ("version", "descriptor", "values"),
    [
        ("2.2", "rodrigues:passive", XYZ / W),
        ("2.2", "rodrigues:active", -XYZ / W),
        ("2.1", "rodrigues:active", XYZ / W),
        ("2.1", "rodrigues:passive", -XYZ / W),
        ("2.1", "rodrigues", XYZ / W),
        ("2.0", "e", maps.BUNGE),
        ("2.0", "R", XYZ / W),
        ("2.2", "quaternion", maps.QUATERNIONS),
        ("2.2", "axis-angle", AXIS_ANGLE),
        ("2.2", "rotmat", maps.ROTATIONS.mT),
        ("2.2", "euler-kocks", np.column_stack([PHI1 - 90, PHI, 90 - PHI2])),
        ("2.2", "euler-roe", np.column_stack([PHI1 - 90, PHI, PHI2 + 90])),
    ],
)
def test_descriptors(version, descriptor, values, tmp_path):
    path = maps.write_neper(tmp_path, version=version, descriptor=descriptor, values=values)
    maps.assert_is_truth(read_microstructure(path))


def test_the_example_in_nepers_manual(tmp_path):
    path = maps.write_neper(tmp_path, descriptor="rodrigues", values=[[0.267949, 0, 0]] * 4)
    rotation = read_microstructure(path).crystal_to_sample[0]
    np.testing.assert_allclose(rotation, maps.bunge_matrix(0, 30, 0), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "dtype"), [("binary8", "u1"), ("binary16_big", ">u2"), ("binary32", "<i4")]
)
def test_binary_data_inside_or_beside_the_file(name, dtype, tmp_path):
    raw = maps.X_FASTEST.astype(dtype).tobytes()
    (tmp_path / "cell.raw").write_bytes(raw)
    for layout in (
        {"data": f"  {name}\n".encode() + raw},
        {"data": f"  {name}\n  *file cell.raw".encode()},
        {"version": f"2.0 {name}", "data": raw},
    ):
        maps.assert_is_truth(read_microstructure(maps.write_neper(tmp_path, **layout)))


def test_binary_data_that_looks_like_text(tmp_path):
    cells = np.resize(np.frombuffer(b"\n **end\r\n", "u1"), 12)
    (tmp_path / "a").write_bytes(
        b"***tesr **format 2.1 **general 2 4 3 0.5 2 **data binary8\n" + bytes(cells) + b"\n***end"
    )
    with pytest.raises(InputError, match=r"neither \*ori.*microstructure\.orientation_seed"):
        read_microstructure(tmp_path / "a")
    cell = read_microstructure(tmp_path / "a", orientation_seed=0)
    assert (cell.shape, cell.spacing) == ((4, 3, 1), (0.5, 2, 0.5))
    assert cell.grain.T.ravel().tolist() == cells.tolist()


def test_orientations_per_voxel_win(tmp_path):
    angles = maps.BUNGE[maps.X_FASTEST - 1]
    for block in (f"ascii\n{maps.words(angles)}".encode(), b"binary\n" + angles.tobytes()):
        more = b" **oridata\n euler-bunge:passive\n " + block
        path = maps.write_neper(tmp_path, values=0 * maps.BUNGE, more=more)
        maps.assert_is_truth(read_microstructure(path))


def test_ids_groups_and_symmetry(tmp_path):
    lists = "*id\n40 30 20 10\n*group\n1 1 2 2\n*crysym\n6/mmm\n"
    cell = read_microstructure(maps.write_neper(tmp_path, cell=lists))
    np.testing.assert_array_equal(cell.grain, 50 - 10 * maps.GRAIN)
    np.testing.assert_array_equal(cell.phase, 1 + (maps.GRAIN > 2))
    np.testing.assert_allclose(maps.rotations_of(cell), maps.ROTATIONS[maps.GRAIN - 1], atol=1e-12)
    assert cell.symmetry == {1: "hexagonal", 2: "hexagonal"}


def test_void_and_undefined_voxels_are_filled(tmp_path):
    data = f"ascii 0 {maps.words(maps.X_FASTEST[1:])}".encode()
    more = b"**oridef ascii " + b"1 " * 59 + b"0"
    cell = read_microstructure(maps.write_neper(tmp_path, data=data, more=more))
    assert cell.grain[[0, 2], [0, 3], [0, 4]].tolist() == maps.GRAIN[1, [0, 3], [0, 4]].tolist()
    assert "2 of 60 voxels" in cell.notes[0]


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ({"version": "3.0"}, r"\*\*format is '3.0'"),
        ({"descriptor": "rodriguez"}, "did you mean 'rodrigues'"),
        ({"descriptor": "rotmat", "values": np.ones((4, 9))}, "not a rotation"),
        ({"data": b"ascii " + b"1 " * 59}, "expected 60 numbers, found 59"),
        ({"data": b"ascii " + b"1 " * 59 + b"x"}, "expected numbers, found 'x'"),
        ({"data": b"ascii " + b"5 " * 60}, "has cell 5"),
        ({"data": b"binary8\n" + b"\x01" * 120}, "expected 60 values"),
        ({"data": b"binary8\n*file gone.raw"}, "gone.raw: no such file"),
    ],
)
def test_faults_are_named(layout, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_microstructure(maps.write_neper(tmp_path, **layout))
