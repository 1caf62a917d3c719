"""How a specimen's curves may depart from the model: by a smooth misfit, and by their scatter."""

from itertools import combinations
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.method.inference.priors import Prior
from cpcal_helpers.study.experiment import Experiment
from cpcal_helpers.study.model.measurements import Measurements
from cpcal_helpers.study.setup import Setup

# Of the misfit, along a curve drawn with both peaks at 1. A tensile curve is 4 to 5 of these long.
CORRELATION_LENGTH = 0.4
# The log-uniform priors that a study need not state: as a share of the peak, and of the strength.
MISFIT = (1e-4, 0.2)
SCATTER = (1e-3, 0.2)
_SMOOTHED_POINTS = 30  # Noise must not lengthen a curve of many points.
_LIKE_RATES = 2.0


def curve_errors(study: Setup, data: Measurements, key: str, series: Integers) -> dict[str, Any]:
    """The keywords of `Observation` for a specimen's data. `key` names the misfit in [noise]."""
    tests = {each.name: each for each in study.experiments if each.name in data.experiment}
    is_measured = study.chose_the_cell or any(each.curve for each in tests.values())
    peak = np.abs(data.value).max()
    errors = dict[str, Any]()

    def size(name: str, usual: bool, low: float, high: float) -> Any:
        if name in study.parameters:
            return name if study.parameters[name].stated else None
        return Prior("log_uniform", low, high) if usual and high else None

    if misfit := size(key, is_measured, peak * MISFIT[0], peak * MISFIT[1]):
        along = np.zeros(len(data))
        for own in (series == label for label in np.unique(series)):
            test = tests[data.experiment[own][0]]
            along[own] = distances(test, data.time[own], data.value[own] / (peak or 1))
        errors |= {"discrepancy": misfit, "groups": series, "along": along / CORRELATION_LENGTH}
    has_repeats = any(_are_alike(*pair) for pair in combinations(tests.values(), 2))
    return errors | {"scatter": size("scatter", is_measured and has_repeats, *SCATTER)}


def _control(test: Experiment, times: Floats) -> Floats:
    """The strain or stress that the load prescribes."""
    return np.array([test.load.at(time)[test.component] for time in times])


def distances(test: Experiment, times: Floats, response: Floats) -> Floats:
    """Along a curve of the response against the load, whose peak is taken as 1."""
    control = _control(test, times)
    smooth = uniform_filter1d(
        response, 1 + 2 * (len(times) // _SMOOTHED_POINTS // 2), mode="nearest"
    )
    steps = np.diff([control / (np.abs(control).max() or 1), smooth], prepend=0)
    return np.hypot(*steps).cumsum()


def _are_alike(one: Experiment, other: Experiment) -> bool:
    """Whether two tests pull one way at about one rate, so that only the specimens differ."""
    until = np.array([min(one.times[-1], other.times[-1]) / 2])
    small, large = sorted((_control(test, until)[0] for test in (one, other)), key=abs)
    same_control = (one.load.stress_controlled == other.load.stress_controlled).all()
    same_way = one.component == other.component and small * large > 0
    return bool(same_control and same_way and large / small < _LIKE_RATES)
