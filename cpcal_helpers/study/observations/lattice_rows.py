"""An experiment's lattice strains, placed on its load path."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.solver.load import Load
from cpcal_helpers.laboratory.measurements.curve_preparation import Preparation, PreparedCurve
from cpcal_helpers.laboratory.readers.curve import Curve
from cpcal_helpers.study.model.lattice_strains import Family
from cpcal_helpers.study.observations import timeline
from cpcal_helpers.study.observations.timeline import Timeline
from cpcal_helpers.study.sections.curve import CurveSection
from cpcal_helpers.study.sections.lattice_strains import LatticeRecord

# A load this far below an earlier one, as a share of the largest, is an unload and no noise.
_FALL = {"strain": 0.005, "stress": 0.05, "time": np.inf}
_MARGIN = 1.1
_FURTHEST = 0.05
_AGREEMENT = 0.08
_MOST_TIMES = 40  # that the solver adds for them. It interpolates between those.

_Curve = tuple[Curve, PreparedCurve] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class LatticeRows:
    """The `rows` of `LatticeRecord`, with the `time` on the path and the applied `stress`."""

    families: tuple[Family, ...]
    rows: pd.DataFrame
    files: tuple[Path, ...]
    notes: tuple[str, ...]
    doubts: tuple[str, ...]


def own_path(records: Sequence[LatticeRecord], axis: int) -> Timeline:
    """A ramp to the largest strain or stress, for a test that states no other path."""
    for key in ("strain", "stress"):
        rates = {getattr(each.section, f"{key}_rate") for each in records} - {None}
        loads = [each.rows[key].to_numpy() for each in records if key in each.places]
        if len(rates) == 1 and loads and (peak := max(np.concatenate(loads), key=abs)):
            load = Load.uniaxial(axis, np.abs([peak]) / rates.pop(), np.array([peak]))
            if key == "stress":
                load = replace(load, stress_controlled=np.ones(6, bool))
            return Timeline.of(load, axis)
    raise InputError(
        "lattice_strains: the load path is not known; expected [curve] or [loading], or else one "
        "strain_rate or stress_rate here, for a column of the table"
    )


def covering(curve: CurveSection, records: Sequence[LatticeRecord]) -> CurveSection:
    """The curve goes on as far as the rows do, within the reach of small strain."""
    strains = [each.rows["strain"].abs().max() for each in records if each.path]
    needed = np.nan_to_num(_MARGIN * np.array(strains), nan=_FURTHEST).max(initial=0)
    if curve.max_strain or needed <= Preparation().max_strain:
        return curve
    return curve.model_copy(update={"max_strain": min(float(needed), _FURTHEST)})


def placed(
    line: Timeline, records: Sequence[LatticeRecord], curve: _Curve, *, own: bool
) -> tuple[Timeline, LatticeRows]:
    """`own` says that the path is the curve's."""
    parts = []
    notes = list[str]()
    doubts = list[str]()
    for record in (each for each in records if each.path):
        notes += [f"{record.path}: {note}" for note in record.notes]
        is_true = dict.fromkeys(curve[0].true if curve else (), True) | record.is_true
        readings = timeline.readings_of(line, curve, own=own, true=[*filter(is_true.get, is_true)])
        if curve is None and any(r.section.strain_rate or r.section.stress_rate for r in records):
            del readings["time"]
        if not (keys := [key for key in record.places if key in readings]):
            raise InputError(
                f"{record.path}: expected the {' or '.join(readings)} of each row, since the load "
                "path has nothing else; a [curve] would place them by stress"
            )
        rows, said = _on_path(record.rows, keys[0], readings[keys[0]])
        notes.append(f"{record.path}: Its rows are placed by their {keys[0]}.")
        doubts += [f"{record.path}: {text}" for text in said]
        if rows.empty:
            raise InputError(f"{doubts[-1]} None is left.")
        for key in (each for each in ("strain", "stress") if each in readings and rows[each].any()):
            gaps = np.interp(rows["time"], *readings[key], right=np.nan) - rows[key]
            if (gap := gaps.abs().median() / np.abs(readings[key][1]).max()) > _AGREEMENT:
                doubts.append(
                    f"{record.path}: Placed by their {keys[0]}, its rows miss their {key} by "
                    f"{gap:.0%} of the peak. Check the units, or set lattice_strains.placed_by."
                )
        if "stress" in readings:
            known = np.interp(rows["time"], *readings["stress"], right=np.nan)
            rows["stress"] = rows["stress"].where(rows["stress"].notna(), known)
        parts.append(rows)
    families = tuple(dict.fromkeys(family for each in records for family in each.families))
    rows = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
    if parts:
        if (again := rows.duplicated(["family", "time", "value"])).any():
            doubts.append(f"Left out {again.sum()} lattice strains that are given twice.")
        rows = rows[~again].sort_values(["family", "time", "value"], ignore_index=True)
        line = timeline.with_results_near(line, rows["time"].to_numpy(), _MOST_TIMES)
    files = tuple(each.path for each in records if each.path)
    return line, LatticeRows(
        families=families, rows=rows, files=files, notes=tuple(notes), doubts=tuple(doubts)
    )


def _on_path(
    rows: pd.DataFrame, key: str, reading: timeline.Reading
) -> tuple[pd.DataFrame, list[str]]:
    """Each row lies where the path first reaches its `key`."""
    load = rows[key] * np.sign(max(rows[key], key=abs))
    doubts = []
    fallen = load.groupby(rows["family"]).cummax() - load > _FALL[key] * load.max()
    if fallen.mean() > 0.5:
        doubts.append("The rows are out of order, and are all taken to be of the first loading.")
    elif fallen.any():
        rows = rows[~fallen]
        doubts.append(
            f"Left out {fallen.sum()} rows at which the {key} has fallen, as in an unload. A "
            "column of times would place them."
        )
    times = timeline.first_passages(rows[key].to_numpy(), key, reading)
    if beyond := np.isnan(times).sum():
        doubts.append(
            f"Left out {beyond} rows whose {key} lies outside the load path's "
            f"{reading[1].min():z.4g} to {reading[1].max():z.4g}. Check its unit and sign, and "
            "curve.max_strain."
        )
    return rows.assign(time=times).dropna(subset="time"), doubts
