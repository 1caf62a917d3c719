"""A testing machine's record: its elastic line, and where the test in it starts and ends.

A test starts after heating or slack, and ends at a gap, necking or fracture.
"""

import math
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple, Self

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers, Mask

# Beyond this strain, lattice rotation and change of shape matter. A small-strain model has neither.
SMALL_STRAIN = 0.05
# Fractions of the peak stress: below the first the specimen is unloaded, above the second loaded.
IDLE = 0.05
LOADED = 0.25
# The elastic slope is the steepest fit over windows of stress. Their width and starts are fractions
# of the peak.
_WINDOW = 0.25
_WINDOW_STARTS = np.arange(0.0, 0.51, 0.05)
# The elastic line is sought within this strain of a test's start.
_FIRST_STRAIN = 0.02
# MPa. No metal hardens this steeply for long, and no machine is this soft.
_MIN_MODULUS = 5e3
# The stress of a steady preload drifts by at most this fraction of the peak.
_PRELOAD_DRIFT = 0.02
# Slack in the load train is at least this many times the elastic strain at its stress.
_SLACK = 3.0
# A test is sought after at most this many returns to no load.
_MAX_LOADINGS = 20
# A drop by this fraction of the peak stress is significant, if it also exceeds the sensor's noise.
_MIN_DROP = 0.03
_NOISE_MULTIPLE = 8.0
# A data logger stops within this many rows of a fracture.
_LAST_ROWS = 3
# A test that spends this fraction of its time at its peak stress is a creep test.
_CREEP_TIME_FRACTION = 0.9
# A step in time this many times as long as the steps on both sides of it is a gap.
_GAP = 20.0


@dataclass(frozen=True)
class Record:
    """Four (n,) arrays: index in the `Curve`, time or row number, strain, and stress in MPa."""

    row: Integers
    clock: Floats
    strain: Floats
    stress: Floats

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, keep: slice | Mask) -> Self:
        return type(self)(self.row[keep], self.clock[keep], self.strain[keep], self.stress[keep])

    def until(self, stop: Mask) -> Self:
        return self[: stop.argmax()] if stop.any() else self

    def within(self, strain: float) -> Self:
        """The rows until the strain is first this far from that of the first row."""
        return self.until(np.abs(self.strain - self.strain[0]) > strain)


class ElasticLine(NamedTuple):
    modulus: float
    strain_at_zero: float
    first_row: int


def first_loaded_row(stress: Floats) -> int:
    """The first row under a real load, whose sign is the direction of the first loading."""
    return int((np.abs(stress) >= LOADED * np.abs(stress).max()).argmax())


def loading_progress(stress: Floats) -> Floats:
    """(n,), the running maximum of stress in the first loading direction, relative to its peak."""
    direction = np.sign(stress[first_loaded_row(stress)])
    highest = np.maximum.accumulate(direction * stress)
    return highest / highest[-1] if highest[-1] > 0 else highest


def elastic_line(record: Record) -> ElasticLine | None:
    """The steepest part of the first loading. None if the stress does not rise with the strain."""
    progress = loading_progress(record.stress)
    lines = []
    for start in _WINDOW_STARTS:
        first = max(int(np.searchsorted(progress, start, side="right")) - 1, 0)
        last = max(int(np.searchsorted(progress, start + _WINDOW)), first + 1)
        window = record[first : last + 1]
        # The strain is the noisier signal, so it is the one regressed.
        stress = window.stress - window.stress.mean()
        covariance = float(stress @ (window.strain - window.strain.mean()))
        modulus = float(stress @ stress) / covariance if covariance > 0 else 0.0
        if 0 < modulus < math.inf:
            zero = float(window.strain.mean() - window.stress.mean() / modulus)
            lines.append(ElasticLine(modulus, zero, first))
    return max(lines, default=None)


def start_of_test(record: Record) -> int:
    """The last row before the first elastic loading, if strain moved before it. Otherwise 0."""
    magnitude = np.abs(record.stress)
    peak = magnitude.max()
    idle_stress = IDLE * peak
    if magnitude[0] < LOADED * peak:  # a preload
        idle_stress = max(idle_stress, magnitude[0] + _PRELOAD_DRIFT * peak)
    is_idle = magnitude <= idle_stress
    rises = np.flatnonzero(is_idle[:-1] & ~is_idle[1:])
    # Noise carries a slow rise across the bound many times, and only the last is the start.
    ends = np.append(np.flatnonzero(~is_idle[:-1] & is_idle[1:]), len(magnitude) - 1)
    loadings = (slice(first, ends[ends.searchsorted(first)] + 1) for first in rises)
    min_rise = 2 * IDLE * peak
    real = (rows for rows in loadings if magnitude[rows].max() > magnitude[rows.start] + min_rise)
    for rows in islice(real, _MAX_LOADINGS):
        loading = record[rows].within(_FIRST_STRAIN)
        test = record[rows.start :].within(_FIRST_STRAIN)
        line = elastic_line(test)
        if line is None or len(loading) < 2 or runs_against_load(loading):
            continue
        stress = test.stress[0] - record.stress[0]
        strain = test.strain[0] - record.strain[0]
        slack = abs(line.modulus * strain - stress)  # expressed as a stress
        is_large = slack > max(LOADED * np.abs(test.stress).max(), _SLACK * abs(stress))
        return int(rows.start) if is_large and line.modulus > _MIN_MODULUS else 0
    return 0


def runs_against_load(record: Record) -> bool:
    """Whether the first loading ends with strain and stress of opposite signs, as in heating."""
    loaded = record[first_loaded_row(record.stress) :]
    loading = loaded.until(loaded.stress * np.sign(loaded.stress[0]) < 0)
    top = np.abs(loading.stress).argmax()
    return bool((loading.strain[top] - record.strain[0]) * loading.stress[top] < 0)


def end_of_test(record: Record, modulus: float, is_finite: bool) -> tuple[int, str] | None:
    """The row of the last peak stress, and whether the specimen "broke" or "necked" after it."""
    peak = int(np.abs(record.stress).argmax())
    top = record.stress[peak]
    # Stress in units of its peak, and strain in units of the elastic strain at that peak.
    scaled = replace(record, strain=record.strain * modulus / top, stress=record.stress / top)
    scatter = np.abs(np.diff(scaled.stress[:-1], 2))
    noise = float(np.median(scatter)) if scatter.size else 0.0
    min_drop = max(_MIN_DROP, _NOISE_MULTIPLE * noise)
    lost = _load_lost(scaled[peak:])
    if lost.any():
        return _last_peak(record.clock, scaled.stress[: peak + lost.argmax()], min_drop), "broke"
    dropped = _dropped_at_the_end(scaled, min_drop)
    if dropped:
        return _last_peak(record.clock, np.abs(scaled.stress[:-dropped]), min_drop), "broke"
    last = _last_peak(record.clock, scaled.stress, min_drop)
    if top > 0 and _necks(scaled[last:], min_drop):
        return last, "necked"
    # Considère's criterion finds the onset of necking in a test that ends before a clear drop.
    peak = _last_peak(record.clock, record.stress / abs(top), _MIN_DROP)
    goes_on = record.strain[-1] > max(1.02 * record.strain[peak], 0.99 * record.strain.max())
    has_necked = is_finite and goes_on and record.strain[peak] > SMALL_STRAIN
    return (peak, "necked") if has_necked else None


def _load_lost(scaled: Record) -> Mask:
    """Marks where the stress first halves, unless by unloading or relaxation. Row 0 is the peak."""
    below_half = scaled.stress < 0.5
    first_below_half = below_half & (np.cumsum(below_half) == 1)
    # Unloading recovers strain, and relaxation is gradual and at constant strain.
    not_unloaded = scaled.strain > np.maximum.accumulate(scaled.strain) - 0.1
    has_extended = scaled.strain > scaled.strain[0] + 0.1
    is_sudden = np.diff(scaled.stress, prepend=1.0) < -0.25
    return first_below_half & not_unloaded & (has_extended | is_sudden)


def _dropped_at_the_end(scaled: Record, min_drop: float) -> int:
    """The number of final rows after a sudden drop that no unload or hold explains."""
    steps = np.diff(scaled.clock)
    count = 0
    for back in range(1, min(_LAST_ROWS, len(scaled) - 3) + 1):
        direction = np.sign(scaled.stress[-back - 1])
        drop = direction * (scaled.stress[-back - 1] - scaled.stress[-back])
        strain_recovery = direction * (scaled.strain[-back - 1] - scaled.strain[-back])
        is_prompt = steps[-back] <= 3 * steps[-back - 2 : -back].max()
        is_elastic = 0.3 * drop < strain_recovery < 3 * drop
        # In softening or relaxation, the stress was already falling.
        is_new = drop > 3 * direction * (scaled.stress[-back - 2] - scaled.stress[-back - 1])
        persists = direction * (scaled.stress[-back - 1] - scaled.stress[-1]) > min_drop
        if drop > min_drop and is_prompt and is_new and persists and not is_elastic:
            count = back
    return count


def is_held(clock: Floats, relative_stress: Floats, min_drop: float = _MIN_DROP) -> bool:
    """Whether the stress, as a fraction of its peak, stays near the peak nearly all the time."""
    steps = np.diff(clock)
    time_at_peak = steps[relative_stress[1:] > relative_stress.max() - min_drop].sum()
    return bool(time_at_peak > _CREEP_TIME_FRACTION * steps.sum() > 0)


def _last_peak(clock: Floats, relative_stress: Floats, min_drop: float) -> int:
    """The row of the last stress maximum. An upper yield point or earlier cycle may be higher.

    In creep the highest reading is due to noise or drift, so the end of the plateau is taken.
    """
    if is_held(clock[: len(relative_stress)], relative_stress, min_drop):
        return int(np.flatnonzero(relative_stress > relative_stress.max() - min_drop)[-1])
    backwards = relative_stress[::-1]
    beyond = backwards < np.maximum.accumulate(backwards) - min_drop
    foot = len(relative_stress) - int(beyond.argmax()) if beyond.any() else 0
    return foot + int(relative_stress[foot:].argmax())


def _necks(scaled: Record, min_drop: float) -> bool:
    """Whether stress falls ever faster as strain grows. Softening and a yield drop level off."""
    reach = np.maximum.accumulate(scaled.strain)
    is_unloaded = scaled.strain[-1] < reach[-1] - 0.1
    if len(scaled) < 5 or scaled.stress[0] - scaled.stress[-1] < min_drop or is_unloaded:
        return False
    drops = -np.diff(np.interp(np.linspace(reach[0], reach[-1], 5), reach, scaled.stress))
    return bool(reach[-1] > reach[0] + 1 and drops[3] > drops[2] > max(drops[0], 0))


def gaps_in_time(record: Record) -> tuple[Integers, Mask]:
    """The rows before each gap, and whether a hold could explain it.

    In a hold the strain is constant and the stress relaxes, so a rise in stress means lost rows.
    """
    steps = np.diff(record.clock)
    magnitude = np.abs(record.stress)
    beside = np.maximum(steps[:-2], steps[2:])
    is_long = (steps[1:-1] > _GAP * beside) & (steps[1:-1] > _GAP * np.median(steps))
    rows = 1 + np.flatnonzero(is_long & (beside > 0))
    strain_steps = np.abs(np.diff(record.strain))
    is_stationary = strain_steps[rows] <= np.maximum(strain_steps[rows - 1], strain_steps[rows + 1])
    has_grown = magnitude[rows + 1] > magnitude[rows] + _MIN_DROP * magnitude.max()
    return rows, ~(is_stationary & has_grown)
