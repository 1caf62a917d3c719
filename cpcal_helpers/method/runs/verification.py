"""Whether a model still gives its stored results: a few of them are solved again."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.method.runs.interface import Solver
from cpcal_helpers.method.runs.store import RunStore

Solve = Callable[[Sequence[Floats]], list[Floats | None]]  # None stands for a failed run

CHECKED_RUNS = 3
# For a noisy model: the numbers of replicates, and the level of the tests with each. A failure with
# the first only asks for the second.
_REPLICATES = {2: 0.01, 8: 0.001}
_LARGEST_F = 36  # Two replicates of a few outputs would otherwise let nearly any change pass.


class _Repeat(NamedTuple):
    """A stored result, a fresh one at the same point, and how far rounding may part them."""

    point: Floats
    old: Floats
    new: Floats
    rounding: Floats


def is_reproduced(model: Solver, store: RunStore, series: str, solve: Solve) -> bool:
    """Takes three runs if it is, unless the model is noisy and those leave doubt."""
    runs = [(point, store.load(series, point)) for point in _spread_points(store, series)]
    stored = [(point, run.result) for point, run in runs if run is not None]
    results = np.array([result for _, result in stored if result is not None])
    roundings = iter(model.rounding(results) if len(results) else ())

    # The last run is held back, since a noisy model needs it as a replicate.
    for batch in (stored[: CHECKED_RUNS - 1], stored[CHECKED_RUNS - 1 :]):
        repeats = []
        for (point, old), new in zip(batch, solve([point for point, _ in batch]), strict=True):
            if getattr(new, "shape", None) != getattr(old, "shape", None):
                return False
            if old is not None and new is not None:
                repeats.append(_Repeat(point, old, new, next(roundings)))
        if differing := [r for r in repeats if (np.abs(r.new - r.old) > r.rounding).any()]:
            worst = max(differing, key=lambda r: float(np.linalg.norm(r.new - r.old)))
            return _is_noise(worst, solve)
    return bool(stored)


def _is_noise(repeat: _Repeat, solve: Solve) -> bool:
    """Test a stored result against the scatter of fresh ones at its point.

    Each output gets a t test, with Bonferroni's correction. That is weak with two replicates, so
    the outputs' median and a pooled F test must then pass too.
    """
    replicates = [repeat.new]
    for count, level in _REPLICATES.items():
        further = solve([repeat.point] * (count - len(replicates)))
        replicates += [result for result in further if result is not None]
        is_noisy = np.ptp(replicates, axis=0) > 0
        if len(replicates) < count or not is_noisy.any():
            return False
        squares = np.square(repeat.old - np.mean(replicates, axis=0, dtype=float))
        variances = np.var(replicates, axis=0, ddof=1, dtype=float) * (1 + 1 / count)
        ratios = squares / (variances + np.square(repeat.rounding, dtype=float) + 1e-300)
        outputs = is_noisy.sum()
        passes = ratios.max() <= fdtri(1, count - 1, 1 - level / outputs)
        if count == 2:
            pooled_limit = min(fdtri(outputs, outputs, 1 - level), _LARGEST_F)
            passes &= squares.sum() <= pooled_limit * variances.sum()
            passes &= np.median(ratios[is_noisy]) <= _LARGEST_F
        if passes:
            return True
    return False


def _spread_points(store: RunStore, series: str) -> list[Floats]:
    """The latest run, near a posterior; those that widen each parameter's span most; a failure."""
    solved = store.points(series)
    failed = list(store.points(series, failed=True)[-1:])
    if not len(solved):
        return failed
    ranks = np.column_stack([np.sort(x).searchsorted(x) for x in solved.T] or [[0]])
    chosen = [len(solved) - 1]
    while len(chosen) < min(CHECKED_RUNS - len(failed), len(solved)):
        low = np.minimum(ranks, ranks[chosen].min(axis=0))
        high = np.maximum(ranks, ranks[chosen].max(axis=0))
        spans = (high - low).sum(axis=1)
        spans[chosen] = -1
        chosen.append(int(spans.argmax()))
    return [solved[chosen[0]], *failed, *solved[chosen[1:]]]
