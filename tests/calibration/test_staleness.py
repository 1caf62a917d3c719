"""A model that has changed, by any road, never meets its old runs. One that has not, resumes."""

import importlib.util
import os
import runpy
import subprocess
import sys
from os import getenv as setting
from pathlib import Path

import numpy as np
import pytest
import sklearn
from scipy import stats
from studies import PRIORS, published, with_data

from cpcal_helpers import FunctionModel, Observation, Posterior, Problem, calibrate
from cpcal_helpers.crystal.materials import elasticity
from cpcal_helpers.method.runs.store import RunStore

QUIET = {"workers": 1, "progress": False, "particles": 500}
TIMES_K = np.frompyfunc(lambda a: float(os.environ["MY_K"]) * a, 1, 1)


def fitted(model, **options):
    """Each model is y = K a, and y = 2 is measured."""
    problem = Problem(model, [Observation("y", 2.0, sigma=0.05)], {"a": stats.norm(0, 3)})
    posterior = calibrate(problem, store="out", **QUIET | options)
    return pytest.approx(posterior.samples["a"].mean(), abs=0.02), posterior.run


def set_k(k, monkeypatch):
    Path("my_config.py").write_text(f"SCALE = {k}\ndef law(a):\n    return {k} * a\n")
    Path("override.txt").unlink(missing_ok=True)
    if k != 1:
        Path("override.txt").write_text(str(k))
    monkeypatch.setenv("MY_K", str(k))
    monkeypatch.setattr(sys, "argv", ["fit.py", str(k)])
    sklearn.set_config(working_memory=k)
    vars(importlib.import_module("my_config")).update(runpy.run_path("my_config.py"))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    with sklearn.config_context():
        yield
    sys.modules.pop("my_config", None)


def by_path():
    spec = importlib.util.spec_from_file_location("mine", "my_config.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def optional_file():
    return float(Path("override.txt").read_text()) if Path("override.txt").exists() else 1.0


ROADS = {
    "value of a module as an argument": lambda a: vars(sys.modules["my_config"])["SCALE"] * a,
    "function of a module as an argument": lambda a: sys.modules["my_config"].law(a),
    "file that appears": lambda a: optional_file() * a,
    "command line": lambda a: float(sys.argv[1]) * a,
    "module loaded by path": lambda a: by_path().SCALE * a,
    "frompyfunc": lambda a: float(np.frompyfunc(by_path().law, 1, 1)(a)),
    "alias of getenv": lambda a: float(setting("MY_K")) * a,
    "global option of a library": lambda a: sklearn.get_config()["working_memory"] * a,
    "eval": lambda a: eval(Path("my_config.py").read_text().split()[2]) * a,
}


@pytest.mark.parametrize("road", ROADS)
def test_a_change_that_no_key_sees(road, monkeypatch, caplog):
    function = ROADS[road]
    for k, is_new in [(1, True), (1, False), (2, True), (2, False), (1, False)]:
        set_k(k, monkeypatch)
        caplog.clear()
        mean, run = fitted(lambda values: {"y": function(values["a"])})
        assert mean == 2 / k and run["trusted"]
        assert (run["full_field_runs"] > 0) == is_new
        assert ("The model has changed" in caplog.text) == (is_new and k == 2)


def test_a_ufunc_that_hides_its_function(monkeypatch):
    for k in (1, 2):
        set_k(k, monkeypatch)
        assert fitted(lambda values: {"y": float(TIMES_K(values["a"]))})[0] == 2 / k


def test_an_unchanged_model_is_called_three_times_though_it_counts_its_calls():
    for is_first in (True, False):
        calls = []

        def model(values, calls=calls):
            calls.append(values)
            return {"y": values["a"]}

        _, run = fitted(model)
        assert len(calls) > 15 if is_first else len(calls) == run["verification_runs"] == 3


def test_a_change_in_the_low_fidelity_model_alone(monkeypatch):
    model = FunctionModel(
        lambda values: {"y": values["a"]},
        coarse=lambda values: {"y": float(setting("MY_K")) * values["a"]},
    )
    for k, is_new in [(1.1, True), (1.1, False), (0.9, True)]:
        set_k(k, monkeypatch)
        mean, run = fitted(model)
        assert mean == 2 and (run["coarse_runs"] > 0) == is_new


def test_a_model_that_always_failed_is_tried_again(monkeypatch):
    def model(values):
        return {"y": float(setting("MY_K")) * values["a"]}

    monkeypatch.setenv("MY_K", "nan")
    with pytest.raises(Exception, match="failed for every draw"):
        fitted(model)
    monkeypatch.setenv("MY_K", "2")
    assert fitted(model)[0] == 1


def test_a_module_of_ones_own_reaches_the_workers_as_it_is_now(monkeypatch):
    set_k(1, monkeypatch)
    config = importlib.import_module("my_config")
    for config.SCALE in (1, 2):
        assert fitted(lambda v: {"y": config.SCALE * v["a"]}, workers=2)[0] == 2 / config.SCALE


def test_another_program_resumes_and_a_listed_file_counts_by_its_bytes():
    def model(values):
        return {"y": float(subprocess.check_output([sys.executable, "-S", "k.py"])) * values["a"]}

    listed = FunctionModel(model, depends_on=["k.py"])
    for own, text, k, is_new in [
        (model, "print(1)", 1, True),
        (model, "print(1) # the same", 1, False),
        (model, "print(2)", 2, True),
        (listed, "print(2)", 2, True),
        (listed, "print(2) # the same", 2, True),
    ]:
        Path("k.py").write_text(text)
        mean, run = fitted(own)
        assert mean == 2 / k and (run["full_field_runs"] > 0) == is_new


def test_a_value_changed_after_the_problem_was_made():
    k = np.ones(1)
    model = FunctionModel(lambda values: {"y": k[0] * values["a"]})
    for k[0] in (1, 2):
        assert fitted(model)[0] == 2 / k[0]


def test_an_edit_to_the_solver_starts_afresh_and_keeps_the_old_runs_and_result(monkeypatch, caplog):
    study = with_data(published(5, 0, 8), priors={"g0": PRIORS["g0"]})
    first, again = (calibrate(study, "out", **QUIET) for _ in range(2))
    assert (again.run["full_field_runs"], again.run["verification_runs"]) == (0, 3)
    assert not Path("out/earlier").exists()

    def stiffer(**constants):
        return 1.001 * elasticity.cubic(**constants)

    monkeypatch.setitem(elasticity.STIFFNESS_BY_SYMMETRY, "cubic", stiffer)
    edited = calibrate(study, "out", **QUIET)
    assert "The model has changed" in caplog.text and edited.run["reused_runs"] == 0
    runs = first.run["full_field_runs"] + edited.run["full_field_runs"]
    assert len(RunStore(Path("out/runs"))) == runs
    assert Posterior.load("out/earlier/1").run == again.run
