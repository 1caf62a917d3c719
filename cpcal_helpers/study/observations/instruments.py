"""An experiment from the files that its instruments wrote: [curve], [grains], [lattice_strains]."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import validated
from cpcal_helpers.crystal.geometry.lattices import LATTICES
from cpcal_helpers.crystal.materials.specs import CrystalSpec, youngs_modulus
from cpcal_helpers.study.experiment import Experiment
from cpcal_helpers.study.observations import timeline
from cpcal_helpers.study.observations.records import CurvePoints, GrainSteps
from cpcal_helpers.study.observations.timeline import Timeline
from cpcal_helpers.study.sections.curve import CurveSection
from cpcal_helpers.study.sections.grains import GrainsSection
from cpcal_helpers.study.sections.keys import AXES, errors_at
from cpcal_helpers.study.sections.loading import LoadingSection


@dataclass(frozen=True, kw_only=True)
class Context:
    """What an experiment needs of its study.

    Attributes:
        values: typical values of the parameters.
        is_isotropic: whether the cell is statistically isotropic, so that any axis will do.
    """

    folder: Path
    crystals: Sequence[CrystalSpec]
    values: Mapping[str, float]
    is_isotropic: bool
    is_finite: bool


class _Sections(NamedTuple):
    loading: LoadingSection | None
    curve: CurveSection | None
    grains: GrainsSection | None
    lattice: list[Any]


def instrumented(name: str, stated: Any, where: str, context: Context) -> Experiment:
    """`stated` has `loading` and the instruments' sections. Errors put `where` before a key."""
    curve = grains = None
    if stated.curve is not None:
        curve = validated(CurveSection, stated.curve, where + "curve")
    if stated.grains is not None:
        grains = validated(GrainsSection, stated.grains, where + "grains")
    lattice = _lattice_sections(stated.lattice_strains, where + "lattice_strains")
    with errors_at(where.removesuffix(".")):
        if grains is not None:
            grains = _with_symmetry(grains, context.crystals)
        return _experiment(name, _Sections(stated.loading, curve, grains, lattice), context)


def _lattice_sections(stated: Any, where: str) -> list[Any]:
    """One table or several. A study without any is spared the slow imports."""
    if stated is None:
        return []
    from cpcal_helpers.study.sections.lattice_strains import LatticeSection

    if not (isinstance(stated, list | tuple) and stated):
        return [validated(LatticeSection, stated, where)]
    return [validated(LatticeSection, table, f"{where}[{n}]") for n, table in enumerate(stated, 1)]


def _experiment(name: str, sections: _Sections, context: Context) -> Experiment:
    """The first of the sections that is present sets the load path. The others are placed on it."""
    loading, curve, grains, lattice = sections
    axis = _axis(sections, context)
    _refuse_second_path(sections)
    if lattice:
        from cpcal_helpers.study.observations import lattice_rows
        from cpcal_helpers.study.sections.lattice_strains import Specimen

        specimen = Specimen(context.crystals, axis, context.is_isotropic)
        records = [section.read(context.folder, specimen) for section in lattice]
        if curve and not context.is_finite:
            curve = lattice_rows.covering(curve, records)
    recorded = None
    if curve:
        recorded = curve.read(context.folder, sets_path=not loading, is_finite=context.is_finite)

    if loading is not None:
        line = Timeline(load=loading.load(), component=axis)
        if recorded:
            line = timeline.with_curve(line, recorded)
    elif recorded:
        line = timeline.of_curve(recorded, axis)
    elif grains is not None:
        rates = {"strain": grains.strain_rate, "stress": grains.stress_rate}
        line = timeline.of_steps(grains.steps, grains.component, rates)
    else:
        line = lattice_rows.ramp(records, axis)

    steps = rows = None
    if lattice:
        line, rows = lattice_rows.placed(line, records)
    if grains is not None:
        if loading or recorded:
            line = timeline.with_steps(line, grains.steps)
        modulus = youngs_modulus(context.crystals, context.values)
        for index, step in enumerate(grains.steps):
            if step.unload_to is not None:
                line = timeline.with_unload(line, index, step.unload_to, modulus)
        coincides = np.diff(line.table_times) <= 0
        if coincides.any():
            raise InputError(
                f"grains.steps[{coincides.argmax() + 2}]: it falls on the step above; expected one "
                "table for each point of the load path"
            )
        steps = GrainSteps(grains, context.folder, line.table_times, line.applied)
    first_times = [*line.table_times[:1], *line.point_times[:1]]
    if loading:
        first_times.append(loading.time[0])
    times = line.path[0]
    return Experiment(
        name=name,
        load=line.load,
        times=times if 0 in first_times else times[1:],
        component=axis,
        data=None,
        curve=CurvePoints(*recorded, line.point_times) if recorded else None,
        grains=steps,
        lattice=rows,
    )


def _axis(sections: _Sections, context: Context) -> int:
    """The loaded component, on which all sections that state it must agree."""
    loading, curve, grains, lattice = sections
    axes = {}
    if loading:
        axes["loading.axis"] = loading.component
    if curve and curve.axis:
        axes["curve.axis"] = AXES.index(curve.axis)
    if grains:
        axes["grains.load_axis"] = grains.component
    for n, section in enumerate(lattice, 1):
        if section.load_axis:
            axes[f"lattice_strains[{n}].load_axis"] = AXES.index(section.load_axis)
    if len(set(axes.values())) > 1:
        names = [*AXES, "yz", "xz", "xy"]
        listed = ", ".join(f"{names[axis]} by {key}" for key, axis in axes.items())
        frame = "; grains.frame rotates the tables into the cell's frame" if grains else ""
        raise InputError(f"the cell is loaded along {listed}; expected one axis{frame}")
    if not axes and not context.is_isotropic:
        key = "curve.axis" if curve else "lattice_strains.load_axis"
        raise InputError(f"{key}: missing; expected the cell's axis of load: x, y or z")
    return next(iter(axes.values()), AXES.index("z"))


def _refuse_second_path(sections: _Sections) -> None:
    """Refuse keys that shape the load path where another section sets it: they would do nothing."""
    loading, curve, grains, lattice = sections
    stated = [("loading", loading), ("curve", curve), ("grains", grains)]
    stated += [("lattice_strains", section) for section in lattice]
    first = next(name for name, section in stated if section)
    for (name, section), key in product(stated, ("strain_rate", "stress_rate")):
        if name != first and getattr(section, key, None):
            raise InputError(f"{name}.{key}: another section sets the rate; expected no rate here")
    if grains and (loading or lattice) and any(step.unload_to is not None for step in grains.steps):
        raise InputError(
            "grains.steps: unload_to cannot go with [loading] or [lattice_strains]; expected the "
            "unload in [loading], and the step's time"
        )


def _with_symmetry(grains: GrainsSection, crystals: Sequence[CrystalSpec]) -> GrainsSection:
    """The section with the crystals' symmetry, which an extract of a MIDAS table omits."""
    known = sorted({LATTICES[crystal.lattice].symmetry for crystal in crystals})
    if grains.symmetry not in (None, *known):
        raise InputError(f"grains.symmetry: expected {known[0]}, as crystal.lattice is")
    return grains.model_copy(update={"symmetry": known[0]}) if len(known) == 1 else grains
