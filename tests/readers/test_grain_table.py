import re

import numpy as np
import pytest
from instrument_files import (
    CENTROIDS,
    ELASTIC,
    GRAINS,
    HEXAGONAL,
    ROTATIONS,
    hexrd_text,
    imaged11_text,
    midas_text,
    write,
)
from real_files import real_file
from scipy.spatial.transform import Rotation

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.readers.grain_table import read_grain_table
from cpcal_helpers.laboratory.readers.grains import GrainOptions


def read(path, **options):
    return read_grain_table(path, options=GrainOptions(**options))


def assert_truth(grains):
    # MIDAS ties its frame to the strained cell, which rotates it by about the shear strain.
    tolerance = 2e-3 if grains.format == "MIDAS" else 1e-8
    np.testing.assert_allclose(grains.crystal_to_sample, ROTATIONS, atol=tolerance)
    np.testing.assert_allclose(grains.strain, ELASTIC, atol=5e-7)
    if grains.centroid is not None:
        np.testing.assert_allclose(grains.centroid, CENTROIDS, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "options", "up", "has_ids"),
    [
        ("grains.out", {}, "y", True),
        ("Grains.csv", {}, "z", True),
        ("Grains.csv", {"cell": (3.6,)}, "z", True),
        ("extract.csv", {}, "z", False),
        ("grains.map", {"cell": (3.6,)}, "z", False),
        ("grains.ubi", {"cell": (3.6, 3.6, 3.6, 90, 90, 90)}, "z", False),
    ],
)
@pytest.mark.parametrize("abroad", [False, True])
def test_one_truth_in_every_format(tmp_path, name, options, up, has_ids, abroad):
    text, encoding = GRAINS[name], "utf-8"
    if abroad:
        text = text.replace(",", ";").replace("eKen", "e Ken ") if name == "extract.csv" else text
        text = "My grains\n\n" * (name != "grains.ubi") + re.sub(r"(?<=\d)\.", ",", text).upper()
        text, encoding = text.replace("\n", "\r\n"), "utf-16"
    grains = read(write(tmp_path, "table.txt", text, encoding), **options)
    assert_truth(grains)
    assert (grains.up_axis, grains.ids is not None) == (up, has_ids)
    assert (grains.centroid is None) == (name == "grains.ubi")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (midas_text(HEXAGONAL), {}),
        (midas_text(HEXAGONAL), {"cell": (2.95, 4.68)}),
        (midas_text(HEXAGONAL, extract=True), {"symmetry": "hexagonal"}),
        (imaged11_text(HEXAGONAL), {"cell": (2.95, 4.68)}),
    ],
    ids=["midas", "midas-cell", "extract", "imaged11"],
)
def test_hexagonal_crystals_have_a_along_x(tmp_path, text, options):
    grains = read(write(tmp_path, "g", text), **options)
    assert grains.centroid is not None
    assert_truth(grains)


def test_a_quarter_turn_about_z_takes_the_a_axis_to_y(tmp_path):
    texts = [
        "0 1 0.01 0 0 1.5707963268 0 0 0 1 1 1 0 0 0 0 0 0 0 0 0\n",
        "O11,O12,O13,O21,O22,O23,O31,O32,O33\n0,-1,0,1,0,0,0,0,1\n",
        "0 3 0\n-3 0 0\n0 0 3\n",
    ]
    for text in texts:
        rotation = read(write(tmp_path, "g", text)).crystal_to_sample[0]
        np.testing.assert_allclose(rotation @ [1, 0, 0], [0, 1, 0], atol=1e-9)


def test_filters_and_failed_fits(tmp_path):
    path = write(tmp_path, "g", hexrd_text(last_chi2=np.inf))
    assert read(path).ids.tolist() == [0, 1, 2, 3, 4, 5]
    assert read(path, min_completeness=0.74, max_chi2=5.5e-3).ids.tolist() == [2, 3, 4, 5]
    assert read(write(tmp_path, "g", GRAINS["Grains.csv"]), phase=2).ids.tolist() == [5, 6]
    grains = read(write(tmp_path, "g", GRAINS["grains.map"]), min_peaks=105)
    np.testing.assert_allclose(grains.centroid, CENTROIDS[5:])
    assert grains.strain is None
    assert "5 of 7" in grains.notes[-1]


@pytest.mark.parametrize(
    ("name", "change", "options", "message"),
    [
        ("grains.out", lambda text: text[:-100], {}, "line 8.*cut"),
        ("grains.out", lambda text: text[:-6], {}, "line 8.*cut"),
        ("grains.out", lambda text: text.replace("\n1 ", "\n0 "), {}, "line 3: grain 0 .* twice"),
        ("grains.out", str, {"max_chi2": 1e-9}, "no grain is left"),
        ("grains.out", str, {"cell": (3.6,)}, "grains.cell"),
        ("extract.csv", str, {"min_completeness": 0.5}, "gives no completeness"),
        ("extract.csv", lambda text: text.replace("\n0.9", "\n0.5", 1), {}, "line 2.*rotation"),
        ("extract.csv", lambda text: text.replace("O12", "Q12"), {}, "column 'O12'"),
        ("extract.csv", str, {"strain_unit": "ratio"}, "strains above 5%"),
        ("grains.map", lambda text: text[:-40], {}, "cut"),
        ("grains.map", lambda text: text[:-9], {}, "cut"),
        ("grains.map", str, {"cell": (3.6,), "cell_file": "a.par"}, "not both"),
        ("grains.map", str, {"cell": (4.05,)}, "check grains.cell"),
        ("grains.map", str, {"cell": (1, 2, 3)}, "grains.cell: expected"),
        ("grains.map", lambda _: "#UBI:\n3 0 0\n0 3 0\n0 0 -3\n", {}, "right-handed"),
        ("grains.map", lambda _: "a,b\n1,2\n", {}, "expected a grain table"),
    ],
)
def test_errors(tmp_path, name, change, options, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, name, change(GRAINS[name])), **options)


@pytest.mark.parametrize("step", [0, 50, 100, 175, 200, 225, 230, 235, 250])
def test_real_midas_extracts(step):
    grains = read(real_file(f"grains/graintrace_ff/{step}.csv"))
    assert (len(grains), grains.ids) == (500, None)
    if known := {0: 205e-6, 250: 1193e-6}.get(step):
        mean = np.average(grains.strain[:, 2], weights=grains.radius**3)
        assert mean == pytest.approx(known, abs=1e-6)


def test_real_midas():
    grains = read(real_file("grains/midas_simulated_Au_GrainsSim.csv"))
    assert grains.ids.tolist() == list(range(1, 251))
    first_row = [-0.104269, -0.813851, -0.571642]
    np.testing.assert_allclose(grains.crystal_to_sample[0, 0], first_row, atol=2e-6)


def test_real_hexrd():
    grains = read(real_file("grains/hexrd_multiruby_grains.out"))
    assert len(grains) == 3
    np.testing.assert_allclose(grains.centroid[0], [62.016356, -0.353581, -68.622892], atol=1e-6)
    assert grains.strain[0, 3] == -1.7227976756463271e-05


@pytest.mark.parametrize(("name", "count"), [("CuAlBe_scan10", 101), ("pymicro_peaks_3dxrd", 135)])
def test_real_imaged11_agrees_with_its_own_rodrigues_vectors(name, count):
    path = real_file(f"grains/imaged11_{name}.map")
    grains = read(path)
    assert len(grains) == count
    rodrigues = np.array([x.split() for x in re.findall("#Rod (.*)", path.read_text())], float)
    # The file's vector is that of the inverse of U. Both materials are cubic.
    u = Rotation.from_quat(np.column_stack([rodrigues, np.ones(count)])).inv()
    difference = u.inv() * Rotation.from_matrix(grains.crystal_to_sample)
    assert np.median(np.degrees(difference.magnitude())) < 0.2


def test_real_cell_file():
    path = real_file("grains/imaged11_CuAlBe_scan10.map")
    strain = read(path, cell_file=real_file("grains/imaged11_CuAlBe.par")).strain
    np.testing.assert_array_equal(strain, read(path, cell=(5.77,)).strain)
    first = [[4.111701, 1.106425, -3.9293], [-3.010365, 4.528292, -1.886741]]
    volume = np.linalg.det([*first, [2.711037, 3.383801, 3.827294]])
    assert strain[0, :3].sum() == pytest.approx(np.log(volume / 5.77**3))
