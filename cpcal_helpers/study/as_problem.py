"""From a study to a model, observations and priors."""

import logging
from collections.abc import Mapping, Sequence
from os.path import commonpath

import pandas as pd

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.files import digest_of
from cpcal_helpers.crystal.solver.stepping import Numerics
from cpcal_helpers.method.inference.priors import Space
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.study.model.cell_model import CellModel, Reading
from cpcal_helpers.study.model.lattice_strains import LatticeStrains
from cpcal_helpers.study.model.measurements import Measurements
from cpcal_helpers.study.observations import instrument_data
from cpcal_helpers.study.observations.outputs import Output, outputs_of
from cpcal_helpers.study.sections.noise import KINDS
from cpcal_helpers.study.setup import Setup

# The likelihood sums the solver's error over all data, so it needs a tighter solve than a
# simulation does.
TOLERANCE = 1e-4
PLAN_CANDIDATES = 12

Near = list[dict[str, float]] | None

log = logging.getLogger("cpcal")


def problem_of(
    study: Setup, data: Measurements | Sequence[Output], *, near: Near = None, loose: bool = False
) -> Problem:
    """`near` and `loose` are those of `model_of`."""
    outputs = list(outputs_of(study, data)) if isinstance(data, Measurements) else data
    _require_one_unit(study, {each.name for each in outputs})
    observations = [output.observation(output.values) for output in outputs]
    noise = {name for observation in observations for name in observation.noise_names}
    used = {*study.material_names, *noise}
    if not study.priors.keys() & used and near is None:
        raise InputError(
            "there is nothing to calibrate; expected a prior in place of a number, such as "
            "g0 = { uniform = [300, 700] }"
        )
    for name in study.priors.keys() - used:
        log.warning(f"noise.{name} is not calibrated: there are no data of its kind.")
    return Problem(
        model_of(study, {each.name: each.reading for each in outputs}, near, loose=loose),
        observations,
        priors={name: prior.distribution for name, prior in study.priors.items() if name in used},
        fixed={name: value for name, value in study.fixed.items() if name in noise},
        stage_one=[each.name for each in observations if each.name.startswith("mean")],
        settings=study.settings.calibration.model_dump(exclude_none=True),
    )


def model_of(
    study: Setup, readings: Mapping[str, Reading], near: Near = None, *, loose: bool = False
) -> CellModel:
    """Its steps suit the priors, or the values `near`. If `loose`, it solves as `simulate` does."""
    names = study.material_names
    usual = study.settings.solver.tolerance or Numerics().tolerance
    spread = Space({n: study.priors[n] for n in names if n in study.priors}).spanning(
        PLAN_CANDIDATES
    )
    rows = near or pd.DataFrame(spread).to_dict("records") or [{}]
    candidates = [study.fixed | row for row in rows[:PLAN_CANDIDATES]]
    # A fit takes up the cell's error in a curve, but not that of another grain family.
    of_specimen = [
        name
        for name, reading in readings.items()
        if isinstance(reading, LatticeStrains)
        or (near is None and isinstance(reading, Measurements) and "grain" not in reading.source)
    ]
    textures = study.textures_of_cell_error() if of_specimen else None
    doubts = instrument_data.warnings_for_record(study)
    return CellModel(
        full_field=study.full_field(candidates, tolerance=usual if loose else TOLERANCE),
        readings=readings,
        fixed={name: value for name, value in study.fixed.items() if name in names},
        typical=study.typical_values,
        loose_tolerance=usual,
        textures=textures,
        measured=study.source.measured,
        uncertain=tuple(of_specimen) if textures else (),
        record={
            "discrepancy_keys": {name: kind.discrepancy for name, kind in KINDS.items()},
            "relative": any(e.grains and e.grains.section.relative for e in study.experiments),
            "input_hashes": _file_hashes(study),
            **({"finite_strain": True} if study.is_finite else {}),
            **({"warnings": doubts} if doubts else {}),
        },
    )


def _require_one_unit(study: Setup, kinds: set[str]) -> None:
    keys = {name: kind.discrepancy for name, kind in KINDS.items() if kind.discrepancy}
    stated = {name for name, key in keys.items() if key in study.parameters}
    if stated and (present := keys.keys() & kinds) and stated.isdisjoint(present):
        raise InputError(
            f"noise.{keys[stated.pop()]}: the grains' data are in another unit; expected "
            f"{keys[present.pop()]}"
        )


def _file_hashes(study: Setup) -> dict[str, str]:
    """The SHA-256 of each input file, by name: a path would tie the record to one machine.

    Files of one name, such as each step's grains.out, keep the folders that tell them apart.
    """
    hashes = {}
    paths = dict.fromkeys(path.absolute() for path in study.files if path.is_file())
    for path in paths:
        shared = commonpath([other.parent for other in paths if other.name == path.name])
        hashes[path.relative_to(shared).as_posix()] = digest_of(path)
    return hashes
