"""Parameters in, outputs back: from the store where it has them, from the workers otherwise."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import ConvergenceError, CpcalError
from cpcal_helpers.common.progress import progress_bar
from cpcal_helpers.method.runs.dispatch import Workers
from cpcal_helpers.method.runs.interface import Solver
from cpcal_helpers.method.runs.store import Run, RunStore, point_key
from cpcal_helpers.method.runs.verification import is_reproduced

_WORTH_A_SYNC = 0.1  # seconds. Quicker solves would wait on the disk, and are synced by the batch.
_MOST_SERIES = 4  # that are tried for one model, at up to three runs each

log = logging.getLogger("cpcal")


@dataclass
class Counts:
    """What one Runner has done for one model."""

    computed: int = 0  # solves that it ran, failed ones too
    reused: int = 0  # distinct runs that it found in the store and did not compute
    seconds: float = 0.0  # the time of the computed solves, summed over workers
    seen: set[bytes] = field(default_factory=set)
    failed: set[bytes] = field(default_factory=set)  # whether computed or reused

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
    """Solves models on `workers` and saves each solve in `store` as it finishes.

    Attributes:
        verification_runs: the solves that were repeated, to check stored runs before their reuse.
    """

    def __init__(self, workers: Workers, store: RunStore | None, *, progress: bool = True) -> None:
        self.workers = workers
        self.store = store
        self._progress = progress
        self.counts: dict[str, Counts] = defaultdict(Counts)  # by the models' keys
        self._series: dict[str, str] = {}
        self.last_failure = ""
        self.verification_runs = 0

    def run(
        self,
        model: Solver,
        points: Floats,
        *,
        select: Callable[[Floats, Floats], Floats],
        label: str,
    ) -> list[Floats | None]:
        """`select(result, point)` at each of `points` (n, d); None where the solve failed.

        `label` names the work on the progress bar.
        """
        points = np.asarray(points, dtype=np.float64)
        if points.ndim != 2 or not np.isfinite(points).all():
            raise ValueError(f"expected finite points of shape (n, d), got {points!r}")
        keys = [point_key(point) for point in points]
        distinct = dict(zip(keys, points, strict=True))
        # Copied, since a view would keep every full result in memory.
        selected = {
            key: None if run.result is None else np.array(select(run.result, distinct[key]))
            for key, run in self._runs(model, distinct, label)
        }
        return [selected[key] for key in keys]

    def series(self, model: Solver) -> str:
        """The key of the stored runs that the model still reproduces, or of a new series."""
        if self.store is None:
            return model.key
        if model.key not in self._series:
            found = self._verified_series(model, self.store)
            self._series[model.key] = self.store.use_series(model.key, found)
        return self._series[model.key]

    @property
    def later_series(self) -> list[str]:
        """The series in use that were started because a model had changed under one key."""
        return sorted(series for series in self._series.values() if "." in series)

    def _verified_series(self, model: Solver, store: RunStore) -> str | None:
        def solve(points: Sequence[Floats]) -> list[Floats | None]:
            self.verification_runs += len(points)
            runs = dict(self.workers.map(_solve_again, model, points))
            return [runs[n].result for n in range(len(points))]

        known = store.series_of(model.key)
        candidates = known or [s for s in store.unclaimed_series() if _may_be_of(model, store, s)]
        for series in candidates[:_MOST_SERIES]:
            if is_reproduced(model, store, series, solve):
                return series
        if candidates:
            log.warning(
                "The model has changed: solved again, stored runs give other results. It starts "
                f"afresh, and the old runs stay in {store.path}."
            )
        return None

    def earlier_points(self, model: Solver, study_key: str) -> Floats:
        """Sorted points (n, d) of the successful runs that this study found in the store.

        The study's first call fixes the moment, for all models and for later jobs too, so make
        it before the study's first solve. The shape is (0, 0) if there are none.
        """
        if self.store is None:
            return np.empty((0, 0))
        return self.store.earlier_points(self.series(model), study_key)

    def _runs(
        self, model: Solver, points: dict[bytes, Floats], label: str
    ) -> Iterator[tuple[bytes, Run]]:
        """The run at every point: stored ones first, then the others as they finish."""
        series = self.series(model)
        tally = self.counts[model.key]
        missing = []
        for key, point in points.items():
            run = None if self.store is None else self.store.load(series, point)
            if run is None:
                missing.append(point)
            else:
                tally.add(key, run, computed=False)
                self.last_failure = run.failure or self.last_failure
                yield key, run
        if not missing:
            return
        with progress_bar(label, total=len(missing), unit="solve", shown=self._progress) as bar:
            for index, run in self.workers.map(_solve, model, missing):
                point = missing[index]
                if self.store is not None:
                    self.store.save(series, point, run, sync=run.seconds > _WORTH_A_SYNC)
                if run.result is None:
                    self.last_failure = run.failure
                    log.info(f"The solve at {point.tolist()} failed: {run.failure}")
                tally.add(point_key(point), run, computed=True)
                bar.update()
                yield point_key(point), run
        if self.store is not None:
            self.store.sync()


def _may_be_of(model: Solver, store: RunStore, series: str) -> bool:
    for point in store.points(series)[-1:]:
        run = store.load(series, point)
        return run is not None and run.result is not None and model.could_give(point, run.result)
    return False


def _solve(model: Solver, point: Floats) -> Run:
    """Runs on a worker."""
    start = time.perf_counter()
    try:
        result = np.array(model.solve(point.copy()), order="C")
        if not np.isfinite(result).all():
            raise ConvergenceError("the result is not finite")
    except ConvergenceError as error:
        return Run(None, time.perf_counter() - start, str(error))
    return Run(result, time.perf_counter() - start)


def _solve_again(model: Solver, point: Floats) -> Run:
    """A changed model may refuse a stored point that the priors no longer reach."""
    try:
        return _solve(model, point)
    except CpcalError as error:
        return Run(None, 0.0, str(error))
