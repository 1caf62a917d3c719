"""What the exporters to other solvers have in common."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.files import Writer
from cpcal_helpers.crystal.materials.phases import Crystal
from cpcal_helpers.crystal.materials.specs import CrystalSpec
from cpcal_helpers.study.experiment import Experiment
from cpcal_helpers.study.simulation import Simulation
from cpcal_helpers.study.study import Study

Files = Iterator[tuple[str, Writer]]


class Exported(NamedTuple):
    """A study to export.

    Attributes:
        sets: sets of parameter values, by the suffix of their files' names.
        expected: cpcal's simulation at the first set.
        warnings: an exporter adds to them.
    """

    study: Study
    sets: Mapping[str, Mapping[str, float]]
    expected: Simulation
    warnings: list[str]

    @property
    def tests(self) -> dict[str, Experiment]:
        """The experiments, by the suffix of their files' names."""
        return {f"-{test.name}" if test.name else "": test for test in self.study.experiments}

    def warn_of_even_grid(self, solver: str) -> None:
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
    """The latent hardening ratios of slip systems on different planes, and of coplanar ones."""
    latent = values.get(spec.prefix + "latent", 1.0)
    return latent, values.get(spec.prefix + "coplanar", latent)


def as_lines(lines: Iterable[str]) -> Writer:
    """The lines are gathered now, so that a refusal comes before any file is written."""
    text = "".join(f"{line}\n" for line in lines)
    return lambda path: path.write_bytes(text.encode())
