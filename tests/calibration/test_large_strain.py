"""Curves up to necking, and grain rotations as data."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation
from specimens import STEEL
from twin import stiffness_tensor

from cpcal_helpers import InputError, Study, calibrate, check, design, predict, simulate
from cpcal_helpers.crystal.geometry.tensors import as_matrix

FINITE = {"kinematics": "finite"}
CELL = {"shape": [5, 5, 5], "grains": 10}
TRUTH = {"g0": 100.0, "H": 400.0, "ratio": 0.4}
STRAINS = np.array([0.002, 0.01, 0.05, 0.1, 0.2, 0.3])
PULL = {"axis": "z", "time": 1e3 * STRAINS, "strain": STRAINS}
QUICK = {"workers": 1, "progress": False}
ANGLES = ["phi1", "Phi", "phi2"]


def pulled(crystal=STEEL | TRUTH, **sections):
    return Study(
        **{"microstructure": CELL, "crystal": crystal, "loading": PULL, "solver": FINITE} | sections
    )


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    """As a machine writes it: engineering measures at a constant speed, past the largest force."""
    engineering = np.append(np.linspace(0, 0.003, 16)[1:], np.linspace(0.004, 0.6, 150))
    loading = {"axis": "z", "time": 1e3 * engineering, "strain": np.log1p(engineering)}
    stress = simulate(pulled(loading=loading)).mean_stress[:, 2] / (1 + engineering)
    columns = {"Time (s)": loading["time"], "Strain (mm/mm)": engineering}
    columns["Stress (MPa)"] = np.random.default_rng(0).normal(stress, 0.5)
    path = tmp_path_factory.mktemp("record") / "curve.csv"
    pd.DataFrame({name: np.append(0, each) for name, each in columns.items()}).to_csv(
        path, index=False
    )
    return path, np.log1p(engineering[stress.argmax()])


def test_a_curve_is_calibrated_up_to_necking_and_carried_on(record):
    priors = {"g0": {"uniform": [30, 300]}, "H": {"log_uniform": [50, 5000]}}
    sections = {"curve": {"file": record[0]}, "noise": {"sigma": 0.6}, "loading": None}
    study = pulled(STEEL | TRUTH | priors, **sections)
    assert study.experiments[0].load.values.max() == pytest.approx(record[1], abs=0.04)
    posterior = calibrate(study, particles=2000, **QUICK)
    assert posterior.trusted
    assert posterior.adequate
    for name, row in posterior.summary.iterrows():
        assert abs(row["mean"] - TRUTH[name]) < 3.5 * row.sd
    table = predict(pulled(), posterior, quantities=["r1"], **QUICK)
    true = pulled().model({"r1": table.query("quantity == 'r1'")})(TRUTH)["r1"]
    np.testing.assert_allclose(table.query("quantity == 'r1'")["predicted"], true, atol=0.1)


def test_small_strain_names_the_key_where_it_cuts_the_curve(record, tmp_path):
    small = {"loading": None, "solver": {}}
    assert 'kinematics = "finite"' in check(pulled(curve={"file": record[0]}, **small), tmp_path)
    with pytest.raises(InputError, match='kinematics = "finite"'):
        pulled(curve={"file": record[0], "max_strain": 0.4}, **small)


def test_rotations_alone_tell_the_latent_hardening_in_any_variant(tmp_path):
    crystal = STEEL | TRUTH | {"ratio": 0.0, "latent": 1.3}
    frame = simulate(pulled(crystal)).with_noise(0, sigma_rotation=0.1).to_frame()
    frame = frame.query("grain != 'mean'")[["time", "grain", *ANGLES]].copy()
    variants = Rotation.create_group("O")[np.arange(len(frame)) % 24]
    turned = Rotation.from_euler("ZXZ", np.array(frame[ANGLES]), degrees=True) * variants
    frame[ANGLES] = turned.as_euler("ZXZ", degrees=True)
    noise = {"sigma_rotation": {"log_uniform": [0.01, 3]}}
    study = pulled(crystal | {"latent": {"uniform": [1, 1.6]}}, data=frame, noise=noise)
    posterior = calibrate(study, tmp_path, particles=2000, **QUICK)
    latent, sigma = (posterior.samples[name] for name in ("latent", "sigma_rotation"))
    assert posterior.trusted
    assert abs(latent.mean() - 1.3) < 3.5 * latent.std() < 0.1
    assert sigma.mean() == pytest.approx(0.1, rel=0.2)

    check(study, tmp_path / "check")
    again = study.replace(data={"file": tmp_path / "check/data.csv"})
    np.testing.assert_allclose(again.measurements.value, study.measurements.value)
    with pytest.raises(InputError, match="expected degrees"):
        study.replace(data=frame.assign(**np.radians(frame[ANGLES]))).problem()
    with pytest.raises(InputError, match='sigma_rotation: expected kinematics = "finite"'):
        study.replace(solver=None)


def test_an_elastic_strain_follows_its_turned_lattice():
    study = pulled()
    strain, result = (
        study.model({"e": lambda solved: solved.grain_strain})({})["e"],
        simulate(study),
    )
    for n, angles in enumerate(result.grain_orientation[-1]):
        stiffness = stiffness_tensor(
            STEEL, Rotation.from_euler("ZXZ", angles, degrees=True).as_matrix()
        )
        stress = np.tensordot(stiffness, as_matrix(strain[-1, n]))
        np.testing.assert_allclose(stress, as_matrix(result.grain_stress[-1, n]), atol=1.0)


def test_a_design_counts_rotations():
    crystal = STEEL | TRUTH | {"H": {"uniform": [200, 800]}, "m": {"uniform": [5, 30]}}
    plain, turning = (
        design(pulled(crystal, noise={"sigma": 50} | more), grains=3, steps=2, **QUICK).forecast
        for more in ({}, {"sigma_rotation": 0.05})
    )
    assert turning["chosen"][0] < 0.5 * plain["chosen"][0]
