import numpy as np
import pytest
from scipy import stats

from cpcal_helpers.inference.likelihood import Likelihood, Source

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
