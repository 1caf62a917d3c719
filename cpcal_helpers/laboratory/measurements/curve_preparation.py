"""Reduce a test's record to a piecewise-linear load path with a few dozen stresses on it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import StrictBool

from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.common.domains import MODULUS, Domain
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import Count, Positive, Rate, Section, quantity
from cpcal_helpers.laboratory.measurements import curve_path, curve_record
from cpcal_helpers.laboratory.measurements.curve_record import IDLE, LOADED, ElasticLine, Record
from cpcal_helpers.laboratory.readers.curve import Curve
from cpcal_helpers.laboratory.readers.curve_options import Measure

# No metal has an apparent modulus (MPa) outside this range.
_METAL_MODULI = (25e3, 600e3)
# A first reading below this fraction of the peak stress is a preload, with an arbitrary strain.
_PRELOAD = 0.1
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

_MAX_STRAIN = Domain("a strain as a fraction (0.02 is 2%), above 0 and below 1", 0, 0.99, False)
MaxStrain = Annotated[float, quantity(_MAX_STRAIN)]
_Time = Annotated[float, quantity(Domain("a time in seconds", -1e12, 1e12))]


class Preparation(Section):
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

    max_strain: MaxStrain = 0.02
    remove_toe: StrictBool | None = False
    modulus: Annotated[float, quantity(MODULUS)] | None = None
    points: Count | None = None
    start_time: _Time | None = None
    end_time: _Time | None = None
    loading_time: Positive | None = None
    strain_rate: Rate | None = None
    compare_as: Measure | None = "true"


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
        early = start.within(curve_record.SMALL_STRAIN)
        if len(early) > 2 and curve_record.elastic_line(early):
            start = early
    line = curve_record.elastic_line(start)
    if line is None or curve_record.runs_against_load(start):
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
    end = None
    if options.end_time is None:
        end = curve_record.end_of_test(record, line.modulus, is_finite)
    used = record.until(np.abs(record.strain) > bound)
    warnings += _cut_cycle_warnings(record[len(used) :], bound)
    if end and end[0] < len(used) - 1:
        used = used[: end[0] + 1]
        notes.append(
            f"The specimen {end[1]}; the rows after the peak stress, on line "
            f"{curve.line[used.row[-1]]}, are left out. curve.end_time sets another end."
        )
    used = _at_least_two(used, curve)
    record = _at_least_two(_before_gap(used, curve, timed, warnings), curve)
    notes += _summary_notes(curve, record, line.modulus, options)
    largest = max(np.abs(record.strain).max(), np.nanmax(np.abs(curve.strain)))
    if not is_finite and largest > curve_record.SMALL_STRAIN:
        notes.append(
            "The model assumes small strain, which holds to a few percent. With kinematics = "
            '"finite" under [solver], it follows the curve up to necking.'
        )
    if timed:
        record = _at_least_two(_forward_in_time(record, curve), curve)
    creeps = curve_record.is_held(record.clock, np.abs(record.stress) / np.abs(record.stress).max())
    if options.compare_as != "engineering":
        stress = record.stress * (1 + record.strain)
        record = replace(record, strain=np.log1p(record.strain), stress=stress)
    corners, levels = curve_path.find_corners(record, line.modulus, timed=timed, creeps=creeps)
    if not np.ptp(levels):
        raise InputError(f"{curve.path}: the strain does not move beyond its noise")
    time, strain, is_corner = curve_path.on_path(record, corners, levels, options.strain_rate)
    points = _points(levels, options.points, warnings)
    knee = curve_path.knee_strain(record, line.modulus)
    kept = curve_path.thin(time, strain, is_corner, knee, points)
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
    first = curve_record.start_of_test(record) if options.start_time is None else 0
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
    if options.strain_rate or not is_creep:
        expected = "expected a first row at full load, and the record's own time with no other rate"
        raise InputError(f"{curve.path}: {expected}; else remove curve.loading_time")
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
            start = f"The record starts at cycle {cycle[0]:g}"
            warnings.append(f"{start}, but the model starts undeformed.")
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
    for index, (row, could_hold) in enumerate(zip(*curve_record.gaps_in_time(record), strict=True)):
        gap = f"Nothing is recorded from {record.clock[row]:g} to {record.clock[row + 1]:g} s"
        if not could_hold:
            warnings.append(f"{gap}, while the stress grew, so the record is used only that far.")
            return record[: row + 1]
        if index == 0:
            warnings.append(f"{gap}. It is simulated; if rows are missing, set curve.end_time.")
    return record


def _origin(
    record: Record, line: ElasticLine, options: Preparation, notes: list[str], warnings: list[str]
) -> tuple[float, int]:
    """The shift that puts the strain's zero at zero stress, and the first row to use."""
    stress = record.stress
    peak = np.abs(stress).max()
    is_idle = (np.abs(stress) <= IDLE * peak) & (curve_record.loading_progress(stress) < LOADED)
    first = int(np.flatnonzero(is_idle).max(initial=0))
    if options.remove_toe:
        first = max(first, line.first_row)
        shift = -line.strain_at_zero
        notes.append(f"Removed the toe below {stress[first]:.4g} MPa; strains move by {shift:.2g}.")
        return shift, first
    expected = stress[0] / line.modulus
    is_arbitrary = abs(stress[0]) <= _PRELOAD * peak or record.strain[0] / expected < 0.5
    shift = float(expected - record.strain[0]) if is_arbitrary else 0.0
    if abs(shift) * line.modulus > 1e-3 * peak:
        notes.append(f"The record starts at {stress[0]:.3g} MPa; strains move by {shift:.2g}.")
    if abs(line.strain_at_zero + shift) * line.modulus > IDLE * peak:
        warnings.append("The elastic line misses the origin; consider curve.remove_toe.")
    return shift, first


def _cut_cycle_warnings(beyond: Record, bound: float) -> Iterator[str]:
    """Warn if the load reverses just beyond the strain `bound`, since cycles are then cut off."""
    near = beyond.until(np.abs(beyond.strain) > _OVERSHOOT * bound)
    if len(near) and (near.stress * near.stress[0] < -LOADED * near.stress[0] ** 2).any():
        remedy = f"raise that to {math.ceil(1e3 * np.abs(near.strain).max()) / 1e3:g} to fit this"
        yield f"The load reverses just beyond curve.max_strain; {remedy}."


def _summary_notes(curve: Curve, used: Record, modulus: float, options: Preparation) -> list[str]:
    reached = np.abs(used.strain).max()
    whole = np.nanmax(np.abs(curve.strain))
    rows = len(np.unique(used.row))  # An added loading repeats the first row's index.
    notes = [
        f"Used {rows} of {len(curve.strain)} rows: engineering strain up to {reached:.2%} of the "
        f"{whole:.2%} recorded, and stress up to {np.abs(used.stress).max():.4g} of "
        f"{np.nanmax(np.abs(curve.stress)):.4g} MPa.",
        f"The elastic slope is {modulus / 1e3:.3g} GPa.",
        f"The model is compared with {options.compare_as or 'true'} stress and strain.",
    ]
    if not _METAL_MODULI[0] < modulus < _METAL_MODULI[1]:
        notes.append("No metal has that slope; check the units, area and gauge length.")
    if options.strain_rate is not None and curve.time is not None:
        notes.append("curve.strain_rate replaces the recorded time, so holds are left out.")
    return notes


def _forward_in_time(record: Record, curve: Curve) -> Record:
    """One row for each time stamp."""
    steps = np.diff(record.clock, prepend=-np.inf)
    if (steps < 0).any():
        line = curve.line[record.row[(steps < 0).argmax()]]
        problem = "time runs backwards; check curve.time_column, or set curve.strain_rate"
        raise InputError(f"{curve.path}, line {line}: {problem}")
    return record[steps > 0]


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
