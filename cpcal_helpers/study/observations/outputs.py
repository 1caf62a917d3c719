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
from cpcal_helpers.study.model.cell_model import Reading
from cpcal_helpers.study.model.lattice_strains import KIND
from cpcal_helpers.study.model.measurements import (
    FIRST_GRAIN_ROW,
    MEAN_ROW,
    QUANTITIES,
    STRAIN_ROW,
    Measurements,
)
from cpcal_helpers.study.observations import lattice_data
from cpcal_helpers.study.observations.curve_errors import curve_errors
from cpcal_helpers.study.sections.noise import KINDS, sigma_of
from cpcal_helpers.study.setup import Setup


class Output(NamedTuple):
    """Values of one kind, the way to read them off a solve, and what gives them their noise."""

    name: str
    values: Floats
    labels: pd.DataFrame
    reading: Reading
    observation: Callable[[Floats], Observation]


def outputs_of(study: Setup, data: Measurements, *, is_planned: bool = False) -> Iterator[Output]:
    """The kinds among `data`, and then those of other instruments, as measured or as planned."""
    kinds = _kinds_of(data)
    labels = labels_of(study, data)
    relative = data.reference >= 0
    for kind in KINDS:
        parts = [np.flatnonzero((kinds == kind) & own) for own in (~relative, relative)]
        for n, members in enumerate(filter(len, parts)):
            name = f"{kind}, relative" if n else kind
            own = data.where(members)
            observation = partial(_observation, study, name, kind, own, labels.iloc[members])
            reading = replace(own, value=np.zeros(len(own)))
            yield Output(name, own.value, labels.iloc[members], reading, observation)
    if len(rows := lattice_data.planned(study) if is_planned else lattice_data.measured(study)):
        rows = rows.set_axis(len(data) + np.arange(len(rows)))
        yield Output(
            name=KIND,
            values=rows["value"].to_numpy(),
            labels=lattice_data.labels_of(study, rows),
            reading=lattice_data.reading_of(study, rows),
            observation=partial(lattice_data.observation_of, study, rows),
        )


def _kinds_of(data: Measurements) -> Any:
    """(n,): each datum's key in `KINDS`."""
    names = np.array([["mean stress", "mean strain"], ["grain stress", "grain strain"]], object)
    kinds = names[1 * (data.source == "grain"), 1 * np.char.startswith(data.quantity, "e")]
    return np.where(data.component < 6, kinds, "grain rotation")


def _observation(
    study: Setup, name: str, kind: str, data: Measurements, labels: pd.DataFrame, values: Floats
) -> Observation:
    unit, _, discrepancy, misfit = KINDS[kind]
    own = replace(data, value=values)
    sigma = sigma_of(kind, study.parameters)
    if discrepancy not in study.parameters:
        # The noise of a subtracted step is itself an offset, which a discrepancy takes in.
        discrepancy = sigma if own.reference[0] >= 0 else None
    tests = np.unique(own.experiment, return_inverse=True)[1]
    series = np.unique([tests, own.row, own.component], axis=1, return_inverse=True)[1]
    offsets = {"discrepancy": discrepancy, "groups": series if discrepancy else None}
    return Observation(
        name,
        own.value,
        sigma=sigma,
        **(curve_errors(study, own, misfit, series) if misfit else offsets),
        freedom=np.where(own.sums_to_zero, 2 / 3, 1),
        labels=labels,
        unit=unit,
    )


def labels_of(study: Setup, data: Measurements) -> pd.DataFrame:
    applied = np.array([e.applied_strain(time) for e in study.experiments for time in e.times])
    columns = {
        "experiment": _texts(data.experiment),
        "time": data.time,
        "strain": applied[data.step],
        "grain": np.where(data.source == "grain", _texts(data.grain), "mean"),
        "quantity": _texts(data.quantity),
    }
    return pd.DataFrame(columns)


def _texts(values: Any) -> Any:
    """One string for all rows that have it, where pandas would make one for each."""
    distinct, index = np.unique(values, return_inverse=True)
    return distinct.astype(str).astype(object)[index]


def reading_of(study: Setup, name: str, rows: Any) -> Reading:
    """A function as it is; a table as its places in a result."""
    if callable(rows):
        return rows
    if not isinstance(rows, pd.DataFrame) or {"time", "grain", "quantity"} - {*rows}:
        raise InputError(f"{name}: expected a function, or a table of time, grain and quantity")

    def places(what: str, given: list[Any], known: list[Any]) -> Integers:
        index = {key: place for place, key in enumerate(known)}
        if unknown := [key for key in given if key not in index]:
            raise InputError(f"{name}: the study has no {what} {unknown[0]!r}")
        return np.array([index[key] for key in given], int)

    tests = rows.get("experiment", pd.Series(study.experiments[0].name, rows.index)).tolist()
    times = [(e.name, f"{time:.8g}") for e in study.experiments for time in e.times]
    wanted = [(test, f"{time:.8g}") for test, time in zip(tests, rows["time"], strict=True)]
    ids = study.cell.microstructure.grain_ids
    owner = places("grain", rows["grain"].astype(str).tolist(), ["mean", *map(str, ids)])
    known = list(QUANTITIES if study.is_finite else QUANTITIES[:12])
    kind, component = np.divmod(places("quantity", rows["quantity"].tolist(), known), 6)
    is_strain = kind == 1
    component = component + 6 * (kind == 2)
    if (component[owner == 0] >= 6).any():
        raise InputError(f"{name}: only a grain has a rotation; expected its id in place of mean")
    of_cell = np.where(is_strain, STRAIN_ROW, MEAN_ROW)
    return Measurements.of(
        np.zeros(len(rows)),
        source=np.where(owner, "grain", np.where(is_strain, "strain", "mean")),
        experiment=np.array(tests, str),
        time=rows["time"].to_numpy(float),
        grain=np.append(0, ids)[owner],
        step=places("experiment and time", wanted, times),
        row=np.where(owner, FIRST_GRAIN_ROW + owner - 1, of_cell),
        component=component,
        is_elastic=(owner > 0) & is_strain,
    )
