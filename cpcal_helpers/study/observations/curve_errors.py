"""How a specimen's curves may depart from the model, besides their noise.

The model discrepancy (Kennedy and O'Hagan) of a curve is a Gaussian process along its arc length,
whose standard deviation [noise] calls `misfit`. `scatter` is the variation between specimens.
"""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.method.inference.priors import Prior
from cpcal_helpers.study.experiment import Experiment
from cpcal_helpers.study.setup import Setup

# In arc length, with both axes scaled to a peak of 1. A tensile curve is 4 to 5 of these long.
_CORRELATION_LENGTH = 0.4
# The default log-uniform priors: as fractions of the peak value, and of the strength.
_MISFIT_RANGE = (1e-4, 0.2)
_SCATTER_RANGE = (1e-3, 0.2)
# A curve is smoothed to about this many points, so that noise adds nothing to its arc length.
_SMOOTHED_POINTS = 30
_REPEAT_RATE_RATIO = 2.0  # Tests whose rates differ by less are repeats.


def curve_errors(
    study: Setup, key: str, labels: pd.DataFrame, values: Floats, series: Integers
) -> dict[str, Any]:
    """The keywords of `Observation` for a specimen's data. `key` names the misfit in [noise]."""
    names = set(labels["experiment"])
    tests = [test for test in study.experiments if test.name in names]
    is_real_specimen = study.has_matched_cell or any(test.curve for test in tests)
    by_default = is_real_specimen and bool(values.any())
    errors = smooth_discrepancy(study, key, labels, values, series, by_default)
    if errors:
        errors["groups"] = series
    has_repeats = any(_are_repeats(*pair) for pair in combinations(tests, 2))
    scatter = Prior("log_uniform", *_SCATTER_RANGE) if is_real_specimen and has_repeats else None
    return errors | {"scatter": stated_or(study, "scatter", scatter)}


def smooth_discrepancy(
    study: Setup, key: str, labels: pd.DataFrame, values: Floats, series: Integers, by_default: bool
) -> dict[str, Any]:
    """The keywords of `Observation` for a discrepancy along each of the `series`, if it has one.

    Where the study lacks the `key`, there is one only `by_default`.
    """
    peak = np.abs(values).max() or 1
    low, high = _MISFIT_RANGE
    default = Prior("log_uniform", peak * low, peak * high) if by_default else None
    discrepancy = stated_or(study, key, default)
    if discrepancy is None:
        return {}
    tests = {test.name: test for test in study.experiments}
    arc_length = np.zeros(len(values))
    for label in np.unique(series):
        members = series == label
        rows = labels[members]
        load = tests[rows["experiment"].iloc[0]].prescribed(rows["time"])
        arc_length[members] = _arc_length(load, values[members] / peak)
    return {"discrepancy": discrepancy, "along": arc_length / _CORRELATION_LENGTH}


def stated_or(study: Setup, key: str, default: Any) -> Any:
    """The `key` of [noise] if the study states it, None if it is stated as 0, or the default."""
    if key not in study.parameters:
        return default
    return key if study.parameters[key].stated else None


def _arc_length(load: Floats, response: Floats) -> Floats:
    """Along the curve of a scaled response against the load, whose peak is taken as 1."""
    window = 1 + 2 * (len(load) // _SMOOTHED_POINTS // 2)
    smoothed = uniform_filter1d(response, window, mode="nearest")
    increments = np.diff([load / (np.abs(load).max() or 1), smoothed], prepend=0)
    return np.hypot(*increments).cumsum()


def _are_repeats(one: Experiment, other: Experiment) -> bool:
    """Whether two tests load one way at about one rate, so that only the specimens differ."""
    halfway = min(one.times[-1], other.times[-1]) / 2
    small, large = sorted((test.prescribed([halfway])[0] for test in (one, other)), key=abs)
    same_control = (one.load.stress_controlled == other.load.stress_controlled).all()
    same_direction = one.component == other.component and small * large > 0
    return bool(same_control and same_direction and large / small < _REPEAT_RATE_RATIO)
