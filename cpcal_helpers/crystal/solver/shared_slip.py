"""The implicit stress update of a crystal whose slip systems all have the same resistance g.

The unknown is x = σ'/g. The slip increments depend on x alone, and the hardening law gives g from
their sum, so Newton's method on five unknowns couples stress and resistance fully:

    Δγ_s = a |P_s·x|^m sign(P_s·x),    g = g(Σ|Δγ_s|),    R = g S x + Σ P_s Δγ_s − e = 0

P_s is a Schmid tensor, and a the reference rate times the time step. `crystals` defines S and e.
"""

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.compiled import ONE, TINY, ZERO, Real, exp2, inlined, kernel, larger
from cpcal_helpers.crystal.materials.hardening.law import Law, harden
from cpcal_helpers.crystal.solver import algebra, crystals
from cpcal_helpers.crystal.solver.algebra import Vector, dot, plus, put, scaled, times, vector
from cpcal_helpers.crystal.solver.blocks import LANES, Record, Records, record, scatter
from cpcal_helpers.crystal.solver.crystals import HARDENING, TOTAL_SLIP, Elastic, Flow, schmid_of

STATE_ROWS = HARDENING + 1

SCRATCH = record(
    **crystals.FRAME_FIELDS,
    start=STATE_ROWS,
    state=STATE_ROWS,
    x=5,
    step=5,
    ratio=3,  # P·x of three systems
    slope=3,  # dΔγ/d(ratio) of three systems
    slip_gradient=5,  # d(Σ|Δγ|)/dx
    jacobian=15,  # d(Σ P Δγ)/dx
    slip=0,  # Σ|Δγ| at x + step
    peak=0,  # max |P·x|
    next_peak=0,  # max |P·(x + step)|
)


@inlined
def _sum_slopes(work: Record, schmid: Floats, flow: Flow) -> None:
    """Sum the derivatives of the slips at x over the systems, three at a time.

    The power is split over short loops: in one long loop the processor waits on its latency.
    """
    for lane in range(LANES):
        put(work.slip_gradient, lane, algebra.ZERO_VECTOR)
        algebra.put_symmetric(work.jacobian, lane, algebra.ZERO_MATRIX)
        work.peak[lane] = work.next_peak[lane] = ZERO
    for s in range(0, len(schmid), 3):
        triple = schmid_of(schmid, s), schmid_of(schmid, s + 1), schmid_of(schmid, s + 2)
        for lane in range(LANES):
            x = vector(work.x, lane)
            a = dot(triple[0], x)
            b = dot(triple[1], x)
            c = dot(triple[2], x)
            work.ratio[0, lane] = a
            work.ratio[1, lane] = b
            work.ratio[2, lane] = c
            work.peak[lane] = larger(larger(abs(a), abs(b)), larger(abs(c), work.peak[lane]))
        for i in range(3):
            for lane in range(LANES):
                work.slope[i, lane] = crystals.log_secant(work.ratio[i, lane], flow)
        for i in range(3):
            for lane in range(LANES):
                work.slope[i, lane] = flow.m * exp2(work.slope[i, lane])
        for lane in range(LANES):
            sums = vector(work.slip_gradient, lane), algebra.symmetric(work.jacobian, lane)
            sums = _add_system(sums, triple[0], work.ratio[0, lane], work.slope[0, lane])
            sums = _add_system(sums, triple[1], work.ratio[1, lane], work.slope[1, lane])
            sums = _add_system(sums, triple[2], work.ratio[2, lane], work.slope[2, lane])
            put(work.slip_gradient, lane, sums[0])
            algebra.put_symmetric(work.jacobian, lane, sums[1])


@inlined
def _add_system(
    sums: tuple[Vector, Vector], p: Vector, ratio: Real, slope: Real
) -> tuple[Vector, Vector]:
    """Add one system's terms to `slip_gradient` and `jacobian`."""
    return plus(sums[0], np.copysign(slope, ratio), p), algebra.plus_outer(sums[1], slope, p)


@inlined
def _newton_step(work: Record, elastic: Elastic, law: Law, flow: Flow, tolerance: Real) -> Real:
    """Find Newton's step, and the stress, slip and tangent at its end. Count unconverged lanes.

    With A = (g S + d(Σ P Δγ)/dx)⁻¹, h = dg/d(slip) and n = d(slip)/dx, the Jacobian is
    A⁻¹ + h Sx ⊗ n, which the Sherman-Morrison formula inverts.
    """
    unconverged = np.int32(0)
    for lane in range(LANES):
        x = vector(work.x, lane)
        n = vector(work.slip_gradient, lane)
        jacobian = algebra.symmetric(work.jacobian, lane)
        # Both sums are homogeneous of degree m in x, so Euler's theorem gives them.
        slip = dot(n, x) / flow.m
        plastic = scaled(ONE / flow.m, times(jacobian, x))
        total = work.start[TOTAL_SLIP, lane]
        g, _, h = harden(law, work.start[HARDENING, lane], total, slip, slip)
        a = algebra.inverse(algebra.plus_matrix(jacobian, g, elastic.compliance))
        sx = times(elastic.compliance, x)
        an = times(a, n)
        residual = plus(plus(vector(work.trial_strain, lane), -g, sx), -ONE, plastic)
        pivot = larger(ONE + h * dot(an, sx), crystals.MIN_PIVOT)
        slip_step = dot(an, residual) / pivot
        step = times(a, plus(residual, -h * slip_step, sx))

        put(work.step, lane, step)
        put(work.stress, lane, scaled(g + h * slip_step, plus(x, ONE, step)))
        work.slip[lane] = larger(slip + slip_step, ZERO)
        # The exact tangent is g A + (h/pivot) m A·Δεp ⊗ A·n. Conjugate gradients need symmetry,
        # so m Δεp is replaced by n times |P·x|, which is nearly equal on all active systems.
        hardening = h / pivot * dot(x, plastic) / (slip + TINY)
        tangent = algebra.plus_outer(algebra.scaled_matrix(g, a), hardening, an)
        algebra.put_symmetric(work.tangent, lane, tangent)
        is_small = flow.m * dot(step, step) <= tolerance * dot(x, x) + TINY
        converged = is_small & (g > ZERO)
        unconverged = np.int32(unconverged + (not converged))
    return unconverged


@inlined
def _take_step(work: Record, schmid: Floats, flow: Flow) -> None:
    """Move x along Newton's step, damped so that no slip rate overshoots."""
    for s in range(len(schmid)):
        p = schmid_of(schmid, s)
        for lane in range(LANES):
            ratio = dot(p, plus(vector(work.x, lane), ONE, vector(work.step, lane)))
            work.next_peak[lane] = larger(abs(ratio), work.next_peak[lane])
    for lane in range(LANES):
        damping = ONE / larger(crystals.overshoot(work.peak[lane], work.next_peak[lane], flow), ONE)
        put(work.x, lane, plus(vector(work.x, lane), damping, vector(work.step, lane)))


@kernel
def update(
    blocks: Records,
    start: Records,
    state: Records,
    guess: Records,
    scratch: Records,
    grid: Floats,
    rotations: Floats,
    elastic: Elastic,
    tolerance: Real,
    schmid: Floats,
    law: Law,
    flow: Flow,
) -> int:
    """Write each voxel's stress to `grid`, with its tangent and state. Count the failed voxels.

    A voxel has converged when m |Δx|²/|x|², the error that a step Δx leaves, is under `tolerance`.
    `guess` holds x.
    """
    work = scratch[0]
    failed = 0
    for b in range(len(blocks)):
        block = blocks[b]
        for lane in range(LANES):
            for i in range(STATE_ROWS):
                work.start[i, lane] = start[b].rows[i, lane]
            put(work.x, lane, vector(guess[b].rows, lane))
        crystals.to_crystal(work, block, rotations, elastic)
        for _ in range(crystals.MAX_ITERATIONS):
            _sum_slopes(work, schmid, flow)
            unconverged = _newton_step(work, elastic, law, flow, tolerance)
            if unconverged == 0:
                break
            _take_step(work, schmid, flow)
        failed += unconverged
        for lane in range(LANES):
            total = work.start[TOTAL_SLIP, lane]
            slip = work.slip[lane]
            hardening = work.start[HARDENING, lane]
            work.state[HARDENING, lane] = harden(law, hardening, total, slip, slip)[1]
            work.state[TOTAL_SLIP, lane] = total + slip
        crystals.to_sample(work, block, elastic)
        scatter(work.stress, block, grid)
        for lane in range(LANES):
            for i in range(STATE_ROWS):
                state[b].rows[i, lane] = work.state[i, lane]
            put(guess[b].rows, lane, plus(vector(work.x, lane), ONE, vector(work.step, lane)))
    return failed
