"""What happens on a worker or an engine: one task, on one thread, with its shared object kept."""

import os
import pickle
import sys
import traceback
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from importlib.metadata import version
from typing import Any, TypeVar

import cloudpickle
from threadpoolctl import ThreadpoolController

from cpcal_helpers.common.errors import CpcalError, InputError

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")

_VERSION = version("cpcal")
_SHARED_KEPT = 8  # A calibration alternates between two or three models; each holds a cell.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)

_shared_by_digest: OrderedDict[bytes, Any] = OrderedDict()


@dataclass(frozen=True)
class Request:
    """A pickled (function, task), and the pickled shared object if the worker asked for it."""

    call: bytes
    digest: bytes
    shared: bytes | None = None


@dataclass(frozen=True)
class Done:
    result: Any


@dataclass(frozen=True)
class NeedsShared:
    """The worker has not seen the shared object yet."""


@dataclass(frozen=True)
class Raised:
    """An exception in a task. It travels pickled apart, since not every one can be rebuilt."""

    pickled: bytes
    trace: str

    def exception(self) -> BaseException:
        try:
            error: BaseException = pickle.loads(self.pickled)
        except Exception:
            error = CpcalError(f"A task failed on a worker: {self.trace.splitlines()[-1]}")
        error.__cause__ = RuntimeError(f"on the worker:\n{self.trace}")
        return error


def answer(message: bytes) -> bytes:
    """Carry out a pickled Request; give a pickled Done, NeedsShared or Raised."""
    try:
        return cloudpickle.dumps(_carry_out(pickle.loads(message)))
    except Exception as error:
        trace = traceback.format_exc()
        try:
            return pickle.dumps(Raised(cloudpickle.dumps(error), trace))
        except Exception:
            return pickle.dumps(Raised(b"", trace))


def answer_if_same_version(expected: str, message: bytes) -> bytes:
    """`answer` for an engine, whose cpcal may be another. Keep this signature in all versions."""
    if expected != _VERSION:
        raise InputError(f"it has cpcal {_VERSION}, and this process has {expected}")
    return answer(message)


def _carry_out(request: Request) -> Done | NeedsShared:
    if request.shared is not None:
        _shared_by_digest[request.digest] = pickle.loads(request.shared)
        if len(_shared_by_digest) > _SHARED_KEPT:
            _shared_by_digest.popitem(last=False)
    if request.digest not in _shared_by_digest:
        return NeedsShared()
    _shared_by_digest.move_to_end(request.digest)
    function, task = pickle.loads(request.call)
    return Done(call_on_one_thread(function, _shared_by_digest[request.digest], task))


def call_on_one_thread(function: Callable[[S, T], R], shared: S, task: T) -> R:
    """BLAS sums in an order that depends on its threads, so equal bits need equal threads."""
    # SciPy has a BLAS of its own, which would escape the limit if the task were first to load it.
    import scipy.linalg  # noqa: F401

    with _thread_pools(len(sys.modules)).limit(limits=1):
        return function(shared, task)


@lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    """Finding the pools takes milliseconds, so look again only after an import."""
    return ThreadpoolController()


def worker_environment() -> dict[str, str]:
    """The environment for a process that we start: our import path, and one thread."""
    import_path = os.pathsep.join(entry or os.curdir for entry in map(str, sys.path))
    return {**os.environ, **dict.fromkeys(_THREAD_VARIABLES, "1"), "PYTHONPATH": import_path}
