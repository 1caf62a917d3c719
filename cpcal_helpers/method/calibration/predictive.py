"""Posterior predictive distributions, in memory that does not grow with draws times data."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.method.inference.likelihood import Noise
from cpcal_helpers.method.inference.problem import FIT_COLUMNS, Problem
from cpcal_helpers.method.inference.smc import Stage
from cpcal_helpers.method.inference.target import Target
from cpcal_helpers.method.models.fast import LinearModel

PREDICTIVE_DRAWS = 1000
_DATA_AT_ONCE = 2000
# The most numbers in each array of `pointwise`, unless that would leave fewer draws than this.
_MOST_NUMBERS = 4_000_000
_FEWEST_DRAWS = 40

Columns = Callable[[Integers], Floats]  # places among the data → their (draws, places) outputs


def columns_of(stage: Stage, scores: Floats) -> Columns:
    """A stage's predictions at the model's (n, inputs) scores."""
    if isinstance(model := stage.predict, LinearModel):
        weights = model.weights(scores)
        return lambda places: model.origin[places] + weights @ model.basis[:, places]
    outputs = model(scores)
    return lambda places: outputs[:, places]


def in_blocks(count: int) -> Iterator[Integers]:
    """The indices of `count` data, a few thousand at a time."""
    for start in range(0, count, _DATA_AT_ONCE):
        yield np.arange(start, min(start + _DATA_AT_ONCE, count))


def beside_data(
    problem: Problem, target: Target, columns: Columns, noise: Noise, seed: int
) -> pd.DataFrame:
    """The data beside their predictions. The draws of `columns` repeat to `PREDICTIVE_DRAWS`."""
    rng = np.random.default_rng(seed)
    parts = []
    for places in in_blocks(len(problem.table)):
        outputs = np.resize(columns(places), (PREDICTIVE_DRAWS, len(places)))
        new = rng.normal(outputs, target.scatter(noise, PREDICTIVE_DRAWS, places))
        parts.append([np.nanmedian(outputs, axis=0), *np.nanquantile(new, [0.025, 0.975], axis=0)])
    predicted, low, high = np.hstack(parts)
    table = problem.table.assign(predicted=predicted, low=low, high=high)
    return table[[*table.columns.drop(FIT_COLUMNS), *FIT_COLUMNS]]


def pointwise(target: Target, stage: Stage, scores: Floats, seed: int) -> tuple[Floats, Floats]:
    """For each chain's first k draws, each datum's log-likelihood and a new measurement.

    Args:
        scores: (chains, draws, dim).

    Returns:
        Two arrays (chains, k, data).
    """
    chains, draws, dim = scores.shape
    places = np.arange(len(target.likelihood.data))
    taken = np.arange(min(draws, max(_MOST_NUMBERS // len(places), _FEWEST_DRAWS) // chains))
    some = scores[:, taken].reshape(-1, dim)
    outputs = columns_of(stage, some[:, : target.inputs])(places)
    noise = target.noise(some)
    rng = np.random.default_rng([seed, 3])
    shape = (chains, len(taken), -1)
    new = rng.normal(outputs, target.scatter(noise, len(some)))
    return target.likelihood.pointwise(outputs, noise, rng).reshape(shape), new.reshape(shape)
