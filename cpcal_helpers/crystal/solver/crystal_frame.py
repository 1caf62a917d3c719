"""What the crystal kernels share: the way into the crystal's frame, and back.

There every voxel has the same compliance and Schmid tensors, so a block may mix grains. Slip keeps
volume, so the pressure is eliminated beforehand and five unknowns remain:

    e = ε' − c ε_v − εp = S σ' + Δεp,        σ_v = K ε_v − c · σ'

Primes mark deviators. c is zero for cubic crystals.
"""

from typing import NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.compiled import ONE, Real, inlined
from cpcal_helpers.crystal.solver import algebra
from cpcal_helpers.crystal.solver.algebra import (
    Symmetric,
    Vector,
    dot,
    plus,
    put,
    scaled,
    times,
    vector,
)
from cpcal_helpers.crystal.solver.blocks import BULK, COUPLING, LANES, VOLUME, Record

# A crystal's state has five rows of plastic strain, then these: see `hardening.law`.
TOTAL_SLIP = 5
RISE = 6
# Rows of the fields that `enter` and `leave` use in a kernel's scratch record.
FRAME_FIELDS = {"rotation": 25, "target": 5, "stress": 6, "tangent": 15}
_UPPER = np.triu_indices(5)


class Elastic(NamedTuple):
    """S, c and K of the equation above."""

    compliance: Symmetric
    coupling: Vector
    bulk: Real

    @classmethod
    def from_stiffness(cls, stiffness: Floats) -> "Elastic":
        full = np.linalg.inv(stiffness)
        coupling = full[:5, 5] / full[5, 5]
        compliance = full[:5, :5] - np.outer(coupling, full[:5, 5])
        return cls(
            tuple(compliance[_UPPER].astype(np.float32)),
            tuple(coupling.astype(np.float32)),
            np.float32(1 / full[5, 5]),
        )


@inlined
def enter(work: Record, block: Record, rotations: Floats, elastic: Elastic) -> None:
    """Fetch each lane's rotation, and set `target` to e, given the `start` state."""
    for lane in range(LANES):
        orientation = block.orientation[lane]
        for k in range(25):
            work.rotation[k, lane] = rotations[orientation, k]
    for lane in range(LANES):
        strain = plus(vector(block.strain, lane), ONE, vector(block.increment, lane))
        volume = block.strain[VOLUME, lane] + block.increment[VOLUME, lane]
        strain = plus(algebra.rotated_back(work.rotation, lane, strain), -volume, elastic.coupling)
        put(work.target, lane, plus(strain, -ONE, vector(work.start, lane)))
        work.stress[VOLUME, lane] = elastic.bulk * volume


@inlined
def leave(work: Record, block: Record, elastic: Elastic) -> None:
    """Given σ' and dσ'/de, set the plastic strain, and the sample frame's stress and tangent."""
    for lane in range(LANES):
        stress = vector(work.stress, lane)
        flow = plus(vector(work.target, lane), -ONE, times(elastic.compliance, stress))
        put(work.state, lane, plus(vector(work.start, lane), ONE, flow))
        put(work.stress, lane, algebra.rotated(work.rotation, lane, stress))
        work.stress[VOLUME, lane] -= dot(elastic.coupling, stress)
    for lane in range(LANES):
        tangent = algebra.symmetric(work.tangent, lane)
        coupling = scaled(-ONE, times(tangent, elastic.coupling))
        turned = algebra.rotated_matrix(work.rotation, lane, tangent)
        algebra.put_symmetric(block.tangent, lane, turned)
        put(block.tangent, lane, algebra.rotated(work.rotation, lane, coupling), COUPLING)
        block.tangent[BULK, lane] = elastic.bulk - dot(elastic.coupling, coupling)
