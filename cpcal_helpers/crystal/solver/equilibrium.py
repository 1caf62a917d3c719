"""Equilibrium at the end of one step: inexact Newton iterations, solved by conjugate gradients."""

import math

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.compiled import inlined, kernel, specialised
from cpcal_helpers.crystal.solver.blocks import (
    VOLUME,
    Records,
    advance_direction,
    correct,
    mean_moduli,
)
from cpcal_helpers.crystal.solver.body import Body
from cpcal_helpers.crystal.solver.projection import LACK, STRESS, Projection, answer, subtract
from cpcal_helpers.crystal.solver.threads import Threads, totals

MAX_UPDATES = 40
MAX_CG_ITERATIONS = 200
# A linear solve need only gain this factor: Newton's own error is of that size.
FORCING = 0.05
# The last linear solve aims this far under the tolerance, which leaves room for the nonlinearity.
MARGIN = 0.8
# Backtracking below this length has lost the way; a shorter time step will do better.
SHORTEST_LENGTH = 0.05
# A CG iteration that leaves a share s of the residual is followed by one that leaves about s to
# this power.
SLOWING = 0.6
# A float32 strain is known to this share of itself. In a soft metal, the stress that this amounts
# to can exceed a tight tolerance.
ROUNDING = 2.0**-23
# Below this share of the bulk modulus the cell is a fluid, and its Green operator is singular.
LEAST_SHEAR = 1e-12


class Equilibrium:
    """Finds the strain at which the residual is under `tolerance` times the stress level.

    The level is the largest mean stress so far, so that a passage through zero asks for no more
    than the rest of the path. It is raised where rounding would put the tolerance out of reach.
    """

    def __init__(
        self, body: Body, projections: list[Projection], tolerance: float, threads: Threads
    ) -> None:
        self._body = body
        self._tolerance = tolerance
        self._threads = threads
        parts = zip(projections, threads.split(len(body.blocks)), strict=True)
        self._shares = [(own, body.blocks[part], body.blocks, body.grid) for own, part in parts]
        self._contraction = 1.0  # what a first CG iteration left of the residual, when last seen
        self.level = self.round_trips = 0.0

    def solve(self, mean_stress: Floats) -> bool:
        """Iterate from the predicted increment, and say whether equilibrium was found."""
        rounding = ROUNDING * math.hypot(
            self._body.least_rounding, *self._body.mean_strain.tolist()
        )
        newton = specialised(_newton, self._body.block_type)
        best = math.inf
        length = 1.0
        for _ in range(MAX_UPDATES):
            residual = level = math.inf
            if self._body.update():
                given = self._body.target(mean_stress), self._tolerance, rounding
                residual, level, self._contraction, transforms = self._threads.map(
                    newton, self._shares, *given, self.level, best, self._contraction
                )[0]
                self.round_trips += transforms / 2
            if not residual < best:
                length /= 2
                if best == math.inf or length < SHORTEST_LENGTH:
                    return False
                self._body.take_back(length)
            elif residual <= self._tolerance * level:
                self.level = level
                return True
            else:
                best = residual
                length = 1.0
        return False


@kernel
def _newton(
    own: Projection,
    blocks: Records,
    all_blocks: Records,
    stress: Floats,
    mean_stress: Floats,
    tolerance: float,
    rounding: float,
    level: float,
    best: float,
    contraction: float,
) -> tuple[float, float, float, int]:
    """Measure the residual. Correct the strain if that is over the tolerance, and under `best`.

    Returns the residual before the correction, the stress level, the contraction, and the number
    of transforms.
    """
    shear, bulk = mean_moduli(all_blocks)
    if not shear > LEAST_SHEAR * bulk:
        return math.inf, level, contraction, 0
    for mode in range(len(own.places)):
        for i in range(6):
            own.uniform[LACK, mode, i] = 0.0 if mode else mean_stress[i]
    energy, residual = subtract(own, stress, shear, bulk, 1.0, True)
    level = max(level, _stress_level(own.uniform[STRESS, 0]), rounding * bulk / tolerance)
    if not tolerance * level < residual < best:
        return residual, level, contraction, 1

    # Conjugate gradients, until the linearised residual is under the goal.
    goal = max(FORCING * residual, MARGIN * tolerance * level)
    left = residual
    expected = contraction
    alpha = 0.0
    beta = 0.0
    transforms = 1
    for iteration in range(MAX_CG_ITERATIONS):
        answer(own)
        transforms += 1
        product = advance_direction(blocks, own.scratch, own.grid, alpha, beta, iteration == 0)
        curvature = totals(own.member, product, 0.0)[0] / own.fourier.voxels
        if not curvature > 0:  # softening: keep what was gained, or else take the plain answer
            alpha = 0.0 if iteration else 1.0
            break
        alpha = energy / curvature
        # The next Newton iteration measures the residual anyway. If this iteration should reach
        # the goal, spare the transform that would confirm it.
        if left * expected < goal:
            break
        next_energy, next_left = subtract(own, own.grid, shear, bulk, alpha, False)
        transforms += 1
        contraction = contraction if iteration else next_left / left
        beta = next_energy / energy
        expected = (next_left / left) ** SLOWING
        energy = next_energy
        left = next_left
        if left < goal:
            break
    correct(blocks, alpha, 1.0)
    return residual, level, contraction, transforms


@inlined
def _stress_level(mean: Floats) -> float:
    """The size of a mean stress. Pressure counts for little: slip does not feel it."""
    squares = 0.0
    for i in range(VOLUME):
        squares += mean[i] ** 2
    return max(math.sqrt(squares), 0.1 * abs(mean[VOLUME]))
