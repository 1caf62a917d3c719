import numpy as np
import pytest
from scipy import stats

from cpcal_helpers.method.inference.likelihood import Likelihood, Shared, Source

RNG = np.random.default_rng(0)
DATA, OUTPUTS = RNG.normal(size=12), RNG.normal(size=(4, 12))
GROUPS = np.array([7, 7, 7, 2, 9, 2, 4, 4])
NOISE = {"a": np.array([0.5, 1.0, 2.0, 3.0]), "b": 0.7, "offset": np.array([0.1, 1.0, 2.0, 0.3])}
SOURCES = [
    Source(members=np.arange(3), sigma="a"),
    Source(members=np.arange(4, 12), sigma="b", offset="offset", groups=GROUPS),
]


def test_it_is_the_normal_density_with_a_shared_offset_in_each_group():
    expected = [
        stats.norm(output[:3], a).logpdf(DATA[:3]).sum()
        + stats.multivariate_normal(
            output[4:], 0.49 * np.eye(8) + offset**2 * (GROUPS[:, None] == GROUPS)
        ).logpdf(DATA[4:])
        for output, a, offset in zip(OUTPUTS, NOISE["a"], NOISE["offset"], strict=True)
    ]
    np.testing.assert_allclose(Likelihood(DATA, SOURCES)(OUTPUTS, NOISE), expected)


@pytest.mark.parametrize("components", [2, 20])
def test_restricted_to_a_basis_it_gives_the_same(components):
    rng = np.random.default_rng(1)
    basis, weights = rng.normal(size=(components, 12)), rng.normal(size=(4, components))
    likelihood = Likelihood(DATA, SOURCES)
    restricted = likelihood.restricted(OUTPUTS[0], basis)(weights, NOISE)
    np.testing.assert_allclose(restricted, likelihood(OUTPUTS[0] + weights @ basis, NOISE))


def test_a_failed_solve_is_impossible():
    outputs = OUTPUTS.copy()
    outputs[2] = np.nan
    assert np.isneginf(Likelihood(DATA, SOURCES)(outputs, NOISE)).tolist() == [0, 0, 1, 0]


ALONG = np.array([0.0, 0.5, 1.5, 0.0, 2.0, 0.25, 1.0, 1.75])
SHARED = [Shared("cell", "a", RNG.normal(size=(2, 12))), Shared("scatter", "b", OUTPUTS[:1])]
SMOOTH = Source(members=np.arange(4, 12), sigma="b", offset="offset", groups=GROUPS, along=ALONG)
WHOLE = Likelihood(DATA, [Source(members=np.arange(4), sigma="a"), SMOOTH], SHARED)


def parts(a, offset):
    """The covariance of WHOLE, written out. ALONG lies on the knots, so this is exact."""
    misfit = np.zeros((12, 12))
    misfit[4:, 4:] = (
        offset**2 * np.exp(-np.abs(ALONG[:, None] - ALONG)) * (GROUPS[:, None] == GROUPS)
    )
    cell, scatter = (each.patterns.T @ each.patterns for each in SHARED)
    noise = np.diag([a**2] * 4 + [0.49] * 8)
    return {"noise": noise, "misfit": misfit, "cell": a**2 * cell, "scatter": 0.49 * scatter}


def test_a_smooth_discrepancy_and_shared_errors_give_the_normal_density():
    expected = [
        stats.multivariate_normal(output, sum(parts(a, offset).values())).logpdf(DATA)
        for output, a, offset in zip(OUTPUTS, NOISE["a"], NOISE["offset"], strict=True)
    ]
    np.testing.assert_allclose(WHOLE(OUTPUTS, NOISE), expected)
    restricted = WHOLE.restricted(OUTPUTS[0], OUTPUTS - OUTPUTS[0])
    np.testing.assert_allclose(restricted(np.eye(4), NOISE), WHOLE(OUTPUTS, NOISE))
    assert np.isneginf(WHOLE(np.full((4, 12), np.nan), NOISE)).all()


def test_the_kinds_of_error_divide_the_variance_of_a_linear_fit():
    design, covariance = OUTPUTS[1:3].T, parts(0.5, 2.0)
    precision = np.linalg.inv(sum(covariance.values()))
    posterior = np.linalg.inv(design.T @ precision @ design)
    found = WHOLE.variances(posterior @ design.T, {"a": 0.5, "b": 0.7, "offset": 2.0})
    gain = posterior @ design.T @ precision
    for kind, own in covariance.items():
        np.testing.assert_allclose(found[kind], np.diag(gain @ own @ gain.T), rtol=1e-6)
    np.testing.assert_allclose(sum(found.values()), np.diag(posterior), rtol=1e-6)


def test_more_points_on_a_curve_with_a_discrepancy_stop_adding_information():
    def information(count):
        places, zeros = np.linspace(0, 5, count), np.zeros(count)
        source = Source(members=np.arange(count), sigma="s", offset="t", groups=zeros, along=places)
        return Likelihood(zeros, [source]).weighted(zeros[None] + 1, {"s": 1.0, "t": 5.0}).sum()

    assert information(20) < information(2000) < 1.3 * information(20)
