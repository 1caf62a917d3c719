"""The choice of time steps.

Adaptive error control would choose different steps for each set of parameters, and so make the
outputs discontinuous in the parameters. It is therefore run beforehand on a tiny pilot cell, for
one or several sets of parameters. That gives a plan, which every solve then follows.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import ConvergenceError
from cpcal_helpers.crystal.geometry.cell import Cell
from cpcal_helpers.crystal.materials.phases import Materials
from cpcal_helpers.crystal.solver.body import Body, FiniteBody
from cpcal_helpers.crystal.solver.load import Load
from cpcal_helpers.crystal.solver.stepping import Stepper
from cpcal_helpers.crystal.solver.threads import Threads

ORDER = 3
# The local error allowed in a step's plastic strain, as a stress, relative to the stress level.
STEP_ERROR = 8e-4
# Multistep formulas become unstable where steps grow faster than this.
MAX_GROWTH = 2.0
PILOT_SHAPE = (4, 4, 4)
PILOT_TOLERANCE = 1e-4
# The number of steps in an interval is rounded up only if it exceeds a whole number by this much.
ROUND_UP_ABOVE = 0.25
# The pilot gives up on steps shorter than this fraction of the load's shortest smooth segment.
SHORTEST_STEP = 1e-7
# It also gives up after this many attempts within one segment. A hard one needs a few hundred.
MAX_ATTEMPTS = 2000
# The whole cell may carry a load that the pilot could not. It then takes this many steps a segment.
FALLBACK_STEPS = 16
History = list[tuple[float, Floats]]  # the last (time, plastic strain) pairs, the latest first


@dataclass(frozen=True, eq=False)
class Plan:
    """The end times of the steps, which include the load's times, and the order of the BDF."""

    times: Floats
    order: int


def euler_plan(load: Load) -> Plan:
    """One backward-Euler step per interval."""
    return Plan(load.times, order=1)


def accurate_plan(cell: Cell, candidates: Iterable[Materials], load: Load) -> Plan:
    """Steps that are short enough for every one of the candidate materials."""
    pilot = _pilot_cell(cell)
    pilot_times = [_adaptive_times(pilot, materials, load) for materials in candidates]
    knots = np.unique(np.concatenate([*pilot_times, load.times]))
    counts = [np.interp(knots, times, np.arange(len(times))) for times in pilot_times]
    cumulative_steps = np.concatenate([[0], np.diff(counts).max(axis=0).cumsum()])
    return _plan(load, knots, cumulative_steps)


def thinned_plan(plan: Plan, load: Load, factor: float) -> Plan:
    """Steps that are longer by a factor, as far as the load's times allow."""
    return _plan(load, np.append(0.0, plan.times), np.arange(len(plan.times) + 1) / factor)


def _plan(load: Load, knots: Floats, cumulative_steps: Floats) -> Plan:
    """Equidistribute the steps, given how many are needed up to each of the times `knots`."""
    times = [0.0]
    for start, end in zip(load.starts, load.times, strict=True):
        first, last = np.interp([start, end], knots, cumulative_steps)
        steps = max(1, int(np.ceil(last - first - ROUND_UP_ABOVE)))
        inner = np.linspace(first, last, steps + 1)[1:-1]
        for time in [*np.interp(inner, cumulative_steps, knots), end]:
            # Subdivide a step that is much longer than the last, unless the BDF restarts here.
            is_smooth = times[-1] not in load.kink_times
            while is_smooth and time - times[-1] > 1.25 * MAX_GROWTH * (times[-1] - times[-2]):
                longest = MAX_GROWTH * (times[-1] - times[-2])
                times.append(times[-1] + min(longest, (time - times[-1]) / 2))
            times.append(time)
    return Plan(np.array(times[1:]), ORDER)


def _pilot_cell(cell: Cell) -> Cell:
    """Voxels drawn at random from the polycrystal, with every phase among them."""
    grain_map = cell.microstructure
    phase = grain_map.phase.ravel()
    picks = np.random.default_rng(0).integers(len(phase), size=PILOT_SHAPE)
    one_of_each = np.unique(phase, return_index=True)[1][: picks.size]
    picks.flat[: len(one_of_each)] = one_of_each
    pilot = replace(
        grain_map,
        grain=np.ones(PILOT_SHAPE, int),
        phase=phase[picks],
        orientation=np.arange(picks.size).reshape(PILOT_SHAPE),
        crystal_to_sample=grain_map.crystal_to_sample[grain_map.orientation.ravel()[picks.ravel()]],
        spacing=(1.0, 1.0, 1.0),
    )
    return Cell(pilot)


def _adaptive_times(pilot: Cell, materials: Materials, load: Load) -> Floats:
    """The end times of the steps that adaptive error control takes, starting with 0."""
    body_type = FiniteBody if load.is_finite else Body
    body = body_type(pilot, materials, PILOT_TOLERANCE, Threads(1))
    stepper = Stepper(body, load, "strain", ORDER, None)
    ends = np.array([*sorted(load.kink_times), load.times[-1]])
    history = [(-n * load.times[0], _plastic_strain(body)) for n in range(ORDER + 1)]
    with suppress(ConvergenceError):
        for end in ends[1:].tolist():
            shortest = max(SHORTEST_STEP * np.diff(ends).min(), 8 * np.spacing(stepper.times[-1]))
            _cross_segment(end, stepper, history, shortest)
    remaining = pairwise([stepper.times[-1], *ends[ends > stepper.times[-1]]])
    uniform = [np.linspace(start, end, FALLBACK_STEPS + 1)[1:] for start, end in remaining]
    return np.concatenate([stepper.times, *uniform])


def _cross_segment(end: float, stepper: Stepper, history: History, shortest: float) -> None:
    """Cross one smooth segment of the load with adaptive steps.

    The local error is estimated as the difference between the plastic strain and its polynomial
    extrapolation from `history`.
    """
    body = stepper.body
    modulus = max(body.materials[p].stiffness[:5, :5].trace() / 5 for p in body.cell.voxels_of)
    step = (end - stepper.times[-1]) / 4
    for _ in range(MAX_ATTEMPTS):
        now = stepper.times[-1]
        time = end if now + 1.2 * step > end else now + step
        if time == now:
            break
        step = time - now
        if not stepper.attempt(time):
            if step < shortest:
                break
            step /= 4
            continue
        order = stepper.order(time)
        strain = _plastic_strain(body)
        difference = strain - _extrapolated(history[: order + 1], time)
        error = modulus * math.sqrt(5 * np.dot(difference, difference) / len(difference))
        allowed = STEP_ERROR * stepper.equilibrium.level
        if error <= 2 * allowed or step < shortest:
            stepper.accept(time)
            history[:] = [(time, strain), *history[:ORDER]]
            if time == end:
                return
        growth = (allowed / error) ** (1 / (order + 1)) if error else MAX_GROWTH
        growth = min(max(growth, 0.25), MAX_GROWTH)
        step = max(step * growth, shortest / 2)
    raise ConvergenceError("the pilot cell cannot follow the load")


def _plastic_strain(body: Body) -> Floats:
    return np.concatenate([points.plastic_strain.ravel() for points in body.points])


def _extrapolated(history: History, time: float) -> Floats:
    """The value at `time` of the Lagrange polynomial through (time, value) pairs."""
    times, values = zip(*history, strict=True)
    weights = [math.prod([(time - t) / (node - t) for t in times if t != node]) for node in times]
    return np.dot(weights, values)
