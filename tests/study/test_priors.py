import numpy as np
import pytest
from scipy import stats

from cpcal_helpers.common.domains import STRENGTH
from cpcal_helpers.study.sections.priors import number_or_prior


@pytest.mark.parametrize(
    ("table", "distribution"),
    [
        ({"uniform": [0, 700]}, stats.uniform(0, 700)),
        ({"log_uniform": [3, 700]}, stats.loguniform(3, 700)),
        ({"normal": [400, 20]}, stats.norm(400, 20)),
        ({"normal": [50, 100]}, stats.truncnorm(-0.5, np.inf, 50, 100)),
    ],
)
def test_scores_are_quantiles(table, distribution):
    prior, scores = number_or_prior(table, STRENGTH), np.linspace(-4, 4, 9)
    values = prior.from_score(scores)
    np.testing.assert_allclose(values, distribution.ppf(stats.norm.cdf(scores)), rtol=1e-8)
    np.testing.assert_allclose(prior.as_score(values), scores, atol=1e-8)
    assert prior.median == pytest.approx(distribution.median())
    assert all(value in STRENGTH for value in prior.from_score(np.array([-40.0, 40.0])))
