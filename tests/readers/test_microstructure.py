"""What holds for every format."""

import subprocess
import sys

import grain_maps as maps
import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from real_files import real_file

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import validated
from cpcal_helpers.laboratory.readers.microstructure import is_microstructure, read_microstructure
from cpcal_helpers.study.sections.grain_map import MicrostructureSection

TEXT_WRITERS = [maps.write_evpfft, maps.write_damask, maps.write_neper]
WRITERS = [*TEXT_WRITERS, maps.write_binary_neper, maps.write_dream3d]
SEEDED = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
CUBIC = {1: "cubic"}


def assert_is_truth(path):
    spacing = (1, 1, 1) if path.suffix == ".txt" else maps.SPACING
    maps.assert_is_truth(read_microstructure(path), spacing=spacing)


@pytest.mark.parametrize("write", WRITERS)
def test_every_format_gives_the_truth_under_any_name(write, tmp_path):
    path = write(tmp_path)
    assert is_microstructure(path)
    assert_is_truth(path)
    renamed = read_microstructure(path.rename(tmp_path / "other.TESR"))
    np.testing.assert_array_equal(renamed.grain, maps.GRAIN)


@pytest.mark.parametrize("write", TEXT_WRITERS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32-be"])
def test_text_saved_on_windows(write, encoding, tmp_path):
    path = write(tmp_path)
    for file in tmp_path.iterdir():
        file.write_text(file.read_text(), encoding=encoding, newline="\r\n")
    assert_is_truth(path)


@pytest.mark.parametrize(
    ("name", "shape", "grains", "symmetry"),
    [
        ("prisms_Copper.dream3d", (32, 32, 32), 299, CUBIC),
        ("materialite_Cylinder_Synthetic.dream3d", (2, 3, 4), 9, CUBIC),
        ("damask_2phase_irregularGrid_v8.dream3d", (13, 8, 10), 18, {1: "cubic", 2: "hexagonal"}),
        ("damask_20grains/20grains16x16x16.vti", (16, 16, 16), 20, CUBIC),
        ("neper_n100_binary16.tesr", (54, 65, 75), 100, {}),
        ("neper_n2_ascii.tesr", (20, 20, 20), 2, {}),
        ("../solver-results/evpfft_cu_8x8x8/random_microstructure_8x8x8.txt", (8, 8, 8), 143, {}),
    ],
)
def test_real_files(name, shape, grains, symmetry):
    cell = read_microstructure(real_file(f"microstructures/{name}"))
    assert (cell.shape, len(cell.grain_ids)) == (shape, grains)
    assert (cell.symmetry, cell.notes) == (symmetry, ())


def test_real_neper_cell_keeps_its_edges_and_old_convention():
    cell = read_microstructure(real_file("microstructures/neper_n100_binary16.tesr"))
    np.testing.assert_allclose(np.multiply(cell.spacing, cell.shape), [1.0, 1.2, 1.4])
    inverse = maps.bunge_matrix(154.205734459274, 28.626237218348, -188.360061722561)
    np.testing.assert_allclose(maps.rotations_of(cell)[cell.grain == 1][0], inverse.T)


def test_damask_rotations_are_those_that_damask_computed_with():
    """At rest, DAMASK's elastic deformation gradient is the rotation from lattice to sample."""
    folder = real_file("solver-results/damask_fcc_6x7x8")
    cell = read_microstructure(folder / "6grains6x7x8.vti")
    with h5py.File(folder / "6grains6x7x8_tensionY_singlePhase.hdf5") as file:
        entry = file["cell_to/phase"]["entry"].ravel()
        elastic = file["increment_0/phase/pheno_fcc/mechanical/F_e"][()][entry]
    ours = maps.rotations_of(cell).swapaxes(0, 2).reshape(-1, 3, 3)
    np.testing.assert_allclose(ours, elastic, atol=1e-12)


def test_dream3d_rotations_give_the_colours_that_dream3d_drew():
    """In an inverse pole figure along z, red falls as z moves away from the nearest <100>."""
    path = real_file("microstructures/materialite_Cylinder_Synthetic.dream3d")
    with h5py.File(path) as file:
        colour = file["DataContainers/SyntheticVolumeDataContainer/CellData/IPFColor"][()]
    red = (colour[..., 0] ** 2.0 / (colour**2.0).sum(axis=-1)).T
    z_in_crystal = maps.rotations_of(read_microstructure(path))[..., 2, :]
    assert np.corrcoef(red.ravel(), np.abs(z_in_crystal).max(axis=-1).ravel())[0, 1] > 0.9


@pytest.mark.parametrize(
    "text", ["strain,stress\n0,0\n0.1,200\n", "0 0.9 0.1 0.2 0.3 0.4 0.5 0.6\n" * 3, "notes\n"]
)
def test_other_tables_are_not_microstructures(text, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    assert not is_microstructure(tmp_path / "a.txt")


@pytest.mark.parametrize(
    "option",
    [
        {"angle_unit": "grad"},
        {"cell_data": "a"},
        {"max_bad_fraction": 5},
        {"hexagonal_x": "b"},
        {"orientation_seed": -1},
        {"crop": {"stop": [3, 4]}},
    ],
)
def test_wrong_options_are_named(option, tmp_path):
    stated = {"file": maps.write_evpfft(tmp_path), **option}
    with pytest.raises(InputError, match=f"microstructure.{next(iter(option))}"):
        validated(MicrostructureSection, stated, "microstructure").build(tmp_path)


def test_a_star_setting_turns_only_hexagonal_phases(tmp_path):
    phase = 1 + (maps.GRAIN > 2)
    path = maps.write_dream3d(tmp_path, cells={"Phases": phase})
    ours = maps.rotations_of(read_microstructure(path, hexagonal_x="a*"))
    in_file = maps.ROTATIONS[maps.GRAIN - 1]
    np.testing.assert_allclose(ours[phase == 1], in_file[phase == 1], atol=1e-6)
    a_star = [np.sqrt(3) / 2, 0.5, 0]
    np.testing.assert_allclose(ours[phase == 2] @ a_star, in_file[phase == 2][..., 0], atol=1e-6)


def test_text_needs_no_heavy_import(tmp_path):
    code = (
        "import sys; from cpcal_helpers.laboratory.readers.microstructure "
        "import read_microstructure as read;"
        "read(sys.argv[1]); print({'pandas', 'h5py', 'yaml'} & sys.modules.keys())"
    )
    command = [sys.executable, "-c", code, maps.write_evpfft(tmp_path)]
    assert subprocess.check_output(command, text=True).strip() == "set()"


@pytest.mark.parametrize("write", WRITERS)
def test_a_cut_file_is_refused_or_right(write, tmp_path):
    path = write(tmp_path)
    whole = path.read_bytes()
    # EVPFFT text has no end mark, so its first layers alone would be a smaller grid.
    first = whole.index(b" 3 1 2 ") if write is maps.write_evpfft else 0
    for size in np.linspace(first, len(whole) - 1, 60).astype(int):
        path.write_bytes(whole[:size])
        try:
            assert_is_truth(path)
        except InputError as error:
            assert str(path) in str(error)


def mutations(length):
    odd = [b"", b"-", b"0", b"9" * 12, b"nan", b"1e999", b"*", b"\n", b" ", b"\x00", b"[", b"&a"]
    new = st.sampled_from(odd) | st.binary(max_size=3)
    return st.lists(
        st.tuples(st.integers(0, length), st.integers(0, 4), new), min_size=1, max_size=3
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("write", "damaged"),
    [*((write, "") for write in WRITERS), (maps.write_damask, "material.yaml")],
)
def test_a_damaged_file_is_refused_or_a_valid_cell(write, damaged, tmp_path):
    path = write(tmp_path)
    target = tmp_path / damaged if damaged else path
    whole = target.read_bytes()

    @SEEDED
    @given(mutations(len(whole)))
    def check(edits):
        data = bytearray(whole)
        for start, length, new in edits:
            # HDF5 is full of offsets, so any shift is refused at once and tests little.
            data[start : start + (len(new) if write is maps.write_dream3d else length)] = new
        target.write_bytes(data)
        try:
            cell = read_microstructure(path)
        except InputError as error:
            assert str(tmp_path) in str(error)
        else:
            assert cell.shape == maps.SHAPE
            np.testing.assert_allclose(np.linalg.det(cell.crystal_to_sample), 1)

    check()
