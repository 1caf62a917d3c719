"""A calibration as inference sees it."""

from collections.abc import Callable
from dataclasses import dataclass

from cpcal_helpers.arrays import Floats
from cpcal_helpers.inference.likelihood import Likelihood, Noise
from cpcal_helpers.inference.priors import StandardPrior

# From the (n, inputs) scores of its parameters, and a label for the progress bar, to (n, p)
# outputs. A failed solve gives a row of NaN.
Model = Callable[[Floats, str], Floats]


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A point has `prior.dim` scores: the model's `inputs` first, then those of the noise.

    Attributes:
        noise: from the noise's (n, dim − inputs) scores to its parameters.
    """

    inputs: int
    prior: StandardPrior
    likelihood: Likelihood
    noise: Callable[[Floats], Noise]

    def log_likelihood(self, scores: Floats, outputs: Floats) -> Floats:
        """(n,), for points whose model outputs are known."""
        return self.likelihood(outputs, self.noise(scores[:, self.inputs :]))

    def through(self, model: "LinearModel") -> Callable[[Floats], Floats]:
        """The log-likelihood of (n, dim) points, by a fast model."""
        restricted = self.likelihood.restricted(model.origin, model.basis)
        return lambda scores: restricted(
            model.weights(scores[:, : self.inputs]), self.noise(scores[:, self.inputs :])
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class LinearModel:
    """A fast model whose outputs are (p,) origin + (n, k) weights(scores) @ (k, p) basis."""

    origin: Floats
    basis: Floats
    weights: Callable[[Floats], Floats]

    def __call__(self, scores: Floats) -> Floats:
        return self.origin + self.weights(scores) @ self.basis
