"""The load on the cell."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpcal_helpers.common.arrays import Floats, Mask

# A relative change of rate below this is not a kink: multistep formulas stay accurate across it.
KINK = 0.05


@dataclass(frozen=True, kw_only=True, eq=False)
class Load:
    """A piecewise-linear path of the whole cell's mean strain or stress, from zero at time 0.

    Attributes:
        times: (n,), ascending and positive, in s. Results are given at these times.
        values: (n, 6) components: a stress in MPa where `stress_controlled`, else a strain.
        stress_controlled: (6,).
        is_finite: whether to solve at finite strain, with Hencky strain and Cauchy stress.
    """

    times: Floats
    values: Floats
    stress_controlled: Mask
    is_finite: bool = False

    @classmethod
    def uniaxial(cls, axis: int, times: Floats, strains: Floats) -> "Load":
        """A strain along one axis, with the other five stresses zero."""
        along = np.arange(6) == axis
        values = np.outer(strains, along)
        return cls(times=np.asarray(times, float), values=values, stress_controlled=~along)

    @cached_property
    def starts(self) -> Floats:
        """(n,): the time at which each interval starts."""
        return np.concatenate([[0.0], self.times[:-1]])

    @cached_property
    def rates(self) -> Floats:
        """(n, 6): the rate of `values` in each interval."""
        return np.diff(self.values, axis=0, prepend=0) / (self.times - self.starts)[:, None]

    @cached_property
    def kink_times(self) -> frozenset[float]:
        """The times at which the rate jumps, 0 among them."""
        is_kink = np.arange(len(self.times)) == 0
        for components in (self.stress_controlled, ~self.stress_controlled):
            rates = self.rates[:, components]
            jump = np.linalg.norm(np.diff(rates, axis=0, prepend=0), axis=1)
            is_kink |= jump > KINK * np.linalg.norm(rates, axis=1)
        return frozenset(self.starts[is_kink].tolist())

    def at(self, time: float) -> Floats:
        """(6,): the values at any time."""
        interval = bisect_left(self.times, time, hi=len(self.times) - 1)
        return self.values[interval] - self.rates[interval] * (self.times[interval] - time)
