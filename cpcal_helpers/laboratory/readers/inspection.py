"""What a file holds: the facts behind `cpcal inspect`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.reflections import miller_label
from cpcal_helpers.laboratory.readers import lattice_strains
from cpcal_helpers.laboratory.readers.foreign import naming_foreign, refuse_foreign
from cpcal_helpers.laboratory.readers.grain_table import find_grains
from cpcal_helpers.laboratory.readers.grains import GrainOptions, GrainTable
from cpcal_helpers.laboratory.readers.microstructure import is_microstructure, read_microstructure
from cpcal_helpers.laboratory.readers.orientations import is_orientation_list, read_orientations
from cpcal_helpers.laboratory.readers.stress_table import is_stress_table, read_stress_table
from cpcal_helpers.laboratory.readers.table import Table, read_tables

Facts = dict[str, Any]
# Without any known name, a table of more columns than this is not taken for a curve.
_UNNAMED_COLUMNS = 6


def inspect_file(path: str | Path) -> Facts:
    """A summary of a file, fit for JSON. A value is None where the file is ambiguous.

    `kind` is "microstructure", "curve", "grains", "lattice_strains", "texture" or, for data files,
    "stresses".
    """
    path = Path(path)
    with naming_foreign(path):
        if is_microstructure(path):
            return _microstructure(path)
        tables = read_tables(path, decimal_key="curve.decimal or grains.decimal")
        if any(map(is_stress_table, tables)):
            return _stresses(path)
        grains = find_grains(tables, GrainOptions())
        if grains is not None:
            return _grains(grains)
        if lattice_strains.has_lattice_strains(tables[0]):
            return _lattice_strains(path, tables[0].sheet)
        if is_orientation_list(tables[0]):
            return _texture(tables[0])
        return _curve(tables)


def describe(facts: Facts) -> str:
    """The facts of `inspect_file`, as lines for people."""
    lines = [*_summary(facts), *facts["notes"]]
    lines += [f"Open: {text}" for text in facts.get("open", ())]
    # Names come from the file, and must not send control characters to the terminal.
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _microstructure(path: Path) -> Facts:
    # A study may fill or crop any fraction of bad voxels; here a note counts them.
    microstructure = read_microstructure(path, max_bad_fraction=1.0, orientation_seed=0)
    return {
        "kind": "microstructure",
        "shape": [int(size) for size in microstructure.shape],
        "grains": len(microstructure.grain_ids),
        "spacing": [float(edge) for edge in microstructure.spacing],
        "phases": {
            str(phase): microstructure.symmetry.get(phase)
            for phase in np.unique(microstructure.phase).tolist()
        },
        "notes": list(microstructure.notes),
    }


def _curve(tables: list[Table]) -> Facts:
    from cpcal_helpers.laboratory.readers.curve import CurveSurvey
    from cpcal_helpers.laboratory.readers.curve_options import CurveOptions

    survey = CurveSurvey(tables, CurveOptions())
    curve = survey.curve
    columns = [column.label for column in survey.block.columns]
    if np.isnan([curve.stress, curve.strain]).all():
        refuse_foreign(curve.path)
    if len(columns) > _UNNAMED_COLUMNS and not survey.chosen:
        raise InputError(
            f"{curve.path}: expected a microstructure, a tensile curve or a grain table, but "
            f"none of the {len(columns)} columns is named as a stress, force, strain or "
            "travel. If it is a curve, a study can set curve.stress_column and curve.strain_column"
        )
    return {
        "kind": "curve",
        "points": len(curve.line),
        "peak_stress": _extreme(curve.stress),
        "peak_strain": _extreme(curve.strain),
        "duration": None if curve.time is None else _extreme(curve.time - np.nanmin(curve.time)),
        "columns": columns,
        "notes": list(curve.notes),
        "open": survey.questions,
    }


def _lattice_strains(path: Path, sheet: str | None) -> Facts:
    table = lattice_strains.read_lattice_strains(path, sheet=sheet)
    series = table.rows[["phase", "plane", "direction"]].itertuples(index=False)
    names = (f"{phase} {miller_label(plane)} {axis}".strip() for phase, plane, axis in series)
    reflections = list(dict.fromkeys(names))
    return {"kind": "lattice_strains", "reflections": reflections, "notes": list(table.notes)}


def _grains(grains: GrainTable) -> Facts:
    mean = None
    if grains.strain is not None and len(grains):
        mean = (grains.strain / len(grains)).sum(axis=0).tolist()
    centroids = np.empty((0, 3)) if grains.centroid is None else grains.centroid
    placed = centroids[np.isfinite(centroids).all(axis=1)]
    given = ("ids", "centroid", "radius", "completeness", "chi2", "peaks", "phase")
    return {
        "kind": "grains",
        "grains": grains.listed,
        "mean_strain": mean,
        "extent": [placed.min(0).tolist(), placed.max(0).tolist()] if len(placed) else None,
        "fitted": len(grains),
        "format": grains.format,
        "up_axis": grains.up_axis,
        "columns": [name for name in given if getattr(grains, name) is not None],
        "notes": list(grains.notes),
    }


def _texture(table: Table) -> Facts:
    found = read_orientations(table, "degrees")  # The summary does not depend on the unit.
    return {
        "kind": "texture",
        "orientations": len(found.weights),
        "effective_grains": float(1 / np.square(found.weights / found.weights.sum()).sum()),
        "notes": list(found.notes),
    }


def _stresses(path: Path) -> Facts:
    data = read_stress_table(path)
    return {
        "kind": "stresses",
        "values": int(np.isfinite(data.stress).sum()),
        "times": len(np.unique(data.time)),
        "grains": len(np.unique(data.grain[~data.is_mean])),
        "has_mean": bool(data.is_mean.any()),
        "notes": [],
    }


def _extreme(values: Floats) -> float | None:
    """The value of largest magnitude, so that a compression test has a negative peak."""
    finite = values[np.isfinite(values)]
    return float(max(finite.max(), finite.min(), key=abs)) if finite.size else None


def _summary(facts: Facts) -> Iterator[str]:
    match facts["kind"]:
        case "microstructure":
            shape = " × ".join(f"{size:g}" for size in facts["shape"])
            yield f"A microstructure of {shape} voxels, with {facts['grains']} grains."
            yield "Voxel edges: " + " × ".join(f"{edge:g}" for edge in facts["spacing"])
            phases = (f"{n} ({name})" if name else n for n, name in facts["phases"].items())
            yield f"Phases: {', '.join(phases)}"
        case "curve":
            yield f"A tensile curve of {facts['points']} points."
            if facts["peak_stress"] is not None:
                yield f"Peak engineering stress: {facts['peak_stress']:.5g} MPa"
            if facts["peak_strain"] is not None:
                yield f"Peak engineering strain: {facts['peak_strain']:.2%}"
            if facts["duration"] is not None:
                yield f"Duration: {facts['duration']:.4g} s"
        case "grains":
            yield (
                f"A table of {facts['grains']} grains from {facts['format']}, {facts['fitted']} "
                f"of them with a finite fit; {facts['up_axis']} is up."
            )
            yield f"It gives: {', '.join(['orientation', *facts['columns']])}"
            if facts["extent"] is not None:
                ends = zip("xyz", *facts["extent"], strict=True)
                spans = ", ".join(f"{axis} {low:.5g} to {high:.5g}" for axis, low, high in ends)
                yield f"Centroids (µm): {spans}"
            if facts["mean_strain"] is not None:
                values = " ".join(f"{1e6 * value:.1f}" for value in facts["mean_strain"])
                yield f"Mean elastic strain (11 22 33 23 13 12): {values} microstrain"
        case "lattice_strains":
            yield f"Lattice strains of {', '.join(facts['reflections'])}."
        case "texture":
            yield (
                f"A texture of {facts['orientations']} orientations, which weigh as "
                f"{facts['effective_grains']:.0f} equal grains do."
            )
        case "stresses":
            mean = " and the mean" if facts["has_mean"] else ""
            yield (
                f"A data file of {facts['values']} stresses at {facts['times']} times, "
                f"for {facts['grains']} grains{mean}."
            )
