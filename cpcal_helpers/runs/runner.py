"""Parameters in, outputs back: from the store where it has them, from the workers otherwise."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from cpcal_helpers.arrays import Floats
from cpcal_helpers.errors import ConvergenceError
from cpcal_helpers.progress import progress_bar
from cpcal_helpers.runs.store import Run, RunStore, point_key
from cpcal_helpers.runs.workers import Workers

log = logging.getLogger("cpcal")


class Model(Protocol):
    """A function of a parameter vector that is worth remembering."""

    @property
    def key(self) -> str:
        """A hash of everything besides the parameter vector that determines a result."""

    def solve(self, values: Floats) -> Floats:
        """The full result for `values` (d,). Raises ConvergenceError if there is none."""


@dataclass(frozen=True)
class Counts:
    """What one Runner has done for one model."""

    computed: int  # solves that it ran, failed ones too
    reused: int  # distinct runs that it found in the store and did not compute
    failed: int  # distinct runs without a result, whether computed or reused
    seconds: float  # the time of the computed solves, summed over workers


@dataclass
class _Tally:
    computed: int = 0
    reused: int = 0
    seconds: float = 0.0
    seen: set[bytes] = field(default_factory=set)
    failed: set[bytes] = field(default_factory=set)

    def add(self, key: bytes, run: Run, *, computed: bool) -> None:
        if computed:
            self.computed += 1
            self.seconds += run.seconds
        elif key not in self.seen:
            self.reused += 1
        self.seen.add(key)
        if run.result is None:
            self.failed.add(key)


class Runner:
    """Solves models on `workers` and saves each solve in `store` as it finishes."""

    def __init__(self, workers: Workers, store: RunStore | None, *, progress: bool = True) -> None:
        self.workers = workers
        self.store = store
        self._progress = progress
        self._tallies: dict[str, _Tally] = defaultdict(_Tally)

    def run(
        self, model: Model, points: Floats, *, select: Callable[[Floats], Floats], label: str
    ) -> list[Floats | None]:
        """`select` of the float32 result at each of `points` (n, d); None where the solve failed.

        `label` names the work on the progress bar.
        """
        points = np.asarray(points, dtype=np.float64)
        if points.ndim != 2 or not np.isfinite(points).all():
            raise ValueError(f"expected finite points of shape (n, d), got {points!r}")
        keys = [point_key(point) for point in points]
        distinct = dict(zip(keys, points, strict=True))
        # Copied, since a view would keep every full result in memory.
        selected = {
            key: None if run.result is None else np.array(select(run.result))
            for key, run in self._runs(model, distinct, label)
        }
        return [selected[key] for key in keys]

    def counts(self, model: Model) -> Counts:
        """The work for `model` over this Runner's lifetime."""
        tally = self._tallies[model.key]
        return Counts(tally.computed, tally.reused, len(tally.failed), tally.seconds)

    def earlier_points(self, model: Model, study_key: str) -> Floats:
        """Sorted points (n, d) of the successful runs that this study found in the store.

        The study's first call fixes the moment, for all models and for later jobs too, so make
        it before the study's first solve. The shape is (0, 0) if there are none.
        """
        if self.store is None:
            return np.empty((0, 0))
        return self.store.earlier_points(model.key, study_key)

    def _runs(
        self, model: Model, points: dict[bytes, Floats], label: str
    ) -> Iterator[tuple[bytes, Run]]:
        """The run at every point: stored ones first, then the others as they finish."""
        model_key = model.key
        tally = self._tallies[model_key]
        missing = []
        for key, point in points.items():
            run = None if self.store is None else self.store.load(model_key, point)
            if run is None:
                missing.append(point)
            else:
                tally.add(key, run, computed=False)
                yield key, run
        if not missing:
            return
        with progress_bar(label, total=len(missing), unit="solve", shown=self._progress) as bar:
            for index, run in self.workers.map(_solve, model, missing):
                point = missing[index]
                if self.store is not None:
                    self.store.save(model_key, point, run)
                if run.result is None:
                    log.info(f"The solve at {point.tolist()} failed: {run.failure}")
                tally.add(point_key(point), run, computed=True)
                bar.update()
                yield point_key(point), run


def _solve(model: Model, point: Floats) -> Run:
    """Runs on a worker. Rounding to float32 here makes a fresh result equal a stored one."""
    start = time.perf_counter()
    try:
        result = np.array(model.solve(point.copy()), dtype=np.float32, order="C")
    except ConvergenceError as error:
        return Run(None, time.perf_counter() - start, str(error))
    if not np.isfinite(result).all():
        return Run(None, time.perf_counter() - start, "the result is not finite")
    return Run(result, time.perf_counter() - start)
