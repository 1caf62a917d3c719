import numpy as np
import pytest
from metals import SHORT_PULL, TITANIUM, assert_close, scattered, without_law
from studies import BUFFER, CRYSTAL
from twin import SlipTwin, VonMisesTwin, stress_change

from cpcal_helpers import Study
from cpcal_helpers.crystal.geometry.tensors import as_matrix, as_vector, from_matrix, from_vector
from cpcal_helpers.crystal.materials.specs import BufferSpec
from cpcal_helpers.crystal.solver.body import Body
from cpcal_helpers.crystal.solver.threads import Threads

VOXELS = 3
# Whether the systems share one slip resistance, which selects the kernel.
KINDS = {
    "fcc": True,
    "bcc": True,
    "latent": False,
    "backstress": False,
    "hcp": False,
    "buffer": None,
}


def draw_crystal(kind, rng, hardens):
    g0 = rng.uniform(300, 700)
    H = hardens * rng.uniform(1000, 30000)
    law = {"hardening": "recovery", "g0": g0, "H": H, "Hd": H * rng.uniform(0, 1.5) / g0}
    cubic = without_law(CRYSTAL) | law | {"m": rng.uniform(5, 25)}
    return {
        "bcc": cubic | {"lattice": "bcc"},
        "latent": cubic | {"latent": rng.uniform(0, 2)},
        "backstress": cubic | {"backstress_C": 30000.0, "backstress_D": rng.uniform(0, 300)},
        "hcp": TITANIUM | {"H": H / 5, "m": {name: rng.uniform(5, 25) for name in TITANIUM["g0"]}},
    }.get(kind, cubic) | ({} if hardens else {"Hd": 0.0})


def body_and_twins(kind, seed, hardens):
    rng = np.random.default_rng(seed)
    crystal = draw_crystal(kind, rng, hardens)
    cell = scattered((VOXELS, 1, 1), VOXELS, seed=seed)
    study = Study(microstructure=cell, crystal=crystal, loading=SHORT_PULL)
    material = study.specs[1].build(study.values({}))
    twins = [SlipTwin(crystal, r) for r in cell.crystal_to_sample[cell.orientation.ravel()]]
    if kind == "buffer":
        material = BufferSpec().build(BUFFER)
        twins = [VonMisesTwin(**BUFFER)] * VOXELS
    body = Body(study.cell, {1: material}, 1e-8, Threads(1))
    assert getattr(body.points[0], "is_shared", None) is KINDS[kind]
    return body, twins, rng


def impose(body, increments, duration):
    """A step of (VOXELS, 6) components of strain."""
    body.blocks["increment"][0, :, :] = as_vector(increments[-1])[:, None]
    body.blocks["increment"][0, :, :VOXELS] = as_vector(increments).T
    body.begin(duration, [])
    assert body.update()
    body.commit(keep=1)


def tangent_of(body, lane):
    rows = body.blocks["tangent"][0, :, lane]
    upper = np.zeros((6, 6))
    upper[np.triu_indices(5)] = rows[:15]
    upper[:, 5] = rows[15:]
    return upper + np.triu(upper, 1).T


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_stress_and_state_along_a_random_path(kind, seed):
    body, twins, rng = body_and_twins(kind, seed, hardens=True)
    states = [twin.virgin for twin in twins]
    strain = np.zeros((VOXELS, 6))
    for size in (0.0003, 0.004, 0.002):
        increments = rng.normal(0, size, strain.shape)
        duration = 10 ** rng.uniform(-2, 2)
        impose(body, increments, duration)
        strain += increments
        states = [
            twin.step(state, as_matrix(voxel_strain), duration)
            for twin, state, voxel_strain in zip(twins, states, strain, strict=True)
        ]
        assert_close(
            from_vector(body.voxel_tensors()[0]), [from_matrix(s.stress) for s in states], 0.02
        )

    plastic = np.pad(body.points[0].history[0]["rows"][0, :5, :VOXELS].T, [(0, 0), (0, 1)])
    if kind != "buffer":
        rotations = body.cell.rotations[body.blocks["orientation"][0, :VOXELS]].reshape(-1, 5, 5)
        plastic[:, :5] = np.einsum("vij,vj->vi", rotations, plastic[:, :5])
        total, resistance = body.points[0].slip_and_resistance()[0, :, :VOXELS]
        assert_close(total, [state.total for state in states], 1e-6)
        assert_close(resistance, [state.resistance.mean() for state in states], 0.02)
    assert np.abs(plastic).max() > 1e-3
    assert_close(from_vector(plastic), [from_matrix(state.plastic) for state in states], 2e-7)


@pytest.mark.parametrize("hardens", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_tangent(kind, hardens):
    """It is exact without hardening. Hardening's part is made symmetric, so it is only near."""
    body, twins, rng = body_and_twins(kind, 0, hardens)
    strain = rng.normal(0, 0.004, (VOXELS, 6))
    impose(body, strain, 1.0)
    impose(body, 0.1 * strain, 0.1)
    errors = []
    for lane, (twin, voxel_strain) in enumerate(zip(twins, as_matrix(strain), strict=True)):
        before = twin.step(twin.virgin, voxel_strain, 1.0)
        after = twin.step(before, 1.1 * voxel_strain, 0.1)
        changes = [
            stress_change(twin, before, after, 1.1 * voxel_strain, 0.1, direction)
            for direction in from_vector(np.eye(6))
        ]
        exact = as_vector(from_matrix(np.array(changes))).T
        errors.append(np.linalg.norm(tangent_of(body, lane) - exact) / np.linalg.norm(exact[:5]))
    assert_close(errors, 0, 0.02 if hardens else 1e-4)
