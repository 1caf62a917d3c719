"""What it costs to hand out one task and take back a result of 100 kB.

    python benchmarks/dispatch.py [--tasks N] [--workers N]

The tasks do no work, so their time is all overhead. Run it on an idle machine.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.method.runs.dispatch import Workers
from cpcal_helpers.method.runs.interface import Solver
from cpcal_helpers.method.runs.runner import Runner
from cpcal_helpers.method.runs.store import RunStore
from cpcal_helpers.method.runs.workers import open_workers

SOLVE_SECONDS = 3.0


class Instant(Solver):
    """A model with a cell of real size, which answers at once."""

    key = "0" * 64

    def __init__(self) -> None:
        self.cell = np.zeros((64, 76, 76), dtype=np.int32)

    def solve(self, values: Floats) -> Floats:
        return np.full(25_000, values[0], dtype=np.float32)


def run(workers: Workers, store: RunStore | None, tasks: int) -> float:
    """Seconds for `tasks` new solves."""
    points = np.arange(tasks, dtype=float)[:, None]
    start = time.perf_counter()
    Runner(workers, store, progress=False).run(
        Instant(), points, select=lambda result, _: result.max(), label=""
    )
    return time.perf_counter() - start


def serial_cpu_seconds() -> float:
    """Processor time so far of all that does not multiply with engines: we and the controller."""
    we = psutil.Process()
    controller = [p for p in we.children(recursive=True) if "ipyparallel.controller" in p.cmdline()]
    return sum(sum(process.cpu_times()[:2]) for process in [we, *controller])


def measure(name: str, cluster: str | None, *, count: int, tasks: int) -> None:
    with (
        open_workers(workers=count, cluster=cluster) as workers,
        tempfile.TemporaryDirectory(dir=".") as folder,
    ):
        start_up = run(workers, None, count)
        bare = run(workers, None, tasks) / tasks
        cpu = serial_cpu_seconds()
        saved = run(workers, RunStore(Path(folder)), tasks) / tasks
        cpu = (serial_cpu_seconds() - cpu) / tasks
    print(
        f"{name}: start {start_up:.1f} s; per task {1e3 * bare:.2f} ms, "
        f"{1e3 * saved:.2f} ms with saving (client and controller CPU {1e3 * cpu:.2f} ms); "
        f"feeds {SOLVE_SECONDS / saved:.0f} workers at {SOLVE_SECONDS:g} s a solve"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    measure("local workers", None, count=options.workers, tasks=options.tasks)
    measure("MPI engines", "mpi", count=options.workers, tasks=options.tasks)
