"""A posterior density as the sampler sees it: over normal scores, with all data in one vector."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.method.inference.likelihood import Likelihood, Noise, Shared
from cpcal_helpers.method.inference.priors import Space, StandardPrior
from cpcal_helpers.method.models.fast import LinearModel


def unnamed(key: str, observation: int) -> str:
    """The internal name of a noise parameter that the user did not name."""
    return f"/{key} {observation}"


@dataclass(frozen=True, kw_only=True)
class Target:
    """A point has `prior.dim` scores: the model's `inputs` first, then those of the noise.

    Attributes:
        space: the parameters, in that order.
        fixed: the noise parameters that are numbers.
    """

    space: Space
    inputs: int
    prior: StandardPrior
    likelihood: Likelihood
    fixed: Mapping[str, float]

    def with_model_errors(self, cell: Floats | None, gain: Floats | None) -> "Target":
        """The same target, with the model's sampling error and its sensitivity to scatter.

        Args:
            cell: (k, data) basis vectors of the sampling error, with standard normal coefficients.
            gain: (data,), the outputs' derivative with respect to a specimen's strength factor.
        """
        old = self.likelihood
        shared = [
            error._replace(patterns=gain * (error.patterns != 0))
            if gain is not None and error.kind == "scatter"
            else error
            for error in old.shared
        ]
        shared += [] if cell is None else [Shared("cell", "/cell", cell)]
        likelihood = Likelihood(old.data, old.sources, shared)
        return replace(self, likelihood=likelihood, fixed={**self.fixed, "/cell": 1.0})

    def samples(self, scores: Floats) -> pd.DataFrame:
        """The values of the named parameters at (n, dim) points."""
        return pd.DataFrame(self.space.values(scores)).filter(regex="^[^/]")

    def noise(self, scores: Floats) -> Noise:
        """The noise parameters of (n, dim) points."""
        space = Space(dict(list(self.space.priors.items())[self.inputs :]))
        return {**self.fixed, **space.values(scores[:, self.inputs :])}

    def log_likelihood(self, scores: Floats, outputs: Floats) -> Floats:
        """(n,), for points whose (n, data) outputs are known."""
        return self.likelihood(outputs, self.noise(scores))

    def through(self, model: LinearModel) -> Callable[[Floats], Floats]:
        """The log-likelihood of (n, dim) points, by a fast model."""
        restricted = self.likelihood.restricted(model.origin, model.basis)
        return lambda points: restricted(
            model.weights(points[:, : self.inputs]), self.noise(points)
        )

    def whitened_fraction(self, scores: Floats, changes: Floats) -> Floats:
        """(n,): the whitened norm of (n, data) changes, over their norm under white noise alone."""
        is_smooth = any(source.along is not None for source in self.likelihood.sources)
        if not len(scores) or not (is_smooth or self.likelihood.shared):
            return np.ones(len(changes))
        noise = self.noise(np.median(scores, axis=0, keepdims=True))
        sigmas = {source.sigma for source in self.likelihood.sources}
        white = {name: size if name in sigmas else 0.0 for name, size in noise.items()}
        outputs = self.likelihood.data + np.vstack([changes, 0 * changes[0]])
        whole, plain = (self.likelihood(outputs, each) for each in (noise, white))
        squares = [np.maximum(each[-1] - each[:-1], 1e-12) for each in (whole, plain)]
        return np.sqrt(squares[0] / squares[1])

    def scatter(self, noise: Noise, count: int, places: Integers | None = None) -> Floats:
        """(count, places): the predictive standard deviation, for a new specimen."""
        places = np.arange(len(self.likelihood.data)) if places is None else places
        spread = np.zeros((count, len(places)))
        for source in self.likelihood.sources:
            _, here, within = np.intersect1d(places, source.members, True, True)
            sizes = noise[source.sigma], noise[source.offset] if source.offset else 0
            sigma, offset = (np.reshape(size, (-1, 1)) for size in sizes)
            scale = np.broadcast_to(source.scale, source.members.shape)[within]
            spread[:, here] = np.hypot(sigma * scale, offset) * np.sqrt(source.freedom)
        for _, size, patterns in self.likelihood.shared:
            norms = np.linalg.norm(patterns[:, places], axis=0)
            spread = np.hypot(spread, np.reshape(noise[size], (-1, 1)) * norms)
        return spread
