"""A study's data by kind. Calibration, design and prediction know a kind only as an `Output`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.method.inference.observation import Observation
from cpcal_helpers.study.model import measurements
from cpcal_helpers.study.model.cell_model import Reading
from cpcal_helpers.study.model.lattice_strains import KIND
from cpcal_helpers.study.model.measurements import QUANTITIES, Measurements
from cpcal_helpers.study.observations import lattice_data
from cpcal_helpers.study.observations.curve_errors import curve_errors
from cpcal_helpers.study.sections.noise import KINDS, sigma_of
from cpcal_helpers.study.setup import Setup


class Output(NamedTuple):
    """The values of one kind of data.

    Attributes:
        reading: extracts the model's values from a solution.
        observation: gives values of this kind their noise model.
    """

    name: str
    values: Floats
    labels: pd.DataFrame
    reading: Reading
    observation: Callable[[Floats], Observation]


def outputs_of(study: Setup, data: Measurements, *, is_planned: bool = False) -> Iterator[Output]:
    """The kinds among `data`, and then the lattice strains, as measured or as planned."""
    names = np.array([["mean stress", "mean strain"], ["grain stress", "grain strain"]], object)
    is_strain = np.char.startswith(data.quantity, "e")
    kinds = names[(data.source == "grain").astype(int), is_strain.astype(int)]
    kinds[data.component >= 6] = "grain rotation"
    labels = labels_of(study, data)
    relative = data.reference >= 0
    for kind in KINDS:
        parts = [np.flatnonzero((kinds == kind) & mask) for mask in (~relative, relative)]
        for n, members in enumerate(filter(len, parts)):
            name = f"{kind}, relative" if n else kind
            of_kind = data.where(members)
            observation = partial(_observation, study, name, kind, of_kind, labels.iloc[members])
            reading = replace(of_kind, value=np.zeros(len(of_kind)))
            yield Output(name, of_kind.value, labels.iloc[members], reading, observation)
    rows = lattice_data.planned(study) if is_planned else lattice_data.measured(study)
    if len(rows):
        rows = rows.set_axis(len(data) + np.arange(len(rows)))
        yield Output(
            name=KIND,
            values=rows["value"].to_numpy(),
            labels=lattice_data.labels_of(study, rows),
            reading=lattice_data.reading_of(study, rows),
            observation=partial(lattice_data.observation_of, study, rows),
        )


def _observation(
    study: Setup, name: str, kind: str, data: Measurements, labels: pd.DataFrame, values: Floats
) -> Observation:
    unit, _, discrepancy, misfit = KINDS[kind]
    sigma = sigma_of(kind, study.parameters)
    if discrepancy not in study.parameters:
        # The noise of a subtracted step is a constant offset in all the other steps.
        discrepancy = sigma if data.reference[0] >= 0 else None
    tests = np.unique(data.experiment, return_inverse=True)[1]
    series = np.unique([tests, data.row, data.component], axis=1, return_inverse=True)[1]
    if misfit:
        errors = curve_errors(study, misfit, labels, values, series)
    else:
        errors = {"discrepancy": discrepancy, "groups": series if discrepancy else None}
    freedom = np.where(data.sums_to_zero, 2 / 3, 1)
    return Observation(name, values, sigma, freedom=freedom, labels=labels, unit=unit, **errors)


def labels_of(study: Setup, data: Measurements) -> pd.DataFrame:
    applied = np.concatenate([test.applied_strain(test.times) for test in study.experiments])
    columns = {
        "experiment": _texts(data.experiment),
        "time": data.time,
        "strain": applied[data.step],
        "grain": np.where(data.source == "grain", _texts(data.grain), "mean"),
        "quantity": _texts(data.quantity),
    }
    return pd.DataFrame(columns)


def _texts(values: Any) -> Any:
    """The values as strings. Equal ones are one object, which saves memory in a long table."""
    distinct, index = np.unique(values, return_inverse=True)
    return distinct.astype(str).astype(object)[index]


def reading_of(study: Setup, name: str, rows: Any) -> Reading:
    """What extracts an output from a solution: a function as given, or the rows of a table."""
    if callable(rows):
        return rows
    if not isinstance(rows, pd.DataFrame) or {"time", "grain", "quantity"} - {*rows}:
        raise InputError(f"{name}: expected a function, or a table of time, grain and quantity")

    def indices(what: str, given: list[Any], known: list[Any]) -> Integers:
        index = {key: n for n, key in enumerate(known)}
        if unknown := [key for key in given if key not in index]:
            raise InputError(f"{name}: the study has no {what} {unknown[0]!r}")
        return np.array([index[key] for key in given], int)

    tests = rows.get("experiment", pd.Series(study.experiments[0].name, rows.index)).tolist()
    times = [(test.name, f"{time:.8g}") for test in study.experiments for time in test.times]
    wanted = [(test, f"{time:.8g}") for test, time in zip(tests, rows["time"], strict=True)]
    ids = study.cell.microstructure.grain_ids
    owner = indices("grain", rows["grain"].astype(str).tolist(), ["mean", *map(str, ids)])
    known = list(QUANTITIES if study.is_finite else QUANTITIES[:12])
    kind, component = np.divmod(indices("quantity", rows["quantity"].tolist(), known), 6)
    is_strain = kind == 1
    component = component + 6 * (kind == 2)  # Lattice rotations follow the six components.
    if (component[owner == 0] >= 6).any():
        raise InputError(f"{name}: only a grain has a rotation; expected its id in place of mean")
    mean_row = np.where(is_strain, measurements.STRAIN_ROW, measurements.MEAN_ROW)
    return Measurements.of(
        np.zeros(len(rows)),
        source=np.where(owner, "grain", np.where(is_strain, "strain", "mean")),
        experiment=np.array(tests, str),
        time=rows["time"].to_numpy(float),
        grain=np.append(0, ids)[owner],
        step=indices("experiment and time", wanted, times),
        row=np.where(owner, measurements.FIRST_GRAIN_ROW + owner - 1, mean_row),
        component=component,
        is_elastic=(owner > 0) & is_strain,
    )
