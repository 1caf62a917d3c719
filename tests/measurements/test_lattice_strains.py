"""The model's lattice strains, against closed forms and against the definition."""

from functools import cache
from itertools import permutations, product

import numpy as np
import pytest
from metals import TITANIUM
from scipy.optimize import brentq
from specimens import STEEL
from studies import grain_map

from cpcal_helpers import InputError, Study, simulate
from cpcal_helpers.crystal.geometry.reflections import plane_normals, reflection
from cpcal_helpers.crystal.geometry.tensors import as_matrix, from_rotation_vector
from cpcal_helpers.crystal.geometry.tessellation import generate

ELASTIC = STEEL | {"g0": 5000.0, "H": 0.0, "ratio": 0.0}
PULL = {"axis": "z", "time": [1], "strain": [1e-4]}
CELL = {"shape": [9, 9, 9], "grains": 200}


def slopes(crystal, lattice_strains, **sections):
    study = Study(crystal=crystal, loading=PULL, lattice_strains=lattice_strains, **sections)
    table = simulate(study).lattice_strains.set_index(["hkl", "direction"])
    return table["lattice_strain"] / table["stress"]


def test_an_isotropic_crystal_gives_the_closed_form_in_any_direction():
    E, nu = 200e3, 0.3
    moduli = {"C_bulk": E / 3 / (1 - 2 * nu), "C_prime": E / 2 / (1 + nu), "C44": E / 2 / (1 + nu)}
    crystal = {key: v for key, v in ELASTIC.items() if key not in ("C11", "C12")} | moduli
    directions = {"z": 1, "x": 0, "[0.7071 0 0.7071]": 0.5}
    sections = [
        {"reflections": ["311", "420"], "direction": direction, "half_angle": 5}
        for direction in ("z", "transverse", [1, 0, 1])
    ]
    found = slopes(crystal, sections, microstructure=CELL)
    assert len(found) == 2 * len(directions)
    cone = np.cos(np.radians(5))
    inside = (1 + cone + cone**2) / 3  # the mean of cos² over the cone
    for (_, direction), slope in found.items():
        square = directions[direction] * inside + (1 - directions[direction]) * (1 - inside) / 2
        allowed = 0.03 if "[" in direction else 0.002  # At 45° the grains' places count linearly.
        assert E * slope == pytest.approx((1 + nu) * square - nu, abs=allowed)


@cache
def steel():
    return slopes(ELASTIC, {"reflections": ["111", "200", "220", "311"]})


@pytest.mark.parametrize("hkl", ["111", "200", "220", "311"])
def test_an_anisotropic_one_lies_between_reuss_and_voigt_and_near_kroener(hkl):
    C11, C12, C44 = (STEEL[key] for key in ("C11", "C12", "C44"))
    K, shears = (C11 + 2 * C12) / 3, np.array([(C11 - C12) / 2, C44])
    h = np.square([int(n) for n in hkl])
    gamma = (h @ np.roll(h, 1)) / h.sum() ** 2

    def concentration(G):
        """Of the strain in a sphere, in a matrix of that shear modulus."""
        star = G * (9 * K + 8 * G) / (6 * (K + 2 * G))
        return (G + star) / (shears + star)

    G = brentq(lambda G: concentration(G) @ [0.4, 0.6] - 1, *shears)
    compliances = {
        "Reuss": 1 / shears,
        "Voigt": np.ones(2) / (shears @ [0.4, 0.6]),
        "Kröner": concentration(G) / G,
    }
    axial = {
        k: 1 / 9 / K + compliance @ [1 - 3 * gamma, 3 * gamma] / 3
        for k, compliance in compliances.items()
    }
    found = steel()[f"{{{hkl}}}", "z"]
    assert min(axial["Reuss"], axial["Voigt"]) < found < max(axial["Reuss"], axial["Voigt"])
    assert found == pytest.approx(axial["Kröner"], rel=0.04)
    assert steel()[f"{{{hkl}}}", "x"] == pytest.approx((1 / 3 / K - axial["Kröner"]) / 2, rel=0.1)


def test_it_is_the_mean_over_voxels_and_normals_of_a_plastic_cell():
    crystal = STEEL | {"g0": 80.0, "H": 1000.0, "ratio": 0.0}
    section = {"reflections": ["220"], "direction": [1, 2, 0], "half_angle": 12}
    cell, loading = CELL | {"spread": 0.4}, PULL | {"strain": [0.01]}
    study = Study(microstructure=cell, crystal=crystal, loading=loading, lattice_strains=section)
    result, microstructure = simulate(study, fields=True), study.cell.microstructure
    planes = {
        tuple(np.multiply(p, s))
        for p in permutations([1, 1, 0])
        for s in product([1, -1], repeat=3)
    }
    C11, C12, C44 = (STEEL[key] for key in ("C11", "C12", "C44"))
    strains = []
    rotations = microstructure.crystal_to_sample[microstructure.orientation.ravel()]
    for R, stress in zip(rotations, result.fields["stress"].reshape(-1, 6), strict=True):
        s = R.T @ as_matrix(stress) @ R
        normal = np.linalg.solve(C12 + (C11 - C12) * np.eye(3), np.diag(s))
        e = (s - np.diag(np.diag(s))) / 2 / C44 + np.diag(normal)
        normals = np.array(list(planes)) / np.sqrt(2)
        strains += [
            n @ e @ n for n in normals if R @ n @ [1, 2, 0] > np.cos(np.radians(12)) * 5**0.5
        ]
    assert result.lattice_strains["lattice_strain"][0] == pytest.approx(np.mean(strains), rel=1e-4)


def test_a_hexagonal_crystal_has_its_own_compliance_along_each_normal():
    single = {"microstructure": grain_map(np.ones((3, 3, 3), int), np.eye(3))}
    section = [
        {"reflections": ["002"], "direction": "z"},
        {"reflections": ["10-10"], "direction": "y"},
        {"reflections": ["110"], "direction": "x"},
    ]
    C11, C12, C13, C33 = (TITANIUM[key] for key in ("C11", "C12", "C13", "C33"))
    S = np.linalg.inv([[C11, C12, C13], [C12, C11, C13], [C13, C13, C33]])
    found = slopes(TITANIUM, section, **single)
    assert list(found.index) == [("{0002}", "z"), ("{10-10}", "y"), ("{11-20}", "x")]
    np.testing.assert_allclose(found, S[2, ::-1], rtol=1e-3)
    tilt = np.degrees(np.arccos(np.abs(plane_normals((1, 0, -1, 1), 1.587)[:, 2])))
    np.testing.assert_allclose(tilt, [61.38] * 6, atol=0.01)


def test_at_finite_strain_the_rotated_lattices_diffract():
    crystal, finite = STEEL | {"g0": 80.0, "H": 100.0, "ratio": 0.0}, {"kinematics": "finite"}
    loading = {"axis": "z", "time": [0.5, 300], "strain": [5e-4, 0.3]}
    section = {"reflections": ["111"], "direction": "z", "half_angle": 15}
    study = Study(
        microstructure=CELL,
        crystal=crystal,
        loading=loading,
        lattice_strains=section,
        solver=finite,
    )
    result, first = simulate(study), {"axis": "z", "time": [0.5], "strain": [5e-4]}
    small = simulate(study.replace(solver=None, loading=first)).lattice_strains
    found = result.lattice_strains["lattice_strain"]
    assert found[0] == pytest.approx(small["lattice_strain"][0], rel=0.02)

    def by_definition(solved):
        rotated = from_rotation_vector(solved.grain_turn[-1]) @ study.initial_orientations
        normals = plane_normals((1, 1, 1)) @ rotated.mT
        grain, plane = np.nonzero(np.abs(normals[..., 2]) > np.cos(np.radians(15)))
        n, strain = normals[grain, plane], as_matrix(solved.grain_strain[-1, grain])
        lattice_strain = np.einsum("gi,gij,gj->g", n, strain, n)
        return np.array(
            [np.average(lattice_strain, weights=study.cell.grain_voxels[grain]), len(grain)]
        )

    expected, count = study.model({"lattice_strain": by_definition})({})["lattice_strain"]
    assert count > 1.5 * 200 * study.families["{111} z"].fraction
    assert found[1] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("lattice", "indices", "usual"),
    [
        ("fcc", (0, 0, 2), (2, 0, 0)),
        ("fcc", (1, -1, 3), (3, 1, 1)),
        ("bcc", (1, 1, 2), (2, 1, 1)),
        ("hcp", (1, -1, 0), (1, 0, -1, 0)),
        ("hcp", (0, 1, 1, 3), (1, 0, -1, 3)),
        ("hcp", (2, -1, -1, 2), (1, 1, -2, 2)),
    ],
)
def test_a_family_has_one_name(lattice, indices, usual):
    assert reflection(indices, lattice) == usual


@pytest.mark.parametrize(
    ("lattice", "indices", "message"),
    [
        ("fcc", (1, 1, 0), r"fcc forbids the reflection \{110\}"),
        ("bcc", (1, 1, 1), "bcc forbids"),
        ("hcp", (0, 0, 0, 1), "hcp forbids"),
        ("hcp", (1, 1, 1), "hcp forbids"),
        ("hcp", (1, 1, -1, 0), "no plane"),
        ("fcc", (1, 0, -1, 0), "three indices"),
    ],
)
def test_a_forbidden_reflection_is_named(lattice, indices, message):
    with pytest.raises(InputError, match=message):
        reflection(indices, lattice)


def test_too_few_grains_are_refused_and_a_chosen_cell_has_enough():
    section = {"reflections": ["200"], "direction": "z"}
    with pytest.raises(InputError, match=r"too few grains reach the reflection \{200\} z: \d of"):
        slopes(ELASTIC, section, microstructure={"shape": [5, 5, 5], "grains": 40})
    plain = Study(crystal=ELASTIC, loading=PULL, texture={})
    wide = plain.replace(lattice_strains=section | {"half_angle": 15})
    assert [len(study.cell.grain_voxels) for study in (plain, wide)] == [600, 1000]
    assert wide.replace(lattice_strains=None).cell.microstructure is wide.cell.microstructure


@pytest.mark.parametrize("spread", [0, 0.35])
def test_the_generator_gives_each_phase_its_fraction_and_grain_size(spread):
    phases = [
        {"fraction": 0.7, "size": 20},
        {"fraction": 0.2, "size": 10},
        {"fraction": 0.1, "size": 20},
    ]
    crystals = [ELASTIC | {"name": name, "phase": n} for n, name in enumerate("abc", 1)]
    cell = {"shape": [25, 25, 25], "grains": 240, "spread": spread, "phases": phases}
    generated = Study(microstructure=cell, crystal=crystals, loading=PULL).cell.microstructure
    voxels = np.bincount(generated.phase.ravel())[1:]
    np.testing.assert_allclose(voxels / 25**3, [0.7, 0.2, 0.1], atol=0.003)
    sizes = np.cbrt(
        voxels / [len(np.unique(generated.grain[generated.phase == n])) for n in (1, 2, 3)]
    )
    np.testing.assert_allclose(sizes / sizes[0], [1, 0.5, 1], rtol=0.1)
    assert (generate([6, 6, 6], 9).phase == 1).all()


def test_each_phase_gets_its_own_texture(tmp_path):
    (tmp_path / "cube.csv").write_text("phi1,Phi,phi2,weight\n0,0,0,1\n90,90,0,1\n0,90,0,1\n")
    phases = [{"fraction": 0.6}, {"fraction": 0.4, "texture": {"file": tmp_path / "cube.csv"}}]
    crystals = [TITANIUM | {"name": "alpha", "phase": 1}, ELASTIC | {"name": "beta", "phase": 2}]
    study = Study(microstructure={"phases": phases}, crystal=crystals, loading=PULL)
    generated = study.cell.microstructure
    aligned = (
        np.abs(generated.crystal_to_sample[generated.orientation][..., 2, :]).max(axis=-1)
        > 1 - 1e-9
    )
    assert (aligned == (generated.phase == 2)).all()
    assert [name for name, _ in study.textures_of_cell_error().values()] == ["hexagonal", "cubic"]
    assert tmp_path / "cube.csv" in study.files
    with pytest.raises(InputError, match=r"fractions that add up to 1, not to 0\.6"):
        study.replace(microstructure={"phases": phases[:1]})
    with pytest.raises(InputError, match=r"their fractions as microstructure\.phases"):
        study.replace(microstructure=None, texture={})
