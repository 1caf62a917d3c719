"""The measurements in an experiment's curve and grain tables, and what to tell of them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from cpcal_helpers.errors import InputError
from cpcal_helpers.materials.tensors import COMPONENTS
from cpcal_helpers.study import balance
from cpcal_helpers.study.experiment import FIRST_GRAIN_ROW, MEAN_ROW, Experiment
from cpcal_helpers.study.instruments import youngs_modulus
from cpcal_helpers.study.measurements import Measurements, deviator

if TYPE_CHECKING:
    from cpcal_helpers.study.study import Study

# Texture and handbook constants account for this share of a modulus.
_ALLOWED_SLOPE = 0.25


def of_curve(experiment: Experiment, first_step: int) -> Iterator[Measurements]:
    """The mean stress along the load."""
    if (curve := experiment.curve) is not None:
        yield Measurements.of(
            curve.stress,
            source="mean",
            experiment=experiment.name,
            time=curve.time,
            step=first_step + experiment.times.searchsorted(curve.time),
            row=MEAN_ROW,
            component=experiment.component,
        )


def of_tables(study: "Study", experiment: Experiment, first_step: int) -> Iterator[Measurements]:
    """The components that `grains.fit` lists, of the selected grains, wherever they were found."""
    if experiment.grains is None or not (section := experiment.grains.section).fit:
        return
    is_elastic = section.fit[0].startswith("e")
    if not is_elastic:
        _require_fixed_stiffness(study)
    ids, times = study.cell.microstructure.grain_ids, experiment.grains.time
    values = np.full((len(times), len(ids), 6), np.nan)
    for own, scan in zip(values, study.scans[experiment.name], strict=True):
        own[scan.place] = scan.strain if is_elastic else scan.stress
    values = deviator(values) if section.deviatoric else values
    if section.relative:
        values = values - values[0]
        values[0] = np.nan
    fitted = np.isin(COMPONENTS, [name[1:] for name in section.fit])
    wanted = np.outer(np.isin(ids, study.selected_grains), fitted)
    table, place, component = np.nonzero(wanted & np.isfinite(values))
    if not len(table):
        raise InputError("grains: no grain is left to fit; check [selection] and grains.relative")
    steps = first_step + experiment.times.searchsorted(times)
    yield Measurements.of(
        values[table, place, component],
        source="grain",
        experiment=experiment.name,
        time=times[table],
        grain=ids[place],
        step=steps[table],
        row=FIRST_GRAIN_ROW + place,
        component=component,
        is_elastic=is_elastic,
        is_deviatoric=section.deviatoric,
        reference=steps[0] if section.relative else -1,
    )


def _require_fixed_stiffness(study: "Study") -> None:
    for name in _calibrated_stiffness(study):
        raise InputError(
            f"grains.fit: the tables hold strains, and their stresses would depend on {name}, "
            "which has a prior; expected strains here, or fixed elastic constants"
        )


def _calibrated_stiffness(study: "Study") -> list[str]:
    names = (name for crystal in study.crystals.values() for name in crystal.elastic_names)
    return [name for name in names if name in study.priors]


def notes(study: "Study") -> Iterator[str]:
    """What was detected, used and left out, file by file."""
    for experiment in study.experiments:
        if curve := experiment.curve:
            yield from (f"{curve.record.path}: {note}" for note in curve.notes)
        for scan in study.scans.get(experiment.name, ()):
            yield from (f"{scan.path}: {note}" for note in scan.notes)


def doubts(study: "Study") -> Iterator[str]:
    """Signs that a file does not mean what the study takes it to."""
    modulus = youngs_modulus(list(study.crystals.values()), study.typical_values)
    for experiment in study.experiments:
        curve = experiment.curve
        if curve and abs(curve.prepared.modulus / modulus - 1) > _ALLOWED_SLOPE:
            yield (
                f"{curve.record.path}: its slope is {curve.prepared.modulus / 1e3:.3g} GPa, "
                f"but the elastic constants give {modulus / 1e3:.3g} without texture. Check the "
                "units, area and gauge length. If the strain includes the machine's stretch, "
                "set curve.modulus."
            )
    for each in balance.of_tables(study):
        yield from each.faults()
    if study.settings.buffer and any(
        e.grains and e.load.stress_controlled[e.component] for e in study.experiments
    ):
        yield "[buffer] bears a part of the applied stress, so the grains get another; remove it."
