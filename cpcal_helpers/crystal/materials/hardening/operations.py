"""The operations that a user's law may use: each in NumPy, in a kernel, and differentiated."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cpcal_helpers.common.compiled import HALF, LOG2_E, ONE, ZERO, Real, exp2, inlined, log2

_LOG_2 = np.float32(math.log(2))
_NAN = np.float32("nan")
_INFINITY = np.float32("inf")
# A resistance can overshoot its saturation by rounding or within a step. A slightly negative base,
# down to this value, therefore counts as zero under a fractional power.
_OVERSHOOT = np.float32(-1e-2)


class Operation(NamedTuple):
    """`partials` takes the result and the operands, and gives the derivative by each operand."""

    in_numpy: Callable[..., Any]
    in_kernel: Callable[..., Any]
    partials: Callable[..., tuple[Any, ...]] = lambda *_: ()


@inlined
def _wide_exp2(x: Real) -> Real:
    """`exp2` over nearly all of float32's range."""
    root = exp2(HALF * x)
    return root * root


@inlined
def _exp(x: Real) -> Real:
    return _wide_exp2(LOG2_E * x)


@inlined
def _log(x: Real) -> Real:
    outside_domain = -_INFINITY if x == ZERO else _NAN
    return _LOG_2 * log2(x) if x > ZERO else outside_domain


@inlined
def _power(x: Real, y: Real) -> Real:
    """x**y with NumPy's special cases. Each line is a selection, so the loop still vectorises."""
    magnitude = _wide_exp2(y * log2(abs(x)))
    at_zero = ONE if y == ZERO else _INFINITY
    at_zero = ZERO if y > ZERO else at_zero
    integer_power = magnitude if np.rint(HALF * y) == HALF * y else -magnitude
    fractional_power = at_zero if x > _OVERSHOOT else _NAN
    at_negative = integer_power if np.rint(y) == y else fractional_power
    result = at_negative if x < ZERO else x  # A NaN stays one.
    result = at_zero if x == ZERO else result
    return magnitude if x > ZERO else result


def _numpy_power(x: Any, y: Any) -> Any:
    if not any(hasattr(operand, "tape") for operand in (x, y)):  # numbers, not symbols
        x = np.where((x > _OVERSHOOT) & (x < 0) & (np.rint(y) != y), 0, x)
    return np.power(x, y)


@inlined
def _less(a: Real, b: Real) -> Real:
    return ONE if a < b else ZERO


@inlined
def _equal(a: Real, b: Real) -> Real:
    return ONE if a == b else ZERO


@inlined
def _where(condition: Real, if_true: Real, if_false: Real) -> Real:
    return if_true if condition != ZERO else if_false


OPERATIONS = {
    "add": Operation(np.add, operator.add, lambda r, a, b: (1.0, 1.0)),
    "subtract": Operation(np.subtract, operator.sub, lambda r, a, b: (1.0, -1.0)),
    "multiply": Operation(np.multiply, operator.mul, lambda r, a, b: (b, a)),
    "divide": Operation(np.divide, operator.truediv, lambda r, a, b: (1 / b, -r / b)),
    "power": Operation(_numpy_power, _power, lambda r, a, b: (b * r / a, r * np.log(a))),
    "exp": Operation(np.exp, _exp, lambda r, a: (r,)),
    "log": Operation(np.log, _log, lambda r, a: (1 / a,)),
    "sqrt": Operation(np.sqrt, math.sqrt, lambda r, a: (0.5 / r,)),
    "absolute": Operation(np.absolute, abs, lambda r, a: (np.sign(a),)),
    "sin": Operation(np.sin, math.sin, lambda r, a: (np.cos(a),)),
    "cos": Operation(np.cos, math.cos, lambda r, a: (-np.sin(a),)),
    "arctan": Operation(np.arctan, math.atan, lambda r, a: (1 / (1 + a * a),)),
    "less": Operation(lambda a, b: 1.0 * np.less(a, b), _less),
    "equal": Operation(lambda a, b: 1.0 * np.equal(a, b), _equal),
    "where": Operation(np.where, _where),
}

COMPOSED: dict[str, Callable[..., Any]] = {
    "positive": lambda a: a,
    "negative": lambda a: 0 - a,
    "fabs": abs,
    "square": lambda a: a * a,
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "exp2": lambda a: np.exp(math.log(2) * a),
    "expm1": lambda a: np.where(abs(a) < 0.01, a + a * a / 2, np.exp(a) - 1),
    "log1p": lambda a: np.where(abs(a) < 0.01, a - a * a / 2, np.log(1 + a)),
    "log2": lambda a: np.log(a) / math.log(2),
    "log10": lambda a: np.log(a) / math.log(10),
    "sinh": lambda a: (np.expm1(a) - np.expm1(-a)) / 2,
    "cosh": lambda a: (np.exp(a) + np.exp(-a)) / 2,
    "tanh": lambda a: 1 - 2 / (np.exp(2 * a) + 1),
    "arcsinh": lambda a: np.sign(a) * np.log(abs(a) + np.hypot(a, 1)),
    "greater": lambda a, b: np.less(b, a),
    "less_equal": lambda a, b: 1 - (b < a),
    "greater_equal": lambda a, b: 1 - (a < b),
    "not_equal": lambda a, b: 1 - (a == b),
    "maximum": lambda a, b: np.where(a < b, b, a),
    "minimum": lambda a, b: np.where(b < a, b, a),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "sign": lambda a: (a > 0) - (a < 0),
    "copysign": lambda a, b: abs(a) * (1 - 2 * (b < 0)),
}
