"""The material point of a crystal with a resistance g_s and a backstress χ_s for each system.

    Δγ_s = a |r_s|^m sign r_s,        r_s = (P_s·σ' − χ_s) / g_s,        S σ' + Σ P_s Δγ_s = e
    g_s = law(Σ_b q_sb |Δγ_b|),       χ_s = (χ_s,old + C Δγ_s) / (1 + D |Δγ_s|)

Newton's method moves σ', g and χ together. Each χ_s couples to its own slip alone, and is
eliminated exactly. The g_s are linearised as if all slips grew in proportion to their sum Γ, which
leaves one scalar beside the five stresses. `crystal_frame` defines S and e.
"""

from typing import NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.compiled import ONE, TINY, TWO, ZERO, Real, exp2, inlined, kernel, larger
from cpcal_helpers.crystal.materials.hardening.law import Law, harden
from cpcal_helpers.crystal.materials.phases import Crystal
from cpcal_helpers.crystal.solver import algebra
from cpcal_helpers.crystal.solver.algebra import (
    NO_MATRIX,
    NO_VECTOR,
    Rows,
    Vector,
    dot,
    plus,
    put,
    times,
    vector,
)
from cpcal_helpers.crystal.solver.blocks import LANES, Record, Records, copy_rows, record, scatter
from cpcal_helpers.crystal.solver.crystal_frame import (
    FRAME_FIELDS,
    RISE,
    TOTAL_SLIP,
    Elastic,
    enter,
    leave,
)
from cpcal_helpers.crystal.solver.slip import (
    LEAST_PIVOT,
    MAX_ITERATIONS,
    Flow,
    log_secant,
    overshoot,
    schmid_of,
)

MAX_FAMILIES = 5

SCRATCH = record(
    **FRAME_FIELDS,
    start=RISE,
    state=RISE,
    iterate=5,  # σ'
    step=5,
    jacobian=15,
    lack=5,  # the right side of the stress equations
    hardened=5,  # the plastic strain that hardening takes away, per Γ
    normal=5,  # dΓ/dσ'
    total=0,  # Γ
    feedback=0,  # the Γ that hardening takes away, per Γ
    overdue=0,  # the Γ that goes when g and χ catch up with the slips
    more_slip=0,
    excess=0,  # the step, over the longest that is safe; at least 1
    share=0,
    error=0,
)
# Each system has a record to itself. As rows of one record, the compiler could not tell that they
# lie apart, and would leave the loops scalar.
SYSTEM = record(
    start_rise=0,
    start_back=0,
    g=0,
    inverse=0,  # 1/g
    back=0,  # χ
    more_g=0,
    more_back=0,
    rise=0,
    ratio=0,
    change=0,  # of the ratio
    slope=0,  # dΔγ/dτ, with the backstress eliminated
    slip=0,
    weighted=0,  # Σ q |Δγ|
    hardening=0,  # dg/dΓ
    kinematic=0,  # dχ/dΔγ
)


class Family(NamedTuple):
    """The constants of one family of systems."""

    law: Law
    flow: Flow
    C: Real
    D: Real


class Systems(NamedTuple):
    """The slip systems."""

    schmid: Floats  # (n, 5)
    family: Integers  # (n,)
    usual: Real  # the commonest q
    besides: Floats  # (n, n): q less that
    leader: Integers  # (n,): the first system that hardens just as this one does

    @classmethod
    def of(cls, crystal: Crystal) -> "Systems":
        q = crystal.interaction
        laws = [crystal.families[f].law for f in crystal.family_of]
        values, counts = np.unique(q, return_counts=True)
        usual = values[counts.argmax()]
        kinds = list(zip(laws, q.tolist(), strict=True))
        return cls(
            crystal.schmid.astype(np.float32, order="C"),
            crystal.family_of,
            np.float32(usual),
            (q - usual).astype(np.float32, order="C"),
            np.array([kinds.index(kind) for kind in kinds]),
        )


Families = tuple[Family, ...]  # MAX_FAMILIES of them, so that one compiled kernel serves all


@inlined
def _slips(work: Record, each: Records, systems: Systems, families: Families) -> None:
    """Each system's ratio, slope and slip at the iterate.

    The power is split over short loops: in one long loop the processor waits on its latency.
    """
    for s in range(len(each)):
        own = each[s]
        p = schmid_of(systems.schmid, s)
        flow = families[systems.family[s]].flow
        for lane in range(LANES):
            own.inverse[lane] = inverse = ONE / own.g[lane]
            own.ratio[lane] = (dot(p, vector(work.iterate, lane)) - own.back[lane]) * inverse
            own.slope[lane] = flow.m * inverse
        for lane in range(LANES):
            own.slip[lane] = log_secant(own.ratio[lane], flow)
        for lane in range(LANES):
            secant = exp2(own.slip[lane])
            own.slip[lane] = secant * own.ratio[lane]
            own.slope[lane] = secant * own.slope[lane]


@inlined
def _harden(work: Record, each: Records, systems: Systems, families: Families, lanes: int) -> None:
    """The sum of the slips, and the resistances that they imply."""
    for lane in range(lanes):
        work.total[lane] = ZERO
    for s in range(0, len(each), 3):
        a = each[s].slip
        b = each[s + 1].slip
        c = each[s + 2].slip
        for lane in range(LANES):
            work.total[lane] += abs(a[lane]) + abs(b[lane]) + abs(c[lane])
    for s in range(len(each)):
        own = each[s]
        leader = each[systems.leader[s]]
        law = families[systems.family[s]].law
        if systems.leader[s] < s:
            for lane in range(LANES):
                own.more_g[lane] = leader.more_g[lane]
                own.rise[lane] = leader.rise[lane]
                own.hardening[lane] = leader.hardening[lane]
            continue
        for lane in range(lanes):
            own.weighted[lane] = systems.usual * work.total[lane]
        for other in range(len(each)):
            q = systems.besides[s, other]
            slip = each[other].slip
            if q != ZERO:
                for lane in range(lanes):
                    own.weighted[lane] += q * abs(slip[lane])
        for lane in range(LANES):
            total = work.total[lane]
            weighted = larger(own.weighted[lane], ZERO)
            g, rise, h = harden(
                law, own.start_rise[lane], work.start[TOTAL_SLIP, lane], total, weighted
            )
            own.more_g[lane] = g - own.g[lane]
            own.rise[lane] = rise
            own.hardening[lane] = h * weighted / (total + TINY)


@inlined
def _eliminate_backstress(own: Record, C: Real, D: Real) -> None:
    if C == ZERO:
        for lane in range(LANES):
            own.more_back[lane] = own.kinematic[lane] = ZERO
        return
    for lane in range(LANES):
        slip = own.slip[lane]
        damping = ONE / (ONE + D * abs(slip))
        back = (own.start_back[lane] + C * slip) * damping
        kinematic = larger((C - np.copysign(D, slip) * back) * damping, ZERO)
        own.more_back[lane] = back - own.back[lane]
        own.kinematic[lane] = kinematic
        own.slope[lane] /= ONE + own.slope[lane] * kinematic


@inlined
def _linearise(work: Record, each: Records, systems: Systems, families: Families) -> None:
    """Sum the terms of Newton's system. Families come in threes."""
    for lane in range(LANES):
        algebra.put_symmetric(work.jacobian, lane, NO_MATRIX)
        put(work.lack, lane, vector(work.target, lane))
        put(work.hardened, lane, NO_VECTOR)
        put(work.normal, lane, NO_VECTOR)
        work.feedback[lane] = work.overdue[lane] = ZERO
    for s in range(0, len(each), 3):
        _, _, C, D = families[systems.family[s]]
        for i in range(3):
            _eliminate_backstress(each[s + i], C, D)
        a = each[s]
        b = each[s + 1]
        c = each[s + 2]
        schmid = systems.schmid
        p = schmid_of(schmid, s)
        q = schmid_of(schmid, s + 1)
        r = schmid_of(schmid, s + 2)
        for lane in range(LANES):
            sums = algebra.plus_outer(algebra.symmetric(work.jacobian, lane), a.slope[lane], p)
            sums = algebra.plus_outer(algebra.plus_outer(sums, b.slope[lane], q), c.slope[lane], r)
            algebra.put_symmetric(work.jacobian, lane, sums)
        for lane in range(LANES):
            u = _terms(a, lane)
            v = _terms(b, lane)
            w = _terms(c, lane)
            _add(work.lack, lane, (u[0], v[0], w[0]), p, q, r)
            _add(work.hardened, lane, (u[1], v[1], w[1]), p, q, r)
            _add(work.normal, lane, (u[2], v[2], w[2]), p, q, r)
            work.feedback[lane] += u[3] + v[3] + w[3]
            work.overdue[lane] += u[4] + v[4] + w[4]


@inlined
def _terms(own: Record, lane: int) -> Vector:
    """One system's part in `lack`, `hardened`, `normal`, `feedback` and `overdue`."""
    ratio = own.ratio[lane]
    slope = own.slope[lane]
    sign = np.copysign(ONE, ratio)
    overdue = slope * (own.more_back[lane] + ratio * own.more_g[lane])
    hardened = slope * ratio * own.hardening[lane]
    return overdue - own.slip[lane], hardened, sign * slope, sign * hardened, sign * overdue


@inlined
def _add(rows: Rows, lane: int, factors: Vector, p: Vector, q: Vector, r: Vector) -> None:
    total = plus(plus(vector(rows, lane), factors[0], p), factors[1], q)
    put(rows, lane, plus(total, factors[2], r))


@inlined
def _stress_step(work: Record, elastic: Elastic) -> None:
    """Solve for the steps of σ' and Γ. Set the stress at their end, and the tangent."""
    for lane in range(LANES):
        stress = vector(work.iterate, lane)
        n = vector(work.normal, lane)
        jacobian = algebra.symmetric(work.jacobian, lane)
        a = algebra.inverse(algebra.plus_matrix(jacobian, ONE, elastic.compliance))
        lack = plus(vector(work.lack, lane), -ONE, times(elastic.compliance, stress))
        an = times(a, n)
        hardened = vector(work.hardened, lane)
        pivot = larger(ONE + work.feedback[lane] - dot(an, hardened), LEAST_PIVOT)
        more_slip = (dot(an, lack) - work.overdue[lane]) / pivot
        step = times(a, plus(lack, more_slip, hardened))
        put(work.step, lane, step)
        put(work.stress, lane, plus(stress, ONE, step))
        work.more_slip[lane] = more_slip
        work.excess[lane] = ONE
        work.error[lane] = ZERO
        # The exact tangent adds A·hardened ⊗ A·n / pivot. This is its symmetric likeness.
        likeness = dot(an, hardened) / (dot(an, n) + TINY)
        algebra.put_symmetric(work.tangent, lane, algebra.plus_outer(a, likeness / pivot, an))


@inlined
def _system_steps(work: Record, each: Records, systems: Systems, families: Families) -> None:
    """Complete the steps of g and χ, move the slips along, and judge the step's size."""
    for s in range(len(each)):
        own = each[s]
        p = schmid_of(systems.schmid, s)
        flow = families[systems.family[s]].flow
        steepness = flow.m / flow.knee**2
        for lane in range(LANES):
            more_g = own.more_g[lane] + own.hardening[lane] * work.more_slip[lane]
            drive = dot(p, vector(work.step, lane)) - own.more_back[lane] - own.ratio[lane] * more_g
            more_slip = own.slope[lane] * drive
            more_back = own.kinematic[lane] * more_slip
            own.more_g[lane] = more_g
            own.change[lane] = (drive - more_back) * own.inverse[lane]
            own.more_back[lane] += more_back
            own.slip[lane] += more_slip
        for lane in range(LANES):
            ratio = own.ratio[lane]
            change = own.change[lane]
            # No resistance may lose more than half of itself in one step.
            excess = larger(
                overshoot(abs(ratio), abs(ratio + change), flow),
                -TWO * own.more_g[lane] * own.inverse[lane],
            )
            work.excess[lane] = larger(excess, work.excess[lane])
            work.error[lane] = larger(steepness * change * change, work.error[lane])


@inlined
def _take_step(work: Record, each: Records, tolerance: Real) -> int:
    """Move the iterate as far as is safe. Count the unconverged lanes."""
    unconverged = np.int32(0)
    for lane in range(LANES):
        work.share[lane] = share = ONE / work.excess[lane]
        put(work.iterate, lane, plus(vector(work.iterate, lane), share, vector(work.step, lane)))
        small = (work.error[lane] <= tolerance) & (work.excess[lane] == ONE)
        unconverged = np.int32(unconverged + (not small))
    for s in range(len(each)):
        own = each[s]
        for lane in range(LANES):
            own.g[lane] += work.share[lane] * own.more_g[lane]
            own.back[lane] += work.share[lane] * own.more_back[lane]
    return int(unconverged)


@kernel
def update(
    blocks: Records,
    start: Floats,
    state: Floats,
    guess: Floats,
    scratch: Records,
    each: Records,
    grid: Floats,
    rotations: Floats,
    systems: Systems,
    families: Families,
    elastic: Elastic,
    tolerance: Real,
) -> int:
    """Write each voxel's stress to `grid`, with its tangent and state. Count the failed voxels.

    `start`, `state` and `guess` are (blocks, rows, LANES). With n systems, a state ends in n rises
    and n backstresses, and a guess has σ', n resistances and n backstresses.
    """
    work = scratch[0]
    failed = 0
    n = len(each)
    lanes = guess.shape[2]
    for b in range(len(blocks)):
        before = start[b]
        after = state[b]
        last = guess[b]
        copy_rows(before, work.start, RISE, lanes)
        copy_rows(last, work.iterate, 5, lanes)
        for s in range(n):
            own = each[s]
            for lane in range(lanes):
                own.start_rise[lane] = before[RISE + s, lane]
                own.g[lane] = last[5 + s, lane]
            for lane in range(lanes):
                own.start_back[lane] = before[RISE + n + s, lane]
                own.back[lane] = last[5 + n + s, lane]
        enter(work, blocks[b], rotations, elastic)
        for _ in range(MAX_ITERATIONS):
            _slips(work, each, systems, families)
            _harden(work, each, systems, families, lanes)
            _linearise(work, each, systems, families)
            _stress_step(work, elastic)
            _system_steps(work, each, systems, families)
            unconverged = _take_step(work, each, tolerance)
            if unconverged == 0:
                break
        failed += unconverged
        _harden(work, each, systems, families, lanes)
        for lane in range(lanes):
            work.state[TOTAL_SLIP, lane] = work.start[TOTAL_SLIP, lane] + work.total[lane]
        leave(work, blocks[b], elastic)
        scatter(work.stress, blocks[b], grid)
        copy_rows(work.state, after, RISE, lanes)
        copy_rows(work.iterate, last, 5, lanes)
        for s in range(n):
            own = each[s]
            for lane in range(lanes):
                after[RISE + s, lane] = own.rise[lane]
                last[5 + s, lane] = own.g[lane]
            for lane in range(lanes):
                after[RISE + n + s, lane] = last[5 + n + s, lane] = own.back[lane]
    return failed
