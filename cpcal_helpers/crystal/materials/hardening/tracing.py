"""Tracing by operator overloading: a function's arithmetic, recorded as a list of operations.

A function that is called on `Symbol`s leaves its operations on their `Tape`. The tape holds every
constant that the function used, so it identifies the function exactly. It can be differentiated,
evaluated by NumPy, and compiled in float32 without branches, which lets a kernel vectorise it.
"""

import math
import operator
from collections.abc import Callable, Sequence
from numbers import Real as Number
from types import FunctionType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from cpcal_helpers.common.compiled import HALF, LOG2_E, ONE, ZERO, Real, exp2, inlined, log2

# ("input", n), ("constant", n), or an operation's name and its operands' indices on the tape.
Step = tuple[Any, ...]
_MAX_DECISIONS = 500
_FLOAT32 = np.finfo(np.float32)
_LOG_2 = np.float32(math.log(2))
_NAN = np.float32("nan")
_INFINITY = np.float32("inf")
# A resistance can overshoot its saturation by rounding or within a step. A slightly negative base,
# down to this value, therefore counts as zero under a fractional power.
_OVERSHOOT = np.float32(-1e-2)


class Operation(NamedTuple):
    """An operation that a user's law may use: in NumPy, in a kernel, and differentiated.

    `partials` takes the result and the operands, and gives the derivative by each operand.
    """

    in_numpy: Callable[..., Any]
    in_kernel: Callable[..., Any]
    partials: Callable[..., tuple[Any, ...]] = lambda *_: ()


@inlined
def _wide_exp2(x: Real) -> Real:
    """`exp2` over nearly all of float32's range."""
    root = exp2(HALF * x)
    return root * root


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
    if not isinstance(x, Symbol) and not isinstance(y, Symbol):
        x = np.where((x > _OVERSHOOT) & (x < 0) & (np.rint(y) != y), 0, x)
    return np.power(x, y)


OPERATIONS = {
    "add": Operation(np.add, operator.add, lambda r, a, b: (1.0, 1.0)),
    "subtract": Operation(np.subtract, operator.sub, lambda r, a, b: (1.0, -1.0)),
    "multiply": Operation(np.multiply, operator.mul, lambda r, a, b: (b, a)),
    "divide": Operation(np.divide, operator.truediv, lambda r, a, b: (1 / b, -r / b)),
    "power": Operation(_numpy_power, _power, lambda r, a, b: (b * r / a, r * np.log(a))),
    "exp": Operation(np.exp, inlined(lambda a: _wide_exp2(LOG2_E * a)), lambda r, a: (r,)),
    "log": Operation(np.log, _log, lambda r, a: (1 / a,)),
    "sqrt": Operation(np.sqrt, math.sqrt, lambda r, a: (0.5 / r,)),
    "absolute": Operation(np.absolute, abs, lambda r, a: (np.sign(a),)),
    "sin": Operation(np.sin, math.sin, lambda r, a: (np.cos(a),)),
    "cos": Operation(np.cos, math.cos, lambda r, a: (-np.sin(a),)),
    "arctan": Operation(np.arctan, math.atan, lambda r, a: (1 / (1 + a * a),)),
    "less": Operation(
        lambda a, b: 1.0 * np.less(a, b), inlined(lambda a, b: ONE if a < b else ZERO)
    ),
    "equal": Operation(
        lambda a, b: 1.0 * np.equal(a, b), inlined(lambda a, b: ONE if a == b else ZERO)
    ),
    "where": Operation(np.where, inlined(lambda condition, a, b: a if condition != ZERO else b)),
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
    "bitwise_and": np.minimum,
    "bitwise_or": np.maximum,
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "sign": lambda a: (a > 0) - (a < 0),
    "copysign": lambda a, b: abs(a) * (1 - 2 * (b < 0)),
}


class Tape:
    """Operations in the order of their use. A repeated subexpression is recorded only once."""

    def __init__(self) -> None:
        self.steps: dict[Step, int] = {}
        self.constants: dict[float, int] = {}
        self._outcomes: Sequence[bool] = ()
        self._conditions: list[Symbol] = []
        self._decisions = 0

    def inputs(self, count: int) -> list["Symbol"]:
        return [self._record("input", n) for n in range(count)]

    def symbol(self, value: Any) -> "Symbol":
        if isinstance(value, np.ndarray) and value.shape == ():
            value = value.item()
        if isinstance(value, Symbol):
            return value
        if not isinstance(value, Number | np.bool_):
            raise TypeError(f"expected one real number, got {type(value).__name__}")
        if value and math.isfinite(value) and not _FLOAT32.tiny < abs(float(value)) < _FLOAT32.max:
            raise ValueError(f"the constant {value:g} does not fit float32; choose other units")
        number = self.constants.setdefault(float(value), len(self.constants))
        return self._record("constant", number)

    def apply(self, name: str, *operands: Any) -> Any:
        if name in COMPOSED:
            return COMPOSED[name](*operands)
        if name not in OPERATIONS:
            known = ", ".join(sorted({*OPERATIONS, *COMPOSED}))
            raise TypeError(f"{name} is not available; these of NumPy and math are: {known}")
        if name == "power" and isinstance(operands[1], Number) and operands[1] in range(-8, 9):
            base, exponent = operands
            product = math.prod([base] * abs(int(exponent)))
            return 1 / product if exponent < 0 else product
        if name == "multiply" and any(type(factor) is float and factor == 1 for factor in operands):
            return operands[1] if isinstance(operands[1], Symbol) else operands[0]
        return self._record(name, *(self.symbol(operand).index for operand in operands))

    def decide(self, condition: "Symbol") -> bool:
        """The outcome of an `if`: the one that `every_branch` has prescribed, or else True."""
        self._decisions += 1
        if self._decisions > _MAX_DECISIONS:
            raise ValueError("it has too many branches, or a loop whose length depends on values")
        self._conditions.append(condition)
        depth = len(self._conditions) - 1
        return self._outcomes[depth] if depth < len(self._outcomes) else True

    def every_branch(self, call: Callable[[], Any], outcomes: Sequence[bool] = ()) -> "Symbol":
        """The result of a call, traced along each path through its `if`s and joined by `where`."""
        self._outcomes = outcomes
        self._conditions = []
        result = self.symbol(call())
        conditions = self._conditions
        for depth in reversed(range(len(outcomes), len(conditions))):
            path = [*outcomes, *[True] * (depth - len(outcomes)), False]
            result = self.apply("where", conditions[depth], result, self.every_branch(call, path))
        return result

    def _record(self, *step: Any) -> "Symbol":
        return Symbol(self, self.steps.setdefault(step, len(self.steps)))


class Symbol(NDArrayOperatorsMixin):
    """Stands for a number, and records what is done with it. A truth value is 0 or 1."""

    def __init__(self, tape: Tape, index: int) -> None:
        self.tape = tape
        self.index = index

    def __iadd__(self, other: Any) -> Any:
        return NotImplemented  # A symbol is immutable, so Python falls back on the plain operator.

    __isub__ = __imul__ = __itruediv__ = __ipow__ = __iand__ = __ior__ = __iadd__

    def __bool__(self) -> bool:
        return self.tape.decide(self)

    def __float__(self) -> float:
        raise TypeError(
            "a value is passed to code that needs an actual number, such as float() or SciPy; use "
            "arithmetic and the elementary functions of NumPy or math, imported outside the law"
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **keywords: Any) -> Any:
        if method != "__call__" or keywords:
            return NotImplemented
        first, *others = operands  # A NumPy scalar on the left counts as a plain number.
        plain = first.item() if isinstance(first, np.generic) else first
        return self.tape.apply(ufunc.__name__, plain, *others)

    def __array_function__(self, function: Any, _: Any, operands: Any, keywords: Any) -> Any:
        return self.tape.apply(function.__name__, *operands, *keywords.values())


def evaluate(steps: Sequence[Step], constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """The value of every step, for inputs that are numbers, arrays or symbols."""
    leaves = {"input": inputs, "constant": constants}
    values: list[Any] = []
    for name, *indices in steps:
        if name in leaves:
            values.append(leaves[name][indices[0]])
        else:
            values.append(OPERATIONS[name].in_numpy(*(values[index] for index in indices)))
    return values


def derivatives(steps: Sequence[Step], values: Sequence[Any], variable: int) -> list[Any]:
    """Forward-mode automatic differentiation of every step by one input. None stands for zero."""
    slopes: list[Any] = []
    for (name, *indices), value in zip(steps, values, strict=True):
        if name in ("input", "constant"):
            slopes.append(1.0 if (name, *indices) == ("input", variable) else None)
        elif all(slopes[index] is None for index in indices):
            slopes.append(None)
        elif name == "where":  # not a sum: the branch that is not taken may be infinite
            if_true, if_false = (0.0 if slopes[n] is None else slopes[n] for n in indices[1:])
            slopes.append(np.where(values[indices[0]], if_true, if_false))
        else:
            partials = OPERATIONS[name].partials(value, *(values[index] for index in indices))
            pairs = zip(partials, (slopes[index] for index in indices), strict=False)
            terms = [partial * slope for partial, slope in pairs if slope is not None]
            slopes.append(sum(terms[1:], terms[0]) if terms else None)
    return slopes


def _math_log(x: Any, base: Any = None) -> Any:
    """`math.log`, which unlike NumPy's takes a base."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


_MATH_NAMES = {"pow": "power", "atan": "arctan", "asinh": "arcsinh"}
_MATH = {
    name: getattr(np, _MATH_NAMES.get(name, name))
    for name in dir(math)
    if _MATH_NAMES.get(name, name) in {*OPERATIONS, *COMPOSED}
} | {"log": _math_log}


def traceable(target: Any, copies: dict[int, Any] | None = None) -> Any:
    """A copy of a function, and of those that it calls, with NumPy in place of `math` and numba."""
    copies = {} if copies is None else copies
    target = getattr(target, "py_func", target) if callable(target) else target
    if target is math:
        return SimpleNamespace(**vars(math) | _MATH)
    if getattr(target, "__self__", None) is math:
        return _MATH.get(target.__name__, target)
    if not isinstance(target, FunctionType):
        return target
    if id(target) not in copies:
        namespace = dict(target.__globals__)
        copy = FunctionType(
            target.__code__, namespace, None, target.__defaults__, target.__closure__
        )
        copies[id(target)] = copy
        copy.__kwdefaults__ = target.__kwdefaults__
        for name in namespace.keys() & set(target.__code__.co_names):
            namespace[name] = traceable(namespace[name], copies)
    return copies[id(target)]
