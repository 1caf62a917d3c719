"""Priors of single parameters.

Inference sees every parameter through its *score*: the standard normal number with the same
quantile. All priors then look alike, and none has a bound to stumble over.
"""

import math
import reprlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpcal_helpers.arrays import Floats
from cpcal_helpers.errors import suggestion
from cpcal_helpers.materials.domains import Domain

KINDS = ("uniform", "log_uniform", "normal")
# Quantiles are kept this far from 0 and 1, so that a value never lands on an excluded bound.
_EDGE = 1e-12


@dataclass(frozen=True)
class Prior:
    """`a` and `b` are the bounds, or a normal's mean and deviation. A normal is cut to `domain`."""

    kind: str
    a: float
    b: float
    domain: Domain

    def from_score(self, score: Floats) -> Floats:
        from scipy.special import ndtr, ndtri

        quantile = np.clip(ndtr(score), _EDGE, 1 - _EDGE)
        if self.kind == "uniform":
            return self.a + quantile * (self.b - self.a)
        if self.kind == "log_uniform":
            return self.a * (self.b / self.a) ** quantile
        low, high = self._cuts()
        return self.a + self.b * ndtri(low + quantile * (high - low))

    def as_score(self, value: Floats) -> Floats:
        """NaN for a value outside the prior."""
        from scipy.special import ndtr, ndtri

        if self.kind == "uniform":
            return ndtri((value - self.a) / (self.b - self.a))
        if self.kind == "log_uniform":
            with np.errstate(all="ignore"):
                return ndtri(np.log(value / self.a) / math.log(self.b / self.a))
        low, high = self._cuts()
        return ndtri((ndtr((value - self.a) / self.b) - low) / (high - low))

    @property
    def median(self) -> float:
        return float(self.from_score(np.zeros(())))

    @property
    def extent(self) -> tuple[float, float]:
        """The bounds; for a normal, those of its central 99.7%."""
        if self.kind != "normal":
            return self.a, self.b
        low, high = self.from_score(np.array([-3.0, 3.0]))
        return float(low), float(high)

    def _cuts(self) -> tuple[float, ...]:
        bounds = (self.domain.low, self.domain.high)
        return tuple(math.erfc((self.a - bound) / self.b / math.sqrt(2)) / 2 for bound in bounds)


def shown(value: Any) -> str:
    """A value as a message quotes it: briefly, however large it is."""
    try:
        return reprlib.repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits
        return "an enormous number"


def number(value: Any, domain: Domain) -> float:
    """A number within a domain. Raises ValueError, as all validators here do."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float) or value not in domain:
        raise ValueError(f"expected {domain.expected}, got {shown(value)}")
    return float(value)


def number_or_prior(value: Any, domain: Domain) -> float | Prior:
    """A number, or a table such as { uniform = [low, high] }."""
    if isinstance(value, list | tuple):
        example = f"{{ uniform = {shown(list(value)) if len(value) == 2 else '[low, high]'} }}"
        raise ValueError(f"expected a number, or a prior such as {example}")
    if not isinstance(value, dict):
        return number(value, domain)
    if len(value) != 1:
        raise ValueError(f"expected exactly one of {', '.join(KINDS)}, got {shown(value)}")
    ((kind, pair),) = value.items()
    if kind not in KINDS:
        raise ValueError(f"unknown prior '{kind}'; {suggestion(str(kind), KINDS)}")
    if not isinstance(pair, list | tuple | np.ndarray) or len(pair) != 2:
        names = "mean, standard deviation" if kind == "normal" else "low, high"
        raise ValueError(f"expected {kind} = [{names}], got {shown(pair)}")
    if kind == "normal":
        width = domain.high - domain.low
        spread = Domain(f"a standard deviation above 0 and up to {width:g}", 0, width, False)
        return Prior(kind, number(pair[0], domain), number(pair[1], spread), domain)

    ends = Domain(domain.expected, domain.low, domain.high)  # a prior may touch an excluded bound
    low, high = (number(end, ends) for end in pair)
    if low >= high:
        fault = "empty" if low == high else "reversed"
        raise ValueError(f"the prior is {fault}; expected low < high, got [{low:g}, {high:g}]")
    if kind == "log_uniform" and low <= 0:
        raise ValueError(f"expected the bounds of log_uniform to be above 0, got {low:g}")
    return Prior(kind, low, high, domain)
