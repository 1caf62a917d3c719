"""What is known of the parameters before a measurement, and how wide it would be afterwards."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import qmc

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.method.calibration.posterior import Posterior
from cpcal_helpers.method.inference.priors import Space
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.inference.target import Target, unnamed

_DRAWS = 2000


@dataclass(frozen=True, eq=False)
class Belief:
    """(n, inputs) `scores` in a `space`, of which any leading rows are a fair sample."""

    space: Space
    scores: Floats
    earlier: Posterior | None

    @classmethod
    def of(cls, problem: Problem, earlier: Posterior | None, seed: int) -> "Belief":
        """The problem's priors, or an earlier posterior within them."""
        space = problem.inputs
        rng = np.random.default_rng(seed)
        if not space.names:
            raise InputError("priors: expected one for a parameter of the model")
        stated = getattr(problem.priors, "draws", pd.DataFrame())
        samples = (stated if earlier is None else earlier.samples).filter(items=space.names)
        if earlier is not None and samples.empty:
            raise InputError(f"posterior: expected draws of {' or '.join(space.names)}")
        scores = ndtri(qmc.Halton(len(space.names), rng=rng).random(_DRAWS))
        rows = np.resize(rng.permutation(len(samples)), _DRAWS)
        for name in samples:
            drawn = space.priors[name].as_score(samples[name].to_numpy())[rows]
            if np.isnan(drawn).any():
                raise InputError(
                    f"posterior: its {name} lies outside this prior; expected the same"
                )
            scores[:, space.names.index(name)] = drawn.clip(-6, 6)
        return cls(space, scores, earlier)

    @cached_property
    def axes(self) -> Floats:
        """(inputs, inputs): uncorrelated steps of one standard deviation."""
        covariance = np.atleast_2d(np.cov(self.scores.T))
        return np.linalg.cholesky(covariance + 1e-14 * np.eye(len(covariance))).T

    def central(self, count: int) -> Floats:
        """(count, inputs): ordinary draws, of which none lies far out."""
        some = self.scores[: 8 * count]
        distances = np.linalg.norm(np.linalg.solve(self.axes.T, (some - some.mean(0)).T), axis=0)
        return some[distances.argsort()[:count]]

    def noise(self, problem: Problem, target: Target) -> dict[str, float]:
        """The median of each noise parameter: the earlier posterior's, or else its prior's."""
        known = {name: prior.median for name, prior in target.space.priors.items()}
        if self.earlier is not None:
            known |= self.earlier.samples.filter(items=list(known)).median().to_dict()
            for n, title in enumerate(problem.titles):
                for key in ("discrepancy", "scatter"):
                    if unnamed(key, n) in known and self.earlier.integrated_out(key, title):
                        known[unnamed(key, n)] = self.earlier.integrated_out(key, title)
        return {**target.fixed, **known}

    def deviations(self, precision: Floats, scores: Floats) -> Floats:
        """(n, inputs), in the parameters' own units, for (n, d, d) precisions at true scores."""
        centre = self.scores.mean(axis=0)
        covariance = np.linalg.inv(precision)
        truths = np.linalg.solve(self.axes.T, (scores - centre).T).T
        means = centre + (truths - np.einsum("kij,kj->ki", covariance, truths)) @ self.axes
        spreads = np.sqrt(np.einsum("ia,kij,ja->ka", self.axes, covariance, self.axes))
        nodes, weights = np.polynomial.hermite_e.hermegauss(21)
        scores = (means + nodes[:, None, None] * spreads).reshape(-1, len(centre))
        values = np.reshape(list(self.space.values(scores).values()), (len(centre), len(nodes), -1))
        departures = values - np.average(values, 1, weights, keepdims=True)
        return np.sqrt(np.average(departures**2, 1, weights)).T

    @property
    def spread(self) -> Floats:
        """(inputs,): the standard deviations now."""
        return np.std(list(self.space.values(self.scores).values()), axis=1)
