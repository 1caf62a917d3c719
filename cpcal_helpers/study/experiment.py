"""One test of the specimen: its load, and where its data are."""

import math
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
        name: empty for a study's only one.
        times: the times of output: the load's, and 0 if the study lists it.
        component: the strain component that is reported.
        data: a file in the form that `simulate` writes, a data frame of that form, or None.
        curve, grains, lattice: what [curve], [grains] and [lattice_strains] give, if anything.
    """

    name: str
    load: Load
    times: Floats
    component: int
    data: Path | Any | None
    curve: "CurvePoints | None" = None
    grains: "GrainSteps | None" = None
    lattice: "LatticeRows | None" = None

    @classmethod
    def of(cls, name: str, loading: LoadingSection, data: Any = None) -> "Experiment":
        times = np.array(loading.time)
        load = loading.load()
        return cls(name=name, load=load, times=times, component=loading.component, data=data)

    def applied_strain(self, time: float) -> float:
        """The reported component's strain, or NaN if its stress is controlled."""
        if self.load.stress_controlled[self.component]:
            return math.nan
        return float(self.load.at(time)[self.component])
