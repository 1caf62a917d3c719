import tomllib
import tracemalloc
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from metals import SHORT_PULL, TITANIUM, assert_close, scattered, solved
from studies import BOUNDS, CRYSTAL, LOADING, REFERENCE, published

from cpcal_helpers import ConvergenceError, Study, simulate
from cpcal_helpers.crystal.solver import planning
from cpcal_helpers.crystal.solver.planning import Plan
from cpcal_helpers.crystal.solver.stepping import Numerics, backward_differences
from cpcal_helpers.crystal.solver.threads import Threads

CORNERS = [dict(zip(BOUNDS, corner, strict=True)) for corner in product(*BOUNDS.values())]
CYCLE = {"axis": "x", "time": [2, 3, 7], "strain": [0.008, 0.008, -0.008]}


def pull(times, strains):
    return {"axis": "x", "time": times, "strain": strains}


def model_of(study, *candidates):
    return study.full_field(map(study.values, candidates), tolerance=Numerics().tolerance)


def refined(model, parts):
    """The model with each step in parts, at a tight tolerance."""
    (test,) = model.tests
    ends = np.append(0, test.plan.times)
    plan = Plan(np.linspace(ends[:-1], ends[1:], parts + 1)[1:].T.ravel(), test.plan.order)
    return replace(model, tests=(replace(test, plan=plan),), numerics=Numerics(tolerance=4e-5))


def assert_affordable(solutions, truth):
    for count in ("material_updates", "round_trips"):
        most = max(getattr(solution.cost, count) for solution in solutions)
        assert_close(most / getattr(truth.cost, count), 0, 4)
    assert all(np.isfinite(solution.grain_stress).all() for solution in solutions)


def test_the_corners_and_200_draws_of_the_prior():
    study = published(8, 1, 12)
    draws = np.random.default_rng(0).uniform(*np.transpose([*BOUNDS.values()]), (200, 4))
    points = CORNERS + [dict(zip(BOUNDS, draw, strict=True)) for draw in draws]
    results = [simulate(study, values) for values in points]
    assert_affordable(results, simulate(study))
    assert not any(result.cost.cuts for result in results)


def test_the_corners_with_accurate_integration():
    """Steps are planned for a relative error: 1.5 MPa at the 1000 MPa of the reference case."""
    study = published(6, 1, 8, solver={})
    solutions = []
    errors = []
    for corner in CORNERS:
        model = model_of(study, corner)
        values = study.values(corner)
        solutions += model.solutions(values)
        fine = refined(model, 4).solutions(values)[0]
        errors.append(np.abs(solutions[-1].grain_stress - fine.grain_stress).max())
        errors[-1] /= fine.mean_stress.max()
    assert_affordable(solutions, simulate(study))
    assert_close(errors, 0, 1.5 / 1000)


def test_the_corners_on_the_load_that_holds_and_reverses():
    loading = tomllib.loads((REFERENCE / "hold-and-reverse.toml").read_text())["loading"]
    study = published(4, 1, 8, loading=loading | {"axis": "x"})
    model = model_of(study, {})
    solutions = [model.solutions(study.values(corner))[0] for corner in CORNERS]
    assert_affordable(solutions, model.solutions(study.values({}))[0])


@pytest.mark.parametrize(
    ("changes", "loading", "allowed"),
    [
        ({}, CYCLE, 1.5),
        ({}, pull([2.5, 1e9], [0.01, 0.01]), 1.5),
        ({"m": 1}, pull([2.5, 1e6], [0.01, 0.01]), 1.5),
        ({"m": 200}, LOADING, 1.5),
        ({}, pull([1e-9, 1, 1 + 1e-9, 2.5, 1e4], [4e-12, 4e-3, 4e-3 + 4e-12, 0.01, 0.011]), 1.5),
        ({}, pull([0, 1, 3.5], [0, 0, 0.01]), 1.5),
        ({"g0": 5, "H": 100, "ratio": 0.2}, LOADING, 1.5 * 5 / 400),
    ],
    ids=["cycle", "long hold", "m = 1", "m = 200", "uneven", "late start", "soft"],
)
def test_hard_cases_against_a_finer_plan(changes, loading, allowed):
    study = published(6, 0 if "g0" in changes else 1, 8, loading=loading, solver={})
    model = model_of(study, changes)
    values = study.values(changes)
    solution, fine = (variant.solutions(values)[0] for variant in (model, refined(model, 4)))
    assert_close(solution.grain_stress, fine.grain_stress, allowed)


def test_a_tolerance_below_rounding_is_met_as_far_as_it_can_be():
    crystal = CRYSTAL | {"g0": 0.1, "H": 0}
    cell = scattered((3, 3, 1))
    times = np.geomspace(1e-3, 0.6, 60)
    tight, usual = (
        solved(cell, crystal, pull(times, 0.004 * times), {"integration": "euler", "tolerance": t})
        for t in (5e-6, 4e-4)
    )
    assert_close(tight.grain_stress, usual.grain_stress, 0.002)


def test_a_cut_step_gives_the_answer_of_many_short_ones():
    """In steady flow the length of a step no longer matters."""
    study = published(6, 0, 8, crystal=CRYSTAL | {"g0": 5, "H": 0, "m": 50})
    cut = simulate(study.replace(loading=pull([1, 2, 3], [0.004, 0.008, 0.012])))
    short = simulate(study.replace(loading=pull([3], [0.012]), solver={}))
    assert cut.cost.cuts > 0
    assert cut.cost.steps == 3 + cut.cost.cuts
    assert_close(cut.grain_stress[-1], short.grain_stress[-1], 0.005 * short.mean_stress.max())


@pytest.mark.parametrize("integration", ["euler", "accurate"])
@pytest.mark.parametrize("m", [10, 100])
def test_a_stress_that_cannot_be_borne(integration, m):
    loading = {"axis": "x", "time": [1, 2], "stress": [500, 5000]}
    crystal = CRYSTAL | {"m": m, "ratio": 1.5}
    with pytest.raises(ConvergenceError, match="unable to carry"):
        solved(scattered((3, 3, 3)), crystal, loading, {"integration": integration})


def test_a_crystal_without_strength_fails_cleanly():
    with pytest.raises(ConvergenceError):
        solved(scattered((3, 3, 3)), CRYSTAL | {"g0": 1e-20})


def test_a_pilot_that_gives_up_leaves_a_usable_plan(monkeypatch):
    study = published(6, 0, 8, loading=pull([2.5], [0.01]), solver={})
    planned = simulate(study)
    monkeypatch.setattr(planning, "MAX_ATTEMPTS", 1)
    fallback = simulate(study)
    assert fallback.cost.steps != planned.cost.steps
    assert_close(fallback.grain_stress, planned.grain_stress, 1.5)


@pytest.mark.parametrize("integration", ["euler", "accurate"])
def test_no_load_no_stress(integration):
    solver = {"integration": integration}
    result = solved(scattered((3, 3, 3)), CRYSTAL, pull([0, 1, 2], [0, 0, 0]), solver)
    assert result.time.tolist() == [0, 1, 2]
    assert not result.grain_stress.any()
    assert result.cost.steps <= 4


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_formulas_are_exact_for_polynomials(order):
    known = [1.7, 1.1, 0.9][:order]
    curve = np.polynomial.Polynomial([2, -1, 3, 0.5][: order + 1])
    duration, weights = backward_differences(2.0, known)
    latest, *older = curve(np.array(known))
    start = latest + np.dot(weights, latest - np.array(older))
    assert start + duration * curve.deriv()(2.0) == pytest.approx(curve(2.0))


@pytest.mark.parametrize("crystal", [CRYSTAL, TITANIUM], ids=["fcc", "hcp"])
@pytest.mark.parametrize("threads", [1, 6])
def test_memory_needed_covers_what_is_used(crystal, threads):
    loading = pull([0.1, 0.2, 0.3, 0.4, 0.5], [1e-4, 2e-4, 3e-4, 4e-4, 5e-4])
    solved(scattered((3, 3, 3)), crystal, SHORT_PULL, {})  # the compiler's memory does not count
    study = Study(microstructure=scattered((24, 24, 24)), crystal=crystal, loading=loading)
    tracemalloc.start()
    try:
        simulate(study, threads=threads)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_close(peak / model_of(study, {}).memory(study.values({})), 0, 1)


def test_threads_that_wait_for_one_that_never_comes_are_let_go():
    """As when Ctrl-C falls between the starts of two."""
    with pytest.raises(KeyboardInterrupt), Threads(2) as threads:
        waiting = threads._pool.submit(threads._callback)
        raise KeyboardInterrupt
    assert waiting.done()
