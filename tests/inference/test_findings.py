import numpy as np
import pandas as pd
import pytest
from posteriors import SIGMA, made_up_fit

from cpcal_helpers.method.diagnostics.findings import of_parameters
from cpcal_helpers.method.diagnostics.labels import labels_of
from cpcal_helpers.method.diagnostics.ridges import ridges

COUNT = 2000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def said(prior=None, **columns):
    priors = dict.fromkeys(columns, prior or {"uniform": [1, 2]})
    return {(f.parameter, f.kind): f.text for f in of_parameters(pd.DataFrame(columns), priors)}


def faults_of(fit, priors=(), relative=False, **fixed):
    run = {"priors": priors, "fixed": fixed or {"sigma": SIGMA}, "relative": relative}
    return dict(labels_of(fit, run).residual_faults())


def with_offsets(fit, deviation, rng):
    offsets = {grain: rng.normal(0, deviation) for grain in fit["grain"].unique()} | {"mean": 0}
    return fit.assign(measured=fit["measured"] + fit["grain"].map(offsets))


def test_spread_is_judged_against_the_prior(rng):
    found = said(
        a=rng.normal(1.5, 0.1 / np.sqrt(12), COUNT),
        b=rng.normal(1.5, 0.12, COUNT),
        c=rng.uniform(1, 2, COUNT),
    )
    assert set(found) == {("a", "pinned"), ("b", "narrowed"), ("c", "open")}
    assert "10% of the prior's" in found["a", "pinned"]


def test_draws_from_any_kind_of_prior_are_open(rng):
    for prior, draws in [
        ({"log_uniform": [1, 1e4]}, 10 ** rng.uniform(0, 4, COUNT)),
        ({"normal": [50, 2]}, rng.normal(50, 2, COUNT)),
        ({"normal": [0, 2]}, abs(rng.normal(0, 2, COUNT))),
    ]:
        assert set(said(prior, a=draws)) == {("a", "open")}


def test_a_straight_ridge_narrows_as_its_correlation_says(rng):
    draws = rng.multivariate_normal([0, 0, 0], [[1, 0.98, 0], [0.98, 1, 0], [0, 0, 1]], COUNT)
    found = ridges(pd.DataFrame(draws, columns=list("abc")))
    assert set(found) == {"a", "b"}
    assert (found["a"].partners, found["a"].curved) == (("b",), False)
    assert found["a"].narrowing == pytest.approx(1 / np.sqrt(1 - 0.98**2), rel=0.07)


def test_an_arch_is_found_though_it_has_no_correlation(rng):
    a = rng.uniform(1, 2, COUNT)
    height = 3 * (a - 1.5) ** 2
    columns = {"a": a, "b": rng.normal(1.1 + height, 0.02), "c": rng.uniform(1, 2, COUNT)}
    narrowing = ridges(pd.DataFrame(columns))["b"].narrowing
    assert narrowing == pytest.approx(np.hypot(height.std(), 0.02) / 0.02, rel=0.07)
    found = said(**columns)
    assert set(found) == {("a", "combination"), ("b", "combination"), ("c", "open")}
    assert "against `a` along a curved ridge" in found["b", "combination"]


def test_the_partners_are_picked_from_a_dozen(rng):
    draws = pd.DataFrame(rng.normal(size=(COUNT, 12)), columns=list("abcdefghijkl"))
    draws["a"] = draws["d"] * draws["k"] + 0.1 * draws["a"]
    assert ridges(draws)["a"].partners == ("d", "k")


@pytest.mark.parametrize(("draws", "parameters"), [(16, 2), (16, 12), (60, 3), (500, 12)])
def test_independent_draws_show_no_ridge_and_no_bound(rng, draws, parameters):
    for _ in range(10):
        values = np.repeat(rng.uniform(1, 2, (parameters, draws)), 3, axis=1)  # as if resampled
        found = said(**{f"p{n}": column for n, column in enumerate(values)})
        assert not {kind for _, kind in found} & {"combination", "bound", "pinned"}
        assert ((None, "few draws") in found) == (draws < 100)


def test_bounds(rng):
    tail = abs(rng.normal(0, 0.05, COUNT))
    assert "upper bound of its prior, 2," in said(a=2 - tail)["a", "bound"]
    assert "lower bound of its prior, 1," in said(a=1 + tail)["a", "bound"]
    assert set(said({"uniform": [0, 1]}, a=tail)) == {("a", "pinned"), ("a", "zero")}
    assert set(said(a=rng.normal(1.005, 0.001, COUNT))) == {("a", "pinned")}  # near, but clear
    assert set(said(a=1.003 + tail)) == {("a", "pinned")}  # a cliff, but not the bound's
    assert "4.0 standard deviations above" in said({"normal": [6, 1]}, a=10 + tail)["a", "bound"]


@pytest.mark.parametrize(("grains", "steps"), [(3, 2), (40, 1), (0, 12), (30, 6)])
def test_pure_noise_raises_no_alarm(grains, steps):
    for seed in range(15):
        assert not faults_of(made_up_fit(seed, grains=grains, steps=steps))


def test_offsets_call_for_discrepancy_unless_it_is_there(rng):
    fit = with_offsets(made_up_fit(grains=400), 2 * SIGMA, rng).sample(frac=0.8, random_state=0)
    found = faults_of(fit, ["sigma"], C11=1)
    assert list(found) == ["offsets"]
    assert "`discrepancy` under `[noise]`" in found["offsets"]
    assert float(found["offsets"].split("about ")[1].split()[0]) == pytest.approx(10, rel=0.1)
    assert not faults_of(fit, ["discrepancy"])
    assert not faults_of(fit, sigma=SIGMA, discrepancy=10)


def test_relative_data_are_allowed_the_noise_of_the_subtracted_step(rng):
    fit = with_offsets(made_up_fit(1, grains=400), SIGMA, rng)  # noise of another stream than rng
    assert "offsets" in faults_of(fit)
    assert not faults_of(fit, relative=True)
    found = faults_of(with_offsets(fit, 2 * SIGMA, rng), relative=True)
    assert float(found["offsets"].split("about ")[1].split()[0]) == pytest.approx(10, rel=0.15)


def test_significant_but_slight_offsets_pass(rng):
    assert not faults_of(with_offsets(made_up_fit(grains=300, steps=30), 0.2 * SIGMA, rng))


def test_residuals_beyond_a_fixed_sigma():
    fit = made_up_fit(grains=500)
    found = faults_of(fit, sigma_mean=SIGMA, sigma_grain=SIGMA / 2)
    assert "grain stress are 2.0 times as large as `sigma_grain`" in found["excess"]
    assert not faults_of(fit, ["sigma_grain"], sigma_mean=SIGMA)


@pytest.mark.parametrize("power", [1, 2])
def test_a_slope_or_an_arch_in_the_steps(power):
    fit = made_up_fit(grains=0, steps=40, experiments=("a", "b"))
    fit["measured"] += (fit["experiment"] == "b") * 30 * (fit["time"] / 20 - 1) ** power
    text = faults_of(fit, ["sigma"], C11=1)["drift"]
    assert "s11 in b" in text
    assert "s11 in a" not in text
