import numpy as np
import pytest
from scipy import stats

from cpcal_helpers import CpcalError
from cpcal_helpers.method.inference.likelihood import Likelihood, Source
from cpcal_helpers.method.inference.moves import Straightening
from cpcal_helpers.method.inference.priors import KernelPrior, Space, StandardPrior
from cpcal_helpers.method.inference.smc import Sampler, sample
from cpcal_helpers.method.inference.target import Target
from cpcal_helpers.method.models.fast import LinearModel


def test_linear_gaussian_posterior_and_evidence_match_the_closed_form():
    rng = np.random.default_rng(0)
    matrix, sigma = rng.normal(size=(3, 20)) + 2, 0.3
    data = rng.normal(size=3) @ matrix + sigma * rng.normal(size=20)
    problem = Target(
        space=Space({}),
        inputs=3,
        prior=StandardPrior(3),
        likelihood=Likelihood(data, [Source(members=np.arange(20), sigma="sigma")]),
        fixed={"sigma": sigma},
    )
    model = LinearModel(origin=np.zeros(20), basis=matrix, weights=lambda scores: scores)
    draws = sample(problem.through(model), problem.prior, Sampler(particles=3000), rng)

    covariance = np.linalg.inv(np.eye(3) + matrix @ matrix.T / sigma**2)
    mean = covariance @ matrix @ data / sigma**2
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws.scores - mean).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=4 / np.sqrt(3000))
    np.testing.assert_allclose(np.cov(white), np.eye(3), atol=4 * np.sqrt(2 / 3000))
    marginal = stats.multivariate_normal(cov=matrix.T @ matrix + sigma**2 * np.eye(20))
    assert draws.log_evidence == pytest.approx(marginal.logpdf(data), abs=0.2)


def test_a_thin_curved_ridge_is_covered_from_end_to_end():
    def log_likelihood(scores):
        return -(((scores[:, 1] - np.tanh(2 * scores[:, 0])) / 0.01) ** 2) / 2

    sampler = Sampler(particles=2000, target_ess=0.5, final_rounds=3)
    draws = sample(
        log_likelihood, StandardPrior(3), sampler, np.random.default_rng(1), tempered=(0.25,)
    )

    x = np.linspace(-6, 6, 4001)
    cumulative = np.cumsum(stats.norm.pdf(x) * stats.norm.pdf(np.tanh(2 * x)))
    gap = stats.kstest(draws.scores[:, 0], lambda v: np.interp(v, x, cumulative / cumulative[-1]))
    assert gap.statistic < 0.045  # the 0.1% level for independent draws
    wide = draws.tempered[0.25]
    assert np.std(wide[:, 1] - np.tanh(2 * wide[:, 0])) == pytest.approx(0.02, rel=0.1)


def test_failed_solves_get_no_weight_even_if_they_are_most_of_the_prior():
    def log_likelihood(scores):
        return np.where(scores[:, 0] > 0.5, 0.0, -np.inf)

    draws = sample(
        log_likelihood, StandardPrior(2), Sampler(particles=1000), np.random.default_rng(2)
    )
    assert draws.scores[:, 0].min() > 0.5
    assert draws.scores[:, 0].mean() == pytest.approx(stats.truncnorm(0.5, np.inf).mean(), abs=0.07)


def test_nothing_but_failures_is_an_error():
    with pytest.raises(CpcalError, match="failed for nearly all"):
        sample(
            lambda s: np.full(len(s), -np.inf),
            StandardPrior(2),
            Sampler(particles=50),
            np.random.default_rng(0),
        )


def test_straightening_is_undone_by_its_inverse_and_keeps_volume():
    rng = np.random.default_rng(3)
    t = rng.normal(size=1000)
    points = np.column_stack([3 * t, np.cos(t), t * t / 5]) + 0.01 * rng.normal(size=(1000, 3))
    straightening = Straightening(points.T, 1000)
    straight = straightening.forward(points.T)
    assert straight[1:].std(axis=1).max() < 0.03
    np.testing.assert_allclose(straightening.inverse(straight), points.T, atol=1e-9)
    ahead, behind = (straightening.forward(points[:1].T + h * np.eye(3)) for h in (1e-6, -1e-6))
    jacobian = (ahead - behind) / 2e-6
    assert abs(np.linalg.det(jacobian)) == pytest.approx(1, abs=1e-4)


class TestKernelPrior:
    def test_density_is_normalised_and_agrees_with_its_draws(self):
        rng = np.random.default_rng(4)
        prior = KernelPrior(rng.gamma(2, 0.3, size=(5000, 1)), dim=1)
        x = np.linspace(-3, 8, 5501)
        cumulative = np.cumsum(np.exp(prior.logpdf(x[:, None]))) * 0.002
        assert cumulative[-1] == pytest.approx(1, abs=1e-4)
        draws = prior.rvs(5000, rng)[:, 0]
        assert stats.kstest(draws, lambda v: np.interp(v, x, cumulative)).statistic < 0.028

    def test_covariance_is_kept_and_the_noise_keeps_its_own_prior(self):
        rng = np.random.default_rng(5)
        covariance = np.array([[0.04, -0.018], [-0.018, 0.01]])
        prior = KernelPrior(rng.multivariate_normal([1, -1], covariance, 4000), dim=3)
        draws = prior.rvs(20000, rng)
        np.testing.assert_allclose(np.cov(draws[:, :2].T), covariance, rtol=0.15)
        assert stats.kstest(draws[:, 2], "norm").statistic < 0.014

    def test_a_parameter_left_open_keeps_its_density_up_to_its_bounds(self):
        rng = np.random.default_rng(6)
        quantiles = stats.norm.cdf(KernelPrior(rng.normal(size=(4000, 1)), 1).rvs(40000, rng))
        assert np.mean((quantiles < 0.05) | (quantiles > 0.95)) == pytest.approx(0.1, abs=0.025)
