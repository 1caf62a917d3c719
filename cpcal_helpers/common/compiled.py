"""How kernels are compiled and cached, and the elementary functions that they can vectorise.

Kernels compute in float32. A bare literal such as 1.0 would promote an expression to float64 and
halve its speed, so constants are named float32 values.

Kernels cannot allocate arrays: the caller passes scratch space. They therefore need no reference
counting, and none of numba's runtime, which every process would otherwise have to compile.
"""

import logging
import math
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.extending import overload, register_jitable
from platformdirs import user_cache_path

from cpcal_helpers.common import versions

Function = TypeVar("Function", bound=Callable[..., Any])
Real = Any  # a float32 in a kernel, and any float or array outside one

ZERO, HALF, ONE, TWO = np.array([0.0, 0.5, 1.0, 2.0], np.float32)
TINY = np.float32(1e-30)

# All fast-math flags except those that assume there is no NaN or infinity: a failure must show.
_FAST_MATH_FLAGS = {"contract", "reassoc", "arcp", "nsz"}
OPTIONS = {"fastmath": _FAST_MATH_FLAGS, "error_model": "numpy", "_nrt": False}


class _Cache(FunctionCache):
    """A cache only saves time: one that is damaged or cannot be written must not stop a solve."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Unlike numba's, this loads none of the compiler's libraries, saving 0.5 s and 40 MB."""
        try:
            cached = self._load_overload(signature, context)
        except Exception:  # whatever unpickling a damaged file raises
            with suppress(OSError):
                self.flush()
            return None
        # Two processes that save at once may leave a kernel stored under the wrong signature.
        return cached if cached and cached.signature.args == tuple(signature) else None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, result)


@cache
def _cache_folder() -> Path | None:
    """A folder per state of the sources: numba alone misses edits to a function that it inlines."""
    folder = Path(numba.config.CACHE_DIR or user_cache_path("cpcal")) / versions.LOADED["solver"]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        logging.getLogger("cpcal").warning(
            f"{folder}: cannot write ({error.strerror}), so each process compiles the solver anew. "
            "Set NUMBA_CACHE_DIR to a folder that you may write to."
        )
        return None
    return folder


def kernel(function: Function, folder: str = "") -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    compiled: Any = numba.njit(nogil=True, **OPTIONS)(function)
    root = _cache_folder()
    if root is not None:
        configured_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(root / folder)
        with suppress(RuntimeError):  # numba finds no cache location for the function
            compiled._cache = _Cache(function)
        numba.config.CACHE_DIR = configured_folder
    return cast(Function, compiled)


@cache
def specialised(compiled: Function, variant: Any) -> Function:
    """The kernel for one type of hardening law or of block, bound to its first call's signature.

    Later calls must pass the same types, which nothing checks: inferring the types of nested tuples
    at every call would take as long as the work on a small cell. A user's law has a separate cache
    folder, named by the hash of its operations.
    """
    dispatcher: Any = compiled
    if folder := getattr(variant, "arithmetic_key", None):
        dispatcher = kernel(dispatcher.py_func, folder)
    entry_point: Any = None

    def call(*arguments: Any) -> Any:
        nonlocal entry_point
        if entry_point is None:
            entry_point = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return entry_point(*arguments)

    return cast(Function, call)


def inlined(function: Function) -> Function:
    """Let kernels inline a function. Called from Python, it stays plain Python."""
    return cast(Function, register_jitable(forceinline=True, **OPTIONS)(function))


def in_kernels(function: Callable[..., Any]) -> Callable[[Function], Function]:
    """Register a numba overload, which returns the implementation of `function` for given types."""
    return overload(function, strict=False, jit_options={**OPTIONS, "forceinline": True})


_MANTISSA_BITS = 23
_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))
_LOG_SERIES = tuple(np.float32(2 / math.log(2) / n) for n in (1, 3, 5))
_EXP_SERIES = tuple(np.float32(math.log(2) ** n / math.factorial(n)) for n in range(6))
LOG2_E = np.float32(math.log2(math.e))
# Products of two powers within this range neither overflow nor turn denormal, which is slow.
_LARGEST_EXPONENT = np.float32(60)


@inlined
def log2(x: Real) -> Real:
    """log2 of x ≥ 0 to within 2e-6, by the series of artanh, without branches. Zero gives -127."""
    bits = np.float32(x).view(np.int32)
    exponent = np.int32(bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = np.int32(bits - (exponent << _MANTISSA_BITS)).view(np.float32)  # √½ to √2
    s = (mantissa - ONE) / (mantissa + ONE)
    c = _LOG_SERIES
    t = s * s
    return np.float32(np.int32(exponent)) + s * (c[0] + t * (c[1] + t * c[2]))


@inlined
def exp2(x: Real) -> Real:
    """2**x to a relative 4e-6, by a Taylor series, without branches. x is clipped to ±60."""
    x = smaller(larger(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    exponent = np.rint(x)
    c = _EXP_SERIES
    f = x - exponent
    series = c[0] + f * (c[1] + f * (c[2] + f * (c[3] + f * (c[4] + f * c[5]))))
    return series * np.int32((np.int32(exponent) + 127) << _MANTISSA_BITS).view(np.float32)


def exp(x: Real) -> Real:
    """e**x: NumPy's in Python, and free of branches in a kernel."""
    return np.exp(x)


def power(x: Real, exponent: Real) -> Real:
    """x**exponent for x ≥ 0: NumPy's in Python, and free of branches in a kernel."""
    return np.power(x, exponent)


@in_kernels(exp)
def _exp(x: Any) -> Any:
    return lambda x: exp2(LOG2_E * x)


@in_kernels(power)
def _power(x: Any, exponent: Any) -> Any:
    return lambda x, exponent: exp2(exponent * log2(x))


@inlined
def larger(a: Real, b: Real) -> Real:
    """The larger number, in one instruction. A NaN in `a` is kept."""
    return b if b > a else a


@inlined
def smaller(a: Real, b: Real) -> Real:
    """The smaller number, in one instruction. A NaN in `a` is kept."""
    return b if b < a else a
