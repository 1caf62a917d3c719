from pathlib import Path

import numpy as np
import pytest
from real_files import real_file
from scipy.spatial.transform import Rotation

from cpcal_helpers import InputError, Study
from cpcal_helpers.laboratory.readers.microstructure import read_microstructure

FAULTS = Path(__file__).parents[1] / "faults"
# Three grains on 6 × 4 points. The first and the last are alike, but do not touch.
GRAIN = np.repeat([[0], [0], [1], [1], [2], [2]], 4, axis=1)


def angles(group, seed=0):
    """(6, 4, 3) Bunge angles, each point a little off its grain and in any symmetric variant."""
    rng, variants = np.random.default_rng(seed), Rotation.create_group(group)
    grains = Rotation.from_euler("ZXZ", [[20, 35, 70], [80, 60, 10], [20, 35, 70]], degrees=True)
    scatter = Rotation.from_rotvec(rng.normal(0, 0.005, (24, 3)))
    points = scatter * grains[GRAIN.ravel()] * variants[rng.integers(len(variants), size=24)]
    return points.as_euler("ZXZ").reshape(6, 4, 3) % (2 * np.pi)


def ang(path, euler, symmetry=43, *, hexagonal_grid=False, lost=()):
    head = ["TEM_PIXperUM 1.0", "Phase 1", "MaterialName Metal", "Formula Me"]
    head += [f"Symmetry {symmetry}", "LatticeConstants 3 3 3 90 90 90", "NROWS: 4"]
    head += ["NCOLS_ODD: 6", f"NCOLS_EVEN: {6 - hexagonal_grid}"]
    lines = [f"# {line}" for line in head]
    for y in range(4):
        shifted = hexagonal_grid and y % 2
        for x in range(6 - shifted):
            point_angles, confidence = (
                ([4 * np.pi] * 3, -1) if (x, y) in lost else (euler[x, y], 0.8)
            )
            place = (x + shifted / 2) / 3, y / 3 * (0.75**0.5 if hexagonal_grid else 1)
            lines.append(
                " ".join(f"{v:.5f}" for v in (*point_angles, *place, 900, confidence)) + " 0 1 0.7"
            )
    path.write_text("\n".join(lines) + "\n")
    return path


def ctf(path, euler, laue=11, *, lost=()):
    lines = ["Channel Text File", "XCells\t6", "YCells\t4", "XStep\t0.5", "YStep\t0.5", "Phases\t1"]
    lines += [f"3.2;3.2;3.2\t90;90;90\tMetal\t{laue}\t{225 if laue == 11 else 194}"]
    lines += ["Phase\tX\tY\tBands\tError\tEuler1\tEuler2\tEuler3\tMAD\tBC\tBS"]
    for y, x in np.ndindex(4, 6):
        point_angles = "\t".join(f"{v:.4f}" for v in np.degrees(euler[x, y]) * ((x, y) not in lost))
        lines.append(
            f"{int((x, y) not in lost)}\t{x / 2}\t{y / 2}\t8\t0\t{point_angles}\t0.4\t150\t160"
        )
    path.write_text("\n".join(lines) + "\n")
    return path


def rotations(grain_map):
    return grain_map.crystal_to_sample[grain_map.orientation[..., 0]]


@pytest.mark.parametrize(
    ("write", "group", "code", "options"),
    [
        (ang, "O", 43, {}),
        (ang, "D6", 62, {}),
        (ang, "O", 43, {"hexagonal_grid": True}),
        (ctf, "O", 11, {}),
        (ctf, "D6", 9, {}),
    ],
)
def test_grains_are_found_across_variants_and_lost_points(tmp_path, write, group, code, options):
    path = write(tmp_path / "map.txt", angles(group), code, lost=[(0, 1), (5, 2)], **options)
    found = read_microstructure(path)
    np.testing.assert_array_equal(found.grain[..., 0], GRAIN + 1)
    assert found.symmetry == {1: "cubic" if group == "O" else "hexagonal"}
    assert found.spacing[1] / found.spacing[0] == pytest.approx(0.866 if options else 1, abs=1e-3)
    assert any("2 of 24 voxels" in note for note in found.notes)
    assert len(read_microstructure(path, grain_angle=0.1).grain_ids) > 10


# Two processes that fill orix's empty cache of kernels at once may crash: numba's bug 10128.
@pytest.mark.xdist_group("orix")
@pytest.mark.parametrize(("write", "code", "about_c"), [(ang, 62, 0), (ctf, 11, 0), (ctf, 9, -30)])
def test_the_frames_are_those_of_orix(tmp_path, write, code, about_c):
    """Orix leaves Oxford's hexagonal crystals with a* along x."""
    from orix import io

    path = write(tmp_path / f"map.{write.__name__}", angles("O"), code)
    theirs = (~io.load(path).rotations).to_matrix().reshape(4, 6, 3, 3).swapaxes(0, 1)
    expected = theirs @ Rotation.from_euler("z", about_c, degrees=True).as_matrix()
    np.testing.assert_allclose(rotations(read_microstructure(path)), expected, atol=1e-6)
    as_written = read_microstructure(path, hexagonal_x="a")
    np.testing.assert_allclose(rotations(as_written), theirs, atol=1e-6)


def test_a_study_rotates_the_angles_into_the_maps_frame():
    study = Study.load(FAULTS / "slack.toml")
    stated = {"file": "map.ang", "euler_frame": ["-y", "-x", "-z"]}
    rotated = study.replace(microstructure=stated, curve=study.settings.curve | {"axis": "x"})
    plain = rotations(read_microstructure(FAULTS / "map.ang"))
    np.testing.assert_allclose(
        rotations(rotated.cell.microstructure), -plain[..., [1, 0, 2], :], atol=1e-12
    )


@pytest.mark.parametrize(
    ("name", "shape"),
    [("map.ang", (4, 3, 1)), ("map.ctf", (4, 3, 1)), ("ebsd_only.tesr", (3, 2, 1))],
)
def test_small_maps_have_two_grains(name, shape):
    found = read_microstructure(FAULTS / name)
    assert (found.shape, len(found.grain_ids)) == (shape, 2)


@pytest.mark.parametrize("write", [ang, ctf])
def test_a_cut_file_and_another_unit_are_refused(tmp_path, write):
    path = write(tmp_path / "map", angles("O"))
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-6]))
    with pytest.raises(InputError, match="24 points, but 18 follow"):
        read_microstructure(path)
    write(path, np.degrees(angles("O")) if write is ang else np.radians(angles("O")))
    with pytest.raises(InputError, match="angle_unit"):
        read_microstructure(path)


def test_a_measured_map_with_decimal_commas():
    found = read_microstructure(real_file("microstructures/ebsd_zr_decimal_comma.ctf"))
    assert (found.shape, found.spacing, found.symmetry) == (
        (40, 5, 1),
        (0.5,) * 3,
        {1: "hexagonal"},
    )
    expected = Rotation.from_euler("ZXZ", [103.85, 40.207, 29.394 - 30], degrees=True).as_matrix()
    np.testing.assert_allclose(rotations(found)[1, 0], expected, atol=1e-9)


@pytest.mark.parametrize("column", [10, 3, 4])
def test_a_ctf_may_lack_a_column_only_after_its_angles(tmp_path, column):
    whole = ctf(tmp_path / "whole.ctf", angles("O"))
    lines = [line.split("\t") for line in whole.read_text().splitlines()]
    lines[8:] = [cells[:column] + cells[column + 1 :] for cells in lines[8:]]
    (path := tmp_path / "short.ctf").write_text("".join("\t".join(c) + "\n" for c in lines))
    if column == 10:
        np.testing.assert_array_equal(*(rotations(read_microstructure(p)) for p in (path, whole)))
    else:
        with pytest.raises(InputError, match="line 9: expected a value for Error"):
            read_microstructure(path)


@pytest.mark.parametrize(("write", "key"), [(ang, "NROWS"), (ctf, "YCells")])
def test_a_cropped_map_is_read_once_its_old_size_is_deleted(tmp_path, write, key):
    lines = (path := write(tmp_path / "map.txt", angles("O"))).read_text().splitlines(True)[:-6]
    path.write_text("".join(lines))
    with pytest.raises(InputError, match=f"delete the line of {key}"):
        read_microstructure(path)
    path.write_text("".join(line for line in lines if key not in line))
    assert read_microstructure(path).shape == (6, 3, 1)


def test_points_picked_by_hand_are_no_map(tmp_path):
    text = (FAULTS / "map.ctf").read_text().replace("Grid", "Interactive")
    (path := tmp_path / "points.ctf").write_text(text)
    with pytest.raises(InputError, match="picked by hand"):
        read_microstructure(path)
