"""The phenomenological power law of DAMASK 3 for slip: dg/dΓ = h0 |w|^a sign w, w = 1 − g/g_inf."""

from typing import NamedTuple

from cpcal_helpers.common.compiled import ONE, Real, inlined, power
from cpcal_helpers.common.domains import HARDENING, STRENGTH, Domain

KEYS = {
    "g0": STRENGTH,
    "g_inf": STRENGTH,
    "h0": HARDENING,
    "a": Domain("an exponent of 1 to 20", 1, 20),
}
ONE_OF = ()


class PhenoPowerLaw(NamedTuple):
    g0: Real
    g_inf: Real
    h0: Real
    a: Real

    def harden(
        self, rise: Real, total: Real, slip: Real, weighted: Real
    ) -> tuple[Real, Real, Real]:
        """The rise is g − g0. Two Newton steps solve w + k |w|^a sign w = w_before."""
        before = ONE - (self.g0 + rise) / self.g_inf
        k = self.h0 * weighted / self.g_inf
        w, _ = _newton(before, before, k, self.a)
        w, slope = _newton(w, before, k, self.a)
        after = rise + self.g_inf * (before - w)
        return self.g0 + after, after, self.h0 * slope


@inlined
def _newton(w: Real, before: Real, k: Real, a: Real) -> tuple[Real, Real]:
    """A better w, and −dw/dk."""
    secant = power(abs(w), a - ONE)
    damping = ONE / (ONE + k * a * secant)
    return w - (w + k * secant * w - before) * damping, secant * w * damping


build = PhenoPowerLaw
