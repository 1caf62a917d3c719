"""A user's own hardening law."""

import hashlib
import inspect
import traceback
from collections import namedtuple
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial, update_wrapper
from typing import Any, cast

import numpy as np
from numba import float32, types
from numba.extending import intrinsic

from cpcal_helpers.common.compiled import Real
from cpcal_helpers.common.domains import STRENGTH, Domain
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.materials.hardening.law import Law
from cpcal_helpers.crystal.materials.hardening.operations import OPERATIONS
from cpcal_helpers.crystal.materials.hardening.tracing import (
    Step,
    Symbol,
    Tape,
    derivatives,
    evaluate,
    traceable,
)

_ANY = Domain("a number within ±1e30", -1e30, 1e30)
# As many as the built-in power law takes. A law that is linear in g needs one.
_NEWTON_STEPS = 2
_LEAST_PIVOT = 0.1  # keeps the step's sign where hardening feeds on itself


def hardening_law(function: Callable[..., Any] | None = None, /, *, initial: str = "g0") -> Any:
    """Make a hardening law of a function that gives dg/dΓ, in MPa.

    The function takes the slip resistance g in MPa, the slip Γ summed over all systems, and then
    its own parameters. Those become keys of `[crystal]`, which take numbers, priors, or a value for
    each slip family. It may use arithmetic, `if`, elementary functions of NumPy and `math`, and
    other such functions. It must be finite at Γ = 0.

    Args:
        function: given by the decorator syntax.
        initial: the parameter that holds g at the start: the critical resolved shear stress.

    Returns:
        The law, to be given as a crystal's `hardening`.

    Raises:
        InputError: if the function cannot be compiled. The message says why.

    Examples:
        >>> from cpcal_helpers import hardening_law
        >>> @hardening_law(initial="g0")
        ... def swift(g, slip, g0, offset, n):
        ...     return n * g0 / offset * (1 + slip / offset) ** (n - 1)
        >>> swift(100.0, 0.0, g0=100.0, offset=0.01, n=0.2)
        2000.0
    """
    if function is None:
        return partial(HardeningLaw, initial=initial)
    return HardeningLaw(function, initial=initial)


class HardeningLaw:
    """A function with what a study needs of a law. Calling it calls the function."""

    ONE_OF = ()

    def __init__(self, function: Callable[..., Any], *, initial: str) -> None:
        self.function = function
        self.name = getattr(function, "__name__", "law")
        update_wrapper(self, function, updated=())
        with _explaining(self.name):
            arguments = list(inspect.signature(function).parameters.values())
            starred = any(
                each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL) for each in arguments
            )
            if len(arguments) < 2 or starred:
                raise TypeError("expected the arguments g and slip, then each parameter by name")
            if not isinstance(initial, str) or initial in (each.name for each in arguments[:2]):
                raise TypeError(f"initial: expected the name of a parameter, got {initial!r}")
        self._own = [each.name for each in arguments[2:]]
        self.KEYS = {initial: STRENGTH} | {key: _ANY for key in self._own if key != initial}
        self.DEFAULTS = {e.name: e.default for e in arguments[2:] if e.default is not e.empty}

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.function(*arguments, **named)

    def traced(self) -> "TracedLaw":
        """The law with the values that its function refers to at this moment."""
        rate = Tape()
        function = traceable(self.function)
        g, slip, *values = rate.inputs(2 + len(self.KEYS))
        own = {key: value for key, value in zip(self.KEYS, values, strict=True) if key in self._own}
        tape = Tape()
        with _explaining(self.name), np.errstate(all="ignore"):
            slope = rate.every_branch(lambda: function(g, slip, **own))
            results = _implicit_step(tape, rate, slope.place, len(self.KEYS))
        return TracedLaw.of(tape, results, self.KEYS, partial(_in_order, tuple(self.KEYS)))


def _in_order(keys: Sequence[str], /, **values: Real) -> list[Real]:
    return [values[key] for key in keys]


def _implicit_step(tape: Tape, rate: Tape, place: int, parameters: int) -> list[Symbol]:
    """`Law.harden` by Newton's method, for a slope dg/dΓ at this place on the tape `rate`."""
    rise, total, slip, weighted, *values = tape.inputs(4 + parameters)
    steps = list(rate.steps)
    constants = [tape.symbol(each) for each in rate.constants]

    def finite(slope: Any) -> Any:  # as that of a root is not, at zero
        slope = tape.symbol(0.0 if slope is None else slope)
        return np.where(abs(slope) < _ANY.high, slope, 0.0)

    after = rise
    last = None
    for _ in range(_NEWTON_STEPS):
        at = evaluate(steps, constants, [values[0] + after, total + slip, *values])
        by_g, by_slip = (finite(derivatives(steps, at, by)[place]) for by in (0, 1))
        if by_g.place == last:  # linear in g, so the first step was exact
            break
        damping = 1 / np.maximum(1 - weighted * by_g, _LEAST_PIVOT)
        last = by_g.place
        change = (rise + weighted * at[place] - after) * damping
        after = after + change
        slope = (at[place] + by_g * change + slip * by_slip) * damping
    return [values[0] + after, after, slope]


def traced_module(name: str, module: Any) -> "TracedLaw":
    """A law that was added to `LAWS` as a module."""
    keys = [key for key in module.KEYS if key not in module.ONE_OF[1:]]
    with _explaining(name), np.errstate(all="ignore"):
        kind = type(module.build(**dict.fromkeys(keys, np.float64(1))))
        tape = Tape()
        rise, total, slip, weighted, *values = tape.inputs(4 + len(kind._fields))
        step = partial(traceable(kind.harden), kind(*values), rise, total, slip, weighted)
        results = [tape.every_branch(partial(lambda n: step()[n], n)) for n in range(3)]
    return TracedLaw.of(tape, results, module.KEYS, module.build)


@dataclass(frozen=True, kw_only=True)
class TracedLaw:
    """A law as data: the operations of `Law.harden`, and the places of its three results."""

    steps: tuple[Step, ...]
    results: tuple[int, ...]
    constants: tuple[float, ...]
    KEYS: Mapping[str, Domain]
    values: Callable[..., Sequence[Real]]  # from the study's keys to the inputs of the steps

    @classmethod
    def of(cls, tape: Tape, results: list[Symbol], keys: Any, values: Any) -> "TracedLaw":
        places = tuple(each.place for each in results)
        steps = tuple(tape.steps)
        constants = tuple(tape.constants)
        return cls(steps=steps, results=places, constants=constants, KEYS=keys, values=values)

    def build(self, /, **keys: Real) -> Law:
        values = self.values(**keys)
        kind = _law_type(self.steps, self.results, len(values), len(self.constants))
        law: Law = kind(*values, *self.constants)
        return law


@cache
def _law_type(steps: tuple[Step, ...], results: tuple[int, ...], values: int, more: int) -> Any:
    """A `Law` of so many values and `more` constants. Other constants need no new compilation."""
    key = hashlib.sha256(repr((steps, results)).encode()).hexdigest()[:24]
    kind = cast(Any, namedtuple)(f"Law_{key}", [f"v{n}" for n in range(values + more)])

    def in_numpy(law: Any, *state: Real) -> tuple[Real, ...]:
        with np.errstate(all="ignore"):
            found = evaluate(steps, law[values:], [*state, *law[:values]])
        return tuple(found[place] for place in results)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fields = [builder.extract_value(arguments[0], n) for n in range(values + more)]
        given = {"input": [*arguments[1:], *fields[:values]], "constant": fields[values:]}
        found: list[Any] = []
        for name, *places in steps:
            if name in given:
                found.append(given[name][places[0]])
            else:
                found.append(_call(context, builder, name, [found[place] for place in places]))
        return context.make_tuple(builder, signature.return_type, [found[n] for n in results])

    @intrinsic
    def compiled(_: Any, law: Any, rise: Any, total: Any, slip: Any, weighted: Any) -> Any:
        return types.UniTuple(float32, 3)(law, *[float32] * 4), emit

    kind.harden = in_numpy
    kind.compiled = compiled
    kind.arithmetic_key = key
    globals()[kind.__name__] = kind  # numba's cache finds a type again by its name
    return kind


def _call(context: Any, builder: Any, name: str, operands: list[Any]) -> Any:
    function = context.typing_context.resolve_value_type(OPERATIONS[name].in_kernel)
    signature = function.get_call_type(context.typing_context, (float32,) * len(operands), {})
    return context.get_function(function, signature)(builder, operands)


@contextmanager
def _explaining(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        theirs = (each for each in frames if each.name == name and each.filename != __file__)
        line = next((f" at `{each.line}`" for each in theirs if each.line), "")
        raise InputError(
            f"the hardening law '{name}' cannot be compiled{line}: {type(error).__name__}: {error}"
        ) from None
