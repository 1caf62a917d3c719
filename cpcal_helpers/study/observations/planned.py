"""What a study would measure, whether or not it has data."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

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

_MAX_VALUES = 250_000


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
    fits_deviator = any(
        test.grains and test.grains.section.deviatoric for test in study.experiments
    )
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
    outputs = [
        output for output in planned_outputs(study, quantities) if output.name not in omitted
    ]
    readings = {output.name: output.reading for output in outputs}
    model = model_of(study, readings, [typical], loose=True)
    cheapest = model.low_fidelity[0] if model.low_fidelity else model
    values = cheapest(typical)
    outputs = [output._replace(values=values[output.name]) for output in outputs]
    return problem_of(study, outputs, near=near)


def _responses(test: Experiment) -> Iterator[str]:
    """The stress where the strain is prescribed, and the strain where a stress is applied."""
    for name, is_stress, path in zip(
        COMPONENTS, test.load.stress_controlled, test.load.values.T, strict=True
    ):
        if np.any(path):
            yield ("e" if is_stress else "s") + name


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
