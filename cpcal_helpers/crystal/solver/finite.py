"""Finite strain at a material point, F = Fe Fp, as a wrapper around any small-strain kernel.

Hooke's law relates the Green-Lagrange strain E of Fe to the second Piola-Kirchhoff stress S (the
Saint Venant-Kirchhoff model), and S drives the slip. A step adds the plastic distortion
Δ = Σ Δγ s ⊗ n, so that Fp = (I − Δ)⁻¹ Fp_start. With an estimate Δ* of it,

    Fe* = F Fp_start⁻¹ (I − Δ*),        E + sym Δ = E* + sym Δ*

holds up to terms in Δ − Δ*, which vanish as the fixed-point iteration on Δ converges. This is the
small-strain problem in the crystal frame. Fp starts as the inverse of the orientation, so that Fe
contains the current orientation.
"""

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.compiled import HALF, ONE, TWO, ZERO, Real, exp2, inlined, kernel
from cpcal_helpers.crystal.solver import algebra, blocks, matrices
from cpcal_helpers.crystal.solver.algebra import dot, plus, put, vector
from cpcal_helpers.crystal.solver.blocks import BULK, INVERSE, LANES, VOLUME, Record, Records
from cpcal_helpers.crystal.solver.crystals import Flow, log_secant, schmid_of
from cpcal_helpers.crystal.solver.matrices import IDENTITY, added, matrix, product, put_matrix

# What `enter` passes to `leave`, and one update to the next: Δ*, Fe*, the plastic spin (the axial
# vector of Δ) and det F.
KINEMATICS = blocks.record(distortion=9, elastic=9, spin=3, volume=0)
# Some fields are reused for other intermediate values, to keep the record small.
SCRATCH = blocks.record(
    stress=6, piola=9, rotation=25, plastic=9, distortion=9, tangent=21, error=0, ratio=0
)
# Sums over the voxels: of the first Piola-Kirchhoff stress (9), the Kirchhoff stress (6), det F,
# and |Δ − Δ*|².
SUMS = 17
_THIRD = np.float32(1 / 3)


@inlined
def _cube_root(x: Real) -> Real:
    """The cube root of a number near 1, by one step of Newton's method."""
    guess = ONE + _THIRD * (x - ONE)
    return _THIRD * (TWO * guess + x / (guess * guess))


@inlined
def _log1p(x: Real) -> Real:
    """ln(1 + x) for a small x, by the series of artanh."""
    s = x / (TWO + x)
    return TWO * s * (ONE + _THIRD * s * s)


@kernel
def enter(
    outer: Records, kinematics: Records, start: Records, inner: Records, inner_start: Floats
) -> None:
    """Set up the small-strain problem of the `inner` blocks, in the crystal frame."""
    for b in range(len(outer)):
        block = outer[b]
        motion = kinematics[b]
        plastic = start[b]
        small = inner[b]
        for lane in range(LANES):
            h = added(matrix(block.strain, lane), ONE, matrix(block.increment, lane))
            minors = matrices.adjugate(h)
            f = added(IDENTITY, ONE, h)
            higher_order = minors[0] + minors[4] + minors[8] + matrices.determinant(h)
            dilatation = (h[0] + h[4] + h[8]) + higher_order
            inverse = matrices.multiple(ONE / (ONE + dilatation), matrices.adjugate(f))
            put_matrix(block.tangent, lane, inverse, INVERSE)
            block.tangent[BULK, lane] = dilatation  # det F − 1, until `leave` sets the tangent
        for lane in range(LANES):
            h = added(matrix(block.strain, lane), ONE, matrix(block.increment, lane))
            trial = product(added(IDENTITY, ONE, h), matrices.adjugate(matrix(plastic.rows, lane)))
            elastic = added(trial, -ONE, product(trial, matrix(motion.distortion, lane)))
            volume = ONE + block.tangent[BULK, lane]
            motion.volume[lane] = volume
            scale = _cube_root(volume / matrices.determinant(elastic))  # so that det Fe = det F
            put_matrix(motion.elastic, lane, matrices.multiple(scale, elastic))
        for lane in range(LANES):
            elastic = matrix(motion.elastic, lane)
            cauchy_green = matrices.as_deviator(product(matrices.transposed(elastic), elastic))
            plastic_strain = matrices.as_deviator(matrix(motion.distortion, lane))
            put(small.increment, lane, plus(plastic_strain, HALF, cauchy_green))
            small.increment[VOLUME, lane] = matrices.ROOT_THIRD * _log1p(block.tangent[BULK, lane])
        blocks.copy_rows(inner_start[b], small.strain, 5, inner_start.shape[2])


@kernel
def plastic_spin(
    kinematics: Records,
    guess: Floats,
    schmid: Floats,
    axes: Floats,
    flows: Floats,
    scratch: Records,
) -> None:
    """The plastic spin, Σ Δγ × each system's axial vector, from a slip kernel's last iterate."""
    work = scratch[0]
    spin = work.piola  # its first three rows
    log_secants = work.error
    n = len(schmid)
    lanes = guess.shape[2]
    for b in range(len(kinematics)):
        iterate = guess[b]
        blocks.copy_rows(iterate, work.stress, 5, lanes)
        for lane in range(LANES):
            spin[0, lane] = spin[1, lane] = spin[2, lane] = ZERO
        for s in range(n):
            p = schmid_of(schmid, s)
            flow = Flow(flows[s, 0], flows[s, 1], flows[s, 2])
            x, y, z = axes[s, 0], axes[s, 1], axes[s, 2]
            for lane in range(LANES):
                work.ratio[lane] = dot(p, vector(work.stress, lane))
            if len(iterate) > 5:  # The iterate has a resistance and a backstress for each system.
                for lane in range(lanes):
                    effective_shear = work.ratio[lane] - iterate[5 + n + s, lane]
                    work.ratio[lane] = effective_shear / iterate[5 + s, lane]
            for lane in range(LANES):
                log_secants[lane] = log_secant(work.ratio[lane], flow)
            for lane in range(LANES):
                slip = exp2(log_secants[lane]) * work.ratio[lane]
                spin[0, lane] += slip * x
                spin[1, lane] += slip * y
                spin[2, lane] += slip * z
        blocks.copy_rows(spin, kinematics[b].spin, 3, lanes)


@inlined
def _push_forward(work: Record, motion: Record, small: Record, block: Record) -> None:
    """Given S and the step's plastic strain, find Δ and Fe, and push the stress forward.

    `work.piola` holds Fe until the last loop.
    """
    for lane in range(LANES):
        spin = motion.spin[0, lane], motion.spin[1, lane], motion.spin[2, lane]
        plastic_strain = vector(work.plastic, lane)
        stretching = matrices.from_coordinates(plastic_strain, ZERO)
        distortion = added(stretching, ONE, matrices.skew(spin))
        error = added(distortion, -ONE, matrix(motion.distortion, lane))
        elastic = matrix(motion.elastic, lane)
        put_matrix(work.distortion, lane, distortion)
        put_matrix(work.piola, lane, added(elastic, -ONE, product(elastic, error)))
        work.error[lane] = dot(error[:5], error[:5]) + dot(error[4:], error[4:])
        # The small-strain kernel was given ln det F for the trace of E, which is larger by E : E.
        strain = plus(vector(small.increment, lane), -ONE, plastic_strain)
        square = dot(strain, strain) + small.increment[VOLUME, lane] ** 2
        work.stress[VOLUME, lane] += small.tangent[BULK, lane] * matrices.ROOT_THIRD * square
    for lane in range(LANES):
        matrices.put_rotation(work.rotation, lane, matrix(work.piola, lane))
    for lane in range(LANES):
        elastic = matrix(work.piola, lane)
        deviator = vector(work.stress, lane)
        second_piola = matrices.from_coordinates(deviator, work.stress[VOLUME, lane])
        kirchhoff = product(product(elastic, second_piola), matrices.transposed(elastic))
        put(work.stress, lane, matrices.as_deviator(kirchhoff))
        work.stress[VOLUME, lane] = matrices.as_volume(kirchhoff)
        inverse = matrices.transposed(matrix(block.tangent, lane, INVERSE))
        put_matrix(work.piola, lane, product(kirchhoff, inverse))


@kernel
def leave(
    outer: Records,
    kinematics: Records,
    start: Records,
    state: Records,
    inner: Records,
    inner_state: Floats,
    scratch: Records,
    stress: Floats,
    piola: Floats,
    sums: Floats,
) -> None:
    """Replace S in the grid `stress` by the Kirchhoff stress, and fill `piola` and the SUMS.

    The tangent omits the geometric terms, which are of the size of the stress. That costs few
    iterations, and keeps it symmetric and positive definite.
    """
    work = scratch[0]
    lanes = inner_state.shape[2]
    sums[:] = 0
    for b in range(len(outer)):
        block = outer[b]
        motion = kinematics[b]
        small = inner[b]
        blocks.gather(stress, small, work.stress)
        for i in range(5):
            for lane in range(lanes):
                work.plastic[i, lane] = inner_state[b, i, lane] - small.strain[i, lane]
        _push_forward(work, motion, small, block)
        blocks.scatter(work.stress, small, stress)
        blocks.scatter(work.piola, block, piola)
        for lane in range(LANES):
            tangent = algebra.symmetric(small.tangent, lane)
            tangent = algebra.rotated_matrix(work.rotation, lane, tangent)
            algebra.put_symmetric(work.tangent, lane, tangent)
            coupling = vector(small.tangent, lane, blocks.COUPLING)
            put(work.tangent, lane, algebra.rotated(work.rotation, lane, coupling), blocks.COUPLING)
            work.tangent[BULK, lane] = small.tangent[BULK, lane]
        for lane in range(LANES):
            plastic_step = matrices.adjugate(added(IDENTITY, -ONE, matrix(work.distortion, lane)))
            plastic = product(plastic_step, matrix(start[b].rows, lane))
            scale = _cube_root(ONE / matrices.determinant(plastic))  # so that det Fp = 1
            put_matrix(work.plastic, lane, matrices.multiple(scale, plastic))
        blocks.copy_rows(work.tangent, block.tangent, INVERSE, lanes)
        blocks.copy_rows(work.plastic, state[b].rows, 9, lanes)
        blocks.copy_rows(work.distortion, motion.distortion, 9, lanes)
        for i in range(9):
            sums[i] += blocks.lane_sum(work.piola[i], block.filled)
        for i in range(6):
            sums[9 + i] += blocks.lane_sum(work.stress[i], block.filled)
        sums[15] += blocks.lane_sum(motion.volume, block.filled)
        sums[16] += blocks.lane_sum(work.error, block.filled)


@kernel
def lattice_rotations(
    outer: Records, state: Records, initial: Records, scratch: Records, grid: Floats
) -> None:
    """Write Fe Fe_initial⁻¹ to a grid: the lattice rotation, with a small elastic stretch."""
    work = scratch[0]
    for b in range(len(outer)):
        for lane in range(LANES):
            f = added(IDENTITY, ONE, matrix(outer[b].strain, lane))
            elastic = product(f, matrices.adjugate(matrix(state[b].rows, lane)))
            put_matrix(work.piola, lane, product(elastic, matrix(initial[b].rows, lane)))
        blocks.scatter(work.piola, outer[b], grid)
