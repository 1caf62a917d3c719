"""A model that is made for some values is cheaper there, and as exact."""

from dataclasses import replace

import numpy as np
import pytest
from metals import assert_close
from studies import PRIORS, REFERENCE, TRUTH, published, with_data

from cpcal_helpers import Study
from cpcal_helpers.crystal.solver import planning

CYCLIC = {"g0": 75, "H": 600, "ratio": 0.6, "backstress_C": 25000, "backstress_D": 600}


def test_steps_planned_near_the_posterior_are_fewer_and_as_exact(monkeypatch):
    cell = {"shape": [6, 6, 6], "grains": 30}
    study = Study.load(REFERENCE / "laboratory" / "cyclic.toml").replace(microstructure=cell)
    model, values = study.problem().model, study.values(CYCLIC)
    near = model.near([values | {"g0": 80, "backstress_C": 22000}]).full_field
    assert near.steps < 0.65 * model.full_field.steps
    monkeypatch.setattr(planning, "STEP_ERROR", planning.STEP_ERROR / 100)
    (ours,), (exact,) = (each.solutions(values) for each in (near, near.replanned([values])))
    assert_close(ours.grain_stress, exact.grain_stress, 0.0015 * np.abs(exact.mean_stress).max())


@pytest.mark.parametrize(
    ("change", "fraction"),
    [({"g0": 403, "m": 10.3}, 0.6), ({"g0": 690, "m": 5, "ratio": 1.4}, 1.6)],
)
def test_a_warm_start_saves_transforms_nearby_and_does_no_harm_afar(change, fraction):
    study = with_data(published(12, 1, 20), priors=PRIORS)
    model, values = study.problem().model, study.values(TRUTH | change)
    warm_started = model.near([study.values(TRUTH)]).full_field
    assert warm_started.key == model.full_field.key
    (ours,), (cold,) = (each.solutions(values) for each in (warm_started, model.full_field))
    assert ours.cost.round_trips < fraction * cold.cost.round_trips and not ours.cost.cuts
    assert_close(ours.grain_stress, cold.grain_stress, 0.2)
    warm_started.solutions(study.values(TRUTH | {"g0": 350}))
    for solver in (warm_started, replace(warm_started)):  # whatever a worker has solved before
        assert (solver.solutions(values)[0].grain_stress == ours.grain_stress).all()


def test_a_large_cell_has_two_coarse_levels_and_only_planned_steps_are_lengthened():
    priors = {"g0": PRIORS["g0"]}
    for solver, is_planned in [({}, True), ({"integration": "euler"}, False)]:
        data = with_data(published(4, 0, 4), priors=priors)
        model = data.replace(microstructure={"shape": [64] * 3, "grains": 4}, solver=solver).model(
            {"mean": lambda solved: solved.mean_stress}
        )
        fine, *levels = (each.full_field for each in (model, model.coarse, model.coarse.coarse))
        assert [level.cell.shape[0] for level in levels] == [32, 16]
        assert model.coarse.coarse.coarse is None
        assert (levels[0].steps < fine.steps) == is_planned and levels[0].steps == levels[1].steps
