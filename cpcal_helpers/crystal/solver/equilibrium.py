"""Equilibrium at the end of one step, by an inexact Newton-Krylov method with backtracking.

Each linear system is solved by conjugate gradients (CG), preconditioned by the Green operator of an
isotropic reference medium. Zeman et al. (2017) describe the Newton-CG scheme.
"""

import math

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.compiled import inlined, kernel, specialised
from cpcal_helpers.crystal.solver import blocks
from cpcal_helpers.crystal.solver.blocks import VOLUME, Records, advance_direction
from cpcal_helpers.crystal.solver.body import Body
from cpcal_helpers.crystal.solver.projection import Projection, precondition, update_residual
from cpcal_helpers.crystal.solver.threads import sum_over_threads

MAX_UPDATES = 40
MAX_CG_ITERATIONS = 200
# The forcing term: CG need only reduce the residual by this factor, the size of the linearisation
# error.
FORCING = 0.05
# The last linear solve aims at this fraction of the tolerance, to allow for the nonlinearity.
MARGIN = 0.8
# Backtracking gives up below this fraction of the correction: a shorter time step will do better.
MIN_STEP_LENGTH = 0.05
# If a CG iteration cuts the residual by a factor s, the next cuts it by about s to this power.
CONTRACTION_EXPONENT = 0.6
# The relative precision of a float32 strain. In a soft metal, the stress that this amounts to can
# exceed a tight tolerance.
ROUNDING = 2.0**-23
# Below this ratio of shear to bulk modulus the cell is a fluid, and its Green operator is singular.
MIN_SHEAR_RATIO = 1e-12


class Equilibrium:
    """Finds the strain at which the residual is under the tolerance times the stress level.

    The level is the largest mean stress so far, so that the criterion is no stricter where the
    stress passes through zero. It is raised where round-off would put the tolerance out of reach.
    """

    def __init__(self, body: Body, projections: list[Projection]) -> None:
        self._body = body
        self._parts = list(zip(projections, body.thread_blocks, strict=True))
        self._contraction = 1.0  # the factor by which a first CG iteration last cut the residual
        self.level = 0.0
        self.transforms = 0  # forward and inverse FFTs of a tensor field

    def solve(self, mean_stress: Floats) -> bool:
        """Iterate from the predicted increment. Return whether equilibrium was found."""
        body = self._body
        rounding = ROUNDING * math.hypot(body.rounding_scale, *body.mean_strain.tolist())
        newton = specialised(_newton_iteration, body.block_type)
        best = math.inf
        step_length = 1.0
        for _ in range(MAX_UPDATES):
            residual = level = math.inf
            if body.update():
                arrays = body.blocks, body.grid, body.stress_target(mean_stress)
                limits = body.tolerance, rounding, self.level, best, self._contraction
                results = body.threads.map(newton, self._parts, *arrays, *limits)
                residual, level, self._contraction, transforms = results[0]
                self.transforms += transforms
            if not residual < best:
                step_length /= 2
                if best == math.inf or step_length < MIN_STEP_LENGTH:
                    return False
                body.backtrack(step_length)
            elif residual <= body.tolerance * level:
                self.level = level
                return True
            else:
                best = residual
                step_length = 1.0
        return False


@kernel
def _newton_iteration(
    part: tuple[Projection, Records],
    all_blocks: Records,
    stress: Floats,
    mean_stress: Floats,
    tolerance: float,
    rounding: float,
    level: float,
    best: float,
    contraction: float,
) -> tuple[float, float, float, int]:
    """Measure the residual, and correct the strain if it lies between the tolerance and `best`.

    Returns the residual before the correction, the stress level, the contraction factor of the
    first CG iteration, and the number of FFTs.
    """
    projection, some_blocks = part
    shear, bulk = blocks.mean_moduli(all_blocks)
    if not shear > MIN_SHEAR_RATIO * bulk:
        return math.inf, level, contraction, 0
    for mode in range(len(projection.uniform_modes)):
        for i in range(6):
            projection.uniform_residual[mode, i] = 0.0 if mode else mean_stress[i]
    energy, residual = update_residual(projection, stress, shear, bulk, 1.0, True)
    level = max(level, _stress_level(projection.uniform_stress[0]), rounding * bulk / tolerance)
    if not tolerance * level < residual < best:
        return residual, level, contraction, 1

    # Conjugate gradients, until the linearised residual is under the goal.
    goal = max(FORCING * residual, MARGIN * tolerance * level)
    grid = projection.grid
    remaining = residual
    expected_contraction = contraction
    alpha = 0.0
    beta = 0.0
    transforms = 1
    for iteration in range(MAX_CG_ITERATIONS):
        precondition(projection)
        transforms += 1
        is_first = iteration == 0
        p_dot_q = advance_direction(some_blocks, projection.scratch, grid, alpha, beta, is_first)
        curvature = sum_over_threads(projection.member, p_dot_q, 0.0)[0] / projection.fourier.voxels
        if not curvature > 0:
            # Softening: keep the iterate so far, or at first take the preconditioned residual.
            alpha = 1.0 if is_first else 0.0
            break
        alpha = energy / curvature
        # The next Newton iteration measures the residual anyway. If this iteration should reach
        # the goal, skip the FFT that would confirm it.
        if remaining * expected_contraction < goal:
            break
        next_energy, next_remaining = update_residual(projection, grid, shear, bulk, alpha, False)
        transforms += 1
        if is_first:
            contraction = next_remaining / remaining
        beta = next_energy / energy
        expected_contraction = (next_remaining / remaining) ** CONTRACTION_EXPONENT
        energy = next_energy
        remaining = next_remaining
        if remaining < goal:
            break
    blocks.correct(some_blocks, alpha, 1.0)
    return residual, level, contraction, transforms


@inlined
def _stress_level(mean: Floats) -> float:
    """The norm of a mean stress. Pressure counts for little, since it drives no slip."""
    squares = 0.0
    for i in range(VOLUME):
        squares += mean[i] ** 2
    return max(math.sqrt(squares), 0.1 * abs(mean[VOLUME]))
