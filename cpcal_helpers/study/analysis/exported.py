"""What the writers for other solvers start from."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.files import Writer
from cpcal_helpers.crystal.materials.phases import Crystal
from cpcal_helpers.crystal.materials.specs import CrystalSpec
from cpcal_helpers.study.experiment import Experiment
from cpcal_helpers.study.simulation import Simulation
from cpcal_helpers.study.study import Study

Files = Iterator[tuple[str, Writer]]


class Exported(NamedTuple):
    """`sets` are parameters, by the end of their files' names. A writer adds to the `warnings`."""

    study: Study
    sets: Mapping[str, Mapping[str, float]]
    expected: Simulation
    warnings: list[str]

    @property
    def tests(self) -> dict[str, Experiment]:
        """By the end of their files' names."""
        return {test.name and f"-{test.name}": test for test in self.study.experiments}

    def of_grid(self, solver: str) -> None:
        if any(n % 2 == 0 for n in self.study.cell.shape):
            self.warnings.append(
                f"The grid has an even length, on which {solver} may treat the highest frequency "
                "otherwise. A small cell can then differ by percents; on an odd grid they agree."
            )


def crystal_of(spec: CrystalSpec, values: Mapping[str, float], solver: str) -> Crystal:
    crystal = spec.build(values)
    if any(family.backstress[0] for family in crystal.families):
        raise InputError(f"crystal.backstress_C: {solver}'s law has no backstress")
    return crystal


def latent_hardening(spec: CrystalSpec, values: Mapping[str, float]) -> tuple[float, float]:
    """Between systems on different planes, and on one plane."""
    latent = values.get(spec.prefix + "latent", 1.0)
    return latent, values.get(spec.prefix + "coplanar", latent)


def as_text(text: str) -> Writer:
    return lambda path: path.write_bytes(text.encode())


def numbers(values: object) -> str:
    return "  ".join(f"{value + 0:.10g}" for value in np.ravel(np.asarray(values, float)))
