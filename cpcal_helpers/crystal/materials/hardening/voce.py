"""The extended Voce law: g = tau0 + (tau1 + theta1 Γ)(1 − exp(−Γ theta0/tau1))."""

from typing import NamedTuple

from cpcal_helpers.common.compiled import ONE, Real, exp
from cpcal_helpers.common.domains import HARDENING, STRENGTH, Domain
from cpcal_helpers.crystal.materials.hardening.law import Hardened

KEYS = {
    "tau0": STRENGTH,
    "tau1": Domain("a stress in MPa, 0 to 5e4 (not Pa)", 0, STRENGTH.high),
    "theta0": HARDENING,
    "theta1": Domain("a hardening modulus in MPa, within ±1e7 (not Pa)", -1e7, 1e7),
}
ONE_OF = ()


class Voce(NamedTuple):
    tau0: Real
    tau1: Real
    theta1: Real
    decay: Real  # theta0/tau1

    def harden(self, hardening: Real, accumulated: Real, slip: Real, weighted: Real) -> Hardened:
        """The Voce curve is evaluated exactly. `hardening` is what latent hardening adds to it."""
        total_slip = accumulated + slip
        asymptote = self.tau1 + self.theta1 * total_slip
        transient = exp(-self.decay * total_slip)
        slope = self.theta1 * (ONE - transient) + asymptote * self.decay * transient
        latent = hardening + slope * (weighted - slip)
        return self.tau0 + asymptote * (ONE - transient) + latent, latent, slope


def build(tau0: Real, tau1: Real, theta0: Real, theta1: Real) -> Voce:
    """tau1 = 0 gives linear hardening with the slope theta1, whatever theta0 is."""
    # Arithmetic in place of an `if`, since the values may be arrays. At tau1 = 0 the decay is huge.
    return Voce(tau0, tau1, theta1, (theta0 + (tau1 == 0)) / (tau1 + 1e-6))
