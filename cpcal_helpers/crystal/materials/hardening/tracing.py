"""Tracing by operator overloading: a function's arithmetic, recorded as a list of operations.

A function that is called on `Symbol`s leaves its operations on their `Tape`. The tape holds every
constant that the function used, so it identifies the function exactly. It can be differentiated,
evaluated by NumPy, and compiled in float32 without branches, which lets a kernel vectorise it.
"""

import math
from collections.abc import Callable, Sequence
from numbers import Real as Number
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from cpcal_helpers.crystal.materials.hardening.operations import COMPOSED, OPERATIONS

# ("input", n), ("constant", n), or an operation's name and its operands' indices on the tape.
Step = tuple[Any, ...]
_MAX_DECISIONS = 500
_FLOAT32 = np.finfo(np.float32)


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


def _method(name: str, *, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Symbol", *others: Any) -> Any:
        operands = (*others, self) if reflected else (self, *others)
        return self.tape.apply(name, *operands)

    return method


class Symbol:
    """Stands for a number, and records what is done with it. A truth value is 0 or 1."""

    def __init__(self, tape: Tape, index: int) -> None:
        self.tape = tape
        self.index = index

    __add__ = _method("add")
    __radd__ = _method("add", reflected=True)
    __sub__ = _method("subtract")
    __rsub__ = _method("subtract", reflected=True)
    __mul__ = _method("multiply")
    __rmul__ = _method("multiply", reflected=True)
    __truediv__ = _method("divide")
    __rtruediv__ = _method("divide", reflected=True)
    __pow__ = _method("power")
    __rpow__ = _method("power", reflected=True)
    __neg__ = _method("negative")
    __pos__ = _method("positive")
    __abs__ = _method("absolute")
    __lt__ = _method("less")
    __le__ = _method("less_equal")
    __gt__ = _method("greater")
    __ge__ = _method("greater_equal")
    __eq__ = _method("equal")
    __ne__ = _method("not_equal")
    __and__ = _method("minimum")
    __or__ = _method("maximum")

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
        # A NumPy scalar would dispatch the operation back to this method, without end.
        plain = (x.item() if isinstance(x, np.generic) else x for x in operands)
        return self.tape.apply(ufunc.__name__, *plain)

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


def _log(x: Any, base: Any = None) -> Any:
    """`math.log`, which unlike NumPy's takes a base."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


_MATH_NAMES = {"pow": "power", "atan": "arctan", "asinh": "arcsinh"}
_MATH = {
    name: getattr(np, _MATH_NAMES.get(name, name))
    for name in dir(math)
    if _MATH_NAMES.get(name, name) in {*OPERATIONS, *COMPOSED}
} | {"log": _log}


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
