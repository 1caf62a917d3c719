"""Parameters in, outputs back: from the store where it has them, from the workers otherwise."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import ConvergenceError
from cpcal_helpers.common.progress import progress_bar
from cpcal_helpers.method.runs.interface import Solver
from cpcal_helpers.method.runs.reads import UNSEEN, Reads, changed
from cpcal_helpers.method.runs.store import Run, RunStore, point_key
from cpcal_helpers.method.runs.workers import Workers

_WORTH_A_SYNC = 0.1  # seconds. Quicker solves would wait on the disk, and are synced by the batch.

log = logging.getLogger("cpcal")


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
        self._keys: dict[str, str] = {}
        self.last_failure = ""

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

    def key(self, model: Solver) -> str:
        """The model's key in the store. It counts on, past runs that read files since changed."""
        if self.store is None:
            return model.key
        if model.key not in self._keys:
            stale = ""
            for key in (f"{model.key}.{n}" if n else model.key for n in count()):
                if not (why := changed(self.store.reads[key])):
                    break
                stale = why
            if stale:
                log.warning(f"The model's stored runs are computed again: {stale}.")
            self._keys[model.key] = key
        return self._keys[model.key]

    def counts(self, model: Solver) -> Counts:
        """The work for `model` over this Runner's lifetime."""
        tally = self._tallies[model.key]
        return Counts(tally.computed, tally.reused, len(tally.failed), tally.seconds)

    def earlier_points(self, model: Solver, study_key: str) -> Floats:
        """Sorted points (n, d) of the successful runs that this study found in the store.

        The study's first call fixes the moment, for all models and for later jobs too, so make
        it before the study's first solve. The shape is (0, 0) if there are none.
        """
        if self.store is None:
            return np.empty((0, 0))
        return self.store.earlier_points(self.key(model), study_key)

    def _runs(
        self, model: Solver, points: dict[bytes, Floats], label: str
    ) -> Iterator[tuple[bytes, Run]]:
        """The run at every point: stored ones first, then the others as they finish."""
        model_key = self.key(model)
        tally = self._tallies[model.key]
        missing = []
        for key, point in points.items():
            run = None if self.store is None else self.store.load(model_key, point)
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
                    _tell_unseen(run.reads - self.store.reads[model_key])
                    self.store.save(model_key, point, run, sync=run.seconds > _WORTH_A_SYNC)
                if run.result is None:
                    self.last_failure = run.failure
                    log.info(f"The solve at {point.tolist()} failed: {run.failure}")
                tally.add(point_key(point), run, computed=True)
                bar.update()
                yield point_key(point), run
        if self.store is not None:
            self.store.sync()


def _tell_unseen(reads: Reads) -> None:
    for why in (text for name, text in sorted(reads) if name == UNSEEN):
        log.warning(
            f"cpcal cannot tell when this model changes, since {why}. Its runs will be computed "
            "again every time. To reuse them, list what it reads: "
            "FunctionModel(function, depends_on=[...])."
        )


def _solve(model: Solver, point: Floats) -> Run:
    """Runs on a worker."""
    start = time.perf_counter()
    result = None
    failure = "the result is not finite"
    with model.watched() as watch:
        try:
            result = np.array(model.solve(point.copy()), order="C")
        except ConvergenceError as error:
            failure = str(error)
    seconds = time.perf_counter() - start
    reads = watch.reads if watch else frozenset()
    if result is None or not np.isfinite(result).all():
        return Run(None, seconds, failure, reads)
    return Run(result, seconds, reads=reads)
