"""The measurements in an experiment's curve and grain tables, and what to tell of them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.tensors import COMPONENTS
from cpcal_helpers.crystal.materials.specs import youngs_modulus
from cpcal_helpers.laboratory.measurements.balance import Balance, balance_of
from cpcal_helpers.laboratory.measurements.curve_rate import Rates, rate_faults, rates_of
from cpcal_helpers.study.experiment import Experiment
from cpcal_helpers.study.model.measurements import FIRST_GRAIN_ROW, MEAN_ROW, Measurements, deviator
from cpcal_helpers.study.observations.records import CurvePoints
from cpcal_helpers.study.setup import Setup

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


def of_tables(study: Setup, experiment: Experiment, first_step: int) -> Iterator[Measurements]:
    """The components that `grains.fit` lists, of the selected grains, wherever they were found."""
    if experiment.grains is None or not (section := experiment.grains.section).fit:
        return
    kinds = {name[0] for name in section.fit}
    is_elastic = "s" not in kinds
    if not is_elastic:
        _require_fixed_stiffness(study)
    if "r" in kinds and not study.is_finite:
        raise InputError('grains.fit: a rotation needs kinematics = "finite" under [solver]')
    ids = study.cell.microstructure.grain_ids
    times = experiment.grains.time
    values = np.full((len(times), len(ids), 9), np.nan)
    for own, scan in zip(values, study.scans[experiment.name], strict=True):
        tensors = scan.strain if is_elastic else scan.stress
        own[scan.place, :6] = deviator(tensors) if section.deviatoric else tensors
        if "r" in kinds:
            own[scan.place, 6:] = study.rotations_to(scan.place, scan.crystal_to_sample)
    if section.relative:
        values = values - values[0]
        values[0] = np.nan
    elif experiment.grains is study.tessellated:
        values[0, :, 6:] = np.nan  # The cell has these very orientations.
    fitted = np.isin([*COMPONENTS, *"123"], [name[1:] for name in section.fit])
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
        is_elastic=is_elastic & (component < 6),
        is_deviatoric=section.deviatoric & (component < 6),
        reference=steps[0] if section.relative else -1,
    )


def _require_fixed_stiffness(study: Setup) -> None:
    for name in _calibrated_stiffness(study):
        raise InputError(
            f"grains.fit: the tables hold strains, and their stresses would depend on {name}, "
            "which has a prior; expected strains here, or fixed elastic constants"
        )


def _calibrated_stiffness(study: Setup) -> list[str]:
    names = (name for crystal in study.crystals.values() for name in crystal.elastic_names)
    return [name for name in names if name in study.priors]


def notes(study: Setup) -> Iterator[str]:
    """What was detected, used and left out, file by file."""
    for experiment in study.experiments:
        if curve := experiment.curve:
            yield from (f"{curve.record.path}: {note}" for note in curve.notes)
            if rates := _recorded_rates(curve):
                yield (
                    f"{curve.record.path}: The recorded strain rate is {rates.elastic:.2g}/s "
                    f"before yield, and {rates.flow:.2g}/s after it."
                )
        for scan in study.scans.get(experiment.name, ()):
            yield from (f"{scan.path}: {note}" for note in scan.notes)
        yield from experiment.lattice.notes if experiment.lattice else ()


def doubts(study: Setup) -> Iterator[str]:
    """Signs that a file does not mean what the study takes it to."""
    modulus = youngs_modulus(list(study.crystals.values()), study.typical_values)
    for experiment in study.experiments:
        if (curve := experiment.curve) is None:
            continue
        yield from (f"{curve.record.path}: {text}" for text in curve.prepared.warnings)
        if abs(curve.prepared.modulus / modulus - 1) > _ALLOWED_SLOPE:
            yield (
                f"{curve.record.path}: its slope is {curve.prepared.modulus / 1e3:.3g} GPa, "
                f"but the elastic constants give {modulus / 1e3:.3g} without texture. Check the "
                "units, area and gauge length. If the strain includes the machine's stretch, "
                "set curve.modulus."
            )
        yield from (f"{curve.record.path}: {text}" for text in _rate_faults(study, curve))
    for each in balances_of_tables(study):
        yield from each.faults()
    if study.families:
        from cpcal_helpers.study.observations import lattice_data

        yield from lattice_data.doubts(study)
    if study.settings.buffer and any(
        e.grains and e.load.stress_controlled[e.component] for e in study.experiments
    ):
        yield "[buffer] bears a part of the applied stress, so the grains get another; remove it."


def _recorded_rates(curve: CurvePoints) -> Rates | None:
    if (clock := curve.record.time) is None:
        return None
    points = curve.prepared
    return rates_of(clock[points.row], points.strain, points.stress, points.modulus)


def _rate_faults(study: Setup, curve: CurvePoints) -> Iterator[str]:
    followed = rates_of(curve.time, curve.strain, curve.stress, curve.prepared.modulus)
    if followed and (recorded := _recorded_rates(curve)):
        values = study.typical_values
        keys = tuple(f"{c.prefix}m." for c in study.crystals.values())
        name = min((n for n in values if f"{n}.".startswith(keys)), key=values.__getitem__)
        yield from rate_faults(recorded, followed, m=values[name], is_fitted=name in study.priors)


def doubts_for_record(study: Setup) -> list[str]:
    """The same without folders, which would tie the record to one machine."""
    found = list(doubts(study))
    for path in study.files:
        found = [text.replace(str(path), path.name) for text in found]
    return found


def balances_of_tables(study: Setup) -> Iterator[Balance]:
    """For each experiment with [grains]: all matched grains, whichever of them are fitted."""
    priors = [study.priors[name] for name in _calibrated_stiffness(study)]
    ranges = [(high - low) / (abs(high) + abs(low)) for low, high in (p.extent for p in priors)]
    for each in study.experiments:
        if (tables := each.grains) is not None:
            steps = [(study.cell.grain_voxels[s.place], s.stress) for s in study.scans[each.name]]
            yield replace(
                _balance(study, each, tables.time, tables.applied, steps),
                from_tables=True,
                relative=tables.section.relative,
                deviatoric=tables.section.deviatoric,
                stiffness_range=max(ranges, default=0.0),
            )


def balances_of_data(study: Setup, data: Measurements) -> Iterator[Balance]:
    """For each other experiment with grain stresses."""
    for experiment in study.experiments:
        own = data.where((data.experiment == experiment.name) & (data.component < 6))
        times = np.unique(own.time[own.source == "grain"])
        if experiment.grains is not None or not len(times):
            continue
        axis = experiment.component
        applied = []
        steps = []
        for time in times:
            rows = own.where((own.time == time) & (own.source == "grain"))
            places, place = np.unique(rows.row - FIRST_GRAIN_ROW, return_inverse=True)
            stress = np.full((len(places), 6), np.nan)
            stress[place, rows.component] = rows.value
            steps.append((study.cell.grain_voxels[places], stress))
            stated = own.value[
                (own.time == time) & (own.source == "mean") & (own.component == axis)
            ]
            is_set = experiment.load.stress_controlled[axis]
            applied.append([*stated, experiment.load.at(time)[axis] if is_set else np.nan][0])
        yield _balance(study, experiment, times, np.array(applied), steps)


def _balance(
    study: Setup,
    experiment: Experiment,
    times: Floats,
    applied: Floats,
    steps: list[tuple[Integers, Floats]],
) -> Balance:
    load = experiment.load
    axis = experiment.component
    expected = np.where(load.stress_controlled, [load.at(time) for time in times], np.nan)
    expected[:, axis] = applied
    if study.settings.buffer:  # It bears an unknown part of each prescribed stress.
        expected[:, load.stress_controlled] = np.nan
    return balance_of(experiment.name, axis, times, applied, expected, steps)
