from dataclasses import replace

import numpy as np
import pytest
from metals import SHORT_PULL, TITANIUM, assert_close, scattered, solved
from scipy.spatial.transform import Rotation
from studies import CRYSTAL, TIGHT

from cpcal_helpers.crystal.geometry.tensors import as_matrix, from_matrix

ALLOWED = 0.05  # MPa, between two solves at the tight tolerance
CELL = scattered((5, 4, 6), spacing=(1.0, 1.5, 0.8))


def rearranged(cell, move, **changes):
    moved = {name: move(getattr(cell, name)) for name in ("grain", "phase", "orientation")}
    return replace(cell, **moved, **changes)


@pytest.mark.parametrize("crystal", [CRYSTAL, TITANIUM], ids=["fcc", "hcp"])
@pytest.mark.parametrize("nyquist", ["strain", "stress"])
def test_rotating_sample_and_load(crystal, nyquist):
    rotation = Rotation.from_euler("z", 90, degrees=True).as_matrix()
    solver = {"nyquist": nyquist}
    rotated = rearranged(
        CELL, np.rot90, crystal_to_sample=rotation @ CELL.crystal_to_sample, spacing=(1.5, 1.0, 0.8)
    )
    before = solved(CELL, crystal, SHORT_PULL, TIGHT | solver).grain_stress
    after = solved(rotated, crystal, SHORT_PULL | {"axis": "y"}, TIGHT | solver).grain_stress
    assert_close(after, from_matrix(rotation @ as_matrix(before) @ rotation.T), ALLOWED)


def test_shifting_the_periodic_cell():
    shifted = rearranged(CELL, lambda a: np.roll(a, (2, 1, 3), axis=(0, 1, 2)))
    before, after = (solved(cell, fields=True).fields["stress"] for cell in (CELL, shifted))
    assert_close(after, np.roll(before, (2, 1, 3), axis=(1, 2, 3)), 2 * ALLOWED)


@pytest.mark.parametrize("repeats", [(2, 1, 1), (16, 1, 1), (1, 1, 2)])
def test_repeating_the_periodic_cell(repeats):
    """This also makes axes of 1, 2 and 48 voxels; the last is folded."""
    cell = scattered((3, 5, 1))
    tiled = rearranged(cell, lambda a: np.tile(a, repeats))
    assert_close(solved(tiled).grain_stress, solved(cell).grain_stress, ALLOWED)


def test_an_axis_of_two_voxels_has_only_the_nyquist_frequency():
    cell = scattered((2, 1, 1), 2)
    strain = solved(cell, fields=True).fields["strain"]
    stress = solved(cell, solver=TIGHT | {"nyquist": "stress"}).grain_stress
    assert_close(strain[:, 0], strain[:, 1], 1e-8)
    assert_close(stress[:, 0], stress[:, 1], ALLOWED)


def test_the_unit_of_length_is_free():
    in_metres = replace(CELL, spacing=tuple(1e-6 * edge for edge in CELL.spacing))
    assert_close(solved(in_metres).grain_stress, solved(CELL).grain_stress, ALLOWED)


def test_two_identical_phases_are_one():
    crystals = [CRYSTAL | {"name": name, "phase": n} for n, name in enumerate("ab")]
    split = solved(replace(CELL, phase=CELL.grain % 2), crystals)
    assert_close(split.grain_stress, solved(CELL).grain_stress, ALLOWED)


def test_each_phase_gets_its_own_crystal():
    """With two voxels, the strain is uniform, so each acts as it would alone."""
    cell = scattered((2, 1, 1), 2)
    loading = {"time": [1.0], "e11": 0.008, "e22": -0.004, "e33": -0.004}
    loading |= {"e23": 0, "e13": 0.001, "e12": 0}
    crystals = [TITANIUM | {"name": "alpha", "phase": 2}, CRYSTAL | {"name": "gamma", "phase": 1}]
    mixed = solved(replace(cell, phase=cell.grain), crystals, loading).grain_stress[0]
    assert_close(mixed[0], solved(cell, CRYSTAL, loading).grain_stress[0, 0], ALLOWED)
    assert_close(mixed[1], solved(cell, TITANIUM, loading).grain_stress[0, 1], ALLOWED)


def test_the_two_slip_kernels_agree():
    apart = solved(CELL, CRYSTAL | {"latent": 1 + 1e-6})
    assert_close(apart.grain_stress, solved(CELL).grain_stress, ALLOWED)


def test_a_matrix_can_say_what_latent_and_coplanar_say():
    """The twelve systems come plane by plane."""
    matrix = 1.4 - 0.2 * np.kron(np.eye(4), np.ones((3, 3))) - 0.2 * np.eye(12)
    ratios = solved(CELL, CRYSTAL | {"latent": 1.4, "coplanar": 1.2})
    listed = solved(CELL, CRYSTAL | {"interaction": matrix})
    assert_close(listed.grain_stress, ratios.grain_stress, 1e-3)
