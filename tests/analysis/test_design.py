import itertools
import json

import numpy as np
import pandas as pd
import pytest
from planned import measured, ranks_of, sensitivities
from scipy import stats
from studies import CRYSTAL, PRIORS, REFERENCE, published

from cpcal_helpers import InputError, Observation, Posterior, Problem, Study, calibrate, design
from cpcal_helpers.cli import main

QUICK = {"workers": 1, "progress": False}
PAIR = {"m": PRIORS["m"], "g0": {"uniform": [350, 500]}}


def planned(priors=PAIR, **sections):
    usual = {"crystal": CRYSTAL | priors, "noise": {"sigma": 5}}
    return published(9, 0, 40, **usual | sections)


@pytest.fixture(scope="module")
def found():
    return design(planned(), **QUICK)


def test_the_choice_beats_99_percent_of_random_ones(found):
    draws = [{"m": m, "g0": g0} for m in (8.0, 15.0, 22.0) for g0 in (380.0, 470.0)]
    slopes = np.array([sensitivities(planned(), each) for each in draws])
    assert found.measurements.nunique().to_dict() == {"time": 4, "grain": 8}
    assert min(ranks_of(found.measurements, planned(), slopes, 5)) >= 0.99


def test_the_forecast_is_the_width_that_calibrations_find(found):
    truths = [
        {"m": m, "g0": g0} for m, g0 in [(9, 440), (12, 380), (15, 425), (18, 470), (21, 410)]
    ]
    studies = [measured(planned(), t, found.measurements, 5, n) for n, t in enumerate(truths)]
    widths = [calibrate(each, particles=1000, **QUICK).samples.std() for each in studies]
    forecast = found.forecast.set_index("parameter")
    np.testing.assert_allclose(np.median(widths, axis=0), forecast["chosen"], rtol=0.25)
    assert forecast["identified"].all()
    assert (forecast.drop(columns="identified").diff(axis=1).iloc[:, 1:] < 0).all(axis=None)


def test_a_hold_tells_more_of_the_rate_exponent(found):
    m = found.paths.set_index("path")["sd m"]
    assert m["then a hold of 60 s"] < 0.5 * m["as stated"]


def test_with_offsets_more_steps_gain_less(found):
    offsets = design(planned(noise={"sigma": 5, "discrepancy": 20}), **QUICK)
    plain, shared = (each.gain.query("varied == 'steps'")["chosen"] for each in (found, offsets))
    assert (shared.to_numpy() < plain.to_numpy()).all()
    assert offsets.measurements["time"].min() < found.measurements["time"].min()  # to fix them


@pytest.mark.parametrize("offset", [None, 0.3])
def test_on_a_linear_model_it_is_the_best_of_all_choices_and_its_forecast_is_exact(offset):
    slopes = np.random.default_rng(0).normal(size=(6, 5, 2))  # grains, steps, parameters
    labels = pd.DataFrame(itertools.product("abcdef", range(5)), columns=["grain", "time"])
    groups = np.arange(6)[:, None] if offset else None
    data = Observation("y", np.zeros((6, 5)), 0.2, labels=labels, discrepancy=offset, groups=groups)
    priors = {"a": stats.norm(0, 2), "b": stats.norm(1, 3)}
    problem = Problem(lambda v: {"y": slopes @ [v["a"], v["b"]]}, [data], priors)
    found = design(problem, grains=2, steps=2, **QUICK)

    def covariance(choice):
        rows = slopes[np.ix_(*choice)].reshape(4, 2)
        noise = 0.04 * np.eye(4) + (offset or 0) ** 2 * np.kron(np.eye(2), np.ones((2, 2)))
        return np.linalg.inv(np.diag([1 / 4, 1 / 9]) + rows.T @ np.linalg.solve(noise, rows))

    choices = itertools.product(*(itertools.combinations(range(n), 2) for n in (6, 5)))
    volumes = sorted(np.linalg.det(covariance(each)) for each in choices)
    rows = found.measurements
    best = covariance([["abcdef".index(g) for g in rows["grain"].unique()], rows["time"].unique()])
    assert np.linalg.det(best) <= volumes[1]
    np.testing.assert_allclose(found.forecast["chosen"], best.diagonal() ** 0.5, rtol=0.02)


def test_data_without_grains_are_chosen_one_by_one():
    x = np.linspace(-1, 1, 11)
    line = Observation("y", 0 * x, 0.1, labels=pd.DataFrame({"x": x}))
    priors = {name: stats.norm() for name in ("a", "b", "unused")}
    found = design(Problem(lambda v: {"y": v["a"] + v["b"] * x}, [line], priors), steps=2, **QUICK)
    assert found.measurements["x"].tolist() == [-1, 1]
    assert found.forecast["identified"].tolist() == [True, True, False]


def test_an_earlier_posterior_gives_the_starting_point_and_the_noise(found):
    study = planned(noise={"sigma": {"uniform": [0, 100]}})
    earlier = calibrate(
        measured(study, {"m": 10, "g0": 400}, found.measurements[:0], 5, 0), **QUICK
    )
    later = design(study, posterior=earlier, **QUICK)
    before = earlier.samples[list(PAIR)].std()
    np.testing.assert_allclose(later.forecast["before"], before, rtol=0.1)
    assert (later.forecast["chosen"] < 0.7 * before.to_numpy()).all()
    assert not any("sigma" in text for text in later.warnings)
    with pytest.raises(InputError, match="its g0 lies outside this prior"):
        design(planned(PAIR | {"g0": {"uniform": [450, 500]}}), posterior=earlier, **QUICK)


def test_the_command_needs_no_data_and_keeps_to_the_selection(tmp_path):
    text = (
        (REFERENCE / "posterior.toml")
        .read_text()
        .replace('[data]\nfile = "posterior.data.csv"', "")
    )
    text = text.replace('file = "cell-24.txt"', "shape = [6, 6, 6]\ngrains = 12")
    (study := tmp_path / "study.toml").write_text(text + "\n[selection]\ncount = 4\n")
    (path := tmp_path / "<b>.toml").write_text(
        '[loading]\naxis = "y"\ntime = [1, 2]\nstrain = [0.004, 0.01]'
    )
    options = ["--out", str(tmp_path / "out"), "--workers", "1", "--steps", "2"]
    assert main(["design", str(study), *options, "--grains", "3", "--paths", str(path)]) == 0
    table = pd.read_csv(tmp_path / "out/measurements.csv")
    assert list(table) == ["time", "grain"]
    assert len(table) == 6
    assert set(table["grain"]) < set(Study.load(study).selected_grains)
    report = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;.toml" in report
    assert "will not identify" in report
    assert (
        "`sigma` has a prior" in json.loads((tmp_path / "out/run.json").read_text())["warnings"][0]
    )
    assert main(["design", str(study), *options, "--grains", "5"]) == 2
    with pytest.raises(InputError, match="it holds a design"):
        Posterior.load(tmp_path / "out")


@pytest.mark.parametrize(
    ("study", "options", "words"),
    [
        (planned(), {"steps": 14}, "steps: expected 1 to 13"),
        (planned(), {"grains": 0}, "grains: expected 1 to 40"),
        (planned(), {"quantities": ["s1"]}, "quantities: 's1' is not known"),
        (planned(), {"quantities": ["e11"]}, "sigma_grain_strain"),
        (planned(), {"paths": {"mine": {"time": [1]}}}, "mine: loading"),
        (planned(noise={}), {}, "expected sigma"),
        (planned({}), {}, "expected a prior"),
    ],
)
def test_bad_input_is_named(study, options, words):
    with pytest.raises(InputError, match=words):
        design(study, **options, **QUICK)
