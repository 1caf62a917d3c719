"""What both slip kernels use: the power-law flow rule, and the change to the crystal frame.

In the crystal frame every voxel has the same compliance and Schmid tensors, so a block may mix
grains. Slip preserves volume, so the pressure is eliminated by static condensation. That leaves
five unknowns, driven by the elastic trial strain e:

    e = ε' − c ε_v − εp = S σ' + Δεp,        σ_v = K ε_v − c · σ'

Primes mark deviators, and v the volumetric coordinate. c is zero for cubic crystals.
"""

import math
from typing import NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.compiled import ONE, TWO, Real, inlined, larger, log2
from cpcal_helpers.crystal.solver import algebra
from cpcal_helpers.crystal.solver.algebra import Vector, dot, plus, put, scaled, times, vector
from cpcal_helpers.crystal.solver.blocks import BULK, COUPLING, LANES, VOLUME, Record

# A crystal's state has five rows of plastic strain, then the accumulated slip, then the hardening
# law's internal variable; see `hardening.law`.
TOTAL_SLIP = 5
HARDENING = 6
# Rows of the fields that `to_crystal` and `to_sample` use in a kernel's scratch record.
FRAME_FIELDS = {"rotation": 25, "trial_strain": 5, "stress": 6, "tangent": 15}
_UPPER = np.triu_indices(5)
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


class Elastic(NamedTuple):
    """S, c and K of the equation above."""

    compliance: algebra.Symmetric
    coupling: Vector
    bulk: Real

    @classmethod
    def from_stiffness(cls, stiffness: Floats) -> "Elastic":
        full_compliance = np.linalg.inv(stiffness)
        coupling = full_compliance[:5, 5] / full_compliance[5, 5]
        compliance = full_compliance[:5, :5] - np.outer(coupling, full_compliance[:5, 5])
        return cls(
            tuple(compliance[_UPPER].astype(np.float32)),
            tuple(coupling.astype(np.float32)),
            np.float32(1 / full_compliance[5, 5]),
        )


@inlined
def to_crystal(work: Record, block: Record, rotations: Floats, elastic: Elastic) -> None:
    """Fetch each lane's rotation, and find the trial strain e from the `start` state."""
    for lane in range(LANES):
        orientation = block.orientation[lane]
        for k in range(25):
            work.rotation[k, lane] = rotations[orientation, k]
    for lane in range(LANES):
        strain = plus(vector(block.strain, lane), ONE, vector(block.increment, lane))
        volume = block.strain[VOLUME, lane] + block.increment[VOLUME, lane]
        strain = plus(algebra.rotated_back(work.rotation, lane, strain), -volume, elastic.coupling)
        put(work.trial_strain, lane, plus(strain, -ONE, vector(work.start, lane)))
        work.stress[VOLUME, lane] = elastic.bulk * volume


@inlined
def to_sample(work: Record, block: Record, elastic: Elastic) -> None:
    """Given σ' and dσ'/de, set the plastic strain, and the sample-frame stress and tangent."""
    for lane in range(LANES):
        stress = vector(work.stress, lane)
        plastic = plus(vector(work.trial_strain, lane), -ONE, times(elastic.compliance, stress))
        put(work.state, lane, plus(vector(work.start, lane), ONE, plastic))
        put(work.stress, lane, algebra.rotated(work.rotation, lane, stress))
        work.stress[VOLUME, lane] -= dot(elastic.coupling, stress)
    for lane in range(LANES):
        tangent = algebra.symmetric(work.tangent, lane)
        coupling = scaled(-ONE, times(tangent, elastic.coupling))
        in_sample = algebra.rotated_matrix(work.rotation, lane, tangent)
        algebra.put_symmetric(block.tangent, lane, in_sample)
        put(block.tangent, lane, algebra.rotated(work.rotation, lane, coupling), COUPLING)
        block.tangent[BULK, lane] = elastic.bulk - dot(elastic.coupling, coupling)
