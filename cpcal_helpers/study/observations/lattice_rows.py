"""An experiment's lattice strains, placed on its load path."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.measurements.curve_preparation import Preparation
from cpcal_helpers.study.model.lattice_strains import Family
from cpcal_helpers.study.observations import timeline
from cpcal_helpers.study.observations.timeline import Channel, Timeline
from cpcal_helpers.study.sections.curve import CurveSection
from cpcal_helpers.study.sections.lattice_strains import LatticeRecord

# A fall of the load by more than this fraction of its peak is an unload, and not noise.
_UNLOAD = {"strain": 0.005, "stress": 0.05, "time": np.inf}
# A curve is used to this multiple of the rows' largest strain, but not past the second number.
_STRAIN_MARGIN = 1.1
_MAX_STRAIN = 0.05
_MAX_MISMATCH = 0.08  # between a row's load and the path's, as a fraction of the peak
_MAX_ADDED_TIMES = 40  # of output. The model's values are interpolated between them.


@dataclass(frozen=True, eq=False)
class LatticeRows:
    """The `rows` of `LatticeRecord`, with the `time` on the path and the applied `stress`."""

    families: tuple[Family, ...]
    rows: pd.DataFrame
    files: tuple[Path, ...]
    notes: tuple[str, ...]
    doubts: tuple[str, ...]


def ramp(records: Sequence[LatticeRecord], axis: int) -> Timeline:
    """A ramp to the largest strain or stress, for a test that states no other path."""
    for key in ("strain", "stress"):
        rates = {getattr(record.section, f"{key}_rate") for record in records} - {None}
        loads = [load for record in records if key in record.places for load in record.rows[key]]
        peak = max(loads, key=abs, default=0)
        if len(rates) == 1 and peak:
            return Timeline.uniaxial(axis, np.abs([peak]) / rates.pop(), np.array([peak]), key)
    raise InputError(
        "lattice_strains: the load path is not known; expected [curve] or [loading], or else one "
        "strain_rate or stress_rate here, for a column of the table"
    )


def covering(curve: CurveSection, records: Sequence[LatticeRecord]) -> CurveSection:
    """The section with a `max_strain` that covers the rows, as far as small strain allows."""
    strains = [record.rows["strain"].abs().max() for record in records if record.path]
    needed = np.nan_to_num(_STRAIN_MARGIN * np.array(strains), nan=_MAX_STRAIN).max(initial=0)
    if curve.max_strain or needed <= Preparation().max_strain:
        return curve
    return curve.model_copy(update={"max_strain": min(float(needed), _MAX_STRAIN)})


def placed(line: Timeline, records: Sequence[LatticeRecord]) -> tuple[Timeline, LatticeRows]:
    """The path with times of output for the rows, and the rows with their times on it."""
    has_rate = any(record.section.strain_rate or record.section.stress_rate for record in records)
    curve_measures = dict.fromkeys(line.curve[0].true, True) if line.curve else {}
    parts = []
    notes: list[str] = []
    doubts: list[str] = []
    for record in records:
        if record.path is None:
            continue
        true = [key for key, is_true in (curve_measures | record.is_true).items() if is_true]
        channels = line.channels(true)
        if line.curve is None and has_rate:  # The times of a ramp are not the table's.
            del channels["time"]
        key = next((key for key in record.places if key in channels), None)
        if key is None:
            raise InputError(
                f"{record.path}: expected the {' or '.join(channels)} of each row, since the load "
                "path has nothing else; a [curve] would place them by stress"
            )
        rows, warnings = _on_path(record.rows, key, channels[key])
        if rows.empty:
            raise InputError(f"{record.path}: {warnings[-1]} None is left.")
        warnings += _mismatches(rows, key, channels)
        if "stress" in channels:
            on_path = np.interp(rows["time"], *channels["stress"], right=np.nan)
            rows["stress"] = rows["stress"].where(rows["stress"].notna(), on_path)
        parts.append(rows)
        notes += [f"{record.path}: {note}" for note in record.notes]
        notes.append(f"{record.path}: Its rows are placed by their {key}.")
        doubts += [f"{record.path}: {warning}" for warning in warnings]
    rows = pd.DataFrame()
    if parts:
        rows = pd.concat(parts, ignore_index=True)
        repeated = rows.duplicated(["family", "time", "value"])
        if repeated.any():
            doubts.append(f"Left out {repeated.sum()} lattice strains that are given twice.")
        rows = rows[~repeated].sort_values(["family", "time", "value"], ignore_index=True)
        line = timeline.with_results_near(line, rows["time"].to_numpy(), _MAX_ADDED_TIMES)
    families = tuple(dict.fromkeys(family for record in records for family in record.families))
    files = tuple(record.path for record in records if record.path)
    return line, LatticeRows(families, rows, files, tuple(notes), tuple(doubts))


def _mismatches(rows: pd.DataFrame, placed_by: str, channels: dict[str, Channel]) -> Iterator[str]:
    """Warnings where the rows' strain or stress is not the path's at their times."""
    for key in ("strain", "stress"):
        if key not in channels or not rows[key].any():
            continue
        differences = np.interp(rows["time"], *channels[key], right=np.nan) - rows[key]
        mismatch = differences.abs().median() / np.abs(channels[key][1]).max()
        if mismatch > _MAX_MISMATCH:
            yield (
                f"Placed by their {placed_by}, its rows miss their {key} by {mismatch:.0%} of the "
                "peak. Check the units, or set lattice_strains.placed_by."
            )


def _on_path(rows: pd.DataFrame, key: str, channel: Channel) -> tuple[pd.DataFrame, list[str]]:
    """The rows at the times when the path first reaches their `key`, and warnings."""
    load = rows[key] * np.sign(max(rows[key], key=abs))
    doubts = []
    has_fallen = load.groupby(rows["family"]).cummax() - load > _UNLOAD[key] * load.max()
    if has_fallen.mean() > 0.5:
        doubts.append("The rows are out of order, and are all taken to be of the first loading.")
    elif has_fallen.any():
        rows = rows[~has_fallen]
        doubts.append(
            f"Left out {has_fallen.sum()} rows at which the {key} has fallen, as in an unload. A "
            "column of times would place them."
        )
    times = timeline.first_passages(rows[key].to_numpy(), key, channel)
    if beyond := np.isnan(times).sum():
        doubts.append(
            f"Left out {beyond} rows whose {key} lies outside the load path's "
            f"{channel[1].min():z.4g} to {channel[1].max():z.4g}. Check its unit and sign, and "
            "curve.max_strain."
        )
    return rows.assign(time=times).dropna(subset="time"), doubts
