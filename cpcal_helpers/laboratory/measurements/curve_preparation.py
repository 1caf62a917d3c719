"""Reduce a test's record to a piecewise-linear load path with a few dozen stresses on it."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.measurements.curve_extent import (
    end_of_test,
    gaps_in_time,
    is_held,
    largest_force,
    runs_against_load,
    start_of_test,
)
from cpcal_helpers.laboratory.measurements.curve_path import find_corners
from cpcal_helpers.laboratory.measurements.curve_record import (
    IDLE,
    LOADED,
    ElasticLine,
    Record,
    elastic_line,
    loading_progress,
)
from cpcal_helpers.laboratory.measurements.curve_thinning import thin
from cpcal_helpers.laboratory.readers.curve import Curve

# Beyond this strain, lattice rotation and change of shape matter. A small-strain model has neither.
_SMALL_STRAIN = 0.05
# No metal has an apparent modulus (MPa) outside this range.
_METAL_MODULI = (25e3, 600e3)
# A first reading below this fraction of the peak stress is a preload, with an arbitrary strain.
_PRELOAD = 0.1
# The plastic strain around which points are concentrated: the knee, below the 0.2% proof stress.
_KNEE_OFFSET = 3e-4
# A machine that is set to reverse at some strain does so within this multiple of it.
_OVERSHOOT = 1.1
# The default number of points: in all, and the minimum for each half cycle of a cyclic test.
_POINTS = 40
_POINTS_PER_LEG = 6

_NO_LOADING = (
    "the stress does not rise with the strain at the start; check the signs, curve.strain_column, "
    "curve.stress_column and curve.max_strain. If the test starts later, set curve.start_time"
)
_CREEP = (
    "the stress is constant from the first row, so this is a creep test without its loading. Set "
    "curve.loading_time, the seconds that the load took to rise. Or, to fit the strains, state "
    "[loading] stress at each time, counted from before the loading, and give [data] the columns "
    "time, strain, grain (mean) and the stress (s33 along z), with noise.sigma and sigma_strain"
)


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """Each attribute is a key under [curve].

    Attributes:
        max_strain: the curve is used until the magnitude of its strain first exceeds this.
        remove_toe: replace the compliant start by the extrapolated elastic line.
        modulus: MPa, the specimen's elastic modulus. Any further compliance in the record is
            attributed to the machine, and is subtracted from the strain.
        points: about how many to keep: by default 40, or more if there are many reversals.
        start_time, end_time: s, on the record's clock, in place of the detected start and end.
        loading_time: s, how long the load took to rise before a creep record's first row.
        strain_rate: 1/s. Needed where the file has no time; otherwise it replaces that time.
        compare_as: the measure of stress and strain that the model is compared with. The model's
            cross-section does not shrink, so its stress corresponds to true stress.
    """

    max_strain: float = 0.02
    remove_toe: bool = False
    modulus: float | None = None
    points: int | None = None
    start_time: float | None = None
    end_time: float | None = None
    loading_time: float | None = None
    strain_rate: float | None = None
    compare_as: Literal["true", "engineering"] = "true"

    def __post_init__(self) -> None:
        for key in ("max_strain", "modulus", "points", "loading_time", "strain_rate"):
            value = getattr(self, key)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"curve.{key}: expected a positive number, found {value}")
        if self.loading_time and self.strain_rate:
            raise InputError(
                "curve.loading_time: expected the record's own time, and no other rate"
            )
        if self.max_strain >= 1:
            raise InputError(f"curve.max_strain: expected a ratio, found {self.max_strain}")
        if self.compare_as not in ("true", "engineering"):
            found = self.compare_as
            raise InputError(f'curve.compare_as: expected "true" or "engineering", found {found!r}')


@dataclass(frozen=True, kw_only=True, eq=False)
class PreparedCurve:
    """Points on a piecewise-linear load path from time 0 and strain 0, which are not listed.

    Attributes:
        time: (n,), s, increasing.
        strain, stress: (n,), a ratio and MPa, in the measure of `Preparation.compare_as`.
        is_corner: (n,). Between corners the strain is linear in time. The last point is one.
        row: (n,), each point's index in the arrays of the `Curve`.
        first_row: the index at which the test starts.
        modulus: MPa, the slope of the elastic part.
        strain_shift: what was added to the record's engineering strain at zero stress.
        notes: the curve's notes, and what was done here.
        warnings: what the user should look into.
    """

    time: Floats
    strain: Floats
    stress: Floats
    is_corner: Mask
    row: Integers
    first_row: int
    modulus: float
    strain_shift: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def prepare_curve(
    curve: Curve, *, options: Preparation | None = None, is_finite: bool = False
) -> PreparedCurve:
    """Set the origin, trim, find the load path and thin it. Stresses are readings, not averages."""
    options = options or Preparation()
    notes = list(curve.notes)
    timed = options.strain_rate is None
    warnings = list(curve.warnings)
    record, initial_strain = _from_start(_complete_rows(curve, options), curve, options, notes)
    record = _with_loading(record, curve, options, notes)
    start = _at_least_two(record.within(options.max_strain), curve)
    if is_finite:
        early = start.within(_SMALL_STRAIN)
        if len(early) > 2 and elastic_line(early):
            start = early
    line = elastic_line(start)
    if line is None or runs_against_load(start):
        raise InputError(f"{curve.path}: {_NO_LOADING}")
    shift, first = _origin(start, line, options, notes, warnings)
    record = replace(record, strain=record.strain + shift)[first:]
    if options.modulus is not None:
        machine_strain = record.stress * (1 / line.modulus - 1 / options.modulus)
        record = replace(record, strain=record.strain - machine_strain)
        notes.append(f"Corrected the strain for a recorded slope of {line.modulus / 1e3:.3g} GPa.")
        line = line._replace(modulus=options.modulus)
    # A last row at the bound itself is admitted, whatever the rounding or a late start's preload.
    bound = options.max_strain * (1 + 1e-6) + (abs(shift) if initial_strain else 0)
    warnings += _cut_cycle_warnings(record, bound)
    end = None
    if options.end_time is None:
        end = end_of_test(record, line.modulus)
        if end is None and is_finite:
            end = largest_force(record, _SMALL_STRAIN)
    record = _at_least_two(_cut(record, curve, end, bound, notes), curve)
    record = _at_least_two(_before_gap(record, curve, timed, warnings), curve)
    notes += _summary_notes(curve, record, line.modulus, options)
    if not is_finite:
        notes += _small_strain_notes(curve, record)
    if timed:
        record = _at_least_two(_forward_in_time(record, curve), curve)
    creeps = is_held(record.clock, np.abs(record.stress) / np.abs(record.stress).max())
    if options.compare_as == "true":
        stress = record.stress * (1 + record.strain)
        record = replace(record, strain=np.log1p(record.strain), stress=stress)
    corners, levels = find_corners(
        record.clock, record.strain, record.stress, modulus=line.modulus, timed=timed, creeps=creeps
    )
    if not np.ptp(levels):
        raise InputError(f"{curve.path}: the strain does not move beyond its noise")
    time, strain, is_corner = _on_path(record, corners, levels, options.strain_rate)
    points = _points(levels, options.points, warnings)
    kept = thin(time, strain, is_corner, _knee_strain(record, line.modulus), points)
    notes.append(f"Points kept: {len(kept)}. Straight parts of the path: {is_corner[kept].sum()}.")
    return PreparedCurve(
        time=time[kept],
        strain=strain[kept],
        stress=record.stress[kept],
        is_corner=is_corner[kept],
        row=record.row[kept],
        first_row=int(record.row[0]),
        modulus=line.modulus,
        strain_shift=shift - initial_strain,
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


def _complete_rows(curve: Curve, options: Preparation) -> Record:
    """The rows with all three values, between the stated times."""
    rows = np.arange(len(curve.strain))
    timed = options.strain_rate is None
    if timed and curve.time is None:
        raise InputError(f"{curve.path}: the file records no time; set curve.strain_rate (1/s)")
    clock = curve.time if timed and curve.time is not None else rows.astype(float)
    keep = np.isfinite(clock + curve.strain + curve.stress)
    for key, is_inside in (("start_time", np.greater_equal), ("end_time", np.less_equal)):
        bound = getattr(options, key)
        if bound is None:
            continue
        if curve.time is None:
            raise InputError(f"{curve.path}: curve.{key} is set, but the file records no time")
        keep &= is_inside(curve.time, bound)
        if keep.sum() < 2:
            span = f"{np.nanmin(curve.time):g} to {np.nanmax(curve.time):g} s"
            raise InputError(f"{curve.path}: curve.{key} leaves no test; the record is {span}")
    return _at_least_two(Record(rows, clock, curve.strain, curve.stress)[keep], curve)


def _from_start(
    record: Record, curve: Curve, options: Preparation, notes: list[str]
) -> tuple[Record, float]:
    """The record from the start of the test with its strain zeroed, and the strain subtracted."""
    first = start_of_test(record) if options.start_time is None else 0
    if not first and options.start_time is None:
        return record, 0.0
    row = record.row[first]
    initial_strain = float(record.strain[first])
    when = "" if curve.time is None else f", at {curve.time[row]:g} s"
    notes.append(
        f"The test starts on line {curve.line[row]}{when}. The strain of {initial_strain:.2%} "
        "until then is taken for slack or heating, and left out. curve.start_time sets another "
        "start."
    )
    return replace(record, strain=record.strain - initial_strain)[first:], initial_strain


def _with_loading(record: Record, curve: Curve, options: Preparation, notes: list[str]) -> Record:
    """Prepend an unloaded row to a creep record that starts under its full load."""
    # Rows after a rupture or an unload are excluded. The median ignores the start of that drop.
    is_unloaded = record.stress * record.stress[0] < record.stress[0] ** 2 / 2
    held = np.abs(record.until(is_unloaded).stress)
    full_load = (1 - IDLE) * np.abs(record.stress).max()
    is_creep = len(held) > 1 and min(held[0], np.median(held)) > full_load
    if options.loading_time is None:
        if is_creep:
            raise InputError(f"{curve.path}: {_CREEP}")
        return record
    if not is_creep:
        raise InputError(
            f"{curve.path}: the first row is not at full load; remove curve.loading_time"
        )
    stress = record.stress[0]
    strain = record.strain
    if options.modulus is not None:
        strain = strain - strain[0] + stress / options.modulus
    elif strain[0] / stress < 1 / _METAL_MODULI[1]:
        problem = f"a first strain of {strain[0]:.2g} lacks the elastic strain of the loading"
        raise InputError(f"{curve.path}: {problem}; set curve.modulus (MPa), which adds it")
    notes.append(
        f"A loading to {stress:.4g} MPa and a strain of {strain[0]:.3%}, over "
        f"{options.loading_time:g} s, is put before the first row."
    )
    return Record(
        np.append(record.row[0], record.row),
        np.append(record.clock[0] - options.loading_time, record.clock),
        np.append(0.0, strain),
        np.append(0.0, record.stress),
    )


def _at_least_two(record: Record, curve: Curve) -> Record:
    if len(record) < 2:
        problem = "fewer than two rows are usable; check curve.max_strain and curve.strain_unit"
        raise InputError(f"{curve.path}: {problem}")
    return record


def _before_gap(record: Record, curve: Curve, timed: bool, warnings: list[str]) -> Record:
    """Cut the record at its first missing cycles or rows, whose hardening would be lost."""
    if curve.cycle is not None:
        cycle = curve.cycle[record.row]
        if cycle[0] > 1:
            warnings.append(
                f"The record starts at cycle {cycle[0]:g}, but the model starts undeformed."
            )
        jumps = np.flatnonzero(np.diff(cycle) > 1)
        if len(jumps):
            last = jumps[0]
            warnings.append(
                f"The record jumps from cycle {cycle[last]:g} to {cycle[last + 1]:g} after line "
                f"{curve.line[record.row[last]]}, so it is used only that far."
            )
            record = record[: last + 1]
    if not timed or len(record) < 4:
        return record
    rows, could_hold = gaps_in_time(record)

    def describe_gap(row: int) -> str:
        return f"Nothing is recorded from {record.clock[row]:g} to {record.clock[row + 1]:g} s"

    if len(rows) and could_hold[0]:
        gap = describe_gap(rows[0])
        warnings.append(f"{gap}. It is simulated; if rows are missing, set curve.end_time.")
    if not could_hold.all():
        row = rows[could_hold.argmin()]
        gap = describe_gap(row)
        warnings.append(f"{gap}, while the stress grew, so the record is used only that far.")
        record = record[: row + 1]
    return record


def _origin(
    record: Record, line: ElasticLine, options: Preparation, notes: list[str], warnings: list[str]
) -> tuple[float, int]:
    """The shift that puts the strain's zero at zero stress, and the first row to use."""
    strain = record.strain
    stress = record.stress
    peak = np.abs(record.stress).max()
    idle = np.flatnonzero((np.abs(stress) <= IDLE * peak) & (loading_progress(stress) < LOADED))
    first = int(idle[-1]) if idle.size else 0
    shift = 0.0
    if options.remove_toe:
        first = max(first, line.first_row)
        shift = -line.strain_at_zero
        notes.append(f"Removed the toe below {stress[first]:.4g} MPa; strains move by {shift:.2g}.")
        return shift, first
    expected = stress[0] / line.modulus
    if abs(stress[0]) <= _PRELOAD * peak or strain[0] / expected < 0.5:
        shift = float(expected - strain[0])
    if abs(shift) * line.modulus > 1e-3 * peak:
        notes.append(f"The record starts at {stress[0]:.3g} MPa; strains move by {shift:.2g}.")
    if abs(line.strain_at_zero + shift) * line.modulus > IDLE * peak:
        warnings.append("The elastic line misses the origin; consider curve.remove_toe.")
    return shift, first


def _cut(
    record: Record, curve: Curve, end: tuple[int, str] | None, bound: float, notes: list[str]
) -> Record:
    """The record up to the strain `bound`, or to the peak stress if the specimen failed earlier."""
    used = record.until(np.abs(record.strain) > bound)
    if len(used) < 2 or end is None or end[0] >= len(used) - 1:
        return used
    notes.append(
        f"The specimen {end[1]}; the rows after the peak stress, on line "
        f"{curve.line[record.row[end[0]]]}, are left out. curve.end_time sets another end."
    )
    return used[: end[0] + 1]


def _cut_cycle_warnings(record: Record, bound: float) -> list[str]:
    """Warn if cycles reverse just beyond the strain `bound`, since they are then cut off."""
    near = record.until(np.abs(record.strain) > _OVERSHOOT * bound)
    rest = near[len(near.until(np.abs(near.strain) > bound)) :]
    if not len(rest) or not (rest.stress * rest.stress[0] < -LOADED * rest.stress[0] ** 2).any():
        return []
    amplitude = math.ceil(1e3 * np.abs(rest.strain).max()) / 1e3
    return [
        f"The load reverses just beyond curve.max_strain; raise that to {amplitude:g} to fit this."
    ]


def _summary_notes(curve: Curve, used: Record, modulus: float, options: Preparation) -> list[str]:
    reached = np.abs(used.strain).max()
    whole = np.nanmax(np.abs(curve.strain))
    rows = len(np.unique(used.row))  # An added loading repeats the first row's index.
    notes = [
        f"Used {rows} of {len(curve.strain)} rows: engineering strain up to {reached:.2%} of the "
        f"{whole:.2%} recorded, and stress up to {np.abs(used.stress).max():.4g} of "
        f"{np.nanmax(np.abs(curve.stress)):.4g} MPa.",
        f"The elastic slope is {modulus / 1e3:.3g} GPa.",
        f"The model is compared with {options.compare_as} stress and strain.",
    ]
    if not _METAL_MODULI[0] < modulus < _METAL_MODULI[1]:
        notes.append("No metal has that slope; check the units, area and gauge length.")
    if options.strain_rate is not None and curve.time is not None:
        notes.append("curve.strain_rate replaces the recorded time, so holds are left out.")
    return notes


def _small_strain_notes(curve: Curve, used: Record) -> list[str]:
    if max(np.abs(used.strain).max(), np.nanmax(np.abs(curve.strain))) <= _SMALL_STRAIN:
        return []
    return [
        "The model assumes small strain, which holds to a few percent. With kinematics = "
        '"finite" under [solver], it follows the curve up to necking.'
    ]


def _forward_in_time(record: Record, curve: Curve) -> Record:
    """One row for each time stamp."""
    steps = np.diff(record.clock, prepend=-np.inf)
    if (steps < 0).any():
        line = curve.line[record.row[(steps < 0).argmax()]]
        problem = "time runs backwards; check curve.time_column, or set curve.strain_rate"
        raise InputError(f"{curve.path}, line {line}: {problem}")
    return record[steps > 0]


def _on_path(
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
        if step:
            fraction = (strain[rows] - levels[index]) / step
        else:
            fraction = (record.clock[rows] - record.clock[start]) / (
                times[index + 1] - times[index]
            )
            strain[rows] = levels[index]
        inside = np.where((fraction > 0) & (fraction < 1), fraction, np.nan)
        time[rows] = times[index] + inside * (times[index + 1] - times[index])
    time[corners] = times
    strain[corners] = levels
    is_corner = np.isin(np.arange(len(time)), corners)
    # The path reaches its first reading from zero strain, at the rate of its first movement.
    rates = np.diff(levels) / np.diff(times)
    rate = rates[(rates != 0).argmax()]
    is_straight = rates[0] * levels[1] > 0
    is_corner[corners[0]] = not is_straight
    return time + (levels[0] / rate if is_straight else abs(levels[0] / rate)), strain, is_corner


def _points(levels: Floats, stated: int | None, warnings: list[str]) -> int:
    """The number of points to keep, given the strain at each corner."""
    steps = np.diff(levels)
    legs = 1 + np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
    needed = _POINTS_PER_LEG * int(legs)
    if stated and legs > 1 and 2 * stated < needed:
        warnings.append(
            f"curve.points = {stated} leaves few readings near yield in its {legs} half cycles; "
            f"raise it to {needed}, or remove it."
        )
    return stated or max(_POINTS, needed)


def _knee_strain(record: Record, modulus: float) -> float:
    """The elastic strain at which flow begins."""
    plastic = record.strain - record.stress / modulus
    elastic = record.until(np.abs(plastic - plastic[0]) > _KNEE_OFFSET)
    # Noise can mimic an early knee, but no curve hardens tenfold within a few percent.
    stress = max(np.abs(elastic.stress).max(), np.abs(record.stress).max() / 10)
    return float(stress / modulus + _KNEE_OFFSET)
