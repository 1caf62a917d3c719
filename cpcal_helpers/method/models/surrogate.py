"""The published surrogate: a multilayer perceptron on the principal components of the outputs."""

import inspect
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr
from sklearn.base import BaseEstimator, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import CpcalError
from cpcal_helpers.method.inference.priors import Prior, Space
from cpcal_helpers.method.models.fast import FastModel, LinearModel, Runs
from cpcal_helpers.method.runs.content import is_library

KEPT_VARIANCE = 0.999
TEST_FRACTION = 0.1
_BATCH = 200  # scikit-learn's default
_LEAST_BATCHES = 4  # so that a small design gets about as many updates as the published one


class Perceptron(MLPRegressor):
    """scikit-learn's `MLPRegressor`, trained in at least four batches of equal size.

    A short last batch would end each epoch, and so the fit, on a wild step. `alpha` keeps the
    meaning that it has at scikit-learn's batch of 200.

    Examples:
        >>> from cpcal_helpers import Perceptron
        >>> Perceptron(random_state=0).fit([[0], [1], [2], [3]], [0, 1, 2, 3]).n_layers_
        3
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Fit (n, outputs) `y` at (n, inputs) `X`."""
        stated = self.get_params()
        batch = math.ceil(len(X) / max(_LEAST_BATCHES, math.ceil(len(X) / _BATCH)))
        self.set_params(batch_size=batch, alpha=stated["alpha"] * batch / _BATCH)
        try:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                super().fit(X, y)
        finally:
            self.set_params(**stated)
        return self


def published_regressor(
    *,
    layers: tuple[int, ...] = (100, 100),
    alpha: float = 0.1,
    learning_rate: float = 1e-3,
    seed: int = 0,
) -> TransformedTargetRegressor:
    """The defaults are the best of the published grid search."""
    perceptron = Perceptron(
        hidden_layer_sizes=layers,
        alpha=alpha,
        learning_rate_init=learning_rate,
        max_iter=1000,
        random_state=seed,
    )
    components = make_pipeline(StandardScaler(), PCA(KEPT_VARIANCE, svd_solver="full"))
    return TransformedTargetRegressor(perceptron, transformer=components, check_inverse=False)


@dataclass(frozen=True, eq=False)
class TrainingRuns:
    """Runs of a model all over its priors. The last tenth of them is held back for a test.

    Attributes:
        priors: a frozen scipy distribution for each parameter.
        values: (runs, parameters).
        outputs: an array (runs, ...) for each name. A failed run's are NaN.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> from scipy import stats
        >>> from cpcal_helpers import TrainingRuns
        >>> a = np.linspace(0.05, 0.95, 20)
        >>> runs = TrainingRuns({"a": stats.uniform()}, pd.DataFrame({"a": a}), {"y": a**2})
        >>> [array.shape for array in (*runs.train, *runs.test)]
        [(18, 1), (18, 1), (2, 1), (2, 1)]
    """

    priors: Mapping[str, Any]
    values: pd.DataFrame
    outputs: Mapping[str, Floats]

    @property
    def train(self) -> tuple[Floats, Floats]:
        """A regressor's X and y: each prior's quantile at unit variance, and all outputs."""
        runs = self.divided[0]
        return _standard(runs.scores), runs.outputs

    @property
    def test(self) -> tuple[Floats, Floats]:
        """The same for the runs that are held back."""
        runs = self.divided[1]
        return _standard(runs.scores), runs.outputs

    def only(self, *names: str) -> "TrainingRuns":
        """The runs with some of their outputs."""
        return TrainingRuns(self.priors, self.values, {name: self.outputs[name] for name in names})

    @cached_property
    def space(self) -> Space:
        return Space({name: Prior.of(name, prior) for name, prior in self.priors.items()})

    @cached_property
    def divided(self) -> tuple[Runs, Runs]:
        """The runs that succeeded: those to train on, and those for the test."""
        count = len(self.values)
        flat = np.hstack([np.reshape(output, (count, -1)) for output in self.outputs.values()])
        runs = Runs(self.space.scores(self.values), flat)[
            np.flatnonzero(np.isfinite(flat).all(axis=1))
        ]
        if 2 * len(runs) < count:
            raise CpcalError(
                f"only {len(runs)} of {count} training runs succeeded; narrow the priors"
            )
        split = round(len(runs) * (1 - TEST_FRACTION))
        return runs[:split], runs[split:]

    def content(self) -> Any:
        return list(self.space.priors.items()), self.values, dict(self.outputs)


class Surrogate(FastModel):
    """A scikit-learn regressor as a model. It is fitted when it is first used.

    Its error is measured but not allowed for, so a posterior through it is never `trusted`.

    Args:
        regressor: any estimator that takes several outputs. It is copied.
        runs: what it learns from.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> from scipy import stats
        >>> from sklearn.linear_model import LinearRegression
        >>> from cpcal_helpers import Surrogate, TrainingRuns
        >>> a = np.linspace(0.05, 0.95, 20)
        >>> runs = TrainingRuns({"a": stats.uniform()}, pd.DataFrame({"a": a}), {"y": 3 * a})
        >>> print(Surrogate(LinearRegression(), runs)({"a": 0.5})["y"].round(6))
        1.5
    """

    def __init__(self, regressor: Any, runs: TrainingRuns) -> None:
        places: dict[str, Integers] = {}
        for name, output in runs.outputs.items():
            start = sum(place.size for place in places.values())
            shape = np.shape(output)[1:]
            places[name] = start + np.arange(math.prod(shape)).reshape(shape)
        super().__init__(runs.space, places)
        self.regressor = clone(regressor)
        self.runs = runs

    @cached_property
    def fitted(self) -> Any:
        """The regressor after its fit."""
        return clone(self.regressor).fit(*self.runs.train)

    @cached_property
    def linear(self) -> LinearModel:  # type: ignore[override]
        """Where outputs are combinations of a few components, the likelihood needs only those."""
        regressor = self.fitted
        width = self.runs.train[1].shape[1]
        origin = np.zeros(width)
        basis = None
        transformer: Any = getattr(regressor, "transformer_", None)
        if _is_affine(transformer):
            components = transformer.transform(origin[None]).shape[1]
            rows = transformer.inverse_transform(np.eye(1 + components, components, -1))
            regressor = regressor.regressor_
            origin = rows[0]
            basis = rows[1:] - rows[0]

        def weights(scores: Floats) -> Floats:
            return np.reshape(regressor.predict(_standard(scores)), (len(scores), -1))

        return LinearModel(
            origin=origin, basis=np.eye(width) if basis is None else basis, weights=weights
        )

    @property
    def facts(self) -> Mapping[str, Any]:
        """The numbers of runs and components, and the rms errors in the outputs' unit."""
        train, test = self.runs.divided
        figures = {
            "runs": len(self.runs.values),
            "failed_runs": len(self.runs.values) - len(train) - len(test),
            "components": len(self.linear.basis),
            "train_rmse": self.linear.error(train.scores, train.outputs),
            "test_rmse": self.linear.error(test.scores, test.outputs),
        }
        return {"surrogate": figures}

    def content(self) -> Any:
        return described(self.regressor), self.runs.content()


def described(estimator: Any) -> Any:
    """For a key: an installed estimator's name and stated settings, in any version of it."""
    kind = type(estimator)
    if kind in (list, tuple):
        return [described(each) for each in estimator]
    if not (isinstance(estimator, BaseEstimator) and is_library(kind.__module__)):
        return estimator
    defaults = inspect.signature(kind).parameters
    settings = estimator.get_params(deep=False)
    usual = {key: repr(default.default) for key, default in defaults.items()}
    stated = [key for key in sorted(settings) if repr(settings[key]) != usual.get(key)]
    return kind.__name__, [(key, described(settings[key])) for key in stated]


def _is_affine(transformer: Any) -> bool:
    if isinstance(transformer, Pipeline):
        return all(_is_affine(step) for _, step in transformer.steps)
    return type(transformer) in (StandardScaler, PCA)


def _standard(scores: Floats) -> Floats:
    """The quantiles at unit variance: for a uniform prior, the standardised parameter itself."""
    return (ndtr(scores) - 0.5) * np.sqrt(12)
