"""Hardening with dynamic recovery: dg/dΓ = H − Hd g, from g0."""

from typing import NamedTuple

from cpcal_helpers.common.compiled import ONE, Real
from cpcal_helpers.common.domains import HARDENING, NON_NEGATIVE, STRENGTH
from cpcal_helpers.crystal.materials.hardening.law import Hardened

KEYS = {"g0": STRENGTH, "H": HARDENING, "ratio": NON_NEGATIVE, "Hd": NON_NEGATIVE}
ONE_OF = ("ratio", "Hd")


class Recovery(NamedTuple):
    g0: Real
    slope: Real  # at the start: H − Hd g0
    Hd: Real

    def harden(self, hardening: Real, accumulated: Real, slip: Real, weighted: Real) -> Hardened:
        """Backward Euler, in closed form. `hardening` is g − g0."""
        damping = ONE / (ONE + self.Hd * weighted)
        hardened = (hardening + self.slope * weighted) * damping
        return self.g0 + hardened, hardened, (self.slope - self.Hd * hardened) * damping


def build(g0: Real, H: Real, ratio: Real = None, Hd: Real = None) -> Recovery:
    """`ratio` is g0 divided by the saturation resistance H/Hd."""
    recovery = H * ratio / g0 if Hd is None else Hd
    return Recovery(g0, H - recovery * g0, recovery)
