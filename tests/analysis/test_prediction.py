import json

import numpy as np
import pandas as pd
import pytest
from planned import covered, tight
from scipy import stats
from studies import CRYSTAL, LOADING, PRIORS, TRUTH, published, with_data

from cpcal_helpers import (
    InputError,
    Observation,
    Problem,
    calibrate,
    hardening_law,
    plots,
    predict,
    simulate,
)
from cpcal_helpers.cli import main

QUICK = {"workers": 1, "progress": False}
PAIR = {name: PRIORS[name] for name in ("m", "g0")}
HOLD = {"axis": "x", "time": [1, 2, 2.5, 5, 20, 60], "strain": [0.004, 0.008] + [0.01] * 4}
CYCLE = {"axis": "x", "time": [1, 2, 3, 4, 5, 6], "strain": np.array([4, 8, 4, 0, -4, -8]) / 1000}


def other(loading, **sections):
    return published(5, 0, 8, **{"loading": loading, "crystal": CRYSTAL | PAIR} | sections)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    out = tmp_path_factory.mktemp("result")
    return out, calibrate(with_data(published(5, 0, 8), priors=PAIR), out, particles=2000, **QUICK)


@pytest.mark.parametrize("loading", [HOLD, CYCLE])
def test_the_bands_are_those_of_solving_many_draws(result, loading):
    study, posterior = other(loading), result[1]
    table = predict(study, posterior, **QUICK)
    assert list(table) == [
        "experiment",
        "time",
        "strain",
        "grain",
        "quantity",
        "predicted",
        "low",
        "high",
    ]
    draws = posterior.samples[list(PAIR)][:150].to_dict("records")
    solved = np.array([simulate(tight(study), each).mean_stress[1:, 0] for each in draws])
    mean = table[table["grain"] == "mean"][1:]
    assert (np.abs(mean["predicted"] - solved.mean(axis=0)) < 0.3 * solved.std(axis=0)).all()
    np.testing.assert_allclose(mean["high"] - mean["low"], 3.92 * solved.std(axis=0), rtol=0.2)
    assert len(covered(table, study, TRUTH)) == 6 * 9


def told(caplog, result, study, **options):
    caplog.clear()
    predict(study, posterior=result[0], **options, **QUICK)
    return " ".join(r.message for r in caplog.records if r.message.startswith("Warning"))


@pytest.mark.parametrize(
    ("loading", "words"),
    [
        (HOLD, "has a hold"),
        (CYCLE, "has a reversal"),
        (LOADING | {"strain": 2 * LOADING["strain"], "time": 2 * LOADING["time"]}, "2.00%, beyond"),
        (LOADING | {"time": LOADING["time"] / 10}, "strains at 0.04/s, beyond the 0.004/s"),
        ({"axis": "x", "time": [1, 2, 2000], "stress": [500, 900, 900]}, "beyond the 1.00%"),
    ],
)
def test_it_says_where_it_goes_beyond_the_fit(result, caplog, loading, words):
    assert words in told(caplog, result, other(loading))


def test_another_cell_under_the_fitted_load_has_no_warning(result, caplog):
    assert not told(caplog, result, published(6, 0, 11, seed=3, crystal=CRYSTAL | PAIR))


def test_a_number_does_not_silently_replace_or_contradict_the_calibration(result, caplog):
    words = told(caplog, result, other(LOADING, crystal=CRYSTAL | {"g0": 900, "H": 5000}))
    assert "`g0` comes from the posterior, in place of the stated 900" in words
    assert "`H` is 5000 here, but was 10000" in words


def test_another_lattice_or_law_with_the_same_parameters_gets_a_warning(result, caplog, tmp_path):
    slope = [1000.0]

    @hardening_law
    def law(g, slip, g0):
        return slope[0]

    bcc = CRYSTAL | PAIR | {"lattice": "bcc"}
    words = told(caplog, result, other(LOADING, crystal=bcc))
    assert "`lattice` is bcc here, but was fcc" in words
    assert "`slip families` is 110, 112 here, but was 111" in words

    crystal = {k: v for k, v in CRYSTAL.items() if k not in ("H", "ratio")} | PAIR
    study = with_data(published(5, 0, 8), priors=PAIR).replace(crystal=crystal | {"hardening": law})
    words = told(caplog, result, study)
    assert "here, but was recovery" in words and "`H` was in the model that was calibrated" in words

    calibrate(study, tmp_path, particles=200, **QUICK)
    assert "`hardening`" not in told(caplog, [tmp_path], study)
    slope[0] = 30000.0
    assert "here, but was your own law" in told(caplog, [tmp_path], study)
    assert "here, but was your own law" in told(caplog, [tmp_path], study.problem())


def test_another_law_or_an_uncalibrated_prior_is_refused(result):
    elastic = {key: CRYSTAL[key] for key in ("lattice", "C11", "C12", "C44", "reference_rate", "m")}
    voce = elastic | {"hardening": "voce", "tau0": 9, "tau1": 9, "theta0": 9, "theta1": 0}
    for crystal, words in [
        (voce, "g0, which this model lacks"),
        (CRYSTAL | PRIORS, "H, ratio too"),
    ]:
        with pytest.raises(InputError, match=words):
            predict(other(HOLD, crystal=crystal), result[1], **QUICK)


def test_a_few_draws_give_wider_bands_and_say_so(result, caplog):
    few, usual = (predict(other(HOLD), result[1], draws=n, **QUICK) for n in (2, None))
    assert (few["high"] - few["low"]).mean() > (usual["high"] - usual["low"]).mean()
    assert "More `--draws` than 2" in caplog.text


def test_a_calibrated_discrepancy_is_in_the_bands_and_the_noise_is_not():
    x = np.linspace(0, 1, 20)

    def problem(x, **errors):
        data = Observation("y", 2 * x, "noise", **errors)
        priors = {"a": stats.norm(0, 10)}
        return Problem(lambda v: {"y": v["a"] * x}, [data], priors, fixed={"noise": 0.1})

    for errors, expected in [({}, 0), ({"discrepancy": 0.5}, 0.5)]:
        posterior = calibrate(problem(x, **errors), **QUICK)
        table = predict(problem(np.array([0.0, 3.0])), posterior, **QUICK)
        widths = np.hypot(expected, [0, 3 * posterior.samples["a"].std()])
        np.testing.assert_allclose((table["high"] - table["low"]) / 3.92, widths, 0.06, 1e-3)


def test_the_command_writes_its_files_and_runs_again_from_the_store(result, tmp_path):
    lines = ["[microstructure]", "shape = [5, 5, 5]", "grains = 8", "[crystal]"]
    lines += [f"{key} = {json.dumps(value)}" for key, value in CRYSTAL.items()]
    lines += ["[loading]", *(f"{key} = {json.dumps(value)}" for key, value in HOLD.items())]
    (study := tmp_path / "hold.toml").write_text("\n".join(lines))
    out = tmp_path / "out"
    command = ["predict", str(study), "--posterior", str(result[0]), "--workers", "1"]
    assert main([*command, "--out", str(out), "--quantities", "s11", "e22"]) == 0
    first, stored = pd.read_csv(out / "prediction.csv"), [*out.rglob("solves.bin")]
    sizes = [path.stat().st_size for path in stored]
    assert set(first["quantity"]) == {"s11", "e22"}
    assert "has a hold" in (out / "report.html").read_text(encoding="utf-8")
    assert main([*command, "--out", str(out), "--quantities", "s11", "e22"]) == 0
    pd.testing.assert_frame_equal(first, pd.read_csv(out / "prediction.csv"))
    assert sizes == [path.stat().st_size for path in stored]
    assert not (out / "earlier").exists()
    assert main([*command, "--out", str(result[0])]) == 2


def test_a_cycle_is_drawn_as_a_loop_and_a_hold_against_time(result):
    for loading, label in [(CYCLE, "applied strain (%)"), (HOLD, "time (s)")]:
        figure = plots.mean_bands(predict(other(loading), result[1], **QUICK))
        assert figure.axes[0].get_xlabel() == label
