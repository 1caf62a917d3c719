"""A study as a problem, and its solver as a model."""

import numpy as np
import pandas as pd
import pytest
from metals import SHORT_PULL
from scipy import stats
from studies import ELASTIC, PRIORS, published, with_data
from synthetic_experiment import SQUARE

from cpcal_helpers import InputError, Observation, calibrate, simulate

QUIET = {"workers": 1, "progress": False, "particles": 500}


@pytest.fixture(scope="module")
def study():
    solver = {"integration": "euler", "tolerance": 1e-4}
    return with_data(
        published(4, 0, 6, loading=SHORT_PULL, solver=solver), priors={"g0": PRIORS["g0"]}
    )


def test_a_study_and_its_problem_give_the_same_result(study):
    study = study.replace(calibration={"moves": 3})
    one, other = calibrate(study, **QUIET), calibrate(study.problem(), **QUIET)
    pd.testing.assert_frame_equal(one.samples, other.samples, check_exact=True)
    assert one.run["study_key"] == other.run["study_key"] and other.run["moves"] == 3
    assert one.fit["time"].is_monotonic_increasing


def test_a_table_picks_its_rows_in_its_own_order(study):
    rows = pd.DataFrame(
        {
            "time": [2.5, 1.0, 1.5, 2.5],
            "grain": [3, "mean", "mean", 1],
            "quantity": ["s22", "s11", "e22", "e11"],
        }
    )
    found = study.model({"rows": rows, "elastic": lambda solved: solved.grain_strain})({"g0": 400})
    result = simulate(study, {"g0": 400})
    expected = [result.grain_stress[2, 2, 1], result.mean_stress[0, 0], result.cell_strain[1, 1]]
    cell = study.cell.microstructure
    to_sample = cell.crystal_to_sample[cell.orientation[cell.grain == 1][0]]
    stress = to_sample.T @ result.grain_stress[2, 0][SQUARE] @ to_sample
    C11, C12, C44 = (ELASTIC[key] for key in ("C11", "C12", "C44"))
    normal = (stress - C12 / (C11 + 2 * C12) * stress.trace()) / (C11 - C12)
    strain = to_sample @ np.where(np.eye(3), normal, stress / (2 * C44)) @ to_sample.T
    np.testing.assert_allclose(found["rows"], [*expected, strain[0, 0]], rtol=1e-5)
    np.testing.assert_allclose(found["elastic"][2, 0, 0], found["rows"][3], rtol=1e-5)
    for column, value, what in [
        ("time", 1.2, "time"),
        ("grain", 9, "grain '9'"),
        ("quantity", "s", "quantity"),
    ]:
        with pytest.raises(InputError, match=f"rows: the study has no .*{what}"):
            study.model({"rows": rows.assign(**{column: value})})


def test_a_new_kind_of_datum_joins_a_studys_own_with_a_parameter_set_free(study, tmp_path):
    problem = study.problem()
    mean = problem.observations[0]
    model = study.model({mean.name: mean.labels, "peak": lambda s: s.grain_stress[-1, :, 0].max()})
    peak = Observation("peak", model({"g0": 400})["peak"], sigma=1.0, unit="MPa")
    priors = {**problem.priors, "m": stats.uniform(5, 20)}
    posterior = calibrate(
        problem.replace(model=model, observations=[mean, peak], priors=priors), tmp_path, **QUIET
    )
    assert posterior.samples["g0"].mean() == pytest.approx(
        400, abs=3.5 * posterior.samples["g0"].std()
    )
    figures = {path.stem for path in (tmp_path / "figures").iterdir()}
    assert {"mean_curves", "observations"} <= figures


def test_a_prior_that_the_solver_does_not_take_is_refused(study):
    problem = study.problem()
    with pytest.raises(InputError, match="nothing uses the parameter 'h'; did you mean 'H'"):
        problem.replace(priors={**problem.priors, "h": stats.uniform(0, 1)})
