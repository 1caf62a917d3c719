"""One test of the specimen: its load path and its data."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.crystal.solver.load import Load
from cpcal_helpers.study.sections.loading import LoadingSection

if TYPE_CHECKING:
    from cpcal_helpers.study.observations.lattice_rows import LatticeRows
    from cpcal_helpers.study.observations.records import CurvePoints, GrainSteps


@dataclass(frozen=True, kw_only=True, eq=False)
class Experiment:
    """A test.

    Attributes:
        name: empty if it is the study's only test.
        times: the times of output: the load's, and 0 if the study lists it.
        component: the loaded component, whose strain is reported.
        data: a file in the form that `simulate` writes, a data frame of that form, or None.
        curve, grains, lattice: what [curve], [grains] and [lattice_strains] give, if anything.
    """

    name: str
    load: Load
    times: Floats
    component: int
    data: Path | Any | None = None
    curve: "CurvePoints | None" = None
    grains: "GrainSteps | None" = None
    lattice: "LatticeRows | None" = None

    @classmethod
    def of(cls, name: str, loading: LoadingSection, data: Any = None) -> "Experiment":
        times = np.array(loading.time)
        load = loading.load()
        return cls(name=name, load=load, times=times, component=loading.component, data=data)

    @property
    def suffix(self) -> str:
        """The end of the names of its exported files."""
        return f"-{self.name}" if self.name else ""

    @property
    def is_stress_controlled(self) -> bool:
        return bool(self.load.stress_controlled[self.component])

    def prescribed(self, times: Iterable[float]) -> Floats:
        """The loaded component's strain or stress, whichever is controlled."""
        return np.array([self.load.at(time)[self.component] for time in times])

    def applied_strain(self, times: Iterable[float]) -> Floats:
        """The loaded component's strain, or NaN if its stress is controlled."""
        return np.where(self.is_stress_controlled, np.nan, self.prescribed(times))

    def applied_stress(self, times: Iterable[float]) -> Floats:
        """The loaded component's stress, or NaN if its strain is controlled."""
        return np.where(self.is_stress_controlled, self.prescribed(times), np.nan)
