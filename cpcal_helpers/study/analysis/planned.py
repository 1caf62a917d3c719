"""What a study would measure, with or without data, and tests that could replace its own."""

import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError, one_of
from cpcal_helpers.common.validation import validated
from cpcal_helpers.crystal.geometry.tensors import COMPONENTS
from cpcal_helpers.laboratory.readers.text import read_text
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.study.as_problem import model_of, problem_of
from cpcal_helpers.study.experiment import Experiment
from cpcal_helpers.study.model.measurements import QUANTITIES, ROTATIONS, Measurements
from cpcal_helpers.study.observations.outputs import Output, outputs_of, reading_of
from cpcal_helpers.study.sections.loading import LoadingSection
from cpcal_helpers.study.sections.noise import KINDS
from cpcal_helpers.study.setup import Setup

_MAX_VALUES = 250_000
Tests = tuple[Experiment, ...]
_POINTS = 8  # in an added leg of a path
_MIN_HOLD = 60.0  # s
_SLOWER = 10.0


def planned_outputs(study: Setup, quantities: Sequence[str] | None) -> list[Output]:
    """Zeros for the specimen's response, the selected grains' `quantities`, and grain families."""
    if quantities is not None:
        quantities = [quantities] if isinstance(quantities, str) else quantities
        quantities = [one_of("quantities", name, QUANTITIES) for name in dict.fromkeys(quantities)]
    grains = study.selected_grains.astype(str)
    parts = []
    for test in study.experiments:
        of_grains = list(_default_quantities(study, test) if quantities is None else quantities)
        times = test.times[test.times > 0]
        if len(times) * len(grains) * len(of_grains) > _MAX_VALUES:
            raise InputError(
                f"{len(grains)} grains at {len(times)} times give over {_MAX_VALUES:,} values; "
                "expected fewer quantities, or fewer grains under [selection]"
            )
        for owners, names in ((["mean"], list(_responses(test))), (grains, of_grains)):
            index = pd.MultiIndex.from_product([[test.name], times, owners, names])
            parts.append(index.to_frame(False, ["experiment", "time", "grain", "quantity"]))
    data = reading_of(study, "planned", pd.concat(parts))
    assert isinstance(data, Measurements)
    fits_deviator = any(t.grains and t.grains.section.deviatoric for t in study.experiments)
    is_deviatoric = (data.source == "grain") & (data.component < 6) & fits_deviator
    data = Measurements.joined([replace(data, is_deviatoric=is_deviatoric)])
    return list(outputs_of(study, data, is_planned=True))


def planned_problem(
    study: Setup, quantities: Sequence[str] | None, near: list[dict[str, float]] | None = None
) -> Problem:
    """A problem whose data are the model's outputs at typical values, or at the first of `near`.

    Zeros would not do, because the default prior of the model discrepancy scales with the data.
    """
    typical = study.typical_values | (near[0] if near else {})
    # As in a calibration, a curve needs its noise. Beside lattice strains it may be left out.
    optional = ["mean strain", "mean stress"] if study.families else ["mean strain"]
    omitted = [name for name in optional if study.parameters.keys().isdisjoint(KINDS[name].sigmas)]
    outputs = [each for each in planned_outputs(study, quantities) if each.name not in omitted]
    readings = {output.name: output.reading for output in outputs}
    model = model_of(study, readings, [typical], loose=True)
    cheapest = model.low_fidelity[0] if model.low_fidelity else model
    values = cheapest(typical)
    outputs = [output._replace(values=values[output.name]) for output in outputs]
    return problem_of(study, outputs, near=near)


def _responses(test: Experiment) -> Iterator[str]:
    """The stress where the strain is prescribed, and the strain where a stress is applied."""
    for n in np.flatnonzero(test.load.values.any(axis=0)):
        yield ("e" if test.load.stress_controlled[n] else "s") + COMPONENTS[n]


def _default_quantities(study: Setup, test: Experiment) -> Sequence[str]:
    """What a test's grain tables fit; or else, without lattice strains, the loaded component."""
    if test.grains:
        return test.grains.section.fit
    if study.families:
        return []
    keys = study.parameters.keys()
    by_strain = "sigma_grain_strain" in keys and keys.isdisjoint(["sigma", "sigma_grain"])
    rotations = ROTATIONS if "sigma_rotation" in keys else ()
    return [("e" if by_strain else "s") + COMPONENTS[test.component], *rotations]


def usual_paths(tests: Tests) -> Iterator[tuple[str, Tests]]:
    """The stated tests; the last extended in three ways; and the last repeated more slowly."""
    *others, test = tests
    load = test.load
    axis = test.component
    fractions = np.arange(1, _POINTS + 1) / _POINTS
    path = load.values[:, axis]
    peak = load.values[np.abs(path).argmax()]
    last = load.values[-1]
    increments = np.abs(np.diff(path, prepend=0))
    time_loading = (load.times - load.starts)[increments > 0].sum()
    rate = increments.sum() / time_loading if time_loading else 1

    def extended(target: Floats, delays: Floats | None = None) -> Tests:
        """With a straight leg to the target, by default at the test's mean rate."""
        change = target - last
        if delays is None:
            delays = fractions * (abs(change[axis]) / rate or 1)
        times = load.times[-1] + delays
        values = np.vstack([load.values, last + np.outer(fractions, change)])
        longer = replace(load, times=np.append(load.times, times), values=values)
        return *others, replace(test, load=longer, times=np.append(test.times, times))

    yield "as stated", tests
    name = "a tenth more stress" if test.is_stress_controlled else "twice the strain"
    yield name, extended(np.where(load.stress_controlled, 1.1, 2) * peak)
    hold = max(_MIN_HOLD, load.times[-1])
    yield f"then a hold of {hold:.3g} s", extended(last, hold * np.geomspace(0.01, 1, _POINTS))
    yield "then a reversal", extended(-peak if last @ peak >= 0 else peak)
    slow = replace(load, times=_SLOWER * load.times)
    second = Experiment(name=f"{test.name} slower", load=slow, times=slow.times, component=axis)
    yield "and a test ten times slower", (*tests, second)


def stated_path(name: str, given: Mapping[str, Any] | str | PathLike[str]) -> Tests:
    """From the keys of [loading], or from a file with that section or with [[experiment]]."""
    tables: list[Any] = [given]
    if isinstance(given, str | PathLike):
        try:
            sections = tomllib.loads(read_text(Path(given)))
            tables = [test["loading"] for test in sections.get("experiment", [sections])]
        except (tomllib.TOMLDecodeError, KeyError, TypeError) as error:
            raise InputError(f"{given}: expected TOML with a [loading] ({error})") from None
    loadings = [validated(LoadingSection, table, f"{name}: loading") for table in tables]
    return tuple(Experiment.of(f"test {n}", loading) for n, loading in enumerate(loadings, 1))
