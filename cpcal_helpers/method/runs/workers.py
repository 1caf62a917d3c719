"""One interface to local processes, MPI engines and a running cluster."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from numbers import Integral
from typing import TYPE_CHECKING

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.method.runs.dispatch import Workers
from cpcal_helpers.method.runs.local import LocalPool

if TYPE_CHECKING:
    import ipyparallel


@contextmanager
def open_workers(
    *, workers: int | None = None, cluster: "str | ipyparallel.Client | None" = None
) -> Iterator[Workers]:
    """Workers for the length of a `with` block. None is started before there is a task.

    `cluster` is None for local processes, "mpi" for engines that we start under mpiexec, or the
    profile or client of a running ipyparallel cluster, which is left running. `workers` defaults
    to the cores that this process may use, or to all engines of a running cluster. One local
    worker is this process itself.
    """
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise InputError(f"workers: expected a whole number of at least 1, got {workers!r}")
    if cluster is None:
        count = workers or usable_cores()
        if count == 1:
            yield Workers()
        else:
            with closing(LocalPool(count)) as processes:
                yield processes
    elif cluster == "mpi":
        from cpcal_helpers.method.runs.mpi import MpiPool

        count = workers or int(os.environ.get("SLURM_NTASKS", 0)) or usable_cores()
        with closing(MpiPool(count)) as ranks:
            yield ranks
    else:
        from cpcal_helpers.method.runs.engines import attach

        with attach(cluster, limit=workers) as engines:
            yield engines


def usable_cores() -> int:
    """The cores that this process may use, given its affinity and its container's CPU quota."""
    from joblib import cpu_count

    return int(cpu_count())
