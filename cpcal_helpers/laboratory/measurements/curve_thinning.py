"""Thin a long record to the few readings that define its shape."""

from itertools import pairwise

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers, Mask

# Points are evenly spaced within this fraction of the knee's strain from it, and sparser beyond.
_KNEE_WIDTH = 1 / 3
# Stress relaxes with log(time), so points in a hold are spaced logarithmically from this fraction
# of its duration on.
_HOLD_START = 1 / 30
# A hold gets about a third of the points of a loading through yield.
_HOLD_WEIGHT = 0.5


def thin(time: Floats, strain: Floats, is_corner: Mask, knee: float, points: int) -> Integers:
    """The rows to keep, in order of time: the corners, and others concentrated around yield.

    Args:
        time, strain, is_corner: (n,), each row's place on the path. Time is NaN off the path.
        knee: the strain at which flow begins.
    """
    # A reading at the origin, up to rounding, would only give the solver a vanishing step.
    rows = np.flatnonzero(time > 1e-9 * np.nanmax(time))
    rows = rows[np.lexsort((~is_corner[rows], time[rows]))]
    rows = rows[np.diff(time[rows], prepend=0.0) > 0]
    if len(rows) <= points:
        return rows
    corners = np.flatnonzero(is_corner[rows])
    progress = _progress(time[rows], strain[rows], corners, knee)
    kept = [corners]
    for low, high in pairwise([0.0, *progress[corners]]):
        count = round(points * (high - low) / progress[-1])
        targets = np.linspace(low, high, count + 1)[1:-1]
        kept.append(np.rint(np.interp(targets, progress, np.arange(len(rows)))).astype(int))
    return rows[np.unique(np.concatenate(kept))]


def _progress(time: Floats, strain: Floats, corners: Integers, knee: float) -> Floats:
    """(n,), a measure along the path that grows fastest at each knee and early in each hold."""
    time = np.append(0.0, time)
    strain = np.append(0.0, strain)
    progress = np.zeros(len(time))
    direction = 0.0
    reversal_strain = 0.0
    to_knee = knee
    for start, end in pairwise([0, *(corners + 1)]):
        rows = slice(start, end + 1)
        heading = np.sign(strain[end] - strain[start])
        if heading * direction < 0:
            reversal_strain = strain[start]
            to_knee = 2 * knee
        if heading:
            direction = heading
            gain = np.arcsinh((np.abs(strain[rows] - reversal_strain) / to_knee - 1) / _KNEE_WIDTH)
        else:
            fraction = (time[rows] - time[start]) / (time[end] - time[start])
            gain = _HOLD_WEIGHT * np.log1p(fraction / _HOLD_START)
        progress[rows] = progress[start] + np.abs(gain - gain[0])
    return progress[1:]
