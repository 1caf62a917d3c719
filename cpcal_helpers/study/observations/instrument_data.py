"""The measurements in an experiment's curve and grain tables, with notes and warnings on them."""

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

# Texture and the error of handbook constants can change Young's modulus by this fraction.
_MODULUS_TOLERANCE = 0.25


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
    if experiment.grains is None or not experiment.grains.section.fit:
        return
    section = experiment.grains.section
    kinds = {name[0] for name in section.fit}
    is_elastic = "s" not in kinds
    calibrated = _calibrated_stiffness(study)
    if calibrated and not is_elastic:
        raise InputError(
            "grains.fit: the tables hold strains, and their stresses would depend on "
            f"{calibrated[0]}, which has a prior; expected strains here, or fixed elastic constants"
        )
    if "r" in kinds and not study.is_finite:
        raise InputError('grains.fit: a rotation needs kinematics = "finite" under [solver]')
    ids = study.cell.microstructure.grain_ids
    times = experiment.grains.time
    values = np.full((len(times), len(ids), 9), np.nan)
    for at_step, scan in zip(values, study.scans[experiment.name], strict=True):
        tensors = scan.strain if is_elastic else scan.stress
        at_step[scan.place, :6] = deviator(tensors) if section.deviatoric else tensors
        if "r" in kinds:
            at_step[scan.place, 6:] = study.rotations_to(scan.place, scan.crystal_to_sample)
    if section.relative:
        values = values - values[0]
        values[0] = np.nan
    elif experiment.grains is study.tessellated:
        values[0, :, 6:] = np.nan  # The cell was built from these orientations.
    fitted = np.isin([*COMPONENTS, *"123"], [name[1:] for name in section.fit])
    wanted = np.outer(np.isin(ids, study.selected_grains), fitted)
    table, grain_index, component = np.nonzero(wanted & np.isfinite(values))
    if not len(table):
        raise InputError("grains: no grain is left to fit; check [selection] and grains.relative")
    steps = first_step + experiment.times.searchsorted(times)
    yield Measurements.of(
        values[table, grain_index, component],
        source="grain",
        experiment=experiment.name,
        time=times[table],
        grain=ids[grain_index],
        step=steps[table],
        row=FIRST_GRAIN_ROW + grain_index,
        component=component,
        is_elastic=is_elastic & (component < 6),
        is_deviatoric=section.deviatoric & (component < 6),
        reference=steps[0] if section.relative else -1,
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
        if experiment.lattice:
            yield from experiment.lattice.notes


def doubts(study: Setup) -> Iterator[str]:
    """Warnings that a file may not mean what the study takes it to mean."""
    modulus = youngs_modulus(list(study.crystals.values()), study.typical_values)
    for experiment in study.experiments:
        if (curve := experiment.curve) is None:
            continue
        yield from (f"{curve.record.path}: {text}" for text in curve.prepared.warnings)
        if abs(curve.prepared.modulus / modulus - 1) > _MODULUS_TOLERANCE:
            yield (
                f"{curve.record.path}: its slope is {curve.prepared.modulus / 1e3:.3g} GPa, "
                f"but the elastic constants give {modulus / 1e3:.3g} without texture. Check the "
                "units, area and gauge length. If the strain includes the machine's stretch, "
                "set curve.modulus."
            )
        yield from (f"{curve.record.path}: {text}" for text in _rate_faults(study, curve))
    for balance in balances_of_tables(study):
        yield from balance.faults()
    if study.families:
        from cpcal_helpers.study.observations import lattice_data

        yield from lattice_data.doubts(study)
    under_stress = any(test.grains and test.is_stress_controlled for test in study.experiments)
    if study.settings.buffer and under_stress:
        yield "[buffer] bears a part of the applied stress, so the grains get another; remove it."


def _recorded_rates(curve: CurvePoints) -> Rates | None:
    if (clock := curve.record.time) is None:
        return None
    points = curve.prepared
    return rates_of(clock[points.row], points.strain, points.stress, points.modulus)


def _rate_faults(study: Setup, curve: CurvePoints) -> Iterator[str]:
    """Warnings on the strain rate, judged by the most rate-sensitive slip family."""
    simulated = rates_of(curve.time, curve.strain, curve.stress, curve.prepared.modulus)
    recorded = _recorded_rates(curve)
    if simulated and recorded:
        values = study.typical_values
        prefixes = tuple(f"{crystal.prefix}m." for crystal in study.crystals.values())
        exponents = [name for name in values if f"{name}.".startswith(prefixes)]
        name = min(exponents, key=values.__getitem__)
        yield from rate_faults(recorded, simulated, m=values[name], is_fitted=name in study.priors)


def warnings_for_record(study: Setup) -> list[str]:
    """The `doubts` without the files' folders, which would tie a result to one machine."""
    found = list(doubts(study))
    for path in study.files:
        found = [text.replace(str(path), path.name) for text in found]
    return found


def balances_of_tables(study: Setup) -> Iterator[Balance]:
    """The force balance of each experiment with [grains], over all matched grains."""
    extents = [study.priors[name].extent for name in _calibrated_stiffness(study)]
    ranges = [(high - low) / (abs(high) + abs(low)) for low, high in extents]
    for test in study.experiments:
        if (tables := test.grains) is not None:
            scans = study.scans[test.name]
            steps = [(study.cell.grain_voxels[scan.place], scan.stress) for scan in scans]
            yield replace(
                _balance(study, test, tables.time, tables.applied, steps),
                from_tables=True,
                relative=tables.section.relative,
                deviatoric=tables.section.deviatoric,
                stiffness_range=max(ranges, default=0.0),
            )


def balances_of_data(study: Setup, data: Measurements) -> Iterator[Balance]:
    """The force balance of each other experiment that has grain stresses."""
    for test in study.experiments:
        of_test = data.where((data.experiment == test.name) & (data.component < 6))
        grains = of_test.where(of_test.source == "grain")
        means = of_test.where((of_test.source == "mean") & (of_test.component == test.component))
        if test.grains is not None or not len(grains):
            continue
        times = np.unique(grains.time)
        applied = test.applied_stress(times)
        steps = []
        for step, time in enumerate(times):
            rows = grains.where(grains.time == time)
            present, index = np.unique(rows.row - FIRST_GRAIN_ROW, return_inverse=True)
            stress = np.full((len(present), 6), np.nan)
            stress[index, rows.component] = rows.value
            steps.append((study.cell.grain_voxels[present], stress))
            measured = means.value[means.time == time]
            if len(measured):
                applied[step] = measured[0]
        yield _balance(study, test, times, applied, steps)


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
