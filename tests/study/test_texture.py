"""[texture]: the files that it reads, and the cell that matches them."""

from dataclasses import replace

import numpy as np
import pytest
from metals import TITANIUM
from scipy.spatial.transform import Rotation
from specimens import STEEL, pull, rolled, stresses, write_texture
from studies import REFERENCE

from cpcal_helpers import InputError, Study, check_figures
from cpcal_helpers.crystal.geometry.tensors import vector_rotations
from cpcal_helpers.crystal.geometry.tessellation import generate
from cpcal_helpers.crystal.geometry.texture import Texture, matched
from cpcal_helpers.laboratory.readers.inspection import describe, inspect_file

CRYSTAL = STEEL | {"g0": 100.0, "H": 1000.0, "ratio": 0.0}
LOADING = pull("x", np.array([0.002, 0.01]))
SMALL = {"shape": [7, 7, 7], "grains": 100}
TWO = Rotation.from_euler("ZXZ", [[100, 20, 30], [140, 50, 60]], degrees=True).as_matrix()
VPSC = "a title\n1.0 1.0 1.0\n\n{}\n"


def study_of(texture, crystal=CRYSTAL, **sections):
    sections = {"microstructure": SMALL, "loading": LOADING} | sections
    return Study(texture=texture, crystal=crystal, **sections)


def read(tmp_path, text, crystal=CRYSTAL, **keys):
    (tmp_path / "texture.txt").write_text(text, encoding="utf-8")
    return study_of({"file": tmp_path / "texture.txt", **keys}, crystal).texture


def voigt(texture, stiffness):
    turns = vector_rotations(texture.crystal_to_sample)
    return np.average(turns @ stiffness @ turns.mT, axis=0, weights=texture.weights)


@pytest.mark.parametrize("crystal", [CRYSTAL, TITANIUM], ids=["cubic", "hexagonal"])
@pytest.mark.parametrize("textured", [False, True])
def test_a_matched_cell_has_the_textures_stiffness(tmp_path, crystal, textured):
    rng = np.random.default_rng(0)
    file = {"file": write_texture(tmp_path / "t.csv", rolled(3000, rng))} if textured else {}
    study = study_of(file, crystal, microstructure={"shape": [9, 9, 9], "grains": 200})
    stiffness = study.crystals[1].stiffness(study.typical_values)
    isotropic = np.diag([stiffness[:5, :5].trace() / 5] * 5 + [stiffness[5, 5]])
    wanted = voigt(study.texture, stiffness) if textured else isotropic
    by_chance = np.linalg.norm(stiffness - isotropic) / np.sqrt(200)
    found = voigt(Texture.of_cell(study.cell.microstructure, 1), stiffness)
    assert np.linalg.norm(found - wanted) < 0.25 * by_chance


def test_matching_cuts_the_scatter_of_the_flow_stress():
    def spread(cells):
        return np.std([stresses(CRYSTAL, LOADING, microstructure=cell)[-1] for cell in cells])

    cell, rng = generate(**SMALL), np.random.default_rng(0)
    drawn = (
        replace(cell, crystal_to_sample=Rotation.random(100, rng=rng).as_matrix())
        for _ in range(12)
    )
    assert spread(matched(cell, 1, "cubic", None, rng) for _ in range(12)) < 0.5 * spread(drawn)


def test_a_remeasured_texture_scatters_as_new_samples_do():
    rng, ones = np.random.default_rng(0), np.ones(200)

    def sample():
        return Texture.of(rolled(200, rng).as_matrix(), ones, np.arange(200))

    def moment(texture):
        return np.average((texture.crystal_to_sample[:, 0] ** 4).sum(1), weights=texture.weights)

    one = sample()
    again = np.std([moment(one.bootstrapped(rng)) for _ in range(300)])
    assert again == pytest.approx(np.std([moment(sample()) for _ in range(300)]), rel=0.2)


def test_other_phases_keep_their_orientations():
    cell = generate((5, 5, 5), 10)
    cell.phase[cell.grain > 5] = 2
    new = matched(cell, 2, "cubic", None, np.random.default_rng(0))
    same = new.crystal_to_sample[new.orientation] == cell.crystal_to_sample[cell.orientation]
    assert (same.all(axis=(-1, -2)) == (cell.phase == 1)).all()


@pytest.mark.parametrize(
    "text",
    [
        VPSC.format("B 2\n100 20 30 3\n140 50 60 1"),
        VPSC.format("B 2 grains\n100 20 30 0.75 9 9\n140 50 60 0.25 9 9"),
        VPSC.format("K 2\n10 20 60 3\n50 50 30 1"),
        VPSC.format("r 2\n10 20 120 3\n50 50 150 1"),
        "100 20 30 3\n140 50 60 1\n",
        "id;volume;phi2;PHI;phi1\n1;1,5;30;20;100\n2;0,5;60;50;140\n",
        "# phi1 Phi phi2 weights\n100 20 30 3\n140 50 60 1\n",
        "phi1 (deg),Phi (deg),phi2 (deg),weight\n100,20,30,3\n140,50,60,1\n7,7,7,0\n",
        "phi1_rad,Phi_rad,phi2_rad,area\n1.745329,0.349066,0.523599,3\n2.44346,0.872665,1.047198,1\n",
    ],
)
def test_one_list_in_each_form_gives_one_texture(tmp_path, text):
    texture = read(tmp_path, text)
    np.testing.assert_allclose(texture.crystal_to_sample, TWO, atol=1e-5)
    np.testing.assert_allclose(texture.weights, [0.75, 0.25])
    assert texture.grains == pytest.approx(1.6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (VPSC.format("B 3\n100 20 30 3\n140 50 60 1"), "announces 3 orientations, but 2"),
        (VPSC.format("B 1\n100 20 30 3") * 2, "a second texture"),
        (VPSC.format("B 2\n100 20 30 3\n140 50 60"), "expected 4 values"),
        (VPSC.format("B 2\n100 20 30 3\n140 50 60 -1"), "line 6: expected a weight"),
        ("100 20 30 0\n", "every weight is 0"),
        ("1 100 20 30\n2 140 50 60\n3 10 10 10\n", "counts the rows"),
        ("0.5 0.5 0.5 0.5\n1 0 0 0\n", "quaternions"),
        ("1.7 0.3 0.5\n2.4 0.9 1.0\n", "texture.angle_unit"),
        ("phi1,Phi,phi2,phase\n100,20,30,1\n140,50,60,2\n", "phases 1, 2; expected texture.phase"),
        ("time,force\n0,1\n", "expected columns named phi1"),
    ],
)
def test_a_doubtful_list_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_the_keys_turn_pick_and_count(tmp_path):
    text = "phi1,Phi,phi2,phase\n100,20,30,1\n140,50,60,2\n"
    keys = {"phase": 2, "grains": 500, "frame": ["y", "z", "x"], "hexagonal_x": "a*"}
    texture = read(tmp_path, text, TITANIUM, **keys)
    turned = Rotation.from_euler("ZXZ", [140, 50, 30], degrees=True).as_matrix()[[1, 2, 0]]
    np.testing.assert_allclose(texture.crystal_to_sample, [turned], atol=1e-12)
    assert texture.grains == 500
    assert "2 orientations" in describe(inspect_file(tmp_path / "texture.txt"))


def test_a_map_counts_its_grains_and_not_its_points():
    study = study_of({"file": REFERENCE / "specimen-rolled.ctf"})
    assert 700 < study.texture.grains < 1200
    assert REFERENCE / "specimen-rolled.ctf" in study.files
    assert "texture" in check_figures(study)
    with pytest.raises(InputError, match="crystals are cubic, but the study's are hexagonal"):
        study.replace(crystal=TITANIUM)


def test_a_grain_table_gives_a_texture():
    table = REFERENCE.parents[1] / "data/experiment/step_0/Grains.csv"
    assert 30 < study_of({"file": table}).texture.grains <= 60


def test_a_changed_texture_changes_the_cell_and_a_map_takes_none(tmp_path):
    study = study_of({})
    file = write_texture(tmp_path / "t.csv", Rotation.from_matrix(TWO))
    sharp = study.replace(texture={"file": file}).replace(solver={"tolerance": 1e-4})
    assert len(np.unique(sharp.cell.microstructure.crystal_to_sample, axis=0)) == 2
    assert not sharp.replace(texture=None).has_matched_cell
    with pytest.raises(InputError, match="its own orientations"):
        study.replace(microstructure={"file": REFERENCE / "cell-16.txt"})
