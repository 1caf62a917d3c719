"""The implicit stress update of a crystal with a resistance g_s and a backstress χ_s per system.

    Δγ_s = a |r_s|^m sign r_s,        r_s = (P_s·σ' − χ_s) / g_s,        S σ' + Σ P_s Δγ_s = e
    g_s = law(Σ_b q_sb |Δγ_b|),       χ_s = (χ_s,old + C Δγ_s) / (1 + D |Δγ_s|)

A damped Newton method updates σ', g and χ together. Each Armstrong-Frederick backstress χ_s couples
only to its system's slip, and is eliminated exactly. The g_s are linearised as if all slip
increments grew in proportion to their sum Γ, which leaves one scalar unknown beside the five
stresses. `crystals` defines S and e.
"""

from typing import NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.compiled import ONE, TINY, TWO, ZERO, Real, exp2, inlined, kernel, larger
from cpcal_helpers.crystal.materials.hardening.law import Law, harden
from cpcal_helpers.crystal.materials.phases import Crystal
from cpcal_helpers.crystal.solver import algebra, crystals
from cpcal_helpers.crystal.solver.algebra import Rows, Vector, dot, plus, put, times, vector
from cpcal_helpers.crystal.solver.blocks import LANES, Record, Records, copy_rows, record, scatter
from cpcal_helpers.crystal.solver.crystals import HARDENING, TOTAL_SLIP, Elastic, Flow, schmid_of

MAX_FAMILIES = 5

SCRATCH = record(
    **crystals.FRAME_FIELDS,
    start=HARDENING,
    state=HARDENING,
    iterate=5,  # σ'
    step=5,  # Newton's step of σ'
    jacobian=15,  # d(Σ P Δγ)/dσ'
    residual=5,  # the right-hand side of the stress equations, before S σ' is subtracted
    strain_feedback=5,  # the plastic strain that hardening suppresses, per unit of Γ
    slip_gradient=5,  # dΓ/dσ'
    total=0,  # Γ
    slip_feedback=0,  # the Γ that hardening suppresses, per unit of Γ
    slip_residual=0,  # the Γ that is lost when g and χ are made consistent with the slip
    slip_step=0,  # Newton's step of Γ
    overshoot=0,  # Newton's step divided by the longest safe one; at least 1
    damping=0,  # the inverse of that
    error=0,  # the estimated relative error after the step
)
# Each system has a separate record. If they were rows of one record, the compiler could not prove
# that they do not overlap, and would leave the loops scalar.
SYSTEM = record(
    start_hardening=0,
    start_backstress=0,
    g=0,
    inverse_g=0,
    backstress=0,  # χ
    g_step=0,
    backstress_step=0,
    hardening=0,  # the law's internal variable
    ratio=0,  # r
    ratio_step=0,
    slope=0,  # dΔγ/dτ, with the backstress eliminated
    slip=0,  # Δγ
    weighted=0,  # Σ q |Δγ|
    g_slope=0,  # dg/dΓ
    backstress_slope=0,  # dχ/dΔγ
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
    common_q: Real  # the commonest entry of the interaction matrix q
    extra_q: Floats  # (n, n): q minus that, so mostly zero
    first_alike: Integers  # (n,): the first system with the same law and the same row of q

    @classmethod
    def of(cls, crystal: Crystal) -> "Systems":
        q = crystal.interaction
        laws = [crystal.families[f].law for f in crystal.family_of]
        values, counts = np.unique(q, return_counts=True)
        common_q = values[counts.argmax()]
        signatures = list(zip(laws, q.tolist(), strict=True))
        return cls(
            crystal.schmid.astype(np.float32, order="C"),
            crystal.family_of,
            np.float32(common_q),
            (q - common_q).astype(np.float32, order="C"),
            np.array([signatures.index(signature) for signature in signatures]),
        )


Families = tuple[Family, ...]  # MAX_FAMILIES of them, so that one compiled kernel serves all


@inlined
def _slip_increments(
    work: Record, per_system: Records, systems: Systems, families: Families
) -> None:
    """Each system's ratio, slope and slip at the iterate.

    The power is split over short loops: in one long loop the processor waits on its latency.
    """
    for s in range(len(per_system)):
        system = per_system[s]
        p = schmid_of(systems.schmid, s)
        flow = families[systems.family[s]].flow
        for lane in range(LANES):
            inverse_g = ONE / system.g[lane]
            system.inverse_g[lane] = inverse_g
            resolved_shear = dot(p, vector(work.iterate, lane))
            system.ratio[lane] = (resolved_shear - system.backstress[lane]) * inverse_g
            system.slope[lane] = flow.m * inverse_g
        for lane in range(LANES):
            system.slip[lane] = crystals.log_secant(system.ratio[lane], flow)
        for lane in range(LANES):
            secant = exp2(system.slip[lane])
            system.slip[lane] = secant * system.ratio[lane]
            system.slope[lane] = secant * system.slope[lane]


@inlined
def _harden(
    work: Record, per_system: Records, systems: Systems, families: Families, lanes: int
) -> None:
    """The sum of the slip increments, and the slip resistances that they imply."""
    for lane in range(lanes):
        work.total[lane] = ZERO
    for s in range(0, len(per_system), 3):
        a = per_system[s].slip
        b = per_system[s + 1].slip
        c = per_system[s + 2].slip
        for lane in range(LANES):
            work.total[lane] += abs(a[lane]) + abs(b[lane]) + abs(c[lane])
    for s in range(len(per_system)):
        system = per_system[s]
        alike = per_system[systems.first_alike[s]]
        law = families[systems.family[s]].law
        if systems.first_alike[s] < s:
            for lane in range(LANES):
                system.g_step[lane] = alike.g_step[lane]
                system.hardening[lane] = alike.hardening[lane]
                system.g_slope[lane] = alike.g_slope[lane]
            continue
        for lane in range(lanes):
            system.weighted[lane] = systems.common_q * work.total[lane]
        for other in range(len(per_system)):
            q = systems.extra_q[s, other]
            slip = per_system[other].slip
            if q != ZERO:
                for lane in range(lanes):
                    system.weighted[lane] += q * abs(slip[lane])
        for lane in range(LANES):
            total = work.total[lane]
            weighted = larger(system.weighted[lane], ZERO)
            accumulated = work.start[TOTAL_SLIP, lane]
            g, hardening, h = harden(
                law, system.start_hardening[lane], accumulated, total, weighted
            )
            system.g_step[lane] = g - system.g[lane]
            system.hardening[lane] = hardening
            system.g_slope[lane] = h * weighted / (total + TINY)


@inlined
def _eliminate_backstress(system: Record, C: Real, D: Real) -> None:
    """Find the backstress that the slip implies, and condense it out of the system's slope."""
    if C == ZERO:
        for lane in range(LANES):
            system.backstress_step[lane] = system.backstress_slope[lane] = ZERO
        return
    for lane in range(LANES):
        slip = system.slip[lane]
        damping = ONE / (ONE + D * abs(slip))
        backstress = (system.start_backstress[lane] + C * slip) * damping
        backstress_slope = larger((C - np.copysign(D, slip) * backstress) * damping, ZERO)
        system.backstress_step[lane] = backstress - system.backstress[lane]
        system.backstress_slope[lane] = backstress_slope
        system.slope[lane] /= ONE + system.slope[lane] * backstress_slope


@inlined
def _linearise(work: Record, per_system: Records, systems: Systems, families: Families) -> None:
    """Assemble Newton's linear system, three slip systems at a time. Family sizes divide by 3."""
    for lane in range(LANES):
        algebra.put_symmetric(work.jacobian, lane, algebra.ZERO_MATRIX)
        put(work.residual, lane, vector(work.trial_strain, lane))
        put(work.strain_feedback, lane, algebra.ZERO_VECTOR)
        put(work.slip_gradient, lane, algebra.ZERO_VECTOR)
        work.slip_feedback[lane] = work.slip_residual[lane] = ZERO
    for s in range(0, len(per_system), 3):
        _, _, C, D = families[systems.family[s]]
        for i in range(3):
            _eliminate_backstress(per_system[s + i], C, D)
        a = per_system[s]
        b = per_system[s + 1]
        c = per_system[s + 2]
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
            _add(work.residual, lane, (u[0], v[0], w[0]), p, q, r)
            _add(work.strain_feedback, lane, (u[1], v[1], w[1]), p, q, r)
            _add(work.slip_gradient, lane, (u[2], v[2], w[2]), p, q, r)
            work.slip_feedback[lane] += u[3] + v[3] + w[3]
            work.slip_residual[lane] += u[4] + v[4] + w[4]


@inlined
def _terms(system: Record, lane: int) -> Vector:
    """One system's terms in the five sums of `_linearise`, in the order in which it adds them."""
    ratio = system.ratio[lane]
    slope = system.slope[lane]
    sign = np.copysign(ONE, ratio)
    lost_slip = slope * (system.backstress_step[lane] + ratio * system.g_step[lane])
    feedback = slope * ratio * system.g_slope[lane]
    return lost_slip - system.slip[lane], feedback, sign * slope, sign * feedback, sign * lost_slip


@inlined
def _add(rows: Rows, lane: int, factors: Vector, p: Vector, q: Vector, r: Vector) -> None:
    total = plus(plus(vector(rows, lane), factors[0], p), factors[1], q)
    put(rows, lane, plus(total, factors[2], r))


@inlined
def _stress_step(work: Record, elastic: Elastic) -> None:
    """Solve for the steps of σ' and Γ. Set the stress at their end, and the tangent."""
    for lane in range(LANES):
        stress = vector(work.iterate, lane)
        n = vector(work.slip_gradient, lane)
        jacobian = algebra.symmetric(work.jacobian, lane)
        a = algebra.inverse(algebra.plus_matrix(jacobian, ONE, elastic.compliance))
        residual = plus(vector(work.residual, lane), -ONE, times(elastic.compliance, stress))
        an = times(a, n)
        feedback = vector(work.strain_feedback, lane)
        pivot = larger(ONE + work.slip_feedback[lane] - dot(an, feedback), crystals.MIN_PIVOT)
        slip_step = (dot(an, residual) - work.slip_residual[lane]) / pivot
        step = times(a, plus(residual, slip_step, feedback))
        put(work.step, lane, step)
        put(work.stress, lane, plus(stress, ONE, step))
        work.slip_step[lane] = slip_step
        work.overshoot[lane] = ONE
        work.error[lane] = ZERO
        # The exact tangent adds A·feedback ⊗ A·n / pivot. Conjugate gradients need symmetry, so
        # the feedback is replaced by its projection onto n.
        projection = dot(an, feedback) / (dot(an, n) + TINY)
        algebra.put_symmetric(work.tangent, lane, algebra.plus_outer(a, projection / pivot, an))


@inlined
def _system_steps(work: Record, per_system: Records, systems: Systems, families: Families) -> None:
    """Back-substitute for the steps of g, χ and the slip, and measure overshoot and error."""
    for s in range(len(per_system)):
        system = per_system[s]
        p = schmid_of(systems.schmid, s)
        flow = families[systems.family[s]].flow
        steepness = flow.m / flow.knee**2
        for lane in range(LANES):
            g_step = system.g_step[lane] + system.g_slope[lane] * work.slip_step[lane]
            shear_step = dot(p, vector(work.step, lane))
            drive = shear_step - system.backstress_step[lane] - system.ratio[lane] * g_step
            slip_step = system.slope[lane] * drive
            backstress_step = system.backstress_slope[lane] * slip_step
            system.g_step[lane] = g_step
            system.ratio_step[lane] = (drive - backstress_step) * system.inverse_g[lane]
            system.backstress_step[lane] += backstress_step
            system.slip[lane] += slip_step
        for lane in range(LANES):
            ratio = system.ratio[lane]
            ratio_step = system.ratio_step[lane]
            of_slip = crystals.overshoot(abs(ratio), abs(ratio + ratio_step), flow)
            # No resistance may lose more than half of its value in one step.
            of_softening = -TWO * system.g_step[lane] * system.inverse_g[lane]
            work.overshoot[lane] = larger(larger(of_slip, of_softening), work.overshoot[lane])
            work.error[lane] = larger(steepness * ratio_step * ratio_step, work.error[lane])


@inlined
def _take_step(work: Record, per_system: Records, tolerance: Real) -> int:
    """Move the iterate along the damped Newton step. Count the unconverged lanes."""
    unconverged = np.int32(0)
    for lane in range(LANES):
        damping = ONE / work.overshoot[lane]
        work.damping[lane] = damping
        put(work.iterate, lane, plus(vector(work.iterate, lane), damping, vector(work.step, lane)))
        converged = (work.error[lane] <= tolerance) & (work.overshoot[lane] == ONE)
        unconverged = np.int32(unconverged + (not converged))
    for s in range(len(per_system)):
        system = per_system[s]
        for lane in range(LANES):
            system.g[lane] += work.damping[lane] * system.g_step[lane]
            system.backstress[lane] += work.damping[lane] * system.backstress_step[lane]
    return int(unconverged)


@kernel
def update(
    blocks: Records,
    start: Floats,
    state: Floats,
    guess: Floats,
    scratch: Records,
    grid: Floats,
    rotations: Floats,
    elastic: Elastic,
    tolerance: Real,
    per_system: Records,
    systems: Systems,
    families: Families,
) -> int:
    """Write each voxel's stress to `grid`, with its tangent and state. Count the failed voxels.

    `start`, `state` and `guess` are (blocks, rows, LANES). With n systems, a state ends in n
    hardening variables and n backstresses, and a guess has σ', n resistances and n backstresses.
    """
    work = scratch[0]
    failed = 0
    n = len(per_system)
    lanes = guess.shape[2]
    for b in range(len(blocks)):
        before = start[b]
        after = state[b]
        iterate = guess[b]
        copy_rows(before, work.start, HARDENING, lanes)
        copy_rows(iterate, work.iterate, 5, lanes)
        for s in range(n):
            system = per_system[s]
            for lane in range(lanes):
                system.start_hardening[lane] = before[HARDENING + s, lane]
                system.g[lane] = iterate[5 + s, lane]
            for lane in range(lanes):
                system.start_backstress[lane] = before[HARDENING + n + s, lane]
                system.backstress[lane] = iterate[5 + n + s, lane]
        crystals.to_crystal(work, blocks[b], rotations, elastic)
        for _ in range(crystals.MAX_ITERATIONS):
            _slip_increments(work, per_system, systems, families)
            _harden(work, per_system, systems, families, lanes)
            _linearise(work, per_system, systems, families)
            _stress_step(work, elastic)
            _system_steps(work, per_system, systems, families)
            unconverged = _take_step(work, per_system, tolerance)
            if unconverged == 0:
                break
        failed += unconverged
        _harden(work, per_system, systems, families, lanes)
        for lane in range(lanes):
            work.state[TOTAL_SLIP, lane] = work.start[TOTAL_SLIP, lane] + work.total[lane]
        crystals.to_sample(work, blocks[b], elastic)
        scatter(work.stress, blocks[b], grid)
        copy_rows(work.state, after, HARDENING, lanes)
        copy_rows(work.iterate, iterate, 5, lanes)
        for s in range(n):
            system = per_system[s]
            for lane in range(lanes):
                after[HARDENING + s, lane] = system.hardening[lane]
                iterate[5 + s, lane] = system.g[lane]
            for lane in range(lanes):
                after[HARDENING + n + s, lane] = iterate[5 + n + s, lane] = system.backstress[lane]
    return failed
