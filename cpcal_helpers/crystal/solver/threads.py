"""Kernels free the GIL, so plain threads can share a solve."""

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
    """One of the threads that run the same kernel, each on its own share."""

    place: int
    barrier: int  # the address of a function that returns once all have called it; 0 if alone
    sums: Floats  # (threads, 2)


class Threads:
    """So many threads. One alone is the calling thread."""

    def __init__(self, size: int) -> None:
        self.size = size
        sums = np.zeros((size, 2))
        # The calling thread takes no share: within a kernel, it could not pass on a Ctrl-C.
        self._pool = ThreadPoolExecutor(size) if size > 1 else None
        address = 0
        if self._pool:
            self._barrier = Barrier(size)
            self._callback = ctypes.CFUNCTYPE(None)(partial(_wait, self._barrier))
            address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        self.members = [Member(place, address, sums) for place in range(size)]

    def __enter__(self) -> "Threads":
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._barrier.abort()
            self._pool.shutdown()

    def map(
        self, function: Callable[..., Result], shares: Sequence[Sequence[Any]], *common: Any
    ) -> list[Result]:
        """`function(*share, *common)` for `size` shares of work at once."""
        if self._pool is None:
            return [function(*shares[0], *common)]
        return list(self._pool.map(lambda share: function(*share, *common), shares))

    def split(self, count: int) -> list[slice]:
        """range(count) in `size` nearly equal parts."""
        ends = [count * part // self.size for part in range(self.size + 1)]
        return [slice(start, end) for start, end in pairwise(ends)]


def _wait(barrier: Barrier) -> None:
    with suppress(BrokenBarrierError):  # The solve was interrupted, and its result is not wanted.
        barrier.wait()


@intrinsic
def _call(_: Any, address: Any) -> Any:
    def code(context: Any, builder: Any, _: Any, given: Any) -> None:
        function = ir.FunctionType(ir.VoidType(), []).as_pointer()
        builder.call(builder.inttoptr(given[0], function), [])

    return types.none(address), code


@inlined
def meet(member: Member) -> None:
    """Wait until all threads are here."""
    if member.barrier:
        _call(member.barrier)


@inlined
def totals(member: Member, first: float, second: float) -> tuple[float, float]:
    """Meet, and sum two numbers over the threads. They must meet again before the next sum."""
    member.sums[member.place, 0] = first
    member.sums[member.place, 1] = second
    meet(member)
    first = second = 0.0
    for place in range(len(member.sums)):
        first += member.sums[place, 0]
        second += member.sums[place, 1]
    return first, second
