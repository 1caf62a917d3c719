"""Finite strain at a material point, F = Fe Fp, round any kernel of small strain.

Hooke's law ties Green's strain E of Fe to the second Piola-Kirchhoff stress S, and S drives the
slip. A step adds the slips Δ = Σ Δγ s ⊗ n, so that Fp = (I − Δ)⁻¹ Fp_start. With their guess Δ*,

    Fe* = F Fp_start⁻¹ (I − Δ*),        E + sym Δ = E* + sym Δ*

holds up to terms in Δ − Δ*, which vanish as equilibrium is found. That is the small-strain problem
in the lattice's frame. Fp starts as the inverse of the orientation, so Fe carries the lattice.
"""

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.compiled import HALF, ONE, TWO, ZERO, Real, exp2, inlined, kernel
from cpcal_helpers.crystal.solver import algebra
from cpcal_helpers.crystal.solver.algebra import dot, plus, put, vector
from cpcal_helpers.crystal.solver.blocks import (
    BULK,
    COUPLING,
    INVERSE,
    LANES,
    VOLUME,
    Record,
    Records,
    copy_rows,
    gather,
    record,
    scatter,
)
from cpcal_helpers.crystal.solver.matrices import (
    IDENTITY,
    ROOT_THIRD,
    added,
    adjugate,
    as_deviator,
    as_volume,
    determinant,
    from_coordinates,
    matrix,
    multiple,
    product,
    put_matrix,
    put_rotation,
    skew,
    transposed,
)
from cpcal_helpers.crystal.solver.slip import Flow, log_secant, schmid_of

# What `enter` leaves for `leave`, and an update for the next.
LINK = record(slips=9, elastic=9, spin=3, volume=0)  # Δ*, Fe*, the axial vector of Δ, and det F
SCRATCH = record(stress=6, piola=9, rotation=25, plastic=9, slips=9, tangent=21, miss=0, ratio=0)
SUMS = 17  # over the voxels: of Piola's stress (9), Kirchhoff's (6), det F, and |Δ − Δ*|²
_THIRD = np.float32(1 / 3)


@inlined
def _cube_root(x: Real) -> Real:
    """Of a number near 1."""
    guess = ONE + _THIRD * (x - ONE)
    return _THIRD * (TWO * guess + x / (guess * guess))


@inlined
def _logarithm(excess: Real) -> Real:
    """ln(1 + excess), to the precision of a small excess."""
    s = excess / (TWO + excess)
    return TWO * s * (ONE + _THIRD * s * s)


@kernel
def enter(
    blocks: Records, links: Records, start: Records, inner: Records, inner_start: Floats
) -> None:
    """Give the `inner` blocks of small strain the problem in the lattice's frame."""
    for b in range(len(blocks)):
        block = blocks[b]
        link = links[b]
        plastic = start[b]
        small = inner[b]
        for lane in range(LANES):
            h = added(matrix(block.strain, lane), ONE, matrix(block.increment, lane))
            minors = adjugate(h)
            f = added(IDENTITY, ONE, h)
            growth = (h[0] + h[4] + h[8]) + (minors[0] + minors[4] + minors[8] + determinant(h))
            put_matrix(block.tangent, lane, multiple(ONE / (ONE + growth), adjugate(f)), INVERSE)
            block.tangent[BULK, lane] = growth
        for lane in range(LANES):
            h = added(matrix(block.strain, lane), ONE, matrix(block.increment, lane))
            trial = product(added(IDENTITY, ONE, h), adjugate(matrix(plastic.rows, lane)))
            elastic = added(trial, -ONE, product(trial, matrix(link.slips, lane)))
            link.volume[lane] = volume = ONE + block.tangent[BULK, lane]
            put_matrix(
                link.elastic, lane, multiple(_cube_root(volume / determinant(elastic)), elastic)
            )
        for lane in range(LANES):
            elastic = matrix(link.elastic, lane)
            green = as_deviator(product(transposed(elastic), elastic))
            put(small.increment, lane, plus(as_deviator(matrix(link.slips, lane)), HALF, green))
            small.increment[VOLUME, lane] = ROOT_THIRD * _logarithm(block.tangent[BULK, lane])
        for i in range(5):
            for lane in range(inner_start.shape[2]):
                small.strain[i, lane] = inner_start[b, i, lane]


@kernel
def plastic_spin(
    links: Records, guess: Floats, schmid: Floats, axes: Floats, flows: Floats, scratch: Records
) -> None:
    """Σ Δγ × each system's axial vector, from the last iterate of either slip kernel."""
    work = scratch[0]
    n = len(schmid)
    lanes = guess.shape[2]
    for b in range(len(links)):
        link = links[b]
        last = guess[b]
        for i in range(5):
            for lane in range(lanes):
                work.stress[i, lane] = last[i, lane]
        for lane in range(LANES):
            work.piola[0, lane] = work.piola[1, lane] = work.piola[2, lane] = ZERO
        for s in range(n):
            p = schmid_of(schmid, s)
            flow = Flow(flows[s, 0], flows[s, 1], flows[s, 2])
            x, y, z = axes[s, 0], axes[s, 1], axes[s, 2]
            for lane in range(LANES):
                work.ratio[lane] = dot(p, vector(work.stress, lane))
            for lane in range(lanes if len(last) > 5 else 0):
                work.ratio[lane] = (work.ratio[lane] - last[5 + n + s, lane]) / last[5 + s, lane]
            for lane in range(LANES):
                work.miss[lane] = log_secant(work.ratio[lane], flow)
            for lane in range(LANES):
                slip = exp2(work.miss[lane]) * work.ratio[lane]
                work.piola[0, lane] += slip * x
                work.piola[1, lane] += slip * y
                work.piola[2, lane] += slip * z
        for i in range(3):
            for lane in range(lanes):
                link.spin[i, lane] = work.piola[i, lane]


@inlined
def _settle(work: Record, link: Record, small: Record, block: Record) -> None:
    """Given S and the plastic strain of the step, find Δ, Fe, and the stresses in the sample."""
    for lane in range(LANES):
        spin = link.spin[0, lane], link.spin[1, lane], link.spin[2, lane]
        flow = vector(work.plastic, lane)
        slips = added(from_coordinates(flow, ZERO), ONE, skew(spin))
        miss = added(slips, -ONE, matrix(link.slips, lane))
        elastic = matrix(link.elastic, lane)
        put_matrix(work.slips, lane, slips)
        put_matrix(work.piola, lane, added(elastic, -ONE, product(elastic, miss)))
        work.miss[lane] = dot(miss[:5], miss[:5]) + dot(miss[4:], miss[4:])
        # The kernel got ln det F for the trace of E, which is larger by E : E.
        strain = plus(vector(small.increment, lane), -ONE, flow)
        square = dot(strain, strain) + small.increment[VOLUME, lane] ** 2
        work.stress[VOLUME, lane] += small.tangent[BULK, lane] * ROOT_THIRD * square
    for lane in range(LANES):
        put_rotation(work.rotation, lane, matrix(work.piola, lane))
    for lane in range(LANES):
        elastic = matrix(work.piola, lane)
        second = from_coordinates(vector(work.stress, lane), work.stress[VOLUME, lane])
        kirchhoff = product(product(elastic, second), transposed(elastic))
        put(work.stress, lane, as_deviator(kirchhoff))
        work.stress[VOLUME, lane] = as_volume(kirchhoff)
        inverse = transposed(matrix(block.tangent, lane, INVERSE))
        put_matrix(work.piola, lane, product(kirchhoff, inverse))


@kernel
def leave(
    blocks: Records,
    links: Records,
    start: Records,
    state: Records,
    inner: Records,
    inner_state: Floats,
    scratch: Records,
    stress: Floats,
    piola: Floats,
    sums: Floats,
) -> None:
    """Turn S in the grid `stress` into Kirchhoff's, and fill `piola` and the SUMS.

    The tangent lacks terms of the size of the stress. That costs few iterations, and keeps it
    symmetric and positive.
    """
    work = scratch[0]
    lanes = inner_state.shape[2]
    sums[:] = 0
    for b in range(len(blocks)):
        block = blocks[b]
        link = links[b]
        small = inner[b]
        gather(stress, small, work.stress)
        for i in range(5):
            for lane in range(lanes):
                work.plastic[i, lane] = inner_state[b, i, lane] - small.strain[i, lane]
        _settle(work, link, small, block)
        scatter(work.stress, small, stress)
        scatter(work.piola, block, piola)
        for lane in range(LANES):
            turned = algebra.rotated_matrix(
                work.rotation, lane, algebra.symmetric(small.tangent, lane)
            )
            algebra.put_symmetric(work.tangent, lane, turned)
            coupling = algebra.rotated(work.rotation, lane, vector(small.tangent, lane, COUPLING))
            put(work.tangent, lane, coupling, COUPLING)
            work.tangent[BULK, lane] = small.tangent[BULK, lane]
        for lane in range(LANES):
            kept = adjugate(added(IDENTITY, -ONE, matrix(work.slips, lane)))
            plastic = product(kept, matrix(start[b].rows, lane))
            put_matrix(
                work.plastic, lane, multiple(_cube_root(ONE / determinant(plastic)), plastic)
            )
        copy_rows(work.tangent, block.tangent, INVERSE, lanes)
        copy_rows(work.plastic, state[b].rows, 9, lanes)
        copy_rows(work.slips, link.slips, 9, lanes)
        for i in range(9):
            sums[i] += _sum(work.piola[i], block.filled)
        for i in range(6):
            sums[9 + i] += _sum(work.stress[i], block.filled)
        sums[15] += _sum(link.volume, block.filled)
        sums[16] += _sum(work.miss, block.filled)


@inlined
def _sum(row: Floats, count: int) -> Real:
    total = ZERO
    for lane in range(count):
        total += row[lane]
    return total


@kernel
def lattice_turns(
    blocks: Records, state: Records, first: Records, scratch: Records, grid: Floats
) -> None:
    """Write Fe over its first value to a grid: the lattice's rotation, with a little stretch."""
    work = scratch[0]
    for b in range(len(blocks)):
        for lane in range(LANES):
            f = added(IDENTITY, ONE, matrix(blocks[b].strain, lane))
            elastic = product(f, adjugate(matrix(state[b].rows, lane)))
            put_matrix(work.piola, lane, product(elastic, matrix(first[b].rows, lane)))
        scatter(work.piola, blocks[b], grid)
