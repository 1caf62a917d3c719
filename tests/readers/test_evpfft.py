import grain_maps as maps
import numpy as np
import pytest

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.readers.microstructure import read_microstructure

LINES = maps.evpfft_lines()


def read(folder, lines, **options):
    (folder / "cell.txt").write_text("\n".join(lines))
    return read_microstructure(folder / "cell.txt", **options)


@pytest.mark.parametrize(
    "lines",
    [
        LINES[::-1],
        ["Sample 3", "phi1 Phi phi2 x y z grain phase", "", *LINES, "# end", " "],
        [line.replace(" ", ", ") for line in LINES],
        [line.replace(" ", ";").replace(".", ",") for line in LINES] + [";;;;;;;"],
        [line.replace(" ", "\t").replace(".", ",") for line in LINES],
        ['"' + line.replace(".", ",").replace(" ", '","') + '"' for line in LINES],
        [line.replace(".0 ", ".0D+00 ") for line in LINES],
        [
            f"{maps.words(maps.BUNGE[g - 1])} {maps.words(at)} {g} 1"
            for at, g in np.ndenumerate(maps.GRAIN)
        ],
    ],
)
def test_as_people_save_it(lines, tmp_path):
    maps.assert_is_truth(read(tmp_path, lines), spacing=(1, 1, 1))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (LINES[:7] + LINES[8:], r"voxel \(1, 2, 3\) is missing"),
        ([*LINES, "", LINES[1]], r"lines 2 and 62: voxel \(1, 1, 2\) is listed twice"),
        ([*LINES[:4], "10 20 30 1 1 5 1"], "line 5: expected 8 numbers"),
        ([*LINES[:4], "10 nan 30 1 1 5 1 1"], "line 5: Phi is nan"),
        ([*LINES[:4], "#DIV/0! 20 30 1 1 5 1 1"], "line 5: expected 8 numbers"),
        (["10 20 30 1 1.5 1 1 1"], "line 1: y is 1.5"),
        (["10 20 30 9000 9000 9000 1 1"], "at most 536,870,912"),
        (["phi1 Phi phi2 z y x grain phase", *LINES], "line 1: .* in that order"),
        (maps.evpfft_lines(np.radians(maps.BUNGE)), "microstructure.angle_unit"),
    ],
)
def test_faults_are_named(lines, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, lines)


def test_radians_on_request(tmp_path):
    cell = read(tmp_path, maps.evpfft_lines(np.radians(maps.BUNGE)), angle_unit="radians")
    maps.assert_is_truth(cell, spacing=(1, 1, 1))


def test_orientations_vary_within_a_grain_and_are_stored_once(tmp_path):
    cell = read(tmp_path, ["0 90 0 1 1 1 70 1", "90 0 0 2 1 1 70 1", "0 90 0 3 1 1 0 2"])
    assert cell.grain.ravel().tolist() == [70, 70, 0]
    assert cell.phase.ravel().tolist() == [1, 1, 2]
    assert len(cell.crystal_to_sample) == 2
    crystal_y = maps.rotations_of(cell)[:, 0, 0, :, 1]
    np.testing.assert_allclose(crystal_y, [[0, 0, 1], [-1, 0, 0], [0, 0, 1]], atol=1e-12)


def test_many_bad_voxels_need_consent(tmp_path):
    lines = ["0 0 0 1 1 1 0 0", "0 90 0 2 1 1 7 1"]
    with pytest.raises(InputError, match=r"50\.0% .* microstructure\.max_bad_fraction"):
        read(tmp_path, lines)
    cell = read(tmp_path, lines, max_bad_fraction=0.5)
    assert cell.grain.ravel().tolist() == [7, 7]
    assert "1 of 2 voxels" in cell.notes[0]
