"""Models that predict for thousands of particles at once: a surrogate, or a fitted emulator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.method.inference.priors import Space
from cpcal_helpers.method.models.function import FunctionModel


@dataclass(frozen=True, eq=False)
class Runs:
    """(n, d) normal scores and their (n, p) outputs. A failed run's are NaN."""

    scores: Floats
    outputs: Floats

    def __len__(self) -> int:
        return len(self.scores)

    def __add__(self, other: "Runs") -> "Runs":
        return Runs(
            np.vstack([self.scores, other.scores]), np.vstack([self.outputs, other.outputs])
        )

    def __getitem__(self, rows: slice | Integers | Mask) -> "Runs":
        return Runs(self.scores[rows], self.outputs[rows])

    @property
    def solved(self) -> "Runs":
        return self[~np.isnan(self.outputs[:, 0])]


@dataclass(frozen=True, kw_only=True, eq=False)
class LinearModel:
    """Outputs (p,) origin + (n, k) weights(scores) @ (k, p) basis."""

    origin: Floats
    basis: Floats
    weights: Callable[[Floats], Floats]

    def __call__(self, scores: Floats) -> Floats:
        return self.origin + self.weights(scores) @ self.basis

    def take(self, columns: Integers | Mask) -> "LinearModel":
        """The model of some of the outputs."""
        return replace(self, origin=self.origin[columns], basis=self.basis[:, columns])

    def error(self, scores: Floats, outputs: Floats) -> float:
        """The root mean square of the error on runs."""
        return float(np.sqrt(np.mean(np.square(self(scores) - outputs))))


class FastModel(FunctionModel):
    """A `LinearModel` with names. It also takes (n,) arrays of values, for (n, ...) outputs.

    Attributes:
        space: the priors that it was fitted over.
        places: for each output, an array of its shape with places among the linear model's.
    """

    def __init__(
        self, space: Space, places: Mapping[str, Integers], linear: LinearModel | None = None
    ) -> None:
        super().__init__(self._predict)
        self.space = space
        self.places = places
        self.parameters = space.names
        if linear is not None:  # A subclass may fit it on first use.
            self.linear = linear

    def content(self) -> Any:
        return self.linear, list(self.space.priors.items()), dict(self.places)

    def frozen(self) -> "FastModel":
        return self

    def _predict(self, values: Mapping[str, Any]) -> dict[str, Floats]:
        names = self.space.names
        linear = self.linear
        columns = np.broadcast_arrays(*(np.asarray(values[name], float) for name in names))
        weights = self._weights(dict(zip(names, map(np.ravel, columns), strict=True)))
        flat = (linear.origin + weights @ linear.basis).reshape(*columns[0].shape, -1)
        return {name: flat[..., places] for name, places in self.places.items()}

    def over(self, space: Space, fixed: Mapping[str, float]) -> LinearModel:
        """The linear model as a function of the normal scores of other priors."""
        if list(space.priors.items()) == list(self.space.priors.items()):
            return self.linear

        def weights(scores: Floats) -> Floats:
            held = {name: np.full(len(scores), value) for name, value in fixed.items()}
            return self._weights(held | space.values(scores))

        return replace(self.linear, weights=weights)

    def _weights(self, values: Mapping[str, Floats]) -> Floats:
        """NaN outside the priors. On a bound, a large score stands for the infinite one."""
        scores = self.space.scores(values)
        weights = self.linear.weights(np.nan_to_num(scores, posinf=8.0, neginf=-8.0))
        return np.where(np.isnan(scores).any(axis=1, keepdims=True), np.nan, weights)
