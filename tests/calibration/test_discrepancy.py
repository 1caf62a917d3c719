"""Grains with residual stresses, which the model does not have."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag
from scipy.special import softmax
from scipy.stats import multivariate_normal
from synthetic_experiment import CRYSTAL, ELASTIC, RATE, SPECIMEN, STRAINS, TRUTH, sections

from cpcal_helpers import InputError, Study, calibrate, simulate
from cpcal_helpers.method.inference.likelihood import Likelihood
from cpcal_helpers.study.as_problem import problem_of

RESIDUAL, NOISE = 20.0, 3.0  # MPa, in each component
BOUNDS, KNOTS = [100.0, 140.0], np.linspace(100, 140, 6)
G0 = np.linspace(*BOUNDS, 200)
MODEL = {
    "microstructure": SPECIMEN.cell,
    "loading": {"axis": "z", "time": STRAINS / RATE, "strain": STRAINS},
    "solver": {"integration": "euler", "tolerance": 2e-5},
    "crystal": CRYSTAL | {"g0": {"uniform": BOUNDS}},
}
# What is fitted, its two keys of [noise], and the prior of both.
KINDS = {
    "s33": ("sigma_grain", "discrepancy", np.array([1.0, 100.0])),
    "e33": ("sigma_grain_strain", "discrepancy_strain", np.array([5e-6, 5e-4])),
}


@pytest.fixture(scope="module")
def stresses():
    """The (steps, grains, 6) stresses as a function of g0."""
    study = Study(**MODEL)
    return CubicSpline(KNOTS, [simulate(study, {"g0": g0}).grain_stress for g0 in KNOTS])


def measured(stresses, seed):
    rng, truth = np.random.default_rng(seed), stresses(TRUTH["g0"])
    return rng.normal(truth + rng.normal(0, RESIDUAL, truth.shape[1:]), NOISE)


def observed(stress, quantity):
    strain = SPECIMEN.elastic_strain(stress, **ELASTIC)
    return (stress if quantity == "s33" else strain)[..., 2].ravel()


def study_of(folder, stress, quantity, *, discrepancy):
    steps = [
        {"file": SPECIMEN.write_table(folder / f"{n}.csv", "extract", strain), "time": time}
        for n, (time, strain) in enumerate(
            zip(STRAINS / RATE, SPECIMEN.elastic_strain(stress, **ELASTIC), strict=True)
        )
    ]
    *keys, prior = KINDS[quantity]
    return Study(
        **MODEL,
        grains={"steps": steps, "load_axis": "z", "fit": [quantity]},
        noise={key: {"log_uniform": prior} for key in keys[: 1 + discrepancy]},
    )


def exact_posterior(study, stresses, quantity, data):
    """The weights of G0, by quadrature over the study's own likelihood."""
    sources = study.problem().target().likelihood.sources
    basis = np.array([observed(stress, quantity) for stress in stresses(KNOTS)])
    keys, scales = (
        [key for key in study.priors if key != "g0"],
        np.geomspace(*KINDS[quantity][2], 30),
    )
    g0, *noise = (each.ravel() for each in np.meshgrid(G0, *[scales] * len(keys), indexing="ij"))
    restricted = Likelihood(data, sources).restricted(0 * data, basis)
    weights = CubicSpline(KNOTS, np.eye(len(KNOTS)))(g0)
    return softmax(restricted(weights, dict(zip(keys, noise, strict=True)))).reshape(200, -1).sum(1)


@pytest.mark.parametrize(("discrepancy", "least", "most"), [(False, 0, 28), (True, 35, 40)])
def test_intervals_miss_the_truth_without_the_term_and_cover_it_with_the_term(
    tmp_path, stresses, discrepancy, least, most
):
    """Honest 95% intervals cover fewer than 35 times in 40 with a chance of 1.4%."""
    study = study_of(tmp_path, measured(stresses, 0), "s33", discrepancy=discrepancy)
    covered = 0
    for seed in range(40):
        weights = exact_posterior(study, stresses, "s33", observed(measured(stresses, seed), "s33"))
        covered += 0.025 < weights[TRUTH["g0"] > G0].sum() < 0.975
    print(f"covered {covered} times in 40")
    assert least <= covered <= most


def test_calibrate_finds_the_exact_posterior_from_tables_of_strains(tmp_path, stresses):
    stress = measured(stresses, 0)
    study = study_of(tmp_path, stress, "e33", discrepancy=True)
    weights = exact_posterior(study, stresses, "e33", observed(stress, "e33"))
    mean = weights @ G0
    deviation = np.sqrt(weights @ (G0 - mean) ** 2)

    posterior = calibrate(study, particles=500, workers=1, progress=False)
    assert posterior.trusted
    assert posterior.samples["g0"].mean() == pytest.approx(mean, abs=0.2 * deviation)
    assert posterior.samples["g0"].std() == pytest.approx(deviation, rel=0.15)
    offsets = observed(stress - stresses(TRUTH["g0"]), "e33").std()
    assert posterior.samples["discrepancy_strain"].median() == pytest.approx(offsets, rel=0.15)
    assert set(posterior.fit["quantity"]) == {"e33"}
    assert set(posterior.fit["grain"]) == set(map(str, range(1, 25)))


def of_grains(study):
    return problem_of(study, study.measurements, near=[study.typical_values]).target(
        ["grain strain"]
    )


def test_the_noise_of_a_subtracted_step_is_shared_by_the_others(tmp_path):
    stated = sections(tmp_path, relative=True, fit=["e33"])
    study = Study(**stated, noise={"sigma": 5, "sigma_grain_strain": 1e-4})
    data = study.measurements
    found = of_grains(study).likelihood(np.zeros((1, len(data))), study.fixed)
    differences = multivariate_normal(cov=1e-8 * (np.eye(3) + 1))
    assert found == pytest.approx(
        differences.logpdf(data.value[data.is_elastic].reshape(3, -1).T).sum()
    )


def test_a_deviator_holds_five_numbers(tmp_path):
    """Against the singular normal density of noise and offsets whose pressure was removed."""
    keys = {"sigma_grain_strain": 1e-4, "discrepancy_strain": 3e-4}
    study = Study(**sections(tmp_path, deviatoric=True), noise=keys | {"sigma": 5})
    data = study.measurements
    target = of_grains(study)
    projection = block_diag(np.eye(3) - 1 / 3, np.eye(3))
    covariance = np.kron(1e-8 * np.eye(4) + 9e-8, projection)
    by_grain = data.value[data.is_elastic].reshape(4, 24, 6).swapaxes(0, 1).reshape(24, -1)
    expected = multivariate_normal(cov=covariance, allow_singular=True).logpdf(by_grain).sum()
    assert target.likelihood(np.zeros((1, len(data))), keys) == pytest.approx(expected)
    spread = target.scatter(keys, 1)[0, data.is_elastic]
    assert spread[:6] ** 2 == pytest.approx(covariance.diagonal()[:6], rel=1e-9)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"sigma": 5}, "expected sigma_grain_strain"),
        ({"sigma": 5, "sigma_grain_strain": 1e-4, "discrepancy": 9}, "expected discrepancy_strain"),
    ],
)
def test_strains_do_not_take_a_noise_in_megapascals(tmp_path, noise, message):
    with pytest.raises(InputError, match=message):
        calibrate(Study(**sections(tmp_path), noise=noise))
