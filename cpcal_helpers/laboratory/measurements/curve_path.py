"""A record's load path: its corners, and the few readings that define the curve along it.

Reversals, holds and changes of rate are corners, but noise is not.
"""

from itertools import pairwise

import numpy as np
from numpy.polynomial import Polynomial

from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.laboratory.measurements.curve_record import Record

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
# The plastic strain around which points are concentrated: the knee, below the 0.2% proof stress.
_KNEE_OFFSET = 3e-4
# Points are evenly spaced within this fraction of the knee's strain from it, and sparser beyond.
_KNEE_WIDTH = 1 / 3
# Stress relaxes with log(time), so points in a hold are spaced logarithmically from this fraction
# of its duration on.
_HOLD_START = 1 / 30
# A hold gets about a third of the points of a loading through yield.
_HOLD_WEIGHT = 0.5


def find_corners(
    record: Record, modulus: float, *, timed: bool, creeps: bool
) -> tuple[Integers, Floats]:
    """The rows of the path's corners, including the first and last, and the strain at each.

    Args:
        modulus: MPa, the elastic slope.
        timed: whether the record's clock is a time. Without time only reversals are corners.
        creeps: keep gradual changes of rate too, since they are what a creep test measures.
    """
    elastic_strain = np.abs(record.stress).max() / modulus
    path = _Polyline(record, _tolerance(record.clock, record.strain, elastic_strain))
    path.drop_false_unloads(record.stress, modulus)
    if not timed:
        return path.reversals()
    for _ in range(_SHARPENING_PASSES):
        path.fuse()
        path.sharpen()
        path.merge_rates(1.0 if creeps else _SAME_RATE)
    return path.level_holds()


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


class _Polyline:
    """The rows of corners, by Ramer-Douglas-Peucker simplification along the strain axis."""

    def __init__(self, record: Record, tolerance: float) -> None:
        self.clock = record.clock
        self.strain = record.strain
        self.tolerance = tolerance
        self.rows = [0]
        pending = [len(record) - 1]
        while pending:
            chord = [self.rows[-1], pending[-1]]
            distance = self._distance(slice(chord[0], chord[1] + 1), chord)
            if distance.max() > tolerance:
                pending.append(chord[0] + int(distance.argmax()))
            else:
                self.rows.append(pending.pop())

    def _distance(self, rows: slice | int, corners: list[int]) -> Floats:
        """Of the strain in these rows from the path through `corners`."""
        path = np.interp(self.clock[rows], self.clock[corners], self.strain[corners])
        return np.abs(self.strain[rows] - path)

    def drop_false_unloads(self, stress: Floats, modulus: float) -> None:
        """Drop steps against the load that the stress does not follow: extensometer slip."""
        spurious = set()
        for start, end in pairwise(self.rows):
            step = self.strain[end] - self.strain[start]
            change = stress[end] - stress[start]
            opposed = step * stress[start] < 0 and step * stress[end] < 0
            stress_unchanged = change * np.sign(step) < _UNLOAD_FRACTION * modulus * abs(step)
            if abs(step) > self.tolerance and opposed and stress_unchanged:
                spurious |= {start, end}
        self.rows[1:-1] = [row for row in self.rows[1:-1] if row not in spurious]

    def reversals(self) -> tuple[Integers, Floats]:
        kept = self.rows[:1]
        direction = 0.0
        for row in self.rows[1:]:
            step = self.strain[row] - self.strain[kept[-1]]
            if step * direction > 0:
                kept[-1] = row
            elif abs(step) > self.tolerance:
                kept.append(row)
                direction = np.sign(step)
        return np.array(kept), self.strain[kept]

    def _intersection(self, start: int, first: int, second: int, end: int) -> int | None:
        """The row where lines fitted to two ranges of rows meet, if the record passes there."""
        between = slice(start + 1, end)
        ranges = (slice(start, first + 1), slice(second, end + 1))
        fits = (Polynomial.fit(self.clock[rows], self.strain[rows], 1) for rows in ranges)
        lines = np.array([fit(self.clock[between]) for fit in fits])
        best = int(np.abs(lines[0] - lines[1]).argmin())
        miss = np.abs(lines[:, best] - self.strain[between][best]).min()
        return between.start + best if miss < self.tolerance else None

    def fuse(self) -> None:
        """Replace two corners that lie on either side of a single true corner."""
        index = 1
        while index < len(self.rows) - 2:
            start, first, second, end = self.rows[index - 1 : index + 3]
            if corner := self._intersection(start, first, second, end):
                distance = self._distance(slice(first, second + 1), [start, corner, end])
                if distance.max() <= self.tolerance:
                    self.rows[index : index + 2] = [corner]
            index += 1

    def sharpen(self) -> None:
        """Move each corner from the noisiest nearby row to the intersection of its two lines."""
        for index in range(1, len(self.rows) - 1):
            start, corner, end = self.rows[index - 1 : index + 2]
            self.rows[index] = self._intersection(start, corner, corner, end) or corner

    def merge_rates(self, same_rate: float) -> None:
        """Remove corners that the noise explains, or across which the rate hardly changes."""
        kept = self.rows[:1]
        for row in self.rows[1:]:
            while len(kept) > 1:
                three = [kept[-2], kept[-1], row]
                before, after = np.diff(self.strain[three]) / np.diff(self.clock[three])
                alike = before * after > 0 and 1 / same_rate < before / after < same_rate
                if not alike and self._distance(kept[-1], [kept[-2], row]) > self.tolerance:
                    break
                kept.pop()
            kept.append(row)
        self.rows = kept

    def level_holds(self) -> tuple[Integers, Floats]:
        """Give both ends of each hold one strain, so that noise does not tilt it."""
        rows = np.array(self.rows)
        levels = self.strain[rows]
        steps = np.abs(np.diff(levels))
        rates = np.pad(steps / np.diff(self.clock[rows]), 1)
        is_slow = rates[1:-1] <= _HOLD_RATE * np.maximum(rates[:-2], rates[2:])
        holds = is_slow & (steps <= self.tolerance)
        for i in np.flatnonzero(holds):
            if i and holds[i - 1]:
                levels[i + 1] = levels[i]
            else:
                levels[i : i + 2] = np.median(self.strain[rows[i] : rows[i + 1] + 1])
        return rows, levels


def on_path(
    record: Record, corners: Integers, levels: Floats, strain_rate: float | None
) -> tuple[Floats, Floats, Mask]:
    """Each row's time (NaN if off the path) and strain on the path, and whether it is a corner.

    Outside holds, a row keeps its strain and takes the time at which the path reaches it. Keeping
    its time instead would make any unevenness of rate an error of modulus × strain in the stress.
    """
    while len(corners) > 2 and levels[0] == levels[1] and levels[0] * levels[2] <= 0:
        # The machine waited before the test.
        corners = corners[1:]
        levels = levels[1:]
    times = record.clock[corners] - record.clock[corners[0]]
    if strain_rate is not None:
        times = np.append(0.0, np.abs(np.diff(levels)).cumsum()) / strain_rate
    time = np.full(len(record), np.nan)
    strain = record.strain.copy()
    for index, (start, end) in enumerate(pairwise(corners)):
        rows = slice(start + 1, end)
        step = levels[index + 1] - levels[index]
        duration = times[index + 1] - times[index]
        if step:
            fraction = (strain[rows] - levels[index]) / step
        else:
            fraction = (record.clock[rows] - record.clock[start]) / duration
            strain[rows] = levels[index]
        inside = np.where((fraction > 0) & (fraction < 1), fraction, np.nan)
        time[rows] = times[index] + inside * duration
    time[corners] = times
    strain[corners] = levels
    is_corner = np.isin(np.arange(len(time)), corners)
    # The path reaches its first reading from zero strain, at the rate of its first movement.
    rates = np.diff(levels) / np.diff(times)
    rate = rates[(rates != 0).argmax()]
    is_straight = rates[0] * levels[1] > 0
    is_corner[corners[0]] = not is_straight
    return time + (levels[0] / rate if is_straight else abs(levels[0] / rate)), strain, is_corner


def knee_strain(record: Record, modulus: float) -> float:
    """The elastic strain at which flow begins."""
    plastic = record.strain - record.stress / modulus
    elastic = record.until(np.abs(plastic - plastic[0]) > _KNEE_OFFSET)
    # Noise can mimic an early knee, but no curve hardens tenfold within a few percent.
    stress = max(np.abs(elastic.stress).max(), np.abs(record.stress).max() / 10)
    return float(stress / modulus + _KNEE_OFFSET)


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
