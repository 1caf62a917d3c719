import numpy as np
import pytest
from metals import TITANIUM, UNYIELDING, along_x, assert_close, solved, without_law
from scipy.spatial.transform import Rotation
from studies import CRYSTAL, ELASTIC, grain_map, single_crystal
from twin import stiffness_tensor

from cpcal_helpers.crystal.geometry.tensors import COMPONENTS, as_matrix, from_matrix

C11, C12, C44 = ELASTIC.values()
S11 = (C11 + C12) / ((C11 - C12) * (C11 + 2 * C12))
S12 = -C12 / ((C11 - C12) * (C11 + 2 * C12))
YOUNG_111 = 1 / (S11 - 2 / 3 * (S11 - S12 - 0.5 / C44))
# A direction, its Young's modulus, and how many FCC systems are active at which Schmid factor.
AXES = [([1, 0, 0], 1 / S11, 8, 1 / np.sqrt(6)), ([1, 1, 1], YOUNG_111, 6, 2 / np.sqrt(54))]
PERFECT = CRYSTAL | {"H": 0.0}
ACCURATE = {"tolerance": 1e-5}
STRAIN = np.array([10, -4, 3, 5, -2, 6]) * 1e-4


def all_strained(strain):
    return {"time": [1.0]} | {f"e{c}": [e] for c, e in zip(COMPONENTS, strain, strict=True)}


@pytest.mark.parametrize(("direction", "young", "systems", "schmid"), AXES)
def test_single_crystal_is_elastic_and_then_flows_steadily(direction, young, systems, schmid):
    strains = np.array([1e-4, 0.02, 0.03, 0.04])
    loading = {"axis": "x", "time": strains / 0.01, "strain": strains}
    result = solved(single_crystal(along_x(direction)), PERFECT, loading, ACCURATE)
    steady = 400 / schmid * (0.01 / (systems * schmid * 0.004)) ** (1 / 10)
    assert_close(result.mean_stress[0], [young * 1e-4, 0, 0, 0, 0, 0], 0.001)
    assert_close(result.mean_stress[-1], [steady, 0, 0, 0, 0, 0], 0.05)


@pytest.mark.parametrize(("rate", "m"), [(1e-25, 20), (1e15, 50)])
def test_only_the_flow_rule_matters_and_not_the_size_of_its_factors(rate, m):
    _, _, systems, schmid = AXES[0]
    g0 = 400 / (0.01 / (systems * schmid * rate)) ** (1 / m)
    loading = {"axis": "x", "time": [2, 3, 4], "strain": [0.02, 0.03, 0.04]}
    crystal = PERFECT | {"reference_rate": rate, "m": m, "g0": g0}
    assert_close(solved(single_crystal(), crystal, loading).mean_stress[-1, 0], 400 / schmid, 0.05)


@pytest.mark.parametrize(("direction", "young", "systems", "schmid"), AXES)
def test_creep(direction, young, systems, schmid):
    stress = 0.6 * 400 / schmid
    times = np.array([1.0, 30, 300])
    loading = {"axis": "x", "time": times, "stress": [stress] * 3}
    result = solved(single_crystal(along_x(direction)), PERFECT, loading, ACCURATE)
    rate = systems * schmid * 0.004 * 0.6**10
    assert_close(np.diff(result.strain) / np.diff(times) / rate, 1, 1e-3)
    assert_close(young * (result.strain[0] - rate / 11), stress, 1.5)  # the ramp, in MPa


def test_relaxation_over_nine_decades():
    """In a hold, σ^(1 − m) grows linearly with time."""
    _, young, systems, schmid = AXES[0]
    times = 2.5 + np.array([0, 1, 1e3, 1e6, 1e9])
    loading = {"axis": "x", "time": times, "strain": [0.01] * 5}
    stress = solved(single_crystal(), PERFECT, loading, ACCURATE).mean_stress[:, 0]
    slope = 9 * young * systems * schmid * 0.004 * (schmid / 400) ** 10
    assert_close(stress, (stress[0] ** -9 + slope * (times - 2.5)) ** (-1 / 9), 1.5)


def test_equibiaxial_flow_is_compression_along_the_third_axis():
    _, _, systems, schmid = AXES[0]
    strains = [1e-4, 0.01, 0.015, 0.02]
    loading = {"time": np.divide(strains, 0.005), "e11": strains, "e22": strains}
    result = solved(single_crystal(), PERFECT, loading, ACCURATE)
    steady = 400 / schmid * (0.01 / (systems * schmid * 0.004)) ** (1 / 10)
    assert_close(result.mean_stress[0, :3], np.array([1, 1, 0]) * 1e-4 / (S11 + S12), 0.001)
    assert_close(result.mean_stress[-1], [steady, steady, 0, 0, 0, 0], 0.05)


@pytest.mark.parametrize("crystal", [UNYIELDING, TITANIUM | {"g0": 5e4}], ids=["fcc", "hcp"])
@pytest.mark.parametrize(
    "control",
    [
        {"e11": 1e-3, "e23": 0, "e13": 0, "e12": 0},
        {"s11": 200, "s22": -100},
        {"e33": 1e-3, "s12": 80, "e13": 5e-4},
    ],
)
def test_mixed_control_obeys_hookes_law(crystal, control):
    rotation = Rotation.from_rotvec([0.3, -0.7, 0.5]).as_matrix()
    result = solved(single_crystal(rotation), crystal, {"time": [1.0], **control}, fields=True)
    strain = result.cell_strain[0]
    stress = result.mean_stress[0]
    hooke = np.tensordot(stiffness_tensor(crystal, rotation), as_matrix(strain))
    assert_close(stress, from_matrix(hooke), 0.01)
    # `cell_strain` copies the prescribed components from the load. The field is the solver's.
    assert_close(result.fields["strain"][0], strain, 1e-9)
    for name, e, s in zip(COMPONENTS, strain, stress, strict=True):
        if f"e{name}" in control:
            assert e == pytest.approx(control[f"e{name}"])
        else:
            assert s == pytest.approx(control.get(f"s{name}", 0), abs=0.01)


@pytest.mark.parametrize(
    ("shape", "period", "waves", "spacing"),
    [
        ((5, 2, 3), 5, (1, 0, 0), (1, 1, 1)),
        ((1, 1, 7), 7, (0, 0, 1), (1, 1, 1)),
        ((5, 5, 5), 5, (1, 1, 0), (1, 3, 2)),
        ((5, 5, 5), 5, (1, -1, 1), (0.5, 1, 2)),
        ((2, 48, 1), 3, (0, 1, 0), (1, 1, 1)),
        ((96, 3, 1), 3, (1, 1, 0), (2, 1, 1)),
    ],
)
def test_elastic_laminate(shape, period, waves, spacing):
    """The layers' strains differ by sym(a ⊗ n), and their tractions on n are equal."""
    grain = 1 + (np.tensordot(waves, np.indices(shape), 1) % period < period // 2)
    rotations = Rotation.random(2, rng=1).as_matrix()
    cell = grain_map(grain, rotations, spacing=spacing)
    result = solved(cell, UNYIELDING, all_strained(STRAIN))

    normal = np.divide(waves, spacing)
    fraction = np.mean(grain == 1)
    strain = as_matrix(STRAIN)
    first, second = (stiffness_tensor(ELASTIC, rotation) for rotation in rotations)
    acoustic = np.einsum("j,ijkl,l->ik", normal, (1 - fraction) * first + fraction * second, normal)
    jump = np.outer(
        np.linalg.solve(acoustic, np.tensordot(second - first, strain) @ normal), normal
    )
    expected = [
        np.tensordot(first, strain + (1 - fraction) * jump),
        np.tensordot(second, strain - fraction * jump),
    ]
    assert_close(result.grain_stress[0], from_matrix(np.array(expected)), 0.02)


def test_backstress_of_single_slip_there_and_back():
    """τ = χ + g |rate/reference|^(1/m), where χ nears ±C/D exponentially in the slip."""
    C, D, m = 10000.0, 200.0, 60.0  # χ stays too small for the other two systems to slip
    crystal = TITANIUM | {"slip": ["basal"], "g0": 100.0, "H": 0.0, "Hd": 0.0, "m": m}
    crystal |= {"backstress_C": C, "backstress_D": D}
    shears = np.array([0.005, 0.01, 0.02, 0.01, 0, -0.02])
    times = np.cumsum(np.abs(np.diff(shears, prepend=0))) / 0.004
    steps = np.linspace(0, times[-1], 241)
    path = np.interp(steps, [0, *times], [0, *shears])
    result = solved(single_crystal(), crystal, {"time": steps, "e13": path / 2}, ACCURATE)

    shear_stress = np.interp(times, steps, result.mean_stress[:, 4])
    modulus = crystal["C44"]
    slip = shears - shear_stress / modulus
    sense = np.array([1, 1, 1, -1, -1, -1])
    backstress = C / D * (1 - np.exp(-D * slip))
    backstress[3:] = -C / D + (backstress[2] + C / D) * np.exp(-D * (slip[2] - slip[3:]))
    slip_rate_fraction = modulus / (modulus + C - sense * D * backstress)
    assert_close(shear_stress, backstress + sense * 100 * slip_rate_fraction ** (1 / m), 0.3)


@pytest.mark.parametrize(
    ("law", "resistance"),
    [
        (
            {"hardening": "recovery", "g0": 100, "H": 6000, "Hd": 40},
            lambda slip: 150 - 50 * np.exp(-40 * slip),
        ),
        (
            {"hardening": "voce", "tau0": 100, "tau1": 40, "theta0": 3000, "theta1": 200},
            lambda slip: 100 + (40 + 200 * slip) * (1 - np.exp(-75 * slip)),
        ),
        (
            {"hardening": "voce", "tau0": 100, "tau1": 0, "theta0": 0, "theta1": 500},
            lambda slip: 100 + 500 * slip,
        ),
    ],
)
def test_hardening_follows_its_curve(law, resistance):
    loading = {"axis": "x", "time": [1, 2, 4], "strain": [0.004, 0.008, 0.016]}
    fields = solved(single_crystal(), without_law(CRYSTAL) | law, loading, {}, fields=True).fields
    assert fields["total_slip"].max() > 0.025
    assert_close(fields["slip_resistance"], resistance(fields["total_slip"]), 0.1)
