"""What a study would measure, whether or not it has data."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cpcal_helpers.common.errors import InputError, one_of
from cpcal_helpers.crystal.geometry.tensors import COMPONENTS
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.study.as_problem import model_of, problem_of
from cpcal_helpers.study.experiment import Experiment
from cpcal_helpers.study.model.measurements import QUANTITIES, ROTATIONS, Measurements
from cpcal_helpers.study.observations.outputs import Output, outputs_of, reading_of
from cpcal_helpers.study.sections.noise import KINDS
from cpcal_helpers.study.setup import Setup

MOST_VALUES = 250_000


def planned_outputs(study: Setup, quantities: Sequence[str] | None) -> list[Output]:
    """Zeros for the specimen's response, the selected grains' `quantities`, and grain families."""
    if quantities is not None:
        quantities = [quantities] if isinstance(quantities, str) else quantities
        quantities = [one_of("quantities", each, QUANTITIES) for each in dict.fromkeys(quantities)]
    grains = study.selected_grains.astype(str)
    parts = []
    for test in study.experiments:
        own = list(_usual(study, test) if quantities is None else quantities)
        times = test.times[test.times > 0]
        if len(times) * len(grains) * len(own) > MOST_VALUES:
            raise InputError(
                f"{len(grains)} grains at {len(times)} times give over {MOST_VALUES:,} values; "
                "expected fewer quantities, or fewer grains under [selection]"
            )
        for owners, names in ((["mean"], list(_responses(test))), (grains, own)):
            index = pd.MultiIndex.from_product([[test.name], times, owners, names])
            parts.append(index.to_frame(False, ["experiment", "time", "grain", "quantity"]))
    data = reading_of(study, "planned", pd.concat(parts))
    assert isinstance(data, Measurements)
    is_deviatoric: Any = any(e.grains and e.grains.section.deviatoric for e in study.experiments)
    is_deviatoric &= (data.source == "grain") & (data.component < 6)
    data = Measurements.joined([replace(data, is_deviatoric=is_deviatoric)])
    return list(outputs_of(study, data, is_planned=True))


def planned_problem(
    study: Setup, quantities: Sequence[str] | None, near: list[dict[str, float]] | None = None
) -> Problem:
    """Its data are the outputs at typical values, since a misfit is scaled by them."""
    typical = study.typical_values | (near or [{}])[0]
    stated = study.parameters.keys()
    # As in a calibration, a curve needs its noise. Beside other instruments it may be left out.
    optional = ["mean strain", *(["mean stress"] if study.families else [])]
    omitted = [name for name in optional if stated.isdisjoint(KINDS[name].sigmas)]
    outputs = [each for each in planned_outputs(study, quantities) if each.name not in omitted]
    model = model_of(study, {each.name: each.reading for each in outputs}, [typical], loose=True)
    values = [*model.twins, model][0](typical)
    return problem_of(study, [e._replace(values=values[e.name]) for e in outputs], near=near)


def _responses(test: Experiment) -> Iterator[str]:
    """The stress where the strain is prescribed, and the strain where a stress is applied."""
    for name, is_stress, path in zip(
        COMPONENTS, test.load.stress_controlled, test.load.values.T, strict=True
    ):
        if np.any(path):
            yield ("e" if is_stress else "s") + name


def _usual(study: Setup, test: Experiment) -> Sequence[str]:
    """What its grain tables fit; or else, without lattice strains, the stress along the load."""
    if test.grains:
        return test.grains.section.fit
    if study.families:
        return []
    keys = study.parameters.keys()
    by_strain = "sigma_grain_strain" in keys and keys.isdisjoint(["sigma", "sigma_grain"])
    turns = ROTATIONS if "sigma_rotation" in keys else ()
    return [("e" if by_strain else "s") + COMPONENTS[test.component], *turns]
