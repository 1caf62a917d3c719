"""The phenomenological power law of DAMASK 3 for slip: dg/dΓ = h0 |w|^a sign w, w = 1 − g/g_inf."""

from typing import NamedTuple

from cpcal_helpers.common.compiled import ONE, Real, inlined, power
from cpcal_helpers.common.domains import HARDENING, STRENGTH, Domain
from cpcal_helpers.crystal.materials.hardening.law import Hardened

_EXPONENT = Domain("an exponent of 1 to 20", 1, 20)
KEYS = {"g0": STRENGTH, "g_inf": STRENGTH, "h0": HARDENING, "a": _EXPONENT}
ONE_OF = ()


class PhenoPowerLaw(NamedTuple):
    g0: Real
    g_inf: Real
    h0: Real
    a: Real

    def harden(self, hardening: Real, accumulated: Real, slip: Real, weighted: Real) -> Hardened:
        """Backward Euler: two Newton steps on w + k |w|^a sign w = w_old. `hardening` is g − g0."""
        w_old = ONE - (self.g0 + hardening) / self.g_inf
        k = self.h0 * weighted / self.g_inf
        w, _ = _newton(w_old, w_old, k, self.a)
        w, slope = _newton(w, w_old, k, self.a)
        hardened = hardening + self.g_inf * (w_old - w)
        return self.g0 + hardened, hardened, self.h0 * slope


@inlined
def _newton(w: Real, w_old: Real, k: Real, a: Real) -> tuple[Real, Real]:
    """The next iterate of w, and −dw/dk."""
    secant = power(abs(w), a - ONE)
    damping = ONE / (ONE + k * a * secant)
    return w - (w + k * secant * w - w_old) * damping, secant * w * damping


build = PhenoPowerLaw
