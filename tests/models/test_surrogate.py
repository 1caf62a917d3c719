import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import Ridge

from cpcal_helpers import Surrogate, TrainingRuns
from cpcal_helpers.method.models.surrogate import described, published_regressor
from cpcal_helpers.method.runs.content import Content


def test_the_surrogate_finds_the_rank_of_the_outputs_and_predicts_new_ones():
    rng = np.random.default_rng(0)
    values = pd.DataFrame(stats.qmc.LatinHypercube(2, rng=rng).random(300), columns=["u", "v"])
    mixing = rng.normal(size=(2, 30))
    outputs = 500 + 100 * np.column_stack([values.u * values.v, np.sin(3 * values.u)]) @ mixing
    runs = TrainingRuns(dict.fromkeys(values, stats.uniform()), values, {"y": outputs})
    surrogate = Surrogate(published_regressor(), runs)
    facts = surrogate.facts["surrogate"]
    assert facts["components"] == 2
    assert facts["test_rmse"] < 0.06 * outputs.std(axis=0).mean()
    assert surrogate(values[270:])["y"] == pytest.approx(surrogate.fitted.predict(runs.test[0]))
    assert np.isnan(surrogate({"u": 1.1, "v": 0.5})["y"]).all()


def test_one_more_run_does_not_spoil_the_surrogate():
    """As it would in a batch of its own."""
    u, v, w = quantiles = stats.qmc.LatinHypercube(3, rng=np.random.default_rng(0)).random(101).T
    inputs = (quantiles.T - 0.5) * np.sqrt(12)
    outputs = np.column_stack([u * v, np.sin(3 * u) * w, v / (0.3 + w)])

    def error(count, seed):
        X, y = inputs[:count], outputs[:count]
        fitted = published_regressor(learning_rate=0.01, seed=seed).fit(X, y)
        return np.sqrt(np.mean((fitted.predict(X) - y) ** 2))

    even, odd = (np.mean([error(count, seed) for seed in range(3)]) for count in (100, 101))
    assert odd < 1.5 * even


def test_a_key_holds_an_estimators_settings_and_not_its_defaults():
    def key(**settings):
        return Content(described(published_regressor(**settings))).key

    usual = key()
    assert len({usual, key(alpha=0.2), key(layers=(5,)), key(seed=1)}) == 4
    assert described(Ridge(alpha=2.0, fit_intercept=True)) == ("Ridge", [("alpha", 2.0)])
