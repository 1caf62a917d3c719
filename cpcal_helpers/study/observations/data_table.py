"""The data of a study: its [data] tables matched to times and grains, and all other sources."""

import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.common.errors import InputError, suggestion
from cpcal_helpers.laboratory.readers.stress_table import StressTable, read_stress_table
from cpcal_helpers.laboratory.readers.voxels import from_bunge
from cpcal_helpers.study.experiment import Experiment
from cpcal_helpers.study.model import measurements
from cpcal_helpers.study.model.measurements import FIRST_GRAIN_ROW, MEAN_ROW, Measurements
from cpcal_helpers.study.observations import instrument_data
from cpcal_helpers.study.sections.noise import NOISE_KEYS, sigma_of
from cpcal_helpers.study.setup import Setup

# A time or a strain in a file may have been rounded by this fraction of itself.
_ROUNDING = 1e-3
# No metal bears this. A stress beyond it is in Pa or kPa.
_LARGEST_STRESS = 5e4

log = logging.getLogger("cpcal")


def read_measurements(study: Setup) -> Measurements:
    """The data of all experiments, in an order that does not depend on the files' order."""
    parts: list[Measurements] = []
    first_step = 0
    for experiment in study.experiments:
        if experiment.data is not None:
            parts += _Matcher(study, experiment).measurements(first_step)
        parts += instrument_data.of_curve(experiment, first_step)
        parts += instrument_data.of_tables(study, experiment, first_step)
        first_step += len(experiment.times)
    has_lattice_strains = any(test.lattice and test.lattice.files for test in study.experiments)
    if not any(map(len, parts)) and not has_lattice_strains:
        raise InputError(
            "data: a calibration needs measurements; expected [data], [curve], [grains] or "
            "[lattice_strains]"
        )
    if any(test.curve or test.grains or test.lattice for test in study.experiments):
        for note in instrument_data.notes(study):
            log.info(note)
        for doubt in instrument_data.doubts(study):
            log.warning(doubt)
    return Measurements.joined(parts)


def require_noise(study: Setup) -> None:
    """Raise InputError for a key of [noise] that is seen to be missing without reading any data."""
    if not study.priors:
        return
    has_no_noise = study.parameters.keys().isdisjoint(NOISE_KEYS)
    for test in study.experiments:
        if test.curve or (test.data is not None and has_no_noise):
            sigma_of("mean stress", study.parameters)
        if test.grains:
            for name in test.grains.section.fit:
                kind = {"e": "strain", "s": "stress", "r": "rotation"}[name[0]]
                sigma_of(f"grain {kind}", study.parameters)


def _read(data: Any) -> tuple[StressTable, str]:
    """A table, and its name in messages. A data frame gets the same checks as a file."""
    if isinstance(data, Path):
        return read_stress_table(data), str(data)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        data.to_csv(path, index=False)
        try:
            return read_stress_table(path), "the data frame"
        except InputError as error:
            raise InputError(str(error).replace(str(path), "the data frame")) from None


class _Matcher:
    """Matches the rows of one experiment's table to times and grains."""

    def __init__(self, study: Setup, experiment: Experiment) -> None:
        self._study = study
        self._experiment = experiment
        self._table, self._name = _read(experiment.data)
        self._in_test = np.ones(len(self._table.time), bool)
        self._select_experiment()

    def measurements(self, first_step: int) -> Iterator[Measurements]:
        table = self._table
        experiment = self._experiment
        step = self._steps()
        row = self._rows()
        largest = np.nan_to_num(np.abs(table.stress)).max(axis=1)
        self._refuse(largest > _LARGEST_STRESS, "a stress of {:g}; expected MPa, not Pa", largest)
        values = np.hstack([table.stress, self._rotations(row)])
        self._refuse_repeats(step, row, values)

        def at(i: Integers, value: Floats, source: Any, rows: Any, component: Any) -> Measurements:
            return Measurements.of(
                value,
                source=source,
                experiment=experiment.name,
                time=experiment.times[step[i]],
                grain=table.grain[i],
                step=first_step + step[i],
                row=rows,
                component=component,
            )

        kept = self._in_test & (table.is_mean | np.isin(table.grain, self._study.selected_grains))
        if left_out := len(np.unique(table.grain[self._in_test & ~kept])):
            log.warning(f"{self._name}: [selection] leaves out the data of {left_out} grains")
        i, component = np.nonzero(kept[:, None] & np.isfinite(values))
        source = np.where(table.is_mean[i], "mean", "grain")
        yield at(i, values[i, component], source, row[i], component)

        i = np.flatnonzero(self._in_test & table.is_mean & np.isfinite(table.strain))
        if not experiment.is_stress_controlled:
            path = experiment.applied_strain(experiment.times)
            is_off = np.abs(table.strain - path[step]) > 10 * _ROUNDING * np.abs(path).max() + 1e-9
            fault = "strain {:g}; expected {:g}, as the loading has it at time {:g}"
            self._refuse(is_off, fault, table.strain, path[step], experiment.times[step])
        elif len(i) and "sigma_strain" in self._study.parameters:
            yield at(i, table.strain[i], "strain", measurements.STRAIN_ROW, experiment.component)
        elif len(i):
            log.warning(f"{self._name}: the strains are not fitted without noise.sigma_strain")

    def _rotations(self, row: Integers) -> Floats:
        """(n, 3) lattice rotation vectors, as given or from the Euler angles."""
        table = self._table
        angles_given = np.isfinite(table.angles).sum(axis=1)
        rotations = table.rotation.copy()
        has_vector = np.isfinite(rotations).any(axis=1)
        is_given = has_vector | (angles_given > 0)
        if "sigma_rotation" not in self._study.parameters:
            if (is_given & self._in_test).any():
                log.warning(f"{self._name}: rotations are not fitted without noise.sigma_rotation")
            return rotations * np.nan
        self._refuse(is_given & table.is_mean, "only a grain has an orientation")
        is_unclear = (angles_given > 0) & ((angles_given < 3) | has_vector)
        self._refuse(is_unclear, "expected all of phi1, Phi and phi2, or else r1 to r3")
        has_angles = (angles_given == 3) & self._in_test
        angles = table.angles[has_angles]
        if len(angles) > 2 and np.abs(angles).max() < 2 * np.pi + 0.01:
            raise InputError(f"{self._name}: no angle passes 2π; expected degrees, not radians")
        if len(angles):
            grains = row[has_angles] - FIRST_GRAIN_ROW
            rotations[has_angles] = self._study.rotations_to(grains, from_bunge(angles, "degrees"))
        return rotations

    def _refuse(self, faulty: Mask, fault: str, *columns: Any) -> None:
        """Refuse this experiment's first faulty row. Its entries in `columns` fill in `fault`."""
        faulty = faulty & self._in_test
        if faulty.any():
            i = faulty.argmax()
            fault = fault.format(*(column[i] for column in columns))
            raise InputError(f"{self._name}, line {self._table.line[i]}: {fault}")

    def _refuse_repeats(self, step: Integers, row: Integers, values: Floats) -> None:
        """A value given twice, perhaps at times that are rounded apart, would count twice."""
        table = self._table
        first_row: dict[tuple[int, int, int], int] = {}
        for i, component in np.argwhere(self._in_test[:, None] & np.isfinite(values)).tolist():
            first = first_row.setdefault((step.item(i), row.item(i), component), i)
            if first != i:
                name = (*measurements.QUANTITIES[:6], *measurements.ROTATIONS)[component]
                owner = "the mean" if table.is_mean[i] else f"grain {table.grain[i]}"
                raise InputError(
                    f"{self._name}, line {table.line[i]}: {name} of {owner} at time "
                    f"{table.time[i]:g} is given twice, first on line {table.line[first]}"
                )

    def _select_experiment(self) -> None:
        """Keep only this experiment's rows, if the table names experiments."""
        named = self._table.experiment
        tests = self._study.experiments
        if named is None:
            if sum(test.data is self._experiment.data for test in tests) > 1:
                raise InputError(f"{self._name}: expected a column `experiment` to tell them apart")
            return
        names = [test.name for test in tests]
        unknown = ~np.isin(named, names)
        hint = suggestion(str(named[unknown.argmax()]), names)
        self._refuse(unknown, "the study has no experiment '{}'; " + hint, named)
        self._in_test = named == self._experiment.name

    def _steps(self) -> Integers:
        """The index of the load's time nearest to each row's, which must agree but for rounding."""
        times = self._experiment.times
        given = self._table.time
        step = np.searchsorted((times[1:] + times[:-1]) / 2, given)
        gaps = np.diff(times, prepend=-np.inf, append=np.inf)
        tolerance = np.minimum(_ROUNDING * times, 0.05 * np.minimum(gaps[1:], gaps[:-1]))
        fault = "time {:g} is not in the loading; expected one of its times (the nearest is {:g})"
        self._refuse(np.abs(given - times[step]) > tolerance[step], fault, given, times[step])
        return step

    def _rows(self) -> Integers:
        ids = self._study.cell.microstructure.grain_ids
        table = self._table
        known = f"`mean` or one of its {len(ids)} ids, from {ids[0]} to {ids[-1]}"
        fault = "grain {} is not in the microstructure; expected " + known
        self._refuse(~table.is_mean & ~np.isin(table.grain, ids), fault, table.grain)
        return np.where(table.is_mean, MEAN_ROW, FIRST_GRAIN_ROW + ids.searchsorted(table.grain))
