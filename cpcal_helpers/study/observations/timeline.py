"""One load path for a test, with the points of its curve and its grain tables placed on it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.solver.load import Load
from cpcal_helpers.laboratory.measurements.curve_preparation import PreparedCurve
from cpcal_helpers.laboratory.readers.curve import Curve
from cpcal_helpers.study.sections.grains import Step
from cpcal_helpers.study.sections.keys import errors_at

# A path has reached a stated value once it is within this fraction of its range. The stress at the
# foot of an unload is noisier than the strain, and is more often rounded.
_REACHED = {"time": 1e-9, "strain": 1e-3, "stress": 5e-3}
# A new time within this fraction of an interval from its end is moved to that end, because the
# solver needs many steps to recover from a tiny one.
_SAME_TIME = 1e-4

RecordedCurve = tuple[Curve, PreparedCurve]
Channel = tuple[Floats, Floats]  # times on the path, and the time, strain or stress read at them


@dataclass(frozen=True, kw_only=True, eq=False)
class Timeline:
    """A load path and the times of the measurements, each of which is 0 or one of the load's.

    Attributes:
        component: the loaded component.
        curve: the record of the testing machine and its points, if there is one.
        follows_curve: whether the path is that curve's, and not one that the study states.
        point_times: of the curve's first points; NaN for one that is left out.
        table_times: of the grain tables.
        applied: the applied stress at each table, in MPa; NaN where unknown.
    """

    load: Load
    component: int
    curve: RecordedCurve | None = None
    follows_curve: bool = False
    point_times: Floats = field(default_factory=lambda: np.empty(0))
    table_times: Floats = field(default_factory=lambda: np.empty(0))
    applied: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def uniaxial(cls, axis: int, times: Floats, values: Floats, controlled: str) -> "Timeline":
        """The "strain" or the "stress" is prescribed along one axis. Other stresses are zero."""
        load = Load.uniaxial(axis, times, values)
        if controlled == "stress":
            load = replace(load, stress_controlled=np.ones(6, bool))
        return cls(load=load, component=axis)

    @property
    def path(self) -> tuple[Floats, Floats]:
        """The times from 0, and the loaded component's strain or stress."""
        return np.append(0, self.load.times), np.append(0, self.load.values[:, self.component])

    @property
    def controlled(self) -> str:
        return "stress" if self.load.stress_controlled[self.component] else "strain"

    def channels(self, true: Collection[str] = ()) -> dict[str, Channel]:
        """Those of "time", "strain" and "stress" that are known along the path.

        A curve's strain and stress are engineering measures, except those named as `true`. Where
        both the curve and the load have a channel, it comes from the one that sets the path.
        """
        time, values = self.path
        prescribed = {"time": (time, time), self.controlled: (time, values)}
        if self.curve is None:
            return prescribed
        record, points = self.curve
        rows = points.row[: len(self.point_times)]
        knots = np.append(0, self.point_times)
        strain = np.append(-points.strain_shift, record.strain[rows])
        stress = np.append(0, record.stress[rows])
        recorded: dict[str, Channel] = {
            "strain": (knots, np.log1p(strain) if "strain" in true else strain),
            "stress": (knots, stress * (1 + strain) if "stress" in true else stress),
        }
        if record.time is not None and (np.diff(record.time[rows]) > 0).all():
            clock = record.time[rows]
            recorded["time"] = (knots, np.append(clock[0] - points.time[0], clock))
        return prescribed | recorded if self.follows_curve else recorded | prescribed


def of_curve(curve: RecordedCurve, axis: int) -> Timeline:
    """The path that the record took."""
    _, points = curve
    timeline = Timeline.uniaxial(axis, points.time, points.strain, "strain")
    return replace(timeline, curve=curve, follows_curve=True, point_times=points.time)


def with_curve(timeline: Timeline, curve: RecordedCurve) -> Timeline:
    """Place a curve on a stated path by its strain, until either first holds or reverses."""
    if timeline.controlled != "strain":
        raise InputError("curve: its points are placed by strain; expected [loading] to give one")
    time, strain = timeline.path
    measured = curve[1].strain
    sign = np.sign(measured[0])
    start = max(int((strain != 0).argmax()) - 1, 0)
    leg = _rising(sign * strain[start:])
    points = _rising(sign * measured)
    points = points[points <= leg[-1]]
    if not len(points):
        raise InputError("curve: none of its strains lies on the first leg of [loading]")
    load, times = _with_times(timeline.load, np.interp(points, leg, time[start:][: len(leg)]))
    return replace(timeline, load=load, curve=curve, point_times=times)


def _rising(values: Floats) -> Floats:
    """The values up to the first that fails to rise."""
    return values[: 1 + np.cumprod(np.diff(values) > 0).sum()]


def of_steps(steps: Sequence[Step], axis: int, rates: Mapping[str, float | None]) -> Timeline:
    """Straight lines from each step to the next, for a test that states no other path."""
    key = "strain" if any(step.strain is not None for step in steps) else "stress"
    values = np.array([getattr(step, key) for step in steps], float)
    times = np.array([step.time for step in steps], float)
    if np.isnan(values).any():
        raise InputError(
            f"grains.steps[{np.isnan(values).argmax() + 1}].{key}: missing; expected it at every "
            "step, since neither [loading] nor [curve] gives the load path"
        )
    rate = rates[key]
    is_timed = ~np.isnan(times)
    if (rate and is_timed.any()) or not (rate or is_timed.all()):
        raise InputError(f"grains: expected {key}_rate, or a time at every step, but not both")
    if rate:
        times = np.abs(np.diff(values, prepend=0)).cumsum() / rate
    if not values.any() or (np.diff(times) <= 0).any() or times[0] < 0 or values[times == 0].any():
        raise InputError(
            f"grains.steps: expected a {key} that starts from 0 at time 0 and changes, at rising "
            "times; else state the path in [loading]"
        )
    timeline = Timeline.uniaxial(axis, times[times > 0], values[times > 0], key)
    applied = np.array([step.stress for step in steps], float)
    return replace(timeline, table_times=times, applied=applied)


def with_steps(timeline: Timeline, steps: Sequence[Step]) -> Timeline:
    """Place each grain table on the path, after the one before."""
    channels = timeline.channels()
    times: list[float] = []
    for n, step in enumerate(steps, start=1):
        with errors_at(f"grains.steps[{n}]"):
            times.append(_time_of(step, channels, times[-1] if times else None))
    load, table_times = _with_times(timeline.load, np.array(times))

    applied = np.full(len(steps), np.nan)
    if timeline.controlled == "stress":
        applied = np.interp(table_times, *timeline.path)
    elif timeline.curve is not None:
        curve_times = np.append(0, timeline.point_times)
        curve_stress = np.append(0, timeline.curve[1].stress)[: len(curve_times)]
        applied = np.interp(table_times, curve_times, curve_stress, left=0, right=np.nan)
    stated = np.array([step.stress for step in steps], float)
    applied = np.where(np.isnan(stated), applied, stated)
    return replace(timeline, load=load, table_times=table_times, applied=applied)


def first_passages(values: Floats, key: str, channel: Channel) -> Floats:
    """The time at which a channel first has each value, or NaN."""
    distinct, index = np.unique(values, return_inverse=True)
    passages = (_passages(key, channel, value) for value in distinct)
    return np.array([times[0] if times else np.nan for times in passages])[index]


def with_results_near(timeline: Timeline, times: Floats, most: int) -> Timeline:
    """Add up to `most` of these as times of output, except those close to an existing one."""
    times = np.unique(times[times > 0])
    times = times[np.linspace(0, len(times) - 1, min(most, len(times))).round().astype(int)]
    gaps = np.diff(times, prepend=0, append=np.inf)
    to_nearest = np.abs(times[:, None] - timeline.load.times).min(axis=1)
    is_new = to_nearest > 0.1 * np.minimum(gaps[:-1], gaps[1:])
    load, _ = _with_times(timeline.load, times[is_new])
    return replace(timeline, load=load)


def _time_of(step: Step, channels: dict[str, Channel], before: float | None) -> float:
    """A step's time on the path, from its time, or else its strain, or else its stress."""
    key = next(key for key in _REACHED if getattr(step, key) is not None)
    value = getattr(step, key)
    if key not in channels:
        raise InputError(f"the load path has no {key}; expected a {' or '.join(channels)}")
    reading = channels[key][1]
    is_at_start = value <= reading[0] if key == "time" else value == 0
    if before is None and is_at_start:
        return 0.0
    passages = _passages(key, channels[key], value)
    if not passages:
        raise InputError(
            f"the load path never reaches the {key} {value:g}; it spans {reading.min():g} to "
            f"{reading.max():g}. A curve ends at curve.max_strain"
        )
    passages = [passage for passage in passages if passage >= (before or 0)]
    if not passages:
        raise InputError(f"the {key} {value:g} lies before the step above; expected them in order")
    if len(passages) > 1:
        listed = ", ".join(f"{t:.6g}" for t in np.interp(passages[:6], *channels["time"]))
        raise InputError(
            f"the load path passes the {key} {value:g} more than once, at the times {listed}; "
            "expected `time` to say which"
        )
    return passages[0]


def _passages(key: str, channel: Channel, value: float) -> list[float]:
    """One time for each visit of a channel to a value: its middle, or its closest approach."""
    time, reading = channel
    excess = reading - value
    crossings = np.flatnonzero(excess[:-1] * excess[1:] < 0)
    fraction = excess[crossings] / (excess[crossings] - excess[crossings + 1])
    time = np.insert(time, crossings + 1, time[crossings] + fraction * np.diff(time)[crossings])
    distance = np.insert(np.abs(excess), crossings + 1, 0)
    near = np.flatnonzero(distance <= _REACHED[key] * float(np.ptp(reading)))
    if not len(near):
        return []
    visits = np.split(near, np.flatnonzero(np.diff(near) > 1) + 1)
    closest = [time[visit[distance[visit] == distance[visit].min()]] for visit in visits]
    return [float(times[0] + times[-1]) / 2 for times in closest]


def with_unload(timeline: Timeline, index: int, stress: float, modulus: float) -> Timeline:
    """Unload to `stress` before a table is taken, and reload, both at the last rate of loading.

    `modulus`, in MPa, converts stress to strain.
    """
    key = f"grains.steps[{index + 1}]"
    applied = timeline.applied.copy()
    top = applied[index]
    if np.isnan(top):
        raise InputError(f"{key}.stress: missing; expected the stress that the unload left")
    if not top or not 0 <= stress / top < 1:
        raise InputError(f"{key}.unload_to: expected a stress from 0 to the peak, {top:.4g}")
    applied[index] = stress
    change = (stress - top) / (modulus if timeline.controlled == "strain" else 1)
    load = timeline.load
    start = timeline.table_times[index]
    position = int(np.searchsorted(load.times, start, side="right"))
    rates = load.rates[:, timeline.component]
    if not rates[:position].any():
        raise InputError(f"{key}.unload_to: the load has not begun here")
    duration = abs(change / rates[np.flatnonzero(rates[:position])[-1]])

    def delayed(times: Floats) -> Floats:
        return np.where(times > start, times + 2 * duration, times)

    peak = load.values[position - 1]
    foot = peak + change * (np.arange(6) == timeline.component)
    load = replace(
        load,
        times=np.insert(delayed(load.times), position, [start + duration, start + 2 * duration]),
        values=np.insert(load.values, position, [foot, peak], axis=0),
    )
    # The curve was taken without this unload, after which the flow needs a while to resume.
    points = timeline.point_times
    points = np.where((points > start) & (points < start + 2 * duration), np.nan, delayed(points))
    tables = timeline.table_times.copy()
    tables[index] += duration
    tables[index + 1 :] += 2 * duration
    return replace(timeline, load=load, point_times=points, table_times=tables, applied=applied)


def _with_times(load: Load, times: Floats) -> tuple[Load, Floats]:
    """The same load with these times of output too, and the times after snapping to its knots."""
    knots = np.append(0, load.times)
    after = np.clip(np.searchsorted(knots, times), 1, len(knots) - 1)
    tolerance = _SAME_TIME * (knots[after] - knots[after - 1])
    for end in (knots[after - 1], knots[after]):
        times = np.where(np.abs(times - end) <= tolerance, end, times)
    merged = np.union1d(knots, times)[1:]
    return replace(load, times=merged, values=np.array([load.at(t) for t in merged])), times
