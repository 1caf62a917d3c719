"""The corners of a recorded load path: reversals, holds and changes of rate, but not noise."""

from functools import partial
from itertools import pairwise

import numpy as np
from numpy.polynomial import Polynomial

from cpcal_helpers.common.arrays import Floats, Integers

# A chord between two noisy readings misses a third by up to about this many standard deviations.
_NOISE_MULTIPLE = 8.0
# Drift that the noise estimate cannot see, as a fraction of the largest elastic strain.
_DRIFT_FRACTION = 0.03
# With fewer rows, the scatter about neighbours measures the path's own corners as much as noise.
# Such rows are far enough apart that noise hardly changes the rate between them.
_FEW_ROWS = 50
# Rates within this ratio count as one. At a rate exponent of 20 that is ±0.6% in stress.
_SAME_RATE = 1.25
# Moving a corner changes its neighbours' lines. They converge within this many passes.
_SHARPENING_PASSES = 3
# A hold moves at less than this fraction of the rate beside it.
_HOLD_RATE = 0.1
# In a real unload the stress falls by at least this fraction of modulus × strain.
_UNLOAD_FRACTION = 0.2


def find_corners(
    clock: Floats,
    strain: Floats,
    stress: Floats,
    *,
    modulus: float,
    timed: bool,
    creeps: bool = False,
) -> tuple[Integers, Floats]:
    """The rows of the path's corners, including the first and last, and the strain at each.

    Args:
        clock: (n,), increasing: the time or, unless `timed`, the row number. Without time only
            reversals are corners.
        strain, stress: (n,).
        modulus: the elastic slope, in the unit of stress.
        creeps: keep gradual changes of rate too, since they are what a creep test measures.
    """
    tolerance = _tolerance(clock, strain, np.abs(stress).max() / modulus)
    rows = _simplify(clock, strain, tolerance)
    rows = _drop_false_unloads(rows, strain, stress, modulus, tolerance)
    if not timed:
        rows = _reversals(rows, strain, tolerance)
        return np.array(rows), strain[rows]
    merge = partial(_merge_rates, same_rate=1.0 if creeps else _SAME_RATE)
    for _ in range(_SHARPENING_PASSES):
        for step in (_fuse, _sharpen, merge):
            rows = step(rows, clock, strain, tolerance)
    return _level_holds(rows, clock, strain, tolerance)


def _tolerance(clock: Floats, strain: Floats, elastic_strain: float) -> float:
    """The largest deviation from a straight line that the sensor's noise or drift explains."""
    floor = _DRIFT_FRACTION * min(elastic_strain, float(np.ptp(strain)))
    if len(strain) < _FEW_ROWS:
        return floor
    fraction = (clock[1:-1] - clock[:-2]) / (clock[2:] - clock[:-2])
    scatter = strain[1:-1] - (1 - fraction) * strain[:-2] - fraction * strain[2:]
    # The median of |scatter| is 0.826 standard deviations for white noise at even spacing.
    noise = _NOISE_MULTIPLE * float(np.median(np.abs(scatter))) / 0.826
    # A coarse sensor repeats its reading and then jumps, which the median does not see.
    steps = np.abs(np.diff(strain))
    jumps = steps[1:-1][(steps[:-2] == 0) & (steps[1:-1] > 0) & (steps[2:] == 0)]
    return max(floor, noise, 2 * float(np.median(jumps)) if len(jumps) > 2 else 0.0)


def _distance_from_chord(clock: Floats, strain: Floats, start: int, end: int) -> Floats:
    """The distance of each row from the chord between two rows."""
    rows = slice(start, end + 1)
    return np.abs(strain[rows] - np.interp(clock[rows], clock[[start, end]], strain[[start, end]]))


def _simplify(clock: Floats, strain: Floats, tolerance: float) -> list[int]:
    """Ramer-Douglas-Peucker simplification, with the distance measured along the strain axis."""
    rows = [0]
    pending = [len(strain) - 1]
    while pending:
        distance = _distance_from_chord(clock, strain, rows[-1], pending[-1])
        if distance.max() > tolerance:
            pending.append(rows[-1] + int(distance.argmax()))
        else:
            rows.append(pending.pop())
    return rows


def _drop_false_unloads(
    rows: list[int], strain: Floats, stress: Floats, modulus: float, tolerance: float
) -> list[int]:
    """Drop steps of strain against the load that the stress does not follow: extensometer slip."""
    spurious = set()
    for start, end in pairwise(rows):
        step = strain[end] - strain[start]
        change = stress[end] - stress[start]
        opposed = step * stress[start] < 0 and step * stress[end] < 0
        stress_unchanged = change * np.sign(step) < _UNLOAD_FRACTION * modulus * abs(step)
        if abs(step) > tolerance and opposed and stress_unchanged:
            spurious |= {start, end}
    return [row for row in rows if row not in spurious or row in (rows[0], rows[-1])]


def _reversals(rows: list[int], strain: Floats, tolerance: float) -> list[int]:
    kept = [rows[0]]
    direction = 0.0
    for row in rows[1:]:
        step = strain[row] - strain[kept[-1]]
        if step * direction > 0:
            kept[-1] = row
        elif abs(step) > tolerance:
            kept.append(row)
            direction = np.sign(step)
    return kept


def _intersection(
    clock: Floats, strain: Floats, before: list[int], after: list[int], tolerance: float
) -> int | None:
    """The row where lines fitted to two ranges of rows intersect, if the record passes there."""
    between = slice(before[0] + 1, after[1])
    lines = np.array(
        [
            Polynomial.fit(clock[start : end + 1], strain[start : end + 1], 1)(clock[between])
            for start, end in (before, after)
        ]
    )
    best = int(np.abs(lines[0] - lines[1]).argmin())
    miss = np.abs(lines[:, best] - strain[between][best]).min()
    return between.start + best if miss < tolerance else None


def _fuse(rows: list[int], clock: Floats, strain: Floats, tolerance: float) -> list[int]:
    """Replace two corners that lie on either side of a single true corner."""
    rows = list(rows)
    index = 1
    while index < len(rows) - 2:
        start, first, second, end = rows[index - 1 : index + 3]
        corner = _intersection(clock, strain, [start, first], [second, end], tolerance)
        if corner is not None:
            three = [start, corner, end]
            between = slice(first, second + 1)
            path = np.interp(clock[between], clock[three], strain[three])
            if np.abs(path - strain[between]).max() <= tolerance:
                rows[index : index + 2] = [corner]
        index += 1
    return rows


def _sharpen(rows: list[int], clock: Floats, strain: Floats, tolerance: float) -> list[int]:
    """Move each corner from the noisiest nearby row to the intersection of its two lines."""
    rows = list(rows)
    for index in range(1, len(rows) - 1):
        before = rows[index - 1 : index + 1]
        after = rows[index : index + 2]
        rows[index] = _intersection(clock, strain, before, after, tolerance) or rows[index]
    return rows


def _merge_rates(
    rows: list[int], clock: Floats, strain: Floats, tolerance: float, *, same_rate: float
) -> list[int]:
    """Remove corners that the noise explains, or across which the rate hardly changes."""
    kept = rows[:1]
    for row in rows[1:]:
        while len(kept) > 1:
            three = [kept[-2], kept[-1], row]
            before, after = np.diff(strain[three]) / np.diff(clock[three])
            alike = before * after > 0 and 1 / same_rate < before / after < same_rate
            if not alike and _distance_from_chord(clock[three], strain[three], 0, 2)[1] > tolerance:
                break
            kept.pop()
        kept.append(row)
    return kept


def _level_holds(
    rows: list[int], clock: Floats, strain: Floats, tolerance: float
) -> tuple[Integers, Floats]:
    """Give both ends of each hold one strain, so that noise does not tilt it."""
    levels = strain[rows]
    steps = np.abs(np.diff(levels))
    rates = np.pad(steps / np.diff(clock[rows]), 1)
    holds = (steps <= tolerance) & (rates[1:-1] <= _HOLD_RATE * np.maximum(rates[:-2], rates[2:]))
    for index in np.flatnonzero(holds):
        if index and holds[index - 1]:
            levels[index + 1] = levels[index]
        else:
            levels[index : index + 2] = np.median(strain[rows[index] : rows[index + 1] + 1])
    return np.array(rows), levels
