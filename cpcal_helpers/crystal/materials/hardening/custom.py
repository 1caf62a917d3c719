"""A user's hardening law: traced, integrated by backward Euler, and compiled into the kernels."""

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
from cpcal_helpers.crystal.materials.hardening import tracing
from cpcal_helpers.crystal.materials.hardening.law import Law
from cpcal_helpers.crystal.materials.hardening.tracing import Step, Symbol, Tape, evaluate

_ANY = Domain("a number within ±1e30", -1e30, 1e30)
# As many as `phenopowerlaw` takes. A law that is linear in g needs only one.
_NEWTON_STEPS = 2
_MIN_PIVOT = 0.1  # keeps the sign of Newton's step where the hardening rate grows steeply with g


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
    """A user's function, with the attributes of a law's module. Calling it calls the function."""

    ONE_OF = ()

    def __init__(self, function: Callable[..., Any], *, initial: str) -> None:
        self.function = function
        self.name = getattr(function, "__name__", "law")
        update_wrapper(self, function, updated=())
        with _as_input_error(self.name):
            arguments = list(inspect.signature(function).parameters.values())
            names = [argument.name for argument in arguments]
            has_variadic = any(p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in arguments)
            if len(arguments) < 2 or has_variadic:
                raise TypeError("expected the arguments g and slip, then each parameter by name")
            if not isinstance(initial, str) or initial in names[:2]:
                raise TypeError(f"initial: expected the name of a parameter, got {initial!r}")
        # The function's parameters. Attribute names enter the hash of a model that uses this law.
        self._own = names[2:]
        self.KEYS = {initial: STRENGTH} | {key: _ANY for key in self._own if key != initial}
        self.DEFAULTS = {p.name: p.default for p in arguments[2:] if p.default is not p.empty}

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.function(*arguments, **named)

    def traced(self) -> "TracedLaw":
        """The law with the values that its function refers to at this moment."""
        rate_tape = Tape()
        function = tracing.traceable(self.function)
        g, slip, *values = rate_tape.inputs(2 + len(self.KEYS))
        symbols = dict(zip(self.KEYS, values, strict=True))
        parameters = {key: symbols[key] for key in self._own}
        tape = Tape()
        with _as_input_error(self.name), np.errstate(all="ignore"):
            rate = rate_tape.every_branch(lambda: function(g, slip, **parameters))
            results = _implicit_step(tape, rate_tape, rate.index, len(self.KEYS))
        return TracedLaw.of(tape, results, self.KEYS, partial(_in_order, tuple(self.KEYS)))


def _in_order(keys: Sequence[str], /, **values: Real) -> list[Real]:
    return [values[key] for key in keys]


def _implicit_step(tape: Tape, rate_tape: Tape, rate_index: int, parameters: int) -> list[Symbol]:
    """Record `Law.harden` on `tape`: a backward-Euler step, solved by Newton's method.

    The hardening rate dg/dΓ is the step `rate_index` of `rate_tape`.
    """
    hardening, accumulated, slip, weighted, *values = tape.inputs(4 + parameters)
    g0 = values[0]
    steps = list(rate_tape.steps)
    constants = [tape.symbol(constant) for constant in rate_tape.constants]

    def rate_derivative(evaluated: list[Any], variable: int) -> Any:
        """Zero where it is not finite, as for a square root at zero."""
        traced = tracing.derivatives(steps, evaluated, variable)[rate_index]
        derivative: Any = tape.symbol(0.0 if traced is None else traced)
        return np.where(abs(derivative) < _ANY.high, derivative, 0.0)

    hardened = hardening
    last_derivative = None
    for _ in range(_NEWTON_STEPS):
        evaluated = evaluate(steps, constants, [g0 + hardened, accumulated + slip, *values])
        rate = evaluated[rate_index]
        by_g = rate_derivative(evaluated, 0)
        by_slip = rate_derivative(evaluated, 1)
        if by_g.index == last_derivative:  # linear in g, so the first step was exact
            break
        damping = 1 / np.maximum(1 - weighted * by_g, _MIN_PIVOT)
        last_derivative = by_g.index
        change = (hardening + weighted * rate - hardened) * damping
        hardened = hardened + change
        slope = (rate + by_g * change + slip * by_slip) * damping
    return [g0 + hardened, hardened, slope]


def traced_module(name: str, module: Any) -> "TracedLaw":
    """Trace a law that a user has added to `LAWS` as a module."""
    keys = [key for key in module.KEYS if key not in module.ONE_OF[1:]]
    with _as_input_error(name), np.errstate(all="ignore"):
        law_type = type(module.build(**dict.fromkeys(keys, np.float64(1))))
        tape = Tape()
        inputs = tape.inputs(4 + len(law_type._fields))
        step = partial(tracing.traceable(law_type.harden), law_type(*inputs[4:]), *inputs[:4])
        results = [tape.every_branch(partial(lambda n: step()[n], n)) for n in range(3)]
    return TracedLaw.of(tape, results, module.KEYS, module.build)


@dataclass(frozen=True, kw_only=True)
class TracedLaw:
    """A law as data: the operations of `Law.harden`, and the indices of its three results."""

    steps: tuple[Step, ...]
    results: tuple[int, ...]
    constants: tuple[float, ...]
    KEYS: Mapping[str, Domain]
    values: Callable[..., Sequence[Real]]  # from the study's keys to the inputs of the steps

    @classmethod
    def of(cls, tape: Tape, results: list[Symbol], keys: Any, values: Any) -> "TracedLaw":
        indices = tuple(result.index for result in results)
        steps = tuple(tape.steps)
        constants = tuple(tape.constants)
        return cls(steps=steps, results=indices, constants=constants, KEYS=keys, values=values)

    def build(self, /, **keys: Real) -> Law:
        values = self.values(**keys)
        law_type = _law_type(self.steps, self.results, len(values), len(self.constants))
        return law_type(*values, *self.constants)


@cache
def _law_type(
    steps: tuple[Step, ...], results: tuple[int, ...], parameters: int, constants: int
) -> Any:
    """A `Law` class with a field for each parameter and constant.

    Since the constants are fields, a change of their values needs no new compilation.
    """
    key = hashlib.sha256(repr((steps, results)).encode()).hexdigest()[:24]
    field_names = [f"v{n}" for n in range(parameters + constants)]
    law_type = cast(Any, namedtuple)(f"Law_{key}", field_names)

    def in_numpy(law: Any, *state: Real) -> tuple[Real, ...]:
        with np.errstate(all="ignore"):
            evaluated = evaluate(steps, law[parameters:], [*state, *law[:parameters]])
        return tuple(evaluated[index] for index in results)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fields = [builder.extract_value(arguments[0], n) for n in range(len(field_names))]
        leaves = {"input": [*arguments[1:], *fields[:parameters]], "constant": fields[parameters:]}
        emitted: list[Any] = []
        for name, *indices in steps:
            if name in leaves:
                emitted.append(leaves[name][indices[0]])
            else:
                emitted.append(_call(context, builder, name, [emitted[n] for n in indices]))
        return context.make_tuple(builder, signature.return_type, [emitted[n] for n in results])

    @intrinsic
    def compiled(_: Any, law: Any, hardening: Any, total: Any, slip: Any, weighted: Any) -> Any:
        return types.UniTuple(float32, 3)(law, *[float32] * 4), emit

    law_type.harden = in_numpy
    law_type.compiled = compiled
    law_type.arithmetic_key = key
    globals()[law_type.__name__] = law_type  # numba's cache finds a type again by its name
    return law_type


def _call(context: Any, builder: Any, name: str, operands: list[Any]) -> Any:
    function = context.typing_context.resolve_value_type(tracing.OPERATIONS[name].in_kernel)
    signature = function.get_call_type(context.typing_context, (float32,) * len(operands), {})
    return context.get_function(function, signature)(builder, operands)


@contextmanager
def _as_input_error(name: str) -> Iterator[None]:
    """Report any error in a user's law as an InputError that quotes the offending line."""
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f.line for f in frames if f.name == name and f.filename != __file__ and f.line]
        line = f" at `{lines[0]}`" if lines else ""
        raise InputError(
            f"the hardening law '{name}' cannot be compiled{line}: {type(error).__name__}: {error}"
        ) from None
