"""An experiment from the files that its instruments wrote: [curve], [grains], [lattice_strains]."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import validated
from cpcal_helpers.crystal.geometry.lattices import LATTICES
from cpcal_helpers.crystal.materials.specs import CrystalSpec, youngs_modulus
from cpcal_helpers.laboratory.measurements.curve_preparation import PreparedCurve
from cpcal_helpers.laboratory.readers.curve import Curve
from cpcal_helpers.study.experiment import Experiment
from cpcal_helpers.study.observations import timeline
from cpcal_helpers.study.observations.records import CurvePoints, GrainSteps
from cpcal_helpers.study.observations.timeline import Timeline
from cpcal_helpers.study.sections.curve import CurveSection
from cpcal_helpers.study.sections.grains import GrainsSection
from cpcal_helpers.study.sections.loading import AXES, LoadingSection


@dataclass(frozen=True, kw_only=True)
class Context:
    """What an experiment needs of its study.

    Attributes:
        values: typical values of the parameters.
        is_isotropic: whether the cell is alike along all axes, so that none need be stated.
    """

    folder: Path
    crystals: Sequence[CrystalSpec]
    values: Mapping[str, float]
    is_isotropic: bool
    is_finite: bool


def instrumented(name: str, stated: Any, where: str, context: Context) -> Experiment:
    """`stated` has `loading` and the instruments' sections, and `where` comes before their keys."""
    curve = grains = None
    if stated.curve is not None:
        curve = validated(CurveSection, stated.curve, where + "curve")
    if stated.grains is not None:
        grains = validated(GrainsSection, stated.grains, where + "grains")
    lattice = _lattice_sections(stated.lattice_strains, where + "lattice_strains")
    try:
        grains = grains and _with_symmetry(grains, context.crystals)
        return _experiment(name, stated.loading, curve, grains, lattice, context)
    except InputError as error:
        raise InputError(f"{where[:-1]}: {error}" if where else str(error)) from None


def _lattice_sections(stated: Any, where: str) -> list[Any]:
    """One table or several. A study without any is spared the slow imports."""
    if stated is None:
        return []
    from cpcal_helpers.study.sections.lattice_strains import LatticeSection

    if not (isinstance(stated, list | tuple) and stated):
        return [validated(LatticeSection, stated, where)]
    return [validated(LatticeSection, each, f"{where}[{n}]") for n, each in enumerate(stated, 1)]


def _experiment(
    name: str,
    loading: LoadingSection | None,
    curve: CurveSection | None,
    grains: GrainsSection | None,
    lattice: list[Any],
    context: Context,
) -> Experiment:
    axis = _axis(loading, curve, grains, lattice, context)
    _refuse_second_path(loading, curve, grains, lattice)
    if lattice:
        from cpcal_helpers.study.observations import lattice_rows
        from cpcal_helpers.study.sections import lattice_strains as lattice_section

        specimen = lattice_section.Specimen(context.crystals, axis, context.is_isotropic)
        records = [each.read(context.folder, specimen) for each in lattice]
        curve = lattice_rows.covering(curve, records) if curve and not context.is_finite else curve
    read = (
        curve.read(context.folder, sets_path=loading is None, is_finite=context.is_finite)
        if curve
        else None
    )
    if loading is not None:
        line = Timeline.of(loading.load(), axis)
        line = timeline.with_curve(line, read[1]) if read else line
    elif read is not None:
        line = timeline.of_curve(read[1], axis)
    elif grains is not None:
        rates = {"strain": grains.strain_rate, "stress": grains.stress_rate}
        line = timeline.of_steps(grains.steps, grains.component, rates)
    else:
        line = lattice_rows.own_path(records, axis)

    steps = rows = None
    if lattice:
        line, rows = lattice_rows.placed(line, records, read, own=loading is None)
    if grains is not None:
        if loading or read:
            line = timeline.with_steps(line, grains.steps, read, own=loading is None)
        modulus = youngs_modulus(context.crystals, context.values)
        line = timeline.with_unloads(line, grains.steps, modulus)
        if (same := np.diff(line.table_times) <= 0).any():
            raise InputError(
                f"grains.steps[{same.argmax() + 2}]: it falls on the step above; expected one "
                "table for each point of the load path"
            )
        steps = GrainSteps(
            section=grains, folder=context.folder, time=line.table_times, applied=line.applied
        )
    listed = [*line.table_times[:1], *line.point_times[:1], *(loading.time[:1] if loading else [])]
    return Experiment(
        name=name,
        load=line.load,
        times=line.path[0][0 if 0 in listed else 1 :],
        component=axis,
        data=None,
        curve=_points(*read, line.point_times) if read else None,
        grains=steps,
        lattice=rows,
    )


def _points(record: Curve, prepared: PreparedCurve, times: Floats) -> CurvePoints:
    kept = np.flatnonzero(np.isfinite(times))
    notes = prepared.notes
    if beyond := len(prepared.time) - len(times):
        notes += (f"Left out {beyond} points past the first leg of [loading] or of the curve.",)
    if disturbed := len(times) - len(kept):
        notes += (f"Left out {disturbed} points just after the unloads that the curve lacks.",)
    time = times[kept]
    strain = prepared.strain[kept]
    stress = prepared.stress[kept]
    return CurvePoints(
        record=record, prepared=prepared, time=time, strain=strain, stress=stress, notes=notes
    )


def _axis(
    loading: LoadingSection | None,
    curve: CurveSection | None,
    grains: GrainsSection | None,
    lattice: list[Any],
    context: Context,
) -> int:
    """The loaded component, on which all who state it must agree."""
    stated = {
        "loading.axis": loading and loading.component,
        "curve.axis": curve and curve.axis and AXES.index(curve.axis),
        "grains.load_axis": grains and grains.component,
    }
    for n, each in enumerate(lattice, 1):
        stated[f"lattice_strains[{n}].load_axis"] = each.load_axis and AXES.index(each.load_axis)
    axes = {key: axis for key, axis in stated.items() if isinstance(axis, int)}
    if len(set(axes.values())) > 1:
        names = [*AXES, "yz", "xz", "xy"]
        listed = ", ".join(f"{names[axis]} by {key}" for key, axis in axes.items())
        frame = "; grains.frame turns the tables into the cell's frame" if grains else ""
        raise InputError(f"the cell is loaded along {listed}; expected one axis{frame}")
    if not axes and not context.is_isotropic:
        key = "curve.axis" if curve else "lattice_strains.load_axis"
        raise InputError(f"{key}: missing; expected the cell's axis of load: x, y or z")
    return next(iter(axes.values()), AXES.index("z"))


def _refuse_second_path(
    loading: LoadingSection | None,
    curve: CurveSection | None,
    grains: GrainsSection | None,
    lattice: list[Any],
) -> None:
    """These keys shape the load path. Where another section sets it they would do nothing."""
    if (loading or curve or grains) and any(e.strain_rate or e.stress_rate for e in lattice):
        raise InputError("lattice_strains: another section sets the rate; expected no rate here")
    if lattice and grains and any(step.unload_to is not None for step in grains.steps):
        raise InputError("grains.steps: unload_to cannot go with [lattice_strains]; state the path")
    if loading and curve and curve.strain_rate:
        raise InputError("curve.strain_rate: [loading] sets the rate; expected only one of them")
    if grains and (loading or curve) and (grains.strain_rate or grains.stress_rate):
        raise InputError("grains: [loading] or [curve] sets the rate; expected no rate here")
    if grains and loading and any(step.unload_to is not None for step in grains.steps):
        raise InputError(
            "grains.steps: unload_to cannot change [loading]; expected the unload in [loading], "
            "and the step's time"
        )


def _with_symmetry(grains: GrainsSection, crystals: Sequence[CrystalSpec]) -> GrainsSection:
    """An extract of a MIDAS table does not show its symmetry, but the study does."""
    known = sorted({LATTICES[crystal.lattice].symmetry for crystal in crystals})
    if grains.symmetry not in (None, *known):
        raise InputError(f"grains.symmetry: expected {known[0]}, as crystal.lattice is")
    return grains.model_copy(update={"symmetry": known[0]}) if len(known) == 1 else grains
