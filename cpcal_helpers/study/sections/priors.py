"""A parameter as a study states it: a number, or a table such as { uniform = [low, high] }."""

from functools import partial
from typing import Any

import numpy as np
from pydantic import PlainValidator

from cpcal_helpers.common.domains import Domain
from cpcal_helpers.common.errors import suggestion
from cpcal_helpers.common.validation import number, shown
from cpcal_helpers.method.inference.priors import Prior

KINDS = ("uniform", "log_uniform", "normal")


def number_or_prior(value: Any, domain: Domain) -> float | Prior:
    """A number, or a table such as { uniform = [low, high] }."""
    if isinstance(value, list | tuple):
        example = f"{{ uniform = {shown(list(value)) if len(value) == 2 else '[low, high]'} }}"
        raise ValueError(f"expected a number, or a prior such as {example}")
    if not isinstance(value, dict):
        return number(value, domain)
    if len(value) != 1:
        raise ValueError(f"expected exactly one of {', '.join(KINDS)}, got {shown(value)}")
    ((kind, pair),) = value.items()
    if kind not in KINDS:
        raise ValueError(f"unknown prior '{kind}'; {suggestion(str(kind), KINDS)}")
    if not isinstance(pair, list | tuple | np.ndarray) or len(pair) != 2:
        names = "mean, standard deviation" if kind == "normal" else "low, high"
        raise ValueError(f"expected {kind} = [{names}], got {shown(pair)}")
    if kind == "normal":
        width = domain.high - domain.low
        spread = Domain(f"a standard deviation above 0 and up to {width:g}", 0, width, False)
        mean = number(pair[0], domain)
        sd = number(pair[1], spread)
        return Prior(kind, mean, sd, ((domain.low - mean) / sd, (domain.high - mean) / sd))

    ends = Domain(domain.expected, domain.low, domain.high)  # a prior may touch an excluded bound
    low, high = (number(end, ends) for end in pair)
    if low >= high:
        fault = "empty" if low == high else "reversed"
        raise ValueError(f"the prior is {fault}; expected low < high, got [{low:g}, {high:g}]")
    if kind == "log_uniform" and low <= 0:
        raise ValueError(f"expected the bounds of log_uniform to be above 0, got {low:g}")
    return Prior(kind, low, high)


def parameter(domain: Domain) -> PlainValidator:
    """The annotation of a number that may be a prior instead."""
    return PlainValidator(partial(number_or_prior, domain=domain))
