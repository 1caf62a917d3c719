"""The power-law flow rule, as both slip kernels use it."""

import math
from typing import NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.compiled import ONE, TWO, Real, inlined, larger, log2
from cpcal_helpers.crystal.solver.algebra import Vector

MAX_ITERATIONS = 100
# Under steep softening the Jacobian is nearly singular. This floor keeps Newton's step bounded, and
# its sign right.
MIN_PIVOT = np.float32(0.1)


class Flow(NamedTuple):
    """The flow rule over one step: Δγ = a |ratio|^m, where the ratio is τ/g."""

    log_a: Real  # log2 a. On their own, a and the power could each leave the range of `exp2`
    m: Real
    knee: Real  # the ratio at which the plastic compliance dΔγ/dτ equals the elastic one

    @classmethod
    def over(cls, duration: float, rate: float, m: float, yield_strain: float) -> "Flow":
        """The rule for a step of this duration. `yield_strain` is the elastic shear at τ = g."""
        log_a = math.log2(rate) + math.log2(duration)
        log_knee = (math.log2(yield_strain / m) - log_a) / m
        log_knee = min(max(log_knee, -60), 60)
        return cls(np.float32(log_a), np.float32(m), np.float32(2**log_knee))


@inlined
def log_secant(ratio: Real, flow: Flow) -> Real:
    """log2 of Δγ/ratio."""
    return flow.log_a + (flow.m - ONE) * log2(abs(ratio))


@inlined
def schmid_of(schmid: Floats, s: int) -> Vector:
    """The Schmid tensor of one system."""
    return schmid[s, 0], schmid[s, 1], schmid[s, 2], schmid[s, 3], schmid[s, 4]


@inlined
def overshoot(ratio: Real, next_ratio: Real, flow: Flow) -> Real:
    """Newton's step divided by the longest safe one: past the knee, slip may grow by about e².

    Newton's method would need one iteration to undo each factor e of overshoot.
    """
    return (next_ratio - ratio) / larger(ratio * (TWO / flow.m), flow.knee - ratio)
