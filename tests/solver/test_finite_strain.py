"""Finite strain against DAMASK, a float64 reference implementation, and closed forms."""

import numpy as np
import pandas as pd
import pytest
from metals import TITANIUM, assert_close
from scipy.spatial.transform import Rotation
from studies import BUFFER, CRYSTAL, REFERENCE, grain_map, single_crystal
from twin import FiniteTwin

from cpcal_helpers import InputError, Study, hardening_law, simulate
from cpcal_helpers.cli import main
from cpcal_helpers.crystal.geometry.tensors import as_bunge, as_matrix, from_matrix, from_vector
from cpcal_helpers.crystal.solver.body import FiniteBody
from cpcal_helpers.crystal.solver.threads import Threads

FINITE = {"kinematics": "finite"}
SOFT = CRYSTAL | {"g0": 100.0, "H": 500.0, "ratio": 0.3, "reference_rate": 1e-3}
CELL = {"shape": [7, 7, 7], "grains": 12}
ANGLES = ["phi1", "Phi", "phi2"]


def pull(strain, axis="x", points=4, **others):
    strains = strain * np.linspace(0, 1, points + 1)[1:]
    return {"axis": axis, "time": np.abs(strains) / 1e-3, "strain": strains, **others}


def solved(loading, crystal=SOFT, microstructure=CELL, solver=FINITE, **options):
    study = Study(microstructure=microstructure, crystal=crystal, loading=loading, solver=solver)
    return simulate(study, **options)


def rotations(angles):
    return Rotation.from_euler("ZXZ", np.array(angles).reshape(-1, 3), degrees=True)


@pytest.mark.parametrize("name", ["fcc-tension", "bcc-compression", "hcp-tension"])
def test_reference_case(name, tmp_path):
    study = REFERENCE / f"finite-{name}.toml"
    out = tmp_path / "out.csv"
    assert (
        main(["simulate", str(study), "--out", str(out), "--poles", str(tmp_path / "p.png")]) == 0
    )
    found = pd.read_csv(out)
    expected = pd.read_csv(study.with_suffix(".expected.csv"))
    assert list(found) == list(expected)
    assert found["grain"].tolist() == expected["grain"].tolist()
    is_mean = expected["grain"] == "mean"
    axial = expected.loc[:, "s11":"s33"].abs().max(axis=1).where(is_mean).ffill()
    errors = (found.loc[:, "s11":"s12"] - expected.loc[:, "s11":"s12"]).abs().max(axis=1) / axial
    assert_close(errors[is_mean], 0, 0.005)
    assert_close(errors[~is_mean], 0, 0.01)
    misorientations = (
        rotations(found[ANGLES][~is_mean]) * rotations(expected[ANGLES][~is_mean]).inv()
    )
    assert_close(np.degrees(misorientations.magnitude()), 0, 0.25)
    assert found[ANGLES][is_mean].isna().all(axis=None)
    assert (tmp_path / "p.png").stat().st_size > 10_000


def point(crystal, rotation):
    study = Study(microstructure=single_crystal(rotation), crystal=crystal, loading=pull(0.01))
    return FiniteBody(
        study.cell, {1: study.crystals[1].build(study.typical_values)}, 1e-8, Threads(1)
    )


def go_to(body, gradient, duration):
    """Its (6,) stress. Updates repeat, as they do in the search for equilibrium."""
    body.begin(duration, [])
    body.blocks["increment"] = gradient.reshape(9, 1) - body.blocks["strain"]
    assert all(body.update() for _ in range(5))
    body.commit(keep=1)
    return from_vector(body.grain_stress()[0])


@pytest.mark.parametrize(
    "crystal",
    [SOFT, SOFT | {"latent": 1.4, "backstress_C": 2000, "backstress_D": 20}, TITANIUM],
    ids=["shared", "latent", "hcp"],
)
def test_points_agree_with_a_float64_reference(crystal):
    rng = np.random.default_rng(0)
    rotation = Rotation.from_quat(rng.normal(size=4)).as_matrix()
    saturating = {"Hd": crystal.get("Hd", crystal["H"] * 0.3 / 100 if "ratio" in crystal else 0)}
    body = point(crystal, rotation)
    twin = FiniteTwin(crystal | saturating, rotation)
    state = twin.virgin
    f = np.eye(3)
    rate = rng.normal(size=(3, 3))
    for size in [0.001] * 6 + [0.004] * 4 + [0.01] * 12:
        step = np.eye(3) + size * rate
        f = step / np.cbrt(np.linalg.det(step)) @ f
        state = twin.step(state, f - np.eye(3), 1e3 * size, state if size > 0.001 else None)
        expected = from_matrix(twin.cauchy(state, f - np.eye(3)))
        assert_close(
            go_to(body, f - np.eye(3), 1e3 * size) / np.abs(expected).max(),
            expected / np.abs(expected).max(),
            5e-4,
        )
    assert np.abs(f - np.eye(3)).max() > 0.15


def test_a_rigid_rotation_changes_nothing():
    start = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
    still = point(SOFT, start)
    rotating = point(SOFT, start)
    for n in range(1, 11):
        f = np.diag(np.exp(0.01 * n * np.array([1, -0.5, -0.5])))
        rotation = Rotation.from_rotvec(0.15 * n * np.array([0.6, 0, 0.8])).as_matrix()
        stress = as_matrix(go_to(still, f - np.eye(3), 10))
        assert_close(
            go_to(rotating, rotation @ f - np.eye(3), 10),
            from_matrix(rotation @ stress @ rotation.T),
            0.2,
        )


def test_flow_keeps_the_volume_to_a_strain_of_a_half():
    """The crystal is stiff, since the squares of elastic strains change the volume too."""
    stiff = SOFT | {key: 2 * SOFT[key] for key in ("C11", "C12", "C44")}
    result = solved(pull(0.5), stiff, fields=True)
    bulk = (stiff["C11"] + 2 * stiff["C12"]) / 3
    assert result.cost.cuts == 0
    assert_close(result.cell_strain[:, :3].sum(axis=1), result.mean_stress[:, 0] / 3 / bulk, 2e-5)
    stress, strain = (
        result.fields[name][-1, ..., :3].sum(axis=-1) for name in ("stress", "strain")
    )
    assert_close(strain, stress / 3 / bulk, 1e-4)
    assert_close(result.mean_stress[:, 1:] / result.mean_stress[:, :1], 0, 1e-3)


def test_the_small_strain_answer_is_its_limit():
    """Strength and strain shrink together. The difference is of the size of the strain."""
    for scale in (1, 0.1):
        crystal = SOFT | {"g0": 100 * scale, "reference_rate": 1e-3}
        finite, small = (solved(pull(0.01 * scale), crystal, solver=s) for s in (FINITE, {}))
        assert not np.array_equal(finite.grain_stress, small.grain_stress)
        peak = np.abs(small.grain_stress).max()
        assert_close(finite.grain_stress / peak, small.grain_stress / peak, 0.002 + 0.01 * scale)


@pytest.mark.parametrize("sign", [1, -1])
def test_lattice_rotation_in_single_slip_follows_schmid_and_taylor(sign):
    """Fibres follow F = exp(strain), and the slip direction is one. The plane's normal is dual."""
    crystal = TITANIUM | {"slip": ["basal"], "g0": 20.0, "H": 0.0, "Hd": 0.0, "m": 20}
    crystal = {k: v for k, v in crystal.items() if not isinstance(v, dict)}
    start = Rotation.from_euler("y", 45, degrees=True).as_matrix()  # a and c in the plane xz
    result = solved(pull(sign * 0.2), crystal, single_crystal(start))
    for strain, angles in zip(result.cell_strain, result.grain_orientation, strict=True):
        logs, axes = np.linalg.eigh(as_matrix(strain))
        f = axes * np.exp(logs) @ axes.T
        lattice = rotations(angles).as_matrix()[0]
        for found, theory in [
            (lattice[:, 0], f @ start[:, 0]),
            (lattice[:, 2], np.linalg.solve(f, start[:, 2])),
        ]:
            assert_close(found, theory / np.linalg.norm(theory), 2e-3)
    assert sign * (abs(lattice[0, 0]) - start[0, 0]) > 0.05  # towards the load in tension


def test_a_stable_orientation_does_not_rotate_and_has_its_closed_form_stress():
    result = solved(pull(0.4), SOFT | {"H": 0.0}, single_crystal())
    assert_close(rotations(result.grain_orientation).magnitude(), 0, 1e-4)
    # Eight systems slip alike. S drives them, and differs from Cauchy's by the elastic stretch.
    assert_close(result.mean_stress[:, 0] / (100 * 6**0.5 * (6**0.5 / 8) ** 0.1), 1, 0.005)


def test_a_stress_path_gives_back_the_strains_that_made_it():
    loading = pull(0.3, points=30, e12=np.linspace(0, 0.1, 31)[1:])
    linear = SOFT | {"ratio": 0.0}
    forward = solved(loading, linear)
    stresses = {"s11": forward.mean_stress[:, 0], "s12": forward.mean_stress[:, 5]}
    back = solved({"time": loading["time"], **stresses}, linear)
    assert_close(back.mean_stress, forward.mean_stress, 0.5)
    assert_close(back.cell_strain[-1], forward.cell_strain[-1], 0.006)


def test_two_phases_an_own_law_a_buffer_and_threads():
    @hardening_law(initial="g0")
    def mine(g, slip, g0, H, ratio):
        return H * (1 - ratio * g / g0)

    grain = (
        1 + np.random.default_rng(0).integers(8, size=(3, 3, 3)).repeat(2, 0).repeat(2, 1)[:5, :5]
    )
    cell = grain_map(grain, Rotation.random(8, rng=0).as_matrix(), phase=1 + grain % 2)

    def run(law, threads):
        crystals = [
            SOFT | {"name": "a", "phase": 1, "hardening": law},
            TITANIUM | {"name": "b", "phase": 2},
        ]
        sections = {
            "buffer": {"voxels": [0, 1, 1], **BUFFER},
            "loading": pull(0.1),
            "solver": FINITE,
        }
        return simulate(Study(microstructure=cell, crystal=crystals, **sections), threads=threads)

    built_in = run("recovery", 1)
    with_users_law = run(mine, 3)
    assert_close(
        with_users_law.grain_stress / built_in.mean_stress[-1, 0],
        built_in.grain_stress / built_in.mean_stress[-1, 0],
        0.003,
    )


def test_bunge_angles_come_back_even_at_the_poles():
    angles = [[10, 20, 30], [350, 170, 200], [40, 0, 0], [0, 180, 70], [0, 0, 0]]
    matrices = rotations(angles).as_matrix()
    assert_close(rotations(as_bunge(matrices)).as_matrix(), matrices, 1e-8)


@pytest.mark.parametrize(
    ("loading", "solver", "words"),
    [
        (pull(0.4), {}, 'kinematics = "finite"'),
        (pull(20), FINITE, "0.01 is 1%"),
        (pull(0.1), FINITE | {"nyquist": "stress"}, "for small strain"),
    ],
)
def test_what_it_cannot_do_is_refused(loading, solver, words):
    with pytest.raises(InputError, match=words):
        solved(loading, solver=solver)
