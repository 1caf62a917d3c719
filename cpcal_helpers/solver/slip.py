"""What both slip kernels know of the power law."""

from typing import NamedTuple

import numpy as np

from cpcal_helpers.arrays import Floats
from cpcal_helpers.compiled import ONE, TINY, TWO, Real, inlined, larger, smaller
from cpcal_helpers.solver.algebra import Vector

MAX_ITERATIONS = 100
# Under steep softening Newton's system nears singularity. This keeps the step's sign and size.
LEAST_PIVOT = np.float32(0.1)


class Flow(NamedTuple):
    """The flow rule over one step: Δγ = unit_slip |ratio|^m, where the ratio is τ/g."""

    unit_slip: Real
    m: Real
    knee: Real  # the ratio at which slip becomes as compliant as the lattice

    @classmethod
    def over(cls, duration: float, rate: float, m: float, yield_strain: float) -> "Flow":
        """The rule for a step. `yield_strain` is the elastic shear at τ = g."""
        knee = (yield_strain / (m * rate * duration)) ** (1 / m)
        return cls(*np.array([rate * duration, m, knee], np.float32))


@inlined
def schmid_of(schmid: Floats, s: int) -> Vector:
    """The Schmid tensor of one system."""
    return schmid[s, 0], schmid[s, 1], schmid[s, 2], schmid[s, 3], schmid[s, 4]


@inlined
def allowed_share(ratio: Real, next_ratio: Real, flow: Flow) -> Real:
    """How much of a step to take: past the knee, a slip may grow by about e².

    Newton's method would need an iteration for each factor e of overshoot.
    """
    limit = larger(ratio * (ONE + TWO / flow.m), flow.knee)
    return smaller((limit - ratio) / larger(next_ratio - ratio, TINY), ONE)
