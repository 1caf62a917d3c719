"""The test inside a record: after heating and slack, and before a gap, necking or the break."""

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.laboratory.measurements.curve_record import IDLE, LOADED, Record, elastic_line

# The elastic line is sought within this strain of a test's start.
_FIRST_STRAIN = 0.02
# MPa. No metal hardens this steeply for long, and no machine is this soft.
_STIFF = 5e3
# The stress of a steady preload wanders by this share of the peak, or less.
_WANDER = 0.02
# Slack is at least this many times the elastic strain of its stress.
_SLACK = 3.0
# A test is sought after at most this many returns to no load.
_MOST_TRIES = 20
# A fall by this share of the peak stress is no scatter, if it is also beyond the sensor's noise.
_FALL = 0.03
_NOISE_MULTIPLE = 8.0
# A logger notices a break within this many rows.
_LAST_ROWS = 3
# A test that spends this share of its time at its peak stress is a creep test.
_HELD = 0.9
# A step in time this many times as long as the steps on both sides of it is a gap.
_GAP = 20.0


def start_of_test(record: Record) -> int:
    """The last row before the first elastic loading, if strain moved before it. Otherwise 0."""
    size = np.abs(record.stress)
    peak = size.max()
    is_idle = size <= max(IDLE * peak, size[0] + _WANDER * peak if size[0] < LOADED * peak else 0)
    rises = np.flatnonzero(is_idle[:-1] & ~is_idle[1:])
    # Noise carries a slow rise across the bound many times, and only the last is the start.
    ends = np.append(np.flatnonzero(~is_idle[:-1] & is_idle[1:]), len(size) - 1)
    loadings = (slice(first, ends[ends.searchsorted(first)] + 1) for first in rises)
    real = (rows for rows in loadings if size[rows].max() > size[rows.start] + 2 * IDLE * peak)
    for _, rows in zip(range(_MOST_TRIES), real, strict=False):
        loading = record[rows].within(_FIRST_STRAIN)
        test = record[rows.start :].within(_FIRST_STRAIN)
        if len(loading) < 2 or runs_against_load(loading) or (line := elastic_line(test)) is None:
            continue
        stress = test.stress[0] - record.stress[0]
        strain = test.strain[0] - record.strain[0]
        slack = abs(line.modulus * strain - stress)  # as the stress that it would take
        is_large = slack > max(LOADED * np.abs(test.stress).max(), _SLACK * abs(stress))
        return int(rows.start) if is_large and line.modulus > _STIFF else 0
    return 0


def runs_against_load(record: Record) -> bool:
    """Whether the first loading ends at a strain of the other sign, as heating under load does."""
    size = np.abs(record.stress)
    loaded = int((size >= LOADED * size.max()).argmax())
    along = record.stress[loaded:] * np.sign(record.stress[loaded])
    turned = along < 0
    top = loaded + int(along[: turned.argmax() if turned.any() else None].argmax())
    return bool((record.strain[top] - record.strain[0]) * record.stress[top] < 0)


def end_of_test(record: Record, modulus: float) -> tuple[int, str] | None:
    """The row of the last peak stress of a specimen that "broke" or "necked" after it."""
    peak = int(np.abs(record.stress).argmax())
    top = record.stress[peak]
    share = record.stress / top
    stretch = record.strain * modulus / top
    scatter = np.abs(np.diff(share[:-1], 2))
    fall = max(_FALL, _NOISE_MULTIPLE * float(np.median(scatter)) if scatter.size else 0.0)
    after = slice(peak, None)
    if (lost := _lost(share[after], stretch[after])).any():
        return _last_peak(record.clock, share[: peak + lost.argmax()], fall), "broke"
    if dropped := _dropped_at_the_end(record.clock, share, stretch, fall):
        return _last_peak(record.clock, np.abs(share[:-dropped]), fall), "broke"
    last = _last_peak(record.clock, share, fall)
    if top > 0 and _necks(share[last:], stretch[last:], fall):
        return last, "necked"
    return None


def largest_force(record: Record, least_strain: float) -> tuple[int, str] | None:
    """Considère's point of a long tensile test, which may have ended before the stress fell far."""
    peak = _last_peak(record.clock, record.stress / np.abs(record.stress).max(), _FALL)
    goes_on = record.strain[-1] > max(1.02 * record.strain[peak], 0.99 * record.strain.max())
    return (peak, "necked") if goes_on and record.strain[peak] > least_strain else None


def _lost(share: Floats, stretch: Floats) -> Mask:
    """Where half of the peak is first gone, if not by unloading or relaxation. Rows start at it.

    Both the stress and the strain are shares of their elastic values at the peak.
    """
    lost = (share < 0.5) & (np.cumsum(share < 0.5) == 1)
    # An unload takes strain back, and relaxation is gradual at a standing strain.
    not_unloaded = stretch > np.maximum.accumulate(stretch) - 0.1
    not_relaxed = (stretch > stretch[0] + 0.1) | (np.diff(share, prepend=1.0) < -0.25)
    return lost & not_unloaded & not_relaxed


def _dropped_at_the_end(clock: Floats, share: Floats, stretch: Floats, fall: float) -> int:
    """How many last rows follow a sudden drop that is neither elastic nor the end of a hold."""
    steps = np.diff(clock)
    count = 0
    for back in range(1, min(_LAST_ROWS, len(share) - 3) + 1):
        direction = np.sign(share[-back - 1])
        drop, retreat = (direction * (x[-back - 1] - x[-back]) for x in (share, stretch))
        is_prompt = steps[-back] <= 3 * steps[-back - 2 : -back].max()
        is_elastic = 0.3 * drop < retreat < 3 * drop
        # A softening metal, or one that relaxes, was falling before.
        is_new = drop > 3 * direction * (share[-back - 2] - share[-back - 1])
        stays = direction * (share[-back - 1] - share[-1]) > fall
        if drop > fall and is_prompt and is_new and stays and not is_elastic:
            count = back
    return count


def is_held(clock: Floats, share: Floats, fall: float = _FALL) -> bool:
    """Whether the stress, as a share of its peak, stays near that for nearly all of the time."""
    steps = np.diff(clock)
    return bool(steps[share[1:] > share.max() - fall].sum() > _HELD * steps.sum() > 0)


def _last_peak(clock: Floats, share: Floats, fall: float) -> int:
    """The top of the last hill. An upper yield point or an earlier cycle may be higher.

    In creep the highest reading is a matter of noise or drift, so the top is the plateau's end.
    """
    if is_held(clock[: len(share)], share, fall):
        return int(np.flatnonzero(share > share.max() - fall)[-1])
    backwards = share[::-1]
    beyond = backwards < np.maximum.accumulate(backwards) - fall
    foot = len(share) - int(beyond.argmax()) if beyond.any() else 0
    return foot + int(share[foot:].argmax())


def _necks(share: Floats, stretch: Floats, fall: float) -> bool:
    """Whether stress falls ever faster as strain grows. Softening and a yield drop level off."""
    if len(share) < 5 or share[0] - share[-1] < fall or stretch[-1] < stretch.max() - 0.1:
        return False
    reach = np.maximum.accumulate(stretch)
    drops = -np.diff(np.interp(np.linspace(reach[0], reach[-1], 5), reach, share))
    return bool(reach[-1] > reach[0] + 1 and drops[3] > drops[2] > max(drops[0], 0))


def gaps_in_time(record: Record) -> tuple[Integers, Mask]:
    """The rows before each gap, and whether a hold could explain it.

    In a hold the strain stands and the stress relaxes, so a stress that grew tells of lost rows.
    """
    steps = np.diff(record.clock)
    size = np.abs(record.stress)
    beside = np.maximum(steps[:-2], steps[2:])
    is_long = (steps[1:-1] > _GAP * beside) & (steps[1:-1] > _GAP * np.median(steps))
    rows = 1 + np.flatnonzero(is_long & (beside > 0))
    usual = np.abs(np.diff(record.strain))
    stands = usual[rows] <= np.maximum(usual[rows - 1], usual[rows + 1])
    return rows, ~stands | (size[rows + 1] <= size[rows] + _FALL * size.max())
