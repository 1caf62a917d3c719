"""Model adequacy. benchmarks/specimens.py counts its false alarms."""

import json
import logging
import re

import numpy as np
import pytest
from faulty_studies import FAULTS, sound
from scipy import stats

from cpcal_helpers import Observation, Posterior, Problem, calibrate

QUICK = {"particles": 2000, "workers": 1}
X = np.linspace(0, 1, 40)
PRIORS = {"a": stats.norm(0, 10), "b": stats.norm(0, 10)}


def line(values):
    return dict.fromkeys("yz", values["a"] + values["b"] * X)


def noisy(values, seed=0):
    return np.random.default_rng(seed).normal(values, 0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_sound_study_raises_no_alarm(seed):
    posterior = calibrate(sound(seed), **QUICK)
    assert (posterior.trusted, posterior.adequate, posterior.warnings) == (True, True, [])


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.__name__)
def test_a_planted_fault_is_named(fault):
    posterior = calibrate(fault(0), **QUICK)
    assert posterior.adequate is False
    assert re.search(FAULTS[fault], " ".join(posterior.warnings))


def test_the_verdict_is_in_the_record_the_log_and_the_top_of_the_report(tmp_path, caplog):
    problem = Problem(line, [Observation("y", noisy(1 + X**2), sigma=0.02)], PRIORS)
    with caplog.at_level(logging.WARNING, "cpcal"):
        calibrate(problem, tmp_path, **QUICK)
    run = json.loads((tmp_path / "run.json").read_text())
    assert (run["trusted"], run["adequate"]) == (True, False)
    assert run["warnings"] == Posterior.load(tmp_path).warnings
    assert "NOT adequate" in caplog.text
    assert run["warnings"][0] in caplog.text
    top = (tmp_path / "report.html").read_text(encoding="utf-8").partition("<table")[0]
    assert "Not adequate" in top
    assert "The model does not follow the y" in top


def test_a_discrepancy_widens_the_intervals_but_does_not_hide_the_misfit():
    y, smooth = noisy(1 + X**2), {"discrepancy": stats.loguniform(1e-3, 1), "along": 4 * X}
    plain, wide = (
        calibrate(Problem(line, [Observation("y", y, sigma=0.02, **own)], PRIORS), **QUICK)
        for own in ({}, smooth)
    )
    assert list(wide.samples) == ["a", "b"]
    assert (wide.samples.std() > 5 * plain.samples.std()).all()
    assert wide.adequate is False
    assert wide.run["interval_shares"]["b"]["misfit"] > 0.8
    assert plain.run["interval_shares"]["b"]["noise"] > 0.9
    assert 0.03 < wide.run["errors"]["misfit of the y"][0] < 0.3


def test_a_small_misfit_is_let_pass_however_sure_it_is():
    y = noisy(10 + X**2 / 2)
    posterior = calibrate(Problem(line, [Observation("y", y, sigma=0.02)], PRIORS), **QUICK)
    assert posterior.adequate
    assert "change steadily" in " ".join(posterior.warnings)


def test_two_outputs_of_any_model_can_disagree():
    seen = [Observation("y", noisy(1 + X), 0.02), Observation("z", noisy(1.04 + X, 1), 0.02)]
    posterior = calibrate(Problem(line, seen, PRIORS), **QUICK)
    assert "the y and the z ask for different parameters" in posterior.warnings[0]


def test_a_bound_and_an_open_parameter_are_warnings_and_no_misfit():
    priors = PRIORS | {"b": stats.uniform(1, 1), "unused": stats.uniform(0, 1)}
    posterior = calibrate(Problem(line, [Observation("y", noisy(1 + X), 0.02)], priors), **QUICK)
    assert posterior.adequate
    assert "`b` presses against the lower bound" in posterior.warnings[0]
    assert "say little about `unused`" in posterior.warnings[1]


def test_a_grain_left_out_is_predicted_as_by_a_calibration_without_it(tmp_path):
    study = sound(1)
    frame = study.experiments[0].data
    few = study.replace(data=frame[frame["grain"].isin(["1", "2", "3"])], noise={"sigma": 10.0})
    posterior = calibrate(few, tmp_path, **QUICK)
    fit = posterior.fit
    grain = fit["grain"][(fit["left_out"] - fit["predicted"]).abs().idxmax()]  # the clearest case
    own = fit[fit["grain"] == grain]
    without = few.replace(data=frame[frame["grain"].isin({"1", "2", "3"} - {grain})])
    centre = calibrate(without, **QUICK).samples.mean().to_dict()
    exact = few.problem().model(centre)["grain stress"][own.index]
    moved = np.abs(exact - own["predicted"]).max()
    assert np.abs(exact - own["left_out"]).max() < 0.25 * moved

    skill = posterior.run["skill"]["grain stress"]
    assert 8 < skill["model"] < 13 < 20 < skill["mean"]
    assert (tmp_path / "figures" / "left_out.png").exists()
