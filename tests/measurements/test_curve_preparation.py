from pathlib import Path

import numpy as np
import pytest
from real_files import real_file

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import validated
from cpcal_helpers.laboratory.measurements.curve_preparation import Preparation, prepare_curve
from cpcal_helpers.laboratory.readers.curve import Curve, read_curve
from cpcal_helpers.laboratory.readers.curve_options import CurveOptions

MODULUS, YIELD, HARDENING = 2e5, 300.0, 2e3
# Load, hold, unload by a fifth, hold, reload, go tenfold faster, and reverse.
TIMES = [0, 50, 70, 73, 90, 140, 145, 300]
STRAINS = [0, 0.005, 0.005, 0.0047, 0.0047, 0.0097, 0.0147, -0.0008]


def respond(strain):
    """A bar with linear kinematic hardening."""
    stress, plastic = [], 0.0
    for value in strain:
        excess = MODULUS * (value - plastic) - HARDENING * plastic
        plastic += np.sign(excess) * max(abs(excess) - YIELD, 0) / (MODULUS + HARDENING)
        stress.append(MODULUS * (value - plastic))
    return np.array(stress)


def record(times=(0, 100), strains=(0, 0.05), *, rows=3001):
    time = np.linspace(0, times[-1], rows)
    strain = np.interp(time, times, strains)
    return time, strain, respond(strain)


def prepare(time, strain, stress, **options):
    line = np.arange(len(strain)) + 2
    curve = Curve(path=Path("c.csv"), line=line, time=time, strain=strain, stress=stress)
    options = validated(Preparation, {"compare_as": "engineering"} | options, "curve")
    points = prepare_curve(curve, options=options)
    time, strain = (np.append(0, x[points.is_corner]) for x in (points.time, points.strain))
    np.testing.assert_allclose(np.interp(points.time, time, strain), points.strain, atol=1e-12)
    assert (np.diff(points.time, prepend=0) > 0).all()
    return points


@pytest.mark.parametrize("sign", [1, -1])
def test_points_are_cut_thinned_and_gathered_round_yield(sign):
    points = prepare(*record(strains=(0, sign * 0.05)))
    assert 35 <= len(points.time) <= 41
    assert points.is_corner.sum() == 1
    assert (points.time[-1], points.strain[-1]) == pytest.approx((40, sign * 0.02))
    np.testing.assert_allclose(points.stress, respond(points.strain), atol=1e-6)
    assert (abs(abs(points.strain) - YIELD / MODULUS) < 0.001).sum() >= 12
    assert points.modulus == pytest.approx(MODULUS)
    assert any("2.00% of the 5.00%" in note for note in points.notes)


def test_true_measures():
    points = prepare(*record(), compare_as="true")
    assert points.strain[-1] == pytest.approx(np.log(1.02))
    assert points.stress[-1] == pytest.approx(1.02 * respond([0.02])[0])


@pytest.mark.parametrize("seed", range(8))
def test_holds_unloads_and_reversals_survive_noise(seed):
    time, strain, stress = record(TIMES, STRAINS)
    noise = np.random.default_rng(seed).normal(size=(2, len(time)))
    points = prepare(time + 33, strain + 1e-5 * noise[0], stress + 0.5 * noise[1])
    np.testing.assert_allclose(points.time[points.is_corner], TIMES[1:], atol=1)
    np.testing.assert_allclose(points.strain[points.is_corner], STRAINS[1:], atol=1e-4)
    assert (np.diff(points.strain[points.is_corner])[[0, 2]] == 0).all()


@pytest.mark.parametrize("fault", ["noise", "steps", "drift", "spike", "slip"])
def test_sensor_faults_make_no_corners(fault):
    time, strain, stress = record()
    strain = {
        "noise": strain + np.random.default_rng(0).normal(0, 5e-5, len(time)),
        "steps": np.round(strain / 2e-4) * 2e-4,
        "drift": strain + 1e-4 * np.sin(time / 3),
        "spike": strain + 1e-3 * (np.arange(len(time)) == 500),
        "slip": strain - 3e-4 * (time > 20),
    }[fault]
    assert prepare(time, strain, stress).is_corner.sum() == 1


def test_a_record_of_corners_and_one_elastic_reading_is_kept_whole():
    time, strain = np.insert(TIMES, 1, 10).astype(float), np.insert(STRAINS, 1, 0.001)
    points = prepare(time, strain, respond(strain))
    np.testing.assert_allclose(points.time, time[1:])
    np.testing.assert_allclose(points.strain, strain[1:], atol=1e-12)


def test_a_stated_rate_stands_in_for_time():
    _, strain, stress = record(TIMES, STRAINS)
    with pytest.raises(InputError, match=r"curve\.strain_rate"):
        prepare(None, strain, stress)
    points = prepare(None, strain, stress, strain_rate=1e-3)
    np.testing.assert_allclose(points.strain[points.is_corner], [0.005, 0.0047, 0.0147, -0.0008])
    np.testing.assert_allclose(points.time[points.is_corner], [5, 5.3, 15.3, 30.8])


def test_the_toe_goes_on_request():
    time, strain, stress = record()
    strain = strain + 1e-3 * np.tanh(stress / 15)
    assert any("remove_toe" in note for note in prepare(time, strain, stress).warnings)
    points = prepare(time, strain, stress, remove_toe=True)
    np.testing.assert_allclose(points.stress, respond(points.strain), atol=0.1)


@pytest.mark.parametrize(("first", "offset"), [(5, 0.003), (5, "zeroed"), (50, "zeroed"), (50, 0)])
def test_a_start_that_is_not_zero(first, offset):
    time, strain, stress = (values[first:] for values in record())
    points = prepare(time, strain + (-strain[0] if offset == "zeroed" else offset), stress)
    np.testing.assert_allclose(points.stress, respond(points.strain), atol=1e-6)
    np.testing.assert_allclose(points.strain / points.time, 5e-4)


def test_rows_after_fracture_are_left_out():
    time, strain, stress = record()
    points = prepare(time, strain, np.where(strain > 0.01001, 2.0, stress))
    assert points.strain[-1] == pytest.approx(0.01)


def test_errors():
    time, strain, stress = record()
    with pytest.raises(InputError, match="does not rise"):
        prepare(time, -strain, stress)
    with pytest.raises(InputError, match="line 303: time runs backwards"):
        prepare(np.where(np.arange(3001) > 300, time - 5, time), strain, stress)
    with pytest.raises(InputError, match=r"curve\.max_strain"):
        prepare(time, strain, stress, max_strain=2)


@pytest.mark.parametrize(
    ("name", "options", "rate"),
    [
        ("zwick_invar.TRA", {}, 1 / 60 / 30),
        ("sandia_304L_R1S1.dat", {"stress_unit": "ksi", "time_unit": "s"}, 1.9e-4),
    ],
)
def test_real_records_load_steadily(name, options, rate):
    points = prepare_curve(read_curve(real_file(f"curves/{name}"), options=CurveOptions(**options)))
    rates = np.diff(points.strain) / np.diff(points.time)
    assert (rates > 0).all()
    assert rates[-1] == pytest.approx(rate, rel=0.05)


@pytest.mark.parametrize("rows", [40, 3001])
@pytest.mark.parametrize("tail", [[0.93], [0.8], [0.6, 0.55], [0.85, 0.3, 0.0]])
def test_rows_after_a_break_are_left_out(rows, tail):
    time, strain, stress = record(strains=(0, 0.015), rows=rows)
    more = np.arange(1, len(tail) + 1)
    points = prepare(
        np.append(time, 100 + more * time[1] / 10),
        np.append(strain, 0.015 + 1e-5 * more),
        np.append(stress, stress[-1] * np.array(tail)),
    )
    assert points.row[-1] == rows - 1


def test_necking_is_left_out_whether_or_not_the_break_is_recorded():
    time, strain, stress = record(strains=(0, 0.03))
    stress = stress - 2e5 * np.maximum(strain - 0.008, 0) ** 2
    for end in (stress, np.append(stress[:-1], 0)):
        assert prepare(time, strain, end).row[-1] == stress.argmax()


@pytest.mark.parametrize("kind", ["yield drop", "softening", "slower", "unload", "hold"])
def test_other_falls_of_stress_are_no_failure(kind):
    time, strain, stress = record(strains=(0, 0.018), rows=181)
    plastic = np.maximum(strain - YIELD / MODULUS, 0)
    if kind == "yield drop":
        stress = np.where(plastic > 2e-4, 260, stress)
    elif kind == "softening":
        stress = np.minimum(stress, 240 + 60 * np.exp(-plastic / 0.006))
    elif kind == "slower":
        stress = stress - 25 * (strain > 0.014)
    elif kind == "unload":
        strain[-1], stress[-1] = strain[-2] - 3e-4, stress[-2] - 60
    else:
        time[-1], strain[-1], stress[-1] = 400, strain[-2], stress[-2] - 40
    assert prepare(time, strain, stress).row[-1] == 180


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("lead", "preload"), [(0.004, 0), (0.03, 0), (0.012, 30), (-0.012, 30)])
def test_slack_and_heating_are_left_out_of_a_noisy_record(seed, lead, preload):
    _, strain, stress = record()
    first = np.searchsorted(stress, preload)
    strain = np.append(np.linspace(0, lead, 500), lead + strain[first:] - strain[first])
    stress = np.append(np.full(500, stress[first]), stress[first:])
    noise = np.random.default_rng(seed).normal(size=(2, len(strain)))
    points = prepare(np.arange(len(strain)) / 30, strain + 2e-6 * noise[0], stress + noise[1] / 2)
    np.testing.assert_allclose(points.stress, respond(points.strain), atol=3)
    assert points.strain[-1] == pytest.approx(0.02, rel=0.02)


def test_a_creep_record_with_its_loading_is_a_path_like_any_other():
    time = np.append(np.linspace(0, 10, 21), np.geomspace(11, 36000, 60))
    stress = 150 * np.minimum(time / 10, 1)
    strain = stress / MODULUS + 2e-4 * np.maximum(time - 10, 0) ** (1 / 3)
    points = prepare(time, strain, stress)
    assert (points.strain[-1], points.stress[-1]) == pytest.approx((strain[-1], 150))
    assert points.time[-1] == pytest.approx(36000) and not points.warnings


def creep_to_rupture(drift=0.0):
    """A minute's loading, 100 hours at 150 MPa to a strain of 1.075%, and 300 of no load."""
    time = np.append(np.arange(0, 60, 5.0), 60 + np.arange(401) * 3600)
    aged = np.clip((time - 60) / 3.6e5, 0, None)
    stress = 150 * np.minimum(time / 60, 1) * (1 - drift * aged) * (aged <= 1)
    strain = np.where(aged <= 1, 150 * np.minimum(time / 60, 1) / MODULUS + 0.01 * aged, 0.018)
    return time, strain, stress + np.random.default_rng(0).normal(0, 0.2, len(time))


@pytest.mark.parametrize("drift", [0, 0.01])
def test_creep_is_used_up_to_its_rupture_wherever_the_highest_reading_falls(drift):
    points = prepare(*creep_to_rupture(drift))
    assert (points.time[-1], points.strain[-1]) == pytest.approx((360060, 0.01075), rel=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_creep_that_starts_at_full_load_is_given_its_loading(sign):
    time, strain, stress = (column[12:] for column in creep_to_rupture())
    strain, stress = sign * strain, sign * stress
    with pytest.raises(InputError, match=r"creep test.*curve\.loading_time"):
        prepare(time, strain, stress)
    with pytest.raises(InputError, match=r"lacks the elastic strain.*curve\.modulus"):
        prepare(time, strain - strain[0], stress, loading_time=20)
    for zero, keys in ((0, {}), (strain[0], {"modulus": MODULUS})):
        points = prepare(time, strain - zero, stress, loading_time=20, **keys)
        np.testing.assert_allclose(points.time[[0, -1]], [20, 360020])
        np.testing.assert_allclose(sign * points.strain[[0, -1]], [75e-5, 0.01075], rtol=5e-3)
        np.testing.assert_allclose(sign * points.stress, 150, atol=1)
    with pytest.raises(InputError, match=r"remove curve\.loading_time"):
        prepare(*creep_to_rupture(), loading_time=20)
    with pytest.raises(InputError, match="no other rate"):
        prepare(time, strain, stress, loading_time=20, strain_rate=1e-3)


def test_cycles_that_overshoot_the_largest_strain_are_not_lost_in_silence():
    cycles = record((0, 1, 3, 5), (0, 0.0203, -0.0204, 0.0203))
    assert "raise that to 0.021" in prepare(*cycles).warnings[0]
    points = prepare(*cycles, max_strain=0.021)
    assert points.time[-1] == pytest.approx(5) and not points.warnings
    assert not prepare(*record((0, 1, 1.05), (0, 0.0203, 0.0187))).warnings


@pytest.mark.parametrize("strains", [(0, 0.005), (0, -0.018), (0, 4e-4, 0, 0.004, 0.003, 0.008)])
@pytest.mark.parametrize("rows", [15, 40, 300, 3000])
def test_noise_alone_is_no_slack_and_no_failure(strains, rows):
    time, strain, stress = record(np.arange(len(strains)), strains, rows=rows)
    for seed in range(10):
        noise = np.random.default_rng(seed).normal(0, 4, (2, rows))
        points = prepare(time, strain + noise[0] / MODULUS, stress + noise[1])
        assert not any("left out" in note for note in points.notes)
