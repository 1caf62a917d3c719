"""The [loading] section."""

from collections.abc import Collection
from itertools import pairwise
from numbers import Real
from typing import Annotated, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from cpcal_helpers.common.domains import Domain
from cpcal_helpers.common.validation import Section, Stress, quantity
from cpcal_helpers.crystal.geometry.tensors import COMPONENTS
from cpcal_helpers.crystal.solver.load import Load
from cpcal_helpers.study.sections.keys import AXES, Axis

MAX_SMALL_STRAIN = 0.25  # far past where the small-strain theory holds
# A larger number is probably a percentage.
_STRAIN = Domain("a strain as a fraction (0.01 is 1%), within ±0.75", -0.75, 0.75)
_TIME = Domain("a time in s, 0 to 1e15", 0, 1e15)
# An interval must have room for shorter steps: this many seconds, and this fraction of its end.
_SHORTEST_INTERVAL = 1e-12

Strain = Annotated[float, quantity(_STRAIN)]
Strains = list[Strain] | None
Stresses = list[Stress] | None


class LoadingSection(Section):
    """Each component follows its strain or its stress; one that is not named has zero stress.

    `strain` or `stress` names the normal component along `axis`. For the others, a single number
    is held from the first time after 0.
    """

    time: Annotated[list[Annotated[float, quantity(_TIME)]], Field(min_length=1)]
    axis: Axis | None = None
    strain: Strains = None
    stress: Stresses = None
    e11: Strains = None
    e22: Strains = None
    e33: Strains = None
    e23: Strains = None
    e13: Strains = None
    e12: Strains = None
    s11: Stresses = None
    s22: Stresses = None
    s33: Stresses = None
    s23: Stresses = None
    s13: Stresses = None
    s12: Stresses = None

    @model_validator(mode="before")
    @classmethod
    def _repeat_constants(cls, table: object) -> object:
        if not isinstance(table, dict) or not isinstance(table.get("time"), Collection):
            return table
        at_rest = [isinstance(time, Real) and time == 0 for time in table["time"]]
        expanded = dict(table)
        for key, value in table.items():
            if str(key)[1:] in COMPONENTS and np.isscalar(value):
                expanded[key] = [0 if is_at_rest else value for is_at_rest in at_rest]
        return expanded

    @field_validator("time")
    @classmethod
    def _ascending(cls, times: list[float]) -> list[float]:
        if max(times) == 0:
            raise ValueError("expected times after 0, when the load starts")
        for entry, (before, time) in enumerate(pairwise(times), start=2):
            if time <= before:
                raise ValueError(
                    f"expected rising times, but entry {entry} is {time:g} after {before:g}"
                )
        for before, time in pairwise([0.0, *times]):
            least = _SHORTEST_INTERVAL * max(time, 1)
            if 0 < time - before < least:
                raise ValueError(f"expected {time!r} to be at least {least:g} s after {before!r}")
        return times

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.strain, self.stress) != (None, None) and self.axis is None:
            raise ValueError("expected an axis (x, y or z) for the strain or stress to act along")
        paths = self._paths()
        if not paths:
            raise ValueError("expected a strain for each time, or another strain or stress path")
        for key, path in paths.items():
            if len(path) != len(self.time):
                raise ValueError(
                    f"{key} has {len(path)} entries and time has {len(self.time)}; expected as many"
                )
            if self.time[0] == 0 and path[0] != 0:
                raise ValueError(f"expected {key} to be 0 at time 0, got {path[0]:g}")
            rivals = [other for other in paths if self._component(other) == self._component(key)]
            if len(rivals) > 1:
                raise ValueError(f"{' and '.join(rivals)} control the same component; expected one")
        return self

    def _paths(self) -> dict[str, list[float]]:
        return {key: path for key, path in self if key not in ("time", "axis") and path is not None}

    def _component(self, key: str) -> int:
        if key in ("strain", "stress"):
            return AXES.index(str(self.axis))
        return COMPONENTS.index(key[1:])

    @property
    def component(self) -> int:
        """The component whose strain is reported: the axis, or else the first that is loaded."""
        if self.axis is not None:
            return AXES.index(self.axis)
        paths = self._paths()
        loaded = [key for key, path in paths.items() if any(path)]
        return min(map(self._component, loaded or paths))

    def load(self) -> Load:
        """The load, without an entry at time 0."""
        values = np.zeros((len(self.time), 6))
        stress_controlled = np.ones(6, bool)
        for key, path in self._paths().items():
            values[:, self._component(key)] = path
            stress_controlled[self._component(key)] = key != "strain" and key[0] == "s"
        times = np.array(self.time)
        later = times > 0
        return Load(times=times[later], values=values[later], stress_controlled=stress_controlled)
