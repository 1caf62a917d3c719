"""Time stepping: backward differentiation formulas, the predictor, and step cutting."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import ConvergenceError
from cpcal_helpers.crystal.geometry.cell import Cell
from cpcal_helpers.crystal.geometry.tensors import as_vector, from_vector
from cpcal_helpers.crystal.materials.phases import Material
from cpcal_helpers.crystal.solver.body import Body
from cpcal_helpers.crystal.solver.equilibrium import Equilibrium
from cpcal_helpers.crystal.solver.finite_body import FiniteBody
from cpcal_helpers.crystal.solver.load import Load
from cpcal_helpers.crystal.solver.projection import Nyquist, Projection
from cpcal_helpers.crystal.solver.threads import Threads

MAX_HALVINGS = 10
# The share of the increments' trend that the predictor follows. All of it would amplify the error
# that the tolerance leaves in them.
TREND = 0.6
# Rounding leaves a trace of incompatible strain in an increment, which equilibrium never removes.
# The predictor starts afresh before it has magnified that trace by this factor, as it would over
# the decades of a long hold.
MAX_MAGNIFICATION = 200.0
# Errors grow without bound if steps keep lengthening by over 2.41 at order 2, or 1.62 at order 3.
STABLE_GROWTH = {2: 2.5, 3: 1.6}
# A cell that has strained this far under a given stress is flowing away.
RUNAWAY_STRAIN = 1.0


@dataclass(frozen=True, kw_only=True)
class Numerics:
    """Settings of equilibrium.

    Attributes:
        tolerance: the stress left out of equilibrium, as a root mean square, over the stress level.
        nyquist: what vanishes at the highest frequency of an axis of even length.
    """

    tolerance: float = 4e-4
    nyquist: Nyquist = "strain"


class Guide:
    """What the predictor missed in each step of a first solve.

    It misses nearly the same for nearby parameters. Adding that saves over half of the transforms
    in long steps, and moves a result only within the tolerance.
    """

    def __init__(self) -> None:
        self.misses: dict[tuple[float, float], Floats] = {}  # by the start and end of the step
        self.is_learning = True


class Stepper:
    """Takes a cell along a load path, by formulas up to `order`; they restart at each kink."""

    def __init__(
        self,
        cell: Cell,
        materials: Mapping[int, Material],
        load: Load,
        numerics: Numerics,
        *,
        order: int,
        threads: Threads,
        guide: Guide | None = None,
    ) -> None:
        self._load = load
        self._order = order
        self._guide = guide
        self.body = (FiniteBody if load.is_finite else Body)(
            cell, materials, numerics.tolerance, threads
        )
        projections = Projection.shares(
            cell, self.body, load.stress_controlled, numerics.nyquist, threads
        )
        self.equilibrium = Equilibrium(self.body, projections, numerics.tolerance, threads)
        self._elastic_response = _elastic_response(cell, materials, load)
        self.times = [0.0]  # the ends of the steps so far
        self._smooth_steps = 0  # how many of them lie since the last kink
        self._magnified = [1.0, 1.0, 1.0]  # in this step's increment and in the last two
        self._values = np.zeros((4, 6))  # the load's: after this step, and after the last three
        self._to_stress = as_vector(np.diag(load.stress_controlled * 1.0))
        self.cuts = 0

    def advance(self, time: float, halvings: int = 0) -> None:
        """Go to `time` in one step, or in halves of it where that fails."""
        if self.attempt(time):
            self.accept(time)
            return
        if halvings == MAX_HALVINGS:
            raise ConvergenceError(
                f"no equilibrium after time {self.times[-1]:g} s, even in a step of "
                f"{time - self.times[-1]:.2g} s; the material may soften too fast, or be unable "
                "to carry the stress that is asked of it"
            )
        self.cuts += 1
        self.advance((self.times[-1] + time) / 2, halvings + 1)
        self.advance(time, halvings + 1)

    def attempt(self, time: float) -> bool:
        """Try to find equilibrium at `time`. Nothing is kept until `accept`."""
        duration, weights = backward_differences(time, self.times[: -self.order(time) - 1 : -1])
        self.body.begin(duration, weights)
        self._values[0] = self._load.at(time)
        self._predict(time)
        if self._solve((self.times[-1], time), self._values[0] @ self._to_stress):
            return True
        for points in self.body.points:
            points.forget_guess()
        return False

    def _solve(self, step: tuple[float, float], mean_stress: Floats) -> bool:
        guide = self._guide
        if guide is None or self.cuts:
            return self.equilibrium.solve(mean_stress)
        increment = self.body.blocks["increment"]
        if not guide.is_learning:
            increment += guide.misses.get(step, 0)
            return self.equilibrium.solve(mean_stress)
        predicted = increment.copy()
        if found := self.equilibrium.solve(mean_stress):
            guide.misses[step] = np.subtract(increment, predicted, out=predicted)
        return found

    def accept(self, time: float) -> None:
        """Keep the last attempt."""
        self.body.commit(keep=self._order)
        if math.hypot(*self.body.mean_strain.tolist()) > RUNAWAY_STRAIN:
            raise ConvergenceError(
                f"the strain passes {RUNAWAY_STRAIN:.0%} between {self.times[-1]:g} s and "
                f"{time:g} s; the material is unable to carry the stress that is asked of it"
            )
        self.times.append(time)
        self._values[1:] = self._values[:-1]
        self._magnified[1:] = self._magnified[:2]
        self._smooth_steps = 0 if time in self._load.kink_times else self._smooth_steps + 1

    def order(self, time: float) -> int:
        """The order of a step to `time`: the highest that the steps before it can bear."""
        order = min(self._order, self._smooth_steps + 1)
        steps = self._durations(time)
        while order > 1 and steps[0] > steps[order - 1] * STABLE_GROWTH[order] ** (order - 1):
            order -= 1
        return order

    def _durations(self, time: float) -> tuple[float, float, float]:
        """Of a step to `time`, and of the two before it."""
        third, second, last = [0.0, 0.0, *self.times[-3:]][-3:]
        return time - last, last - second, second - third

    def _predict(self, time: float) -> None:
        """Extrapolate the strain increments, and make up the rest of the load uniformly."""
        durations = self._durations(time)
        changes = self._values[:-1] - self._values[1:]
        previous = earlier = 0.0
        if self._smooth_steps == 0:
            previous = _likeness(changes[0], changes[1], self._load)
        else:
            previous = durations[0] / durations[1]
        if self._smooth_steps > 1:
            trend = TREND * durations[0] * sum(durations[:2]) / sum(durations[1:])
            previous = previous + trend / durations[1]
            earlier = -trend / durations[2]
        magnified = previous * self._magnified[1] + earlier * self._magnified[2]
        if abs(magnified) > MAX_MAGNIFICATION:
            previous = earlier = magnified = 0.0
        self._magnified[0] = magnified if abs(magnified) > 1 else 1.0
        rest = np.dot((1.0, -previous, -earlier), changes)
        self.body.predict(previous, earlier, self._elastic_response @ rest)


def backward_differences(time: float, known: list[float]) -> tuple[float, list[float]]:
    """The formula through `time` and the `known` times (latest first), as an Euler step.

    y = y₀ + Σ weights[j] (y₀ − y_(j+1)) + duration × dy/dt, where y_j is the value at known[j].
    """
    back = [time - each for each in known]
    duration = 1 / sum([1 / b for b in back])
    slopes = [-math.prod([b / (b - own) for b in back if b != own]) / own for own in back[1:]]
    return duration, [duration * slope for slope in slopes]


def _likeness(change: Floats, last: Floats, load: Load) -> float:
    """How many times the last step's strain fits the first step past a kink; 0 if it turns back."""
    strained = ~load.stress_controlled
    overlap = change[strained] @ last[strained]
    return float(overlap / (last[strained] @ last[strained])) if overlap > 0 else 0.0


def _elastic_response(cell: Cell, materials: Mapping[int, Material], load: Load) -> Floats:
    """(6, 6): from a change of the load's values to the strain of a like isotropic solid."""
    shares = [len(voxels) for voxels in cell.voxels_of.values()]
    total = np.dot(shares, [materials[p].stiffness.diagonal() for p in cell.voxels_of])
    moduli = np.array([total[:5].sum() / 5] * 5 + [total[5]]) / cell.grain_index.size
    to_components = from_vector(np.eye(6)).T
    controlled = np.where(load.stress_controlled[:, None], to_components * moduli, to_components)
    return np.linalg.inv(controlled)
