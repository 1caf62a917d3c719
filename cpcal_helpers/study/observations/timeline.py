"""One load path for a test, with the points of its curve and its grain tables placed on it."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.solver.load import Load
from cpcal_helpers.laboratory.measurements.curve_preparation import PreparedCurve
from cpcal_helpers.laboratory.readers.curve import Curve

# A path that comes within this share of its range of a stated value has reached it. The stress at
# the foot of an unload is noisier than the strain, and is more often rounded.
_REACHED = {"time": 1e-9, "strain": 1e-3, "stress": 5e-3}
# A new time within this share of an interval from its end is that end: tiny steps cost many more.
_SAME_TIME = 1e-4


class Step(Protocol):
    """Where on the load path a grain table was taken."""

    time: float | None
    strain: float | None
    stress: float | None
    unload_to: float | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Timeline:
    """A load, and the times on it of what was measured. Each of them is 0 or one of the load's.

    Attributes:
        component: the one that is loaded.
        point_times: of the curve's first points; NaN for one that is left out.
        table_times: of the grain tables.
        applied: the applied stress at each table, in MPa; NaN where unknown.
    """

    load: Load
    component: int
    point_times: Floats
    table_times: Floats
    applied: Floats

    @classmethod
    def of(cls, load: Load, component: int) -> "Timeline":
        none = np.empty(0)
        return cls(load=load, component=component, point_times=none, table_times=none, applied=none)

    @property
    def path(self) -> tuple[Floats, Floats]:
        """The times from 0, and the loaded component's strain or stress."""
        return np.append(0, self.load.times), np.append(0, self.load.values[:, self.component])

    @property
    def controlled(self) -> str:
        return "stress" if self.load.stress_controlled[self.component] else "strain"


def of_curve(curve: PreparedCurve, axis: int) -> Timeline:
    """The path that the record took."""
    load = Load.uniaxial(axis, curve.time, curve.strain)
    return replace(Timeline.of(load, axis), point_times=curve.time)


def with_curve(timeline: Timeline, curve: PreparedCurve) -> Timeline:
    """Place a curve on a stated path by its strain, until either of them first stops or turns."""
    if timeline.controlled != "strain":
        raise InputError("curve: its points are placed by strain; expected [loading] to give one")
    time, strain = timeline.path
    sign = np.sign(curve.strain[0])
    start = max(int((strain != 0).argmax()) - 1, 0)
    leg = _rising(sign * strain[start:])
    points = _rising(sign * curve.strain)
    points = points[points <= leg[-1]]
    if not len(points):
        raise InputError("curve: none of its strains lies on the first leg of [loading]")
    load, times = _through(timeline.load, np.interp(points, leg, time[start:][: len(leg)]))
    return replace(timeline, load=load, point_times=times)


def _rising(values: Floats) -> Floats:
    return values[: 1 + np.cumprod(np.diff(values) > 0).sum()]


def of_steps(steps: Sequence[Step], axis: int, rates: Mapping[str, float | None]) -> Timeline:
    """Straight lines from each step to the next, for a test that states no other path."""
    key = "strain" if any(step.strain is not None for step in steps) else "stress"
    values, times = (np.array([getattr(s, name) for s in steps], float) for name in (key, "time"))
    if np.isnan(values).any():
        raise InputError(
            f"grains.steps[{np.isnan(values).argmax() + 1}].{key}: missing; expected it at every "
            "step, since neither [loading] nor [curve] gives the load path"
        )
    if rate := rates[key]:
        if not np.isnan(times).all():
            raise InputError(f"grains: expected either {key}_rate or the steps' times")
        times = np.abs(np.diff(values, prepend=0)).cumsum() / rate
    elif np.isnan(times).any():
        raise InputError(
            f"grains: the load path has no time; expected {key}_rate, or a time at every step"
        )
    if not values.any() or (np.diff(times) <= 0).any() or times[0] < 0 or values[times == 0].any():
        raise InputError(
            f"grains.steps: expected a {key} that starts from 0 at time 0 and changes, at rising "
            "times; else state the path in [loading]"
        )
    load = Load.uniaxial(axis, times[times > 0], values[times > 0])
    if key == "stress":
        load = replace(load, stress_controlled=np.ones(6, bool))
    applied = np.array([step.stress for step in steps], float)
    return replace(Timeline.of(load, axis), table_times=times, applied=applied)


def with_steps(
    timeline: Timeline,
    steps: Sequence[Step],
    curve: tuple[Curve, PreparedCurve] | None,
    *,
    own: bool,
) -> Timeline:
    """Place each table after the one before. `own` says that the path is the curve's own."""
    time, values = timeline.path
    readings = readings_of(timeline, curve, own=own)
    times: list[float] = []
    for n, step in enumerate(steps, start=1):
        try:
            times.append(_place(step, readings, times[-1] if times else None))
        except InputError as error:
            raise InputError(f"grains.steps[{n}]: {error}") from None
    load, placed = _through(timeline.load, np.array(times))

    applied = np.full(len(steps), np.nan)
    if timeline.controlled == "stress":
        applied = np.interp(placed, time, values)
    elif curve is not None:
        points = np.append(0, timeline.point_times)
        applied = np.interp(placed, points, np.append(0, curve[1].stress)[: len(points)], 0, np.nan)
    stated = np.array([step.stress for step in steps], float)
    applied = np.where(np.isnan(stated), applied, stated)
    return replace(timeline, load=load, table_times=placed, applied=applied)


Reading = tuple[Floats, Floats]  # times on the path, and what the user would read at them
_Readings = dict[str, Reading]  # of "time", "strain" and "stress"


def readings_of(
    timeline: Timeline,
    curve: tuple[Curve, PreparedCurve] | None,
    *,
    own: bool,
    true: Collection[str] = (),
) -> _Readings:
    """A curve's strain and stress are engineering measures, but for those named as `true`."""
    time, values = timeline.path
    readings = {"time": (time, time), timeline.controlled: (time, values)}
    if curve is None:
        return readings
    recorded = _recorded(timeline.point_times, *curve, true)
    return readings | recorded if own else recorded | readings


def first_passages(values: Floats, key: str, reading: Reading) -> Floats:
    """The time at which the path first has each value, or NaN."""
    time, read = reading
    distinct, place = np.unique(values, return_inverse=True)
    slack = _REACHED[key] * float(np.ptp(read))
    return np.array([[*_passages(time, read - value, slack), np.nan][0] for value in distinct])[
        place
    ]


def with_results_near(timeline: Timeline, times: Floats, most: int) -> Timeline:
    """With results at up to `most` of these times, unless there is one close by."""
    times = np.unique(times[times > 0])
    times = times[np.linspace(0, len(times) - 1, min(most, len(times))).round().astype(int)]
    gaps = np.diff(times, prepend=0, append=np.inf)
    nearest = np.abs(times[:, None] - timeline.load.times).min(axis=1)
    load, _ = _through(timeline.load, times[nearest > 0.1 * np.minimum(gaps[:-1], gaps[1:])])
    return replace(timeline, load=load)


def _recorded(
    times: Floats, record: Curve, curve: PreparedCurve, true: Collection[str]
) -> _Readings:
    rows = curve.row[: len(times)]
    knots = np.append(0, times)
    strain = np.append(-curve.strain_shift, record.strain[rows])
    stress = np.append(0, record.stress[rows])
    readings = {
        "strain": (knots, np.log1p(strain) if "strain" in true else strain),
        "stress": (knots, stress * (1 + strain) if "stress" in true else stress),
    }
    if record.time is not None and (np.diff(clock := record.time[rows]) > 0).all():
        readings["time"] = (knots, np.append(clock[0] - curve.time[0], clock))
    return readings


def _place(step: Step, readings: _Readings, before: float | None) -> float:
    """The time on the path, by the first that the step states of time, strain and stress."""
    key = next(key for key in _REACHED if getattr(step, key) is not None)
    value = getattr(step, key)
    if key not in readings:
        raise InputError(f"the load path has no {key}; expected a {' or '.join(readings)}")
    time, reading = readings[key]
    if before is None and (value <= reading[0] if key == "time" else value == 0):
        return 0.0
    passages = _passages(time, reading - value, _REACHED[key] * float(np.ptp(reading)))
    if not passages:
        raise InputError(
            f"the load path never reaches the {key} {value:g}; it spans {reading.min():g} to "
            f"{reading.max():g}. A curve ends at curve.max_strain"
        )
    passages = [passage for passage in passages if passage >= (before or 0)]
    if not passages:
        raise InputError(f"the {key} {value:g} lies before the step above; expected them in order")
    if len(passages) > 1:
        listed = ", ".join(f"{t:.6g}" for t in np.interp(passages[:6], *readings["time"]))
        raise InputError(
            f"the load path passes the {key} {value:g} more than once, at the times {listed}; "
            "expected `time` to say which"
        )
    return passages[0]


def _passages(time: Floats, excess: Floats, slack: float) -> list[float]:
    """One time for each visit of a broken line to zero: its middle, or its closest approach."""
    crosses = np.flatnonzero(excess[:-1] * excess[1:] < 0)
    share = excess[crosses] / (excess[crosses] - excess[crosses + 1])
    time = np.insert(time, crosses + 1, time[crosses] + share * np.diff(time)[crosses])
    miss = np.insert(np.abs(excess), crosses + 1, 0)
    near = np.flatnonzero(miss <= slack)
    visits = np.split(near, np.flatnonzero(np.diff(near) > 1) + 1) if len(near) else []
    closest = [time[visit[miss[visit] == miss[visit].min()]] for visit in visits]
    return [float(times[0] + times[-1]) / 2 for times in closest]


def with_unloads(timeline: Timeline, steps: Sequence[Step], modulus: float) -> Timeline:
    """Add the unloads that the path lacks. `modulus`, in MPa, turns their stress into strain."""
    for index, step in enumerate(steps):
        if step.unload_to is None:
            continue
        key = f"grains.steps[{index + 1}]"
        peak = timeline.applied[index]
        if math.isnan(peak):
            raise InputError(f"{key}.stress: missing; expected the stress that the unload left")
        if not peak or not 0 <= step.unload_to / peak < 1:
            raise InputError(f"{key}.unload_to: expected a stress from 0 to the peak, {peak:.4g}")
        change = (step.unload_to - peak) / (modulus if timeline.controlled == "strain" else 1)
        applied = np.where(np.arange(len(steps)) == index, step.unload_to, timeline.applied)
        timeline = replace(_with_detour(timeline, index, change), applied=applied)
    return timeline


def _with_detour(timeline: Timeline, index: int, change: float) -> Timeline:
    """Leave the path at a table's time, take the table, and return, at the last rate of loading."""
    load = timeline.load
    start = timeline.table_times[index]
    place = int(np.searchsorted(load.times, start, side="right"))
    rates = load.rates[:, timeline.component]
    if not rates[:place].any():
        raise InputError(f"grains.steps[{index + 1}].unload_to: the load has not begun here")
    duration = abs(change / rates[np.flatnonzero(rates[:place])[-1]])

    def delayed(times: Floats) -> Floats:
        return np.where(times > start, times + 2 * duration, times)

    peak = load.values[place - 1]
    foot = peak + change * (np.arange(6) == timeline.component)
    load = replace(
        load,
        times=np.insert(delayed(load.times), place, [start + duration, start + 2 * duration]),
        values=np.insert(load.values, place, [foot, peak], axis=0),
    )
    # The curve was taken without this unload, after which the flow needs a while to resume.
    points = timeline.point_times
    points = np.where((points > start) & (points < start + 2 * duration), np.nan, delayed(points))
    tables = timeline.table_times.copy()
    tables[index] += duration
    tables[index + 1 :] += 2 * duration
    return replace(timeline, load=load, point_times=points, table_times=tables)


def _through(load: Load, times: Floats) -> tuple[Load, Floats]:
    """The same load with results at these times too, and the times as it has them."""
    knots = np.append(0, load.times)
    after = np.clip(np.searchsorted(knots, times), 1, len(knots) - 1)
    slack = _SAME_TIME * (knots[after] - knots[after - 1])
    for end in (knots[after - 1], knots[after]):
        times = np.where(np.abs(times - end) <= slack, end, times)
    merged = np.union1d(knots, times)[1:]
    return replace(load, times=merged, values=np.array([load.at(t) for t in merged])), times
