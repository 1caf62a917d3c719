"""A second call goes on from the last round, and ends where an unbroken one does."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import PRIORS, published, with_data

from cpcal_helpers import FunctionModel, Observation, Problem, calibrate
from cpcal_helpers.method.inference import adaptive

QUIET = {"workers": 1, "progress": False, "particles": 500}
X = np.linspace(0.1, 2, 12)


def fine(values):
    return {"y": values["a"] * np.sin(values["b"] * X) + values["c"] * X, "z": values["a"]}


def coarse(values):
    return {"y": 1.05 * fine(values)["y"] + 0.1 * np.cos(3 * values["a"] * X), "z": values["a"]}


def problem(low_fidelity=coarse):
    data = fine({"a": 2, "b": 1, "c": 0.3})
    observations = [Observation("y", data["y"], 0.03), Observation("z", data["z"], 0.1)]
    priors = {name: stats.uniform(0, 3) for name in "abc"}
    return Problem(FunctionModel(fine, coarse=low_fidelity), observations, priors)


@pytest.fixture
def samplings(monkeypatch):
    calls, sample = [], adaptive.sample

    def counted(*arguments, **options):
        calls.append(arguments[2].particles)
        return sample(*arguments, **options)

    monkeypatch.setattr(adaptive, "sample", counted)
    return calls


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.samples, second.samples, check_exact=True)
    assert first.run["checks"] == second.run["checks"]


@pytest.mark.parametrize("two_stage", [False, True])
@pytest.mark.parametrize("low_fidelity", [None, coarse])
def test_a_finished_calibration_repeats_only_its_last_round(
    low_fidelity, two_stage, tmp_path, samplings
):
    first = calibrate(problem(low_fidelity), store=tmp_path, two_stage=two_stage, **QUIET)
    assert first.trusted and len(samplings) >= 2 + adaptive.REPEATS
    samplings.clear()
    again = calibrate(problem(low_fidelity), store=tmp_path, two_stage=two_stage, **QUIET)
    assert samplings == [adaptive.ROUGH_SAMPLER.particles] * (1 + two_stage)
    assert_same(again, first)
    assert again.run["reused_runs"] == first.run["full_field_runs"] + first.run["coarse_runs"]
    assert again.emulator({"a": 2, "b": 1, "c": 0.3})["y"] == pytest.approx(
        first.emulator({"a": 2, "b": 1, "c": 0.3})["y"], abs=1e-12
    )


@pytest.mark.parametrize("two_stage", [False, True])
def test_each_budget_gives_its_own_posterior_whatever_came_before(two_stage, tmp_path):
    options = {"two_stage": two_stage, **QUIET}
    unbroken = {n: calibrate(problem(), max_runs=n, **options) for n in (7, 12, 60)}
    assert not unbroken[12].trusted and unbroken[60].trusted
    for budget in (7, 12, 60, 7):
        found = calibrate(problem(), store=tmp_path, max_runs=budget, **options)
        assert_same(found, unbroken[budget])


def test_a_divided_emulator_is_found_again(tmp_path, monkeypatch):
    whole = calibrate(problem(), **QUIET)
    monkeypatch.setattr(adaptive, "DIVIDING_ROUNDS", (1, 2))
    unbroken = calibrate(problem(), **QUIET)
    assert unbroken.trusted
    assert not unbroken.samples.equals(whole.samples)
    assert not calibrate(problem(), store=tmp_path, max_runs=12, **QUIET).trusted
    for _ in range(2):
        assert_same(calibrate(problem(), store=tmp_path, **QUIET), unbroken)


def test_a_damaged_note_is_passed_over(tmp_path):
    first = calibrate(problem(), store=tmp_path, **QUIET)
    notes = list((tmp_path / ".cpcal" / "notes").iterdir())
    assert len(notes) == 2
    for path in notes:
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    assert_same(calibrate(problem(), store=tmp_path, **QUIET), first)


def test_another_coarse_model_takes_no_note_of_the_last(tmp_path, samplings):
    calibrate(problem(), store=tmp_path, **QUIET)
    samplings.clear()
    calibrate(problem(lambda values: fine(values) | {"z": 0.0}), store=tmp_path, **QUIET)
    assert len(samplings) >= 7


def test_the_steps_planned_near_the_posterior_are_found_again(tmp_path):
    loading = {"axis": "x", "time": [1.25, 2.5], "strain": [0.005, 0.01]}
    priors = {name: PRIORS[name] for name in ("m", "g0")}
    study = with_data(published(16, 0, 20, loading=loading, solver={}), priors=priors)
    first, again = (calibrate(study, store=tmp_path, **QUIET) for _ in range(2))
    assert first.trusted and first.run["coarse_runs"] > first.run["full_field_runs"] > 0
    assert again.run["full_field_runs"] == again.run["coarse_runs"] == 0
    assert_same(again, first)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_single_fine_run_beside_a_coarse_model_ends_untrusted(seed):
    posterior = calibrate(problem(), max_runs=1, seed=seed, **QUIET)
    assert posterior.trusted is False and posterior.run["full_field_runs"] == 1
