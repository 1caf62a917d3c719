"""Time stepping: variable-step backward differentiation formulas (BDF), a predictor, step cuts."""

import math
from dataclasses import dataclass

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import ConvergenceError
from cpcal_helpers.crystal.geometry.tensors import as_vector, from_vector
from cpcal_helpers.crystal.solver.body import Body
from cpcal_helpers.crystal.solver.equilibrium import Equilibrium
from cpcal_helpers.crystal.solver.load import Load
from cpcal_helpers.crystal.solver.projection import Nyquist, Projection

MAX_HALVINGS = 10
# The fraction of the increments' trend that the predictor follows. Following all of it would
# amplify the error that the tolerance leaves in them.
TREND = 0.6
# Round-off leaves a little incompatible strain in an increment, which equilibrium never removes.
# The predictor restarts before it has amplified that error by this factor, as it would over the
# decades of a long hold.
MAX_AMPLIFICATION = 200.0
# The largest ratio of successive steps at order 2, and of the last two ratios' geometric mean at 3.
# At a constant ratio r, the BDF is zero-stable up to 2.41 and 1.62. Order 2 may pass its limit, as
# plans do: an error then grows by r²/(1 + 2r) ≤ 1.042 a step, or by 11% per decade of step length.
STABLE_GROWTH = {2: 2.5, 3: 1.6}
# A cell that has strained this far under a prescribed stress has collapsed plastically.
RUNAWAY_STRAIN = 1.0


@dataclass(frozen=True, kw_only=True)
class Numerics:
    """The settings of the equilibrium iterations.

    Attributes:
        tolerance: the root mean square of the residual stress, relative to the stress level.
        nyquist: which field vanishes at the Nyquist frequency of an axis of even length.
    """

    tolerance: float = 4e-4
    nyquist: Nyquist = "strain"


class WarmStart:
    """A warm start: the predictor's error in each step of a first solve.

    That error is nearly the same for nearby parameters. Adding it to the prediction saves over half
    of the FFTs in long steps, and changes a result only within the tolerance.
    """

    def __init__(self) -> None:
        self.corrections: dict[tuple[float, float], Floats] = {}  # by the step's start and end
        self.is_recording = True


class Stepper:
    """Takes a cell along a load path, by a BDF of up to `order` that restarts at each kink."""

    def __init__(
        self, body: Body, load: Load, nyquist: Nyquist, order: int, warm_start: WarmStart | None
    ) -> None:
        self.body = body
        self._load = load
        self._order = order
        self._warm_start = warm_start
        projections = Projection.for_threads(body, load.stress_controlled, nyquist)
        self.equilibrium = Equilibrium(body, projections)
        self._elastic_response = _elastic_response(body, load)
        self.times = [0.0]  # the ends of the steps so far
        self._smooth_steps = 0  # how many of them lie since the last kink
        self._amplification = [1.0, 1.0, 1.0]  # of round-off, in this increment and the last two
        self._load_values = np.zeros((4, 6))  # after this step, and after the last three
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
        known = self.times[-self.order(time) :][::-1]
        duration, weights = backward_differences(time, known)
        self.body.begin(duration, weights)
        self._load_values[0] = self._load.at(time)
        self._predict(time)
        if self._solve((self.times[-1], time), self._load_values[0] @ self._to_stress):
            return True
        for points in self.body.points:
            points.reset_guess()
        return False

    def _solve(self, step: tuple[float, float], mean_stress: Floats) -> bool:
        warm_start = self._warm_start
        if warm_start is None or self.cuts:
            return self.equilibrium.solve(mean_stress)
        increment = self.body.blocks["increment"]
        if not warm_start.is_recording:
            increment += warm_start.corrections.get(step, 0)
            return self.equilibrium.solve(mean_stress)
        predicted = increment.copy()
        converged = self.equilibrium.solve(mean_stress)
        if converged:
            warm_start.corrections[step] = np.subtract(increment, predicted, out=predicted)
        return converged

    def accept(self, time: float) -> None:
        """Keep the last attempt."""
        self.body.commit(keep=self._order)
        if math.hypot(*self.body.mean_strain.tolist()) > RUNAWAY_STRAIN:
            raise ConvergenceError(
                f"the strain passes {RUNAWAY_STRAIN:.0%} between {self.times[-1]:g} s and "
                f"{time:g} s; the material is unable to carry the stress that is asked of it"
            )
        self.times.append(time)
        self._load_values[1:] = self._load_values[:-1]
        self._amplification[1:] = self._amplification[:2]
        self._smooth_steps = 0 if time in self._load.kink_times else self._smooth_steps + 1

    def order(self, time: float) -> int:
        """The order of a step to `time`: the highest that is stable after the steps before it."""
        order = min(self._order, self._smooth_steps + 1)
        steps = self._durations(time)
        while order > 1 and steps[0] > steps[order - 1] * STABLE_GROWTH[order] ** (order - 1):
            order -= 1
        return order

    def _durations(self, time: float) -> tuple[float, float, float]:
        """The durations of a step to `time`, and of the two before it."""
        third, second, last = [0.0, 0.0, *self.times[-3:]][-3:]
        return time - last, last - second, second - third

    def _predict(self, time: float) -> None:
        """Extrapolate the strain increments, and add a uniform strain for the rest of the load."""
        durations = self._durations(time)
        changes = self._load_values[:-1] - self._load_values[1:]
        earlier = 0.0
        if self._smooth_steps == 0:
            previous = _step_multiple(changes[0], changes[1], self._load)
        else:
            previous = durations[0] / durations[1]
        if self._smooth_steps > 1:
            trend = TREND * durations[0] * sum(durations[:2]) / sum(durations[1:])
            previous = previous + trend / durations[1]
            earlier = -trend / durations[2]
        amplification = previous * self._amplification[1] + earlier * self._amplification[2]
        if abs(amplification) > MAX_AMPLIFICATION:
            previous = earlier = amplification = 0.0
        self._amplification[0] = amplification if abs(amplification) > 1 else 1.0
        remaining = np.dot((1.0, -previous, -earlier), changes)
        self.body.predict(previous, earlier, self._elastic_response @ remaining)


def backward_differences(time: float, known: list[float]) -> tuple[float, list[float]]:
    """The BDF through `time` and the `known` times (latest first), as a backward-Euler step.

    y = y₀ + Σ weights[j] (y₀ − y_(j+1)) + duration × dy/dt, where y_j is the value at known[j].
    """
    lags = [time - earlier for earlier in known]
    duration = 1 / sum([1 / lag for lag in lags])
    weights = []
    for lag in lags[1:]:
        slope = -math.prod([other / (other - lag) for other in lags if other != lag]) / lag
        weights.append(duration * slope)
    return duration, weights


def _step_multiple(change: Floats, last: Floats, load: Load) -> float:
    """The least-squares multiple of the last strain step that gives this one; 0 at a reversal."""
    strained = ~load.stress_controlled
    overlap = change[strained] @ last[strained]
    return float(overlap / (last[strained] @ last[strained])) if overlap > 0 else 0.0


def _elastic_response(body: Body, load: Load) -> Floats:
    """(6, 6): maps a change of the load's values to the strain of the isotropic Voigt average."""
    cell = body.cell
    voxel_counts = [len(voxels) for voxels in cell.voxels_of.values()]
    total = np.dot(voxel_counts, [body.materials[p].stiffness.diagonal() for p in cell.voxels_of])
    moduli = np.array([total[:5].sum() / 5] * 5 + [total[5]]) / cell.grain_index.size
    to_components = from_vector(np.eye(6)).T
    controlled = np.where(load.stress_controlled[:, None], to_components * moduli, to_components)
    return np.linalg.inv(controlled)
