"""The strain rate before and after yield, which differ unless the strain itself is controlled."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.laboratory.measurements.curve_record import first_loaded_row

# The range of plastic strain that counts as early flow. A later change of rate is deliberate.
_FLOW = (1e-3, 6e-3)
# The specimen is elastic up to this fraction of the stress at which that flow begins.
_ELASTIC = 0.7
# At m = 20, these ratios of rates are 6% and 2% in stress.
_JUMP = 3.0
_OTHER_RATE = 1.5


class Rates(NamedTuple):
    """In 1/s."""

    elastic: float
    flow: float

    @property
    def jump(self) -> float:
        return self.flow / self.elastic


def rates_of(time: Floats, strain: Floats, stress: Floats, modulus: float) -> Rates | None:
    """The weighted median strain rates of the first loading. None unless both ranges occur."""
    sign = np.sign(stress[first_loaded_row(stress)])
    # Weight each interval by how far it raises the running maximum, so holds and unloads drop out.
    highest = np.maximum.accumulate(sign * stress)
    plastic = np.maximum.accumulate(sign * (strain - stress / modulus))
    limit = _ELASTIC * highest[(plastic >= _FLOW[0]).argmax()]
    weights = np.diff([highest.clip(max=limit), plastic.clip(*_FLOW)])
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = sign * np.diff(strain) / np.diff(time)
    timed = np.isfinite(rates)
    if not (weights[:, timed].sum(axis=1) > 0).all():
        return None
    medians = [
        np.quantile(rates[timed], 0.5, weights=w[timed], method="inverted_cdf") for w in weights
    ]
    return Rates(*map(float, medians)) if min(medians) > 0 else None


def rate_faults(recorded: Rates, followed: Rates, *, m: float, is_fitted: bool) -> Iterator[str]:
    """Warnings on how a jump in rate at yield biases a fit, at the rate exponent `m`.

    `followed` has the rates of the load path that is simulated.
    """
    if recorded.jump < _JUMP:
        return
    jump = (
        f"the strain rate rises {recorded.jump:.0f}-fold at yield, from {recorded.elastic:.2g} to "
        f"{recorded.flow:.2g}/s, as under crosshead or load control."
    )
    ratio = recorded.flow / followed.flow
    if not 1 / _OTHER_RATE < ratio < _OTHER_RATE:
        bias = ratio ** (1 / m) - 1
        yield (
            f"{jump} The load path flows at {followed.flow:.2g}/s instead, so at m = {m:.3g} the "
            f"fitted strengths come out {abs(bias):.0%} too {'high' if bias > 0 else 'low'}. State "
            "the rate of flow, or remove curve.strain_rate or [loading] to follow the record."
        )
    elif followed.jump > _OTHER_RATE:
        remedy = "Add a test at another rate" if is_fitted else "Give m a prior, or try another m"
        yield (
            f"{jump} The load path follows it. At m = {m:.3g} that alone raises the flow stress by "
            f"{recorded.jump ** (1 / m) - 1:.0%}, which looks like hardening, so the fitted "
            f"strengths depend on m. {remedy}; or, if the metal is nearly rate-insensitive, set "
            f"curve.strain_rate = {recorded.flow:.2g}."
        )
