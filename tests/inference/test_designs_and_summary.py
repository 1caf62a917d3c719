import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cpcal_helpers.method.calibration.posterior import summarise
from cpcal_helpers.method.inference.design import spread_over
from cpcal_helpers.method.inference.priors import Prior, Space


def test_a_latin_hypercube_has_one_point_in_each_slice():
    quantiles = stats.norm.cdf(
        Space(dict.fromkeys("abc", Prior("uniform", 0, 1))).latin_hypercube(
            50, np.random.default_rng(0)
        )
    )
    assert (np.sort((50 * quantiles).astype(int), axis=0) == np.arange(50)[:, None]).all()


def test_new_points_go_to_the_largest_gaps():
    cloud = np.linspace(0, 1, 201)[:, None]
    chosen = cloud[spread_over(cloud, np.array([[0.0], [1.0]]), 3), 0]
    assert chosen[0] == 0.5
    assert sorted(chosen[1:]) == pytest.approx([0.25, 0.75])


def test_the_summary_of_known_distributions():
    rng = np.random.default_rng(0)
    table = summarise(pd.DataFrame({"a": rng.normal(5, 2, 20000), "b": rng.gamma(4, 1, 20000)}))
    for name, known, mode in [("a", stats.norm(5, 2), 5), ("b", stats.gamma(4), 3)]:
        low, high = known.interval(0.95)
        expected = [known.median(), known.mean(), known.std(), low, high, high - low]
        np.testing.assert_allclose(table.loc[name].iloc[1:], expected, atol=0.2)
        assert table.loc[name, "map"] == pytest.approx(mode, abs=0.5)
    assert list(table) == ["map", "median", "mean", "sd", "q2.5", "q97.5", "interval_length"]
