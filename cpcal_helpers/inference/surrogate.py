"""The published surrogate: a multilayer perceptron on the principal components of the outputs."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor
from sklearn.preprocessing import StandardScaler

from cpcal_helpers.arrays import Floats
from cpcal_helpers.inference.emulator import Runs
from cpcal_helpers.inference.problem import LinearModel

KEPT_VARIANCE = 0.999
TEST_SHARE = 0.1
_BATCH = 200  # scikit-learn's default
_LEAST_BATCHES = 4  # so that a small design gets about as many updates as the published one


@dataclass(frozen=True, kw_only=True)
class Network:
    """The perceptron's settings. The defaults are the best of the published grid search."""

    layers: tuple[int, ...] = (100, 100)
    alpha: float = 0.1
    learning_rate: float = 1e-3


@dataclass(frozen=True, kw_only=True, eq=False)
class Surrogate(LinearModel):
    """`explained` is the share of the variance in each principal component, kept or not."""

    explained: Floats

    def error(self, scores: Floats, outputs: Floats) -> float:
        """The root mean square of the error on runs."""
        return float(np.sqrt(np.mean(np.square(self(scores) - outputs))))


def divided(runs: Runs) -> tuple[Runs, Runs]:
    """The runs to train on, and those held back for a test."""
    split = round(len(runs) * (1 - TEST_SHARE))
    return runs[:split], runs[split:]


def fit_surrogate(scores: Floats, outputs: Floats, network: Network, seed: int) -> Surrogate:
    """Fit (n, p) outputs at (n, d) scores."""
    scaler = StandardScaler().fit(outputs)
    standard = scaler.transform(outputs)
    pca = PCA(svd_solver="full").fit(standard)
    kept = 1 + int(np.searchsorted(pca.explained_variance_ratio_.cumsum(), KEPT_VARIANCE))
    components = pca.components_[:kept]

    # A short last batch would end each epoch, and so the fit, on a wild step.
    batch = math.ceil(len(scores) / max(_LEAST_BATCHES, math.ceil(len(scores) / _BATCH)))
    perceptron = MLPRegressor(
        hidden_layer_sizes=network.layers,
        alpha=network.alpha * batch / _BATCH,  # scikit-learn divides it by the batch
        learning_rate_init=network.learning_rate,
        batch_size=batch,
        max_iter=1000,
        random_state=seed,
    )
    targets = standard @ components.T
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        perceptron.fit(_standard(scores), targets if kept > 1 else targets[:, 0])
    return Surrogate(
        origin=scaler.mean_,
        basis=components * scaler.scale_,
        weights=lambda scores: perceptron.predict(_standard(scores)).reshape(-1, kept),
        explained=pca.explained_variance_ratio_,
    )


def _standard(scores: Floats) -> Floats:
    """The quantiles at unit variance: for a uniform prior, the standardised parameter itself."""
    return (ndtr(scores) - 0.5) * np.sqrt(12)
