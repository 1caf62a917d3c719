"""Threads for one solve. Kernels release the GIL, so Python's threads run them in parallel."""

import ctypes
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import pairwise
from threading import Barrier, BrokenBarrierError
from typing import Any, NamedTuple, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.compiled import inlined

Result = TypeVar("Result")


class Member(NamedTuple):
    """One of the threads that run the same kernel, each on its part of the data."""

    rank: int
    barrier: int  # the address of a function that returns once all have called it; 0 if alone
    sums: Floats  # (threads, 2)


class Threads:
    """A pool of `size` threads. With a size of 1, the calling thread does the work."""

    def __init__(self, size: int) -> None:
        self.size = size
        sums = np.zeros((size, 2))
        # The calling thread stays out of the pool: within a kernel, it could not handle Ctrl-C.
        self._pool = ThreadPoolExecutor(size) if size > 1 else None
        address = 0
        if self._pool:
            self._barrier = Barrier(size)
            self._callback = ctypes.CFUNCTYPE(None)(partial(_wait, self._barrier))
            address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        self.members = [Member(rank, address, sums) for rank in range(size)]

    def __enter__(self) -> "Threads":
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._barrier.abort()
            self._pool.shutdown()

    def map(self, call: Callable[..., Result], parts: Sequence[Any], *rest: Any) -> list[Result]:
        """Run `call(part, *rest)` in parallel, with one of the parts for each thread."""
        if self._pool is None:
            return [call(parts[0], *rest)]
        return list(self._pool.map(lambda part: call(part, *rest), parts))

    def split(self, count: int) -> list[slice]:
        """range(count) in `size` nearly equal parts."""
        ends = [count * part // self.size for part in range(self.size + 1)]
        return [slice(start, end) for start, end in pairwise(ends)]


def _wait(barrier: Barrier) -> None:
    with suppress(BrokenBarrierError):  # The solve was interrupted, and its result is not wanted.
        barrier.wait()


@intrinsic
def _call(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        function = ir.FunctionType(ir.VoidType(), []).as_pointer()
        builder.call(builder.inttoptr(args[0], function), [])

    return types.none(address), emit


@inlined
def synchronise(member: Member) -> None:
    """A barrier: wait until all threads are here."""
    if member.barrier:
        _call(member.barrier)


@inlined
def sum_over_threads(member: Member, first: float, second: float) -> tuple[float, float]:
    """Sum two numbers over the threads. They must synchronise again before the next sum."""
    member.sums[member.rank, 0] = first
    member.sums[member.rank, 1] = second
    synchronise(member)
    first = second = 0.0
    for rank in range(len(member.sums)):
        first += member.sums[rank, 0]
        second += member.sums[rank, 1]
    return first, second
