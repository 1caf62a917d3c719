import numpy as np
import pytest
from instrument_files import rows, write
from synthetic_experiment import CRYSTAL, SPECIMEN

from cpcal_helpers import Study
from cpcal_helpers.study.observations import instrument_data

MODULUS, YIELD, RATE = 2e5, 800.0, 1e-5
# Under load control the rate after yield is 21 times that before it.
TANGENT = MODULUS / 21
KNEE = YIELD / MODULUS


def doubts(folder, corners, *, crystal=CRYSTAL, loading=None, **keys):
    """For a bar with kinematic hardening, whose strain passes these (time, strain) corners."""
    times, levels = np.transpose([(0, 0), *corners])
    time = np.interp(np.linspace(0, len(corners), 2000), range(len(times)), times)
    strain, stress, slip = np.interp(time, times, levels), [], 0.0
    for value in strain:
        slip = np.clip(slip, value - KNEE, value + KNEE)
        stress.append(MODULUS * (value - slip) + TANGENT * slip)
    noisy = np.random.default_rng(0).normal(strain, 2e-6)
    text = "time (s),strain (mm/mm),stress (MPa)\n" + rows(time, noisy, stress)
    curve = {"file": write(folder, "curve.csv", text), "axis": "z", **keys}
    stated = {"loading": loading} if loading else {}
    study = Study(microstructure=SPECIMEN.cell, crystal=crystal, curve=curve, **stated)
    return [text for text in instrument_data.doubts(study) if "strain rate" in text]


def under_load_control(sign=1):
    return [(KNEE / RATE, sign * KNEE), (KNEE / RATE + 0.012 / (21 * RATE), sign * (KNEE + 0.012))]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_jump_that_the_path_follows_ties_the_strength_to_m(tmp_path, sign):
    (doubt,) = doubts(tmp_path, under_load_control(sign))
    assert "rises 21-fold at yield" in doubt and "path follows it" in doubt
    assert f"flow stress by {21 ** (1 / 20) - 1:.0%}" in doubt and "Give m a prior" in doubt
    assert doubt.endswith("curve.strain_rate = 0.00021.")
    crystal = CRYSTAL | {"m": {"uniform": [5, 15]}}
    (doubt,) = doubts(tmp_path, under_load_control(sign), crystal=crystal)
    assert "At m = 10 " in doubt and "another rate" in doubt


def test_a_path_without_the_jump_must_have_the_rate_of_flow(tmp_path):
    loading = {"axis": "z", "time": [0.02 / RATE], "strain": [0.02]}
    for keys in ({"strain_rate": RATE}, {"loading": loading}):
        (doubt,) = doubts(tmp_path, under_load_control(), **keys)
        assert "flows at 1e-05/s instead" in doubt and "16% too high" in doubt
    assert not doubts(tmp_path, under_load_control(), strain_rate=21 * RATE)


@pytest.mark.parametrize(
    "corners",
    [
        [(150, 0.015)],
        [(30, 0.003)],
        [(10, 0.001), (900, 0.001), (910, 0.002), (1800, 0.002), (1930, 0.015)],
        [(60, 0.006), (65, 0.0055), (900, 0.0055), (995, 0.015)],
        [(80, 0.008), (240, -0.008), (400, 0.008)],
        [(120, 0.012), (121, 0.019)],
    ],
    ids=["steady", "elastic", "holds", "unload", "cycle", "jump test"],
)
@pytest.mark.parametrize("keys", [{}, {"strain_rate": 1e-3}])
def test_strain_control_raises_no_doubt(tmp_path, corners, keys):
    assert not doubts(tmp_path, corners, **keys)
