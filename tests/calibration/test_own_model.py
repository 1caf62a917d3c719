"""A user's function through every method, and what happens when it changes or misbehaves."""

import importlib.util
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

from cpcal_helpers import (
    ConvergenceError,
    CpcalError,
    FunctionModel,
    InputError,
    KernelDensityPrior,
    Observation,
    Posterior,
    Problem,
    Surrogate,
    calibrate,
    predict,
    training_runs,
)
from cpcal_helpers.method.inference import methods

QUIET = {"workers": 1, "progress": False}
X = np.linspace(0, 1, 20)
Y = 1 + 2 * X + np.random.default_rng(0).normal(0, 0.1, 20)
PRIORS = {"a": stats.norm(2, 2), "b": stats.norm(0, 2)}
SCRIPT = """
import numpy as np
from scipy import stats
from cpcal_helpers import Observation, Problem, calibrate

SHIFT = {shift}
x, y = np.linspace(0, 1, 20), np.array({y})

def model(values):
    return {{"y": SHIFT + values["a"] + values["b"] * x}}

priors = {{"a": stats.norm(2, 2), "b": stats.norm(0, 2)}}
calibrate(Problem(model, [Observation("y", y, sigma=0.1)], priors=priors), out="out", workers=2)
"""


def line(values):
    return {"y": values["a"] + values["b"] * X}


def problem_of(model=line, **changes):
    return Problem(model, [Observation("y", Y, sigma=0.1)], PRIORS).replace(**changes)


def assert_exact(posterior, y=Y, covariance=None, design=None):
    """Means within 0.15 standard deviations of the closed form, and widths within 10%."""
    design = np.column_stack([np.ones(20), X]) if design is None else design
    weights = np.linalg.inv(0.01 * np.eye(len(y)) if covariance is None else covariance)
    own = np.linalg.inv(design.T @ weights @ design + np.eye(2) / 4)
    mean, sd = own @ (design.T @ weights @ y + np.array([2, 0]) / 4), np.sqrt(own.diagonal())
    draws = posterior.samples[["a", "b"]]
    assert (np.abs(draws.mean() - mean) < 0.15 * sd).all()
    np.testing.assert_allclose(draws.std(), sd, rtol=0.1)


def test_a_script_on_two_workers_gives_the_closed_form_and_follows_its_constant(tmp_path):
    for shift, is_new in [(0.0, True), (0.5, True), (0.5, False), (0.0, False)]:
        (tmp_path / "fit.py").write_text(SCRIPT.format(shift=shift, y=Y.tolist()))
        subprocess.run([sys.executable, "fit.py"], cwd=tmp_path, check=True)
        posterior = Posterior.load(tmp_path / "out")
        assert posterior.trusted
        assert_exact(posterior, Y - shift)
        assert (posterior.run["full_field_runs"] > 0) == is_new
    report = (tmp_path / "out" / "report.html").read_text("utf-8")
    text = re.sub('base64,[^"]*', "", report)
    assert "The data against the model" in text and "MPa" not in text


def test_the_direct_method_gives_the_closed_form():
    assert_exact(calibrate(problem_of(), model="direct", particles=1500, moves=3, **QUIET))


@pytest.mark.skipif(not importlib.util.find_spec("mpi4py"), reason="needs cpcal[mpi]")
def test_engines_under_mpi_give_the_draws_of_one_worker():
    engines = calibrate(problem_of(), particles=200, cluster="mpi", workers=2)
    pd.testing.assert_frame_equal(
        engines.samples, calibrate(problem_of(), particles=200, **QUIET).samples
    )


def test_a_low_fidelity_model_takes_most_of_the_runs():
    model = FunctionModel(line, coarse=lambda values: {"y": 1.05 * line(values)["y"] - 0.2})
    posterior = calibrate(problem_of(model), particles=4000, **QUIET)
    assert posterior.trusted
    assert posterior.run["coarse_runs"] > 3 * posterior.run["full_field_runs"]
    assert_exact(posterior)


def test_a_sigma_for_each_datum_a_discrepancy_and_a_repeat():
    sigma, groups = 0.05 + X / 10, np.arange(20) // 5
    observations = [
        Observation("y", Y, sigma),
        Observation("y", Y + 0.1, 0.2, discrepancy=0.3, groups=groups),
    ]
    covariance = np.diag([*sigma**2, *[0.04] * 20])
    covariance[20:, 20:] += 0.09 * (groups[:, None] == groups)
    problem, both = problem_of(observations=observations), np.append(Y, Y + 0.1)
    expected = stats.multivariate_normal(np.tile(1 + 2 * X, 2), covariance).logpdf(both)
    assert problem.log_likelihood({"a": 1, "b": 2}) == pytest.approx(expected)
    posterior = calibrate(problem, particles=4000, **QUIET)
    assert_exact(posterior, both, covariance, np.column_stack([np.ones(40), np.tile(X, 2)]))
    assert list(posterior.fit["observation"].unique()) == ["y", "y (2)"]


def test_any_continuous_prior_a_fixed_value_and_a_calibrated_noise(tmp_path):
    priors = {"b": stats.gamma(3), "s": stats.halfcauchy(scale=0.2)}
    problem = Problem(line, [Observation("y", Y, "s")], priors, fixed={"a": 1})
    posterior = calibrate(problem, tmp_path, particles=4000, **QUIET)
    b, s = np.meshgrid(np.linspace(1.7, 2.3, 200), np.linspace(0.03, 0.3, 200))
    likelihood = stats.norm(1 + b[..., None] * X, s[..., None]).pdf(Y).prod(axis=-1)
    weights = likelihood * priors["b"].pdf(b) * priors["s"].pdf(s)
    for name, grid in {"b": b, "s": s}.items():
        mean, draws = np.average(grid, weights=weights), posterior.samples[name]
        assert draws.mean() == pytest.approx(mean, abs=0.15 * draws.std())
        assert draws.var() == pytest.approx(
            np.average((grid - mean) ** 2, weights=weights), rel=0.2
        )
    assert "gamma, 95% within" in (tmp_path / "report.html").read_text("utf-8")
    table = predict(problem, posterior.samples, draws=200)
    np.testing.assert_allclose(table["low"], posterior.fit["low"], atol=0.05)


@pytest.mark.parametrize("model", ["emulated", "direct", "surrogate"])
def test_two_stages_start_from_the_first_observation(model):
    def halves(values):
        return dict(zip(("early", "late"), np.split(line(values)["y"], 2), strict=True))

    observations = [Observation("early", Y[:10], 0.1), Observation("late", Y[10:], 0.1)]
    priors = {"a": stats.uniform(0, 2), "b": stats.uniform(1, 2)}
    problem = Problem(halves, observations, priors, settings={"stage_one_particles": 1000})
    posterior = calibrate(problem, model=model, two_stage=True, particles=500, moves=3, **QUIET)
    assert posterior.trusted is (None if model == "surrogate" else True)
    assert posterior.samples["b"].std() < posterior.stage_one["b"].std() / 2
    assert posterior.samples["b"].mean() == pytest.approx(np.polyfit(X, Y, 1)[0], abs=0.06)


def test_a_kernel_density_can_be_the_prior_of_any_of_the_parameters():
    draws = pd.DataFrame({"b": stats.norm(1, 0.1).rvs(4000, random_state=0)})
    silent = [Observation("y", Y, sigma=1e4)]
    priors = KernelDensityPrior(draws, within=PRIORS)
    samples = calibrate(Problem(line, silent, priors), particles=4000, **QUIET).samples
    np.testing.assert_allclose([samples.mean(), samples.std()], [[2, 1], [2, 0.1]], rtol=0.1)
    assert priors | {"b": PRIORS["a"]} == {"a": PRIORS["a"], "b": PRIORS["a"]}


def test_a_surrogate_and_a_fitted_emulator_are_models_too():
    priors = {"a": stats.uniform(0, 2), "b": stats.uniform(0, 4)}
    problem = problem_of(priors=priors)
    exact = calibrate(problem, particles=4000, **QUIET)
    surrogate = Surrogate(LinearRegression(), training_runs(problem, 20, **QUIET))
    narrower = priors | {"b": stats.uniform(1, 2)}
    for model in (surrogate, exact.emulator):
        fast = calibrate(problem.replace(model=model, priors=narrower), **QUIET)
        assert fast.trusted is None and fast.run["full_field_runs"] == 0
        assert (
            (fast.samples.mean() - exact.samples.mean()).abs() < 0.15 * exact.samples.std()
        ).all()
    with pytest.raises(InputError, match="the surrogate knows b from 0 to 4"):
        calibrate(problem.replace(model=surrogate, priors=priors | {"b": stats.uniform(0, 5)}))


@pytest.mark.parametrize("how", ["nan", "raise"])
@pytest.mark.parametrize("model", ["emulated", "direct"])
def test_runs_without_an_answer_are_counted(model, how):
    def partial(values):
        if values["a"] > 2 and how == "raise":
            raise ConvergenceError("no answer")
        return {"y": line(values)["y"] * (np.nan if values["a"] > 2 else 1)}

    posterior = calibrate(problem_of(partial), model=model, particles=100, moves=2, **QUIET)
    assert posterior.run["failed_runs"] > 0
    (check,) = (check for check in posterior.run["checks"] if check["name"] == "failed solves")
    assert check["evidence"].startswith(f"{posterior.run['failed_runs']} of ")
    assert (check["passed"], posterior.trusted) == (False, False)
    assert posterior.samples["a"].max() < 2


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            lambda v: {"y": v["c"] * X},
            r"raised KeyError: 'c' \(test_own_model.py, line \d+\) when given a =",
        ),
        (lambda v: {"y": X[:, None]}, r"'y' has the shape \(20, 1\); expected \(20,\)"),
        (lambda v: {"Y": X}, "no output 'y'; did you mean 'Y'"),
        (lambda v: X, "returned ndarray; expected a dict"),
        (lambda v: {"y": 1j * X}, "expected real numbers"),
        (lambda v: {"y": np.nan * X}, "failed for every draw .* not finite"),
    ],
)
def test_a_faulty_model_gets_a_message(model, message, workers):
    with pytest.raises(CpcalError, match=message):
        calibrate(problem_of(model), workers=workers)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Observation("y", [1, np.nan], 1), "measured: expected finite"),
        (lambda: Observation("y", ["1"], 1), "measured: expected an array of real"),
        (lambda: Observation("y", [], 1), "at least one"),
        (lambda: Observation("y", Y, 0), "sigma: expected numbers above 0"),
        (lambda: Observation("y", Y, [1, 2]), r"sigma: expected one value, or the shape \(20,\)"),
        (lambda: Observation("y", Y, 1, discrepancy=X + 1), "discrepancy: expected one number"),
        (lambda: Observation("=y", Y, 1), "expected a letter first"),
        (lambda: problem_of(model=3), "model: expected a function"),
        (lambda: problem_of(observations=[Y]), "a list of one or more Observation"),
        (lambda: problem_of(priors={"a": (0, 1)}), "frozen, continuous scipy distribution for 'a'"),
        (lambda: problem_of(priors={"a": stats.poisson(3)}), "continuous"),
        (lambda: problem_of(priors={"a": stats.norm(0, -1)}), "one distribution with a width"),
        (lambda: problem_of(observations=[Observation("y", Y, "s")]), "'s' has no prior"),
        (lambda: problem_of(observations=[Observation("y", Y, "a")]), "stay above 0"),
        (lambda: problem_of(fixed={"a": 1}), "no prior beside it"),
        (lambda: problem_of(stage_one=["z"]), "'z' is not observed"),
        (lambda: calibrate(problem_of(priors={})), "nothing to calibrate"),
        (
            lambda: calibrate(problem_of(FunctionModel(line, depends_on=["none.exe"]))),
            "does not exist",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_labels_come_back_as_they_were_and_stay_text_in_the_files(tmp_path):
    labels = pd.DataFrame({"x": X, "=note": ["=1+1", "NA", "'@a", "<b>"] * 5})
    observations = [Observation("y", Y, 0.1, labels=labels, unit="<i>")]
    posterior = calibrate(problem_of(observations=observations), tmp_path, particles=200, **QUIET)
    pd.testing.assert_frame_equal(Posterior.load(tmp_path).fit, posterior.fit)
    pd.testing.assert_frame_equal(posterior.fit[list(labels)], labels)
    assert ",=" not in Path(tmp_path / "fit.csv").read_text()


@pytest.mark.parametrize("is_steady", [True, False])
def test_the_direct_method_is_trusted_only_if_a_repeat_agrees(is_steady, monkeypatch):
    """The second run is made to end in one of two modes, as a run that has lost the other does."""
    runs, sample = [], methods.sample

    def losing(*arguments, **options):
        runs.append(draws := sample(*arguments, **options))
        return draws if is_steady or len(runs) == 1 else replace(draws, scores=abs(draws.scores))

    monkeypatch.setattr(methods, "sample", losing)
    observation = Observation("y", 1.0, sigma=0.2)
    problem = Problem(lambda values: {"y": values["a"] ** 2}, [observation], {"a": stats.norm()})
    posterior = calibrate(problem, model="direct", particles=600, workers=1)
    passed = {check["name"]: check["passed"] for check in posterior.run["checks"]}
    assert posterior.trusted is passed["sampler repeats"] is is_steady
    assert [len(each.scores) for each in runs] == [300, 300] and len(posterior.samples) == 600
