"""Plain arithmetic, recorded as a list of operations.

A function that is called on `Symbol`s leaves its operations on their `Tape`. The list holds every
constant that the function reached, so it is an exact key. It can be differentiated, evaluated by
NumPy, and compiled in float32 without branches, which lets a kernel vectorise it.
"""

import math
import operator
from collections.abc import Callable, Sequence
from numbers import Real as Number
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from cpcal_helpers.crystal.materials.hardening.operations import COMPOSED, OPERATIONS

# ("input", n), ("constant", n), or an operation's name and the places of its operands.
Step = tuple[Any, ...]
_MOST_DECISIONS = 500
_FLOAT32 = np.finfo(np.float32)


class Tape:
    """Operations in the order of their use. The same one is never recorded twice."""

    def __init__(self) -> None:
        self.steps: dict[Step, int] = {}
        self.constants: dict[float, int] = {}
        self._answers: Sequence[bool] = ()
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
        if name == "power" and isinstance(n := operands[1], Number) and n in range(-8, 9):
            product = math.prod([operands[0]] * abs(int(float(n))))
            return 1 / product if n < 0 else product
        if name == "multiply" and any(type(each) is float and each == 1 for each in operands):
            return operands[isinstance(operands[1], Symbol)]
        return self._record(name, *(self.symbol(each).place for each in operands))

    def decide(self, condition: "Symbol") -> bool:
        """The answer to an `if`: the one that `every_branch` has set, or else yes."""
        self._decisions += 1
        if self._decisions > _MOST_DECISIONS:
            raise ValueError("it has too many branches, or a loop whose length depends on values")
        self._conditions.append(condition)
        depth = len(self._conditions) - 1
        return self._answers[depth] if depth < len(self._answers) else True

    def every_branch(self, call: Callable[[], Any], answers: Sequence[bool] = ()) -> "Symbol":
        """The result of a call, made once for each way through its `if`s."""
        self._answers = answers
        self._conditions = []
        result = self.symbol(call())
        conditions = self._conditions
        for depth in reversed(range(len(answers), len(conditions))):
            other = self.every_branch(call, [*answers, *[True] * (depth - len(answers)), False])
            result = self.apply("where", conditions[depth], result, other)
        return result

    def _record(self, *step: Any) -> "Symbol":
        return Symbol(self, self.steps.setdefault(step, len(self.steps)))


def _method(name: str, *, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Symbol", *others: Any) -> Any:
        return self.tape.apply(name, *((*others, self) if reflected else (self, *others)))

    return method


class Symbol:
    """Stands for a number, and records what is done with it. A truth value is 0 or 1."""

    def __init__(self, tape: Tape, place: int) -> None:
        self.tape = tape
        self.place = place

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

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **more: Any) -> Any:
        if method != "__call__" or more:
            return NotImplemented
        # NumPy's scalars would hand the operation straight back.
        plain = (each.item() if isinstance(each, np.generic) else each for each in operands)
        return self.tape.apply(ufunc.__name__, *plain)

    def __array_function__(self, function: Any, _: Any, operands: Any, more: Any) -> Any:
        return self.tape.apply(function.__name__, *operands, *more.values())


def evaluate(steps: Sequence[Step], constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """The value of every step, for inputs that are numbers, arrays or symbols."""
    values: list[Any] = []
    for name, *places in steps:
        if name in ("input", "constant"):
            values.append((inputs if name == "input" else constants)[places[0]])
        else:
            values.append(OPERATIONS[name].in_numpy(*(values[place] for place in places)))
    return values


def derivatives(steps: Sequence[Step], values: Sequence[Any], by: int) -> list[Any]:
    """The derivative of every step by one input, given their values. None stands for zero."""
    slopes: list[Any] = []
    for (name, *places), value in zip(steps, values, strict=True):
        if name in ("input", "constant"):
            slopes.append(1.0 if (name, *places) == ("input", by) else None)
        elif all(slopes[place] is None for place in places):
            slopes.append(None)
        elif name == "where":  # not a sum: the branch that is not taken may be infinite
            yes, no = (0.0 if slopes[place] is None else slopes[place] for place in places[1:])
            slopes.append(np.where(values[places[0]], yes, no))
        else:
            partials = OPERATIONS[name].partials(value, *(values[place] for place in places))
            pairs = zip(partials, (slopes[place] for place in places), strict=False)
            terms = [partial * slope for partial, slope in pairs if slope is not None]
            slopes.append(sum(terms[1:], terms[0]) if terms else None)
    return slopes


_MATH_NAMES = {"pow": "power", "atan": "arctan", "asinh": "arcsinh"}
_MATH = {
    name: getattr(np, _MATH_NAMES.get(name, name))
    for name in dir(math)
    if _MATH_NAMES.get(name, name) in {*OPERATIONS, *COMPOSED}
} | {"log": lambda x, *base: operator.truediv(np.log(x), np.log(*base)) if base else np.log(x)}


def traceable(thing: Any, made: dict[int, Any] | None = None) -> Any:
    """A copy of a function, and of those that it calls, with NumPy in place of `math` and numba."""
    made = {} if made is None else made
    thing = getattr(thing, "py_func", thing) if callable(thing) else thing
    if thing is math:
        return SimpleNamespace(**vars(math) | _MATH)
    if getattr(thing, "__self__", None) is math:
        return _MATH.get(thing.__name__, thing)
    if not isinstance(thing, FunctionType):
        return thing
    if id(thing) not in made:
        home = dict(thing.__globals__)
        copy = FunctionType(thing.__code__, home, None, thing.__defaults__, thing.__closure__)
        made[id(thing)] = copy
        copy.__kwdefaults__ = thing.__kwdefaults__
        for name in home.keys() & set(thing.__code__.co_names):
            home[name] = traceable(home[name], made)
    return made[id(thing)]
