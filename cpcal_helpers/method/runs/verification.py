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
# For a noisy model: the numbers of replicates, and the level of the F test with each. A failure
# with the first only asks for the second.
_REPLICATES = {2: 0.01, 8: 0.001}
_LARGEST_F = 36  # Two replicates of one output would otherwise let nearly any change pass.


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
            seen = np.array([*results, *(repeat.new for repeat in repeats)], float)
            unit = np.ptp(seen, axis=0) + 1e-300
            worst = max(differing, key=lambda r: float(np.linalg.norm((r.new - r.old) / unit)))
            return _is_noise(worst, unit, solve)
    return bool(stored)


def _is_noise(repeat: _Repeat, unit: Floats, solve: Solve) -> bool:
    """An F test of a stored result against the scatter of fresh ones. `unit` scales the outputs."""
    replicates = [repeat.new]
    for count, level in _REPLICATES.items():
        further = solve([repeat.point] * (count - len(replicates)))
        replicates += [result for result in further if result is not None]
        if len(replicates) < count:
            return False
        gap = repeat.old - np.mean(replicates, axis=0)
        is_noisy = np.ptp(replicates, axis=0) > 0
        if not is_noisy.any() or (np.abs(gap) > repeat.rounding)[~is_noisy].any():
            return False
        deviations = ((replicates - np.mean(replicates, axis=0)) / unit)[:, is_noisy]
        variance = np.square(deviations).sum() / (count - 1) * (1 + 1 / count)
        ratio = np.square(gap / unit)[is_noisy].sum() / variance
        # Outputs may be correlated. Satterthwaite's count of them needs more than two replicates.
        gram = deviations @ deviations.T
        outputs = is_noisy.sum() if count == 2 else np.trace(gram) ** 2 / np.square(gram).sum()
        if ratio <= min(fdtri(outputs, outputs * (count - 1), 1 - level), _LARGEST_F):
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
