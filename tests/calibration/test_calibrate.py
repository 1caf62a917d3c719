"""Whole calibrations on a tiny cell."""

import json

import numpy as np
import pandas as pd
import pytest
from agreement import statistics
from studies import BOUNDS, CRYSTAL, ELASTIC, PRIORS, TRUTH, published, with_data

from cpcal_helpers import ConvergenceError, InputError, Posterior, calibrate, simulate
from cpcal_helpers.cli import main
from cpcal_helpers.method.inference.forward import Forward
from cpcal_helpers.study.model.full_field import FullField

QUIET = {"workers": 1, "progress": False}
SHORT = {"axis": "x", "time": [1.0, 1.25, 1.75, 2.5], "strain": [0.004, 0.005, 0.007, 0.01]}
BRIEF = {"axis": "x", "time": [1.25, 2.5], "strain": [0.005, 0.01]}
TWO = {name: PRIORS[name] for name in ("m", "g0")}


def tiny(priors=PRIORS, truth=TRUTH, seed=0, **sections):
    study = published(4, 0, 16, **{"loading": BRIEF} | sections)
    return with_data(study, truth, priors=priors, seed=seed)


def assert_covers(posterior, truth):
    for name in posterior.samples.columns.intersection(list(truth)):
        draws = posterior.samples[name]
        assert abs(draws.mean() - truth[name]) < 3.5 * draws.std(), name


def test_emulated_agrees_with_direct():
    study = tiny(TWO, loading=SHORT)
    emulated = calibrate(study, particles=2000, **QUIET)
    direct = calibrate(study, model="direct", particles=200, **QUIET)
    assert emulated.trusted
    assert direct.trusted
    assert emulated.run["coarse_runs"] == 0
    assert emulated.run["full_field_runs"] < direct.run["full_field_runs"] / 50
    ours, theirs = statistics(emulated.samples), statistics(direct.samples)
    # Three and a half standard errors of 200 independent draws.
    assert ((theirs["q50"] - ours["q50"]).abs() < 3.5 * 1.25 / np.sqrt(200) * ours["sd"]).all()
    np.testing.assert_allclose(theirs["sd"], ours["sd"], rtol=3.5 / np.sqrt(400))


def test_intervals_cover_truths_from_the_prior():
    """Intervals that were half as wide as they should be would pass one time in a hundred."""
    rng, covered = np.random.default_rng(0), []
    for seed in range(20):
        truth = TRUTH | {name: rng.uniform(*BOUNDS[name]) for name in TWO}
        study = tiny(TWO, truth, seed, loading=SHORT)
        samples = calibrate(study, particles=500, seed=seed, **QUIET).samples
        covered += [0.05 < (samples[name] < truth[name]).mean() < 0.95 for name in TWO]
    assert sum(covered) >= 31  # of 40; fewer happens 0.5% of the time


def test_eight_parameters_are_trusted_within_150_full_runs():
    elastic = {name: {"uniform": [0.8 * value, 1.2 * value]} for name, value in ELASTIC.items()}
    study = with_data(published(16, 1, 20, loading=SHORT), priors=PRIORS | elastic)
    buffer = dict(study.settings.buffer) | {"yield_stress": {"uniform": [100, 600]}}
    posterior = calibrate(study.replace(buffer=buffer), particles=2000, max_runs=150, **QUIET)
    assert posterior.trusted
    assert posterior.samples.shape == (2000, 9)
    assert_covers(posterior, TRUTH | ELASTIC | {"yield_stress": 300})


@pytest.mark.parametrize("model", ["emulated", "direct", "surrogate"])
def test_two_stages(model, tmp_path):
    sizes = {"stage_one_particles": 500, "target_ess": 0.5, "moves": 3, "training_runs": 300}
    study = tiny(TWO, loading=SHORT, calibration=sizes)
    particles = 24 if model == "direct" else 500
    posterior = calibrate(
        study, tmp_path, model=model, two_stage=True, particles=particles, **QUIET
    )
    assert posterior.trusted is (True if model == "emulated" else None)
    if model == "direct":
        assert f"at least {200 * posterior.samples.shape[1]}." in posterior.run["caveat"]
    assert len(posterior.samples) == particles
    assert posterior.samples["m"].std() < posterior.stage_one["m"].std() / 2
    assert posterior.stage_one["m"].between(*BOUNDS["m"]).all()
    assert_covers(posterior, TRUTH)

    again = Posterior.load(tmp_path)
    for table in ("samples", "stage_one", "fit"):
        pd.testing.assert_frame_equal(
            getattr(again, table), getattr(posterior, table), check_dtype=False
        )
    assert again.run == json.loads(json.dumps(posterior.run))


def test_an_earlier_posterior_serves_as_stage_one():
    study = tiny(TWO).replace(noise={"sigma": 1000.0})
    earlier = calibrate(tiny(TWO), particles=500, **QUIET)
    posterior = calibrate(study, stage_one=earlier, particles=2000, **QUIET)
    # These data say next to nothing, so the prior comes back.
    np.testing.assert_allclose(
        posterior.samples.std(), earlier.samples[["m", "g0"]].std(), rtol=0.15
    )


def test_two_sigmas_and_other_kinds_of_prior():
    priors = {"g0": {"normal": [420, 50]}, "m": {"log_uniform": [3, 30]}}
    study = published(4, 0, 6, crystal=CRYSTAL | priors)
    data = simulate(study, TRUTH).with_noise(2, sigma_grain=10).to_frame()
    noise = {"sigma_mean": {"log_uniform": [0.1, 100]}, "sigma_grain": {"uniform": [0, 100]}}
    posterior = calibrate(study.replace(data=data, noise=noise), particles=500, **QUIET)
    assert list(posterior.samples) == ["m", "g0", "sigma_mean", "sigma_grain"]
    assert posterior.trusted
    assert_covers(posterior, TRUTH | {"sigma_mean": 2, "sigma_grain": 10})


def test_the_noise_alone_takes_one_solve():
    posterior = calibrate(tiny({}), particles=200, **QUIET)
    assert posterior.run["full_field_runs"] == 1
    assert_covers(posterior, {"sigma": 5})


@pytest.mark.parametrize("model", ["emulated", "direct"])
def test_many_failed_solves_cost_the_trust(model, monkeypatch):
    solve = FullField.solve

    def failing(self, values):
        if values[self.names.index("m")] > 10:
            raise ConvergenceError("no equilibrium")
        return solve(self, values)

    monkeypatch.setattr(FullField, "solve", failing)
    study = tiny(TWO, calibration={"target_ess": 0.3, "moves": 2})
    posterior = calibrate(study, model=model, particles=40, **QUIET)
    assert posterior.trusted is False
    assert posterior.run["failed_runs"] > 0
    assert not {c["name"]: c["passed"] for c in posterior.run["checks"]}["failed solves"]


@pytest.mark.parametrize("budget", [1, 2, 5])
def test_even_the_smallest_budget_ends_in_a_verdict(budget):
    posterior = calibrate(tiny(TWO), max_runs=budget, particles=100, **QUIET)
    assert (posterior.trusted, posterior.run["full_field_runs"]) == (False, budget)


class TestTheFolder:
    def test_running_again_computes_nothing_and_gives_the_same(self, tmp_path):
        first = calibrate(tiny(TWO), tmp_path, particles=100, **QUIET)
        again = calibrate(tiny(TWO), tmp_path, particles=100, **QUIET)
        assert (again.run["full_field_runs"], again.run["reused_runs"]) == (
            0,
            first.run["full_field_runs"],
        )
        pd.testing.assert_frame_equal(again.samples, first.samples, check_exact=True)
        assert not (tmp_path / "earlier").exists()

    def test_runs_under_narrow_priors_do_not_stand_for_wide_ones(self, tmp_path, monkeypatch):
        narrow = tiny(TWO | {"m": {"uniform": [5, 6]}})
        calibrate(narrow, tmp_path, particles=100, **QUIET)
        wide, asked, solve = tiny(TWO | {"m": {"uniform": [4, 26]}}), {}, Forward.__call__

        def noted(forward, scores, label):
            asked[label] = forward.problem.inputs.values(scores)["m"]
            return solve(forward, scores, label)

        monkeypatch.setattr(Forward, "__call__", noted)
        assert calibrate(wide, tmp_path, particles=100, **QUIET).trusted
        assert len(asked["First runs"]) == 12 and asked["First runs"].max() > 22

    def test_other_data_and_priors_reuse_the_runs_and_keep_the_earlier_result(self, tmp_path):
        first = calibrate(tiny(TWO), tmp_path, particles=100, **QUIET)
        other = tiny(TWO | {"m": {"uniform": [4, 26]}}, seed=1)
        second = calibrate(other, tmp_path, particles=100, **QUIET)
        assert second.trusted
        assert second.run["reused_runs"] == first.run["full_field_runs"]
        assert second.run["full_field_runs"] < first.run["full_field_runs"]
        pd.testing.assert_frame_equal(
            Posterior.load(tmp_path / "earlier" / "1").samples, first.samples
        )

    @pytest.mark.parametrize(
        "change",
        [
            {"crystal": CRYSTAL | TWO | {"C44": 104201.0}},
            {"crystal": CRYSTAL | TWO | {"latent": 1.0}},
            {"microstructure": {"shape": [4, 4, 4], "grains": 16, "spread": 0.35, "seed": 1}},
            {
                "microstructure": {
                    "shape": [4] * 3,
                    "grains": 16,
                    "spread": 0.35,
                    "spacing": [1, 1, 1.001],
                }
            },
            {"loading": BRIEF | {"strain": [0.005, 0.0101]}},
            {"loading": BRIEF | {"e12": 0.0}},
            {"solver": {"integration": "euler", "tolerance": 9e-5}},
            {"solver": {"integration": "euler", "nyquist": "stress"}},
            {"solver": {"integration": "accurate"}},
        ],
    )
    def test_a_changed_model_never_picks_up_stale_runs(self, change, tmp_path):
        study = tiny(TWO, calibration={"target_ess": 0.1, "moves": 1})
        options = {"model": "direct", "particles": 8, "store": tmp_path, **QUIET}
        calibrate(study, **options)
        assert calibrate(study, **options).run["full_field_runs"] == 0
        assert calibrate(study.replace(**change), **options).run["reused_runs"] == 0


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"data": None}, {}, "needs measurements"),
        ({"noise": None}, {}, "noise: .* expected sigma or sigma_mean"),
        ({"noise": {"sigma_mean": 5}}, {}, "grain stress values; expected sigma or sigma_grain"),
        ({"crystal": CRYSTAL, "noise": {"sigma": 5}}, {}, "nothing to calibrate"),
        ({}, {"model": "emulator"}, "did you mean 'emulated'"),
        ({}, {"particles": 0}, "particles: expected"),
        ({}, {"max_runs": 0}, "max_runs: expected"),
        ({}, {"seed": -1}, "seed: expected"),
        ({}, {"workers": 0}, "workers: expected"),
        (
            {"data": pd.DataFrame({"time": [2.5], "grain": [1], "s11": [700]})},
            {"two_stage": True},
            "`mean`",
        ),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(change, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        calibrate(tiny().replace(**change), tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_init_writes_a_study_that_runs_and_overwrites_nothing(tmp_path, capsys):
    study = tmp_path / "new" / "study.toml"
    assert main(["init", str(study.parent)]) == 0
    truth = [f"{name}={value}" for name, value in TRUTH.items()]
    assert main(["simulate", str(study), "--out", str(tmp_path / "out.csv"), "--set", *truth]) == 0
    both = pd.read_csv(study.with_name("data.csv")).merge(
        pd.read_csv(tmp_path / "out.csv"), on=["time", "grain"]
    )
    assert len(both) == 169
    assert (both["s11_x"] - both["s11_y"]).pow(2).mean() ** 0.5 == pytest.approx(5, rel=0.15)

    study.write_text("# mine")
    assert main(["init", str(study.parent)]) == 2
    assert study.read_text() == "# mine"
    assert "exists already" in capsys.readouterr().err
