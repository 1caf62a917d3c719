"""The values that a physical quantity can take."""

import math
import sys
from dataclasses import dataclass


@dataclass(frozen=True)
class Domain:
    """An interval, and the words that describe it to someone who is outside it."""

    expected: str
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = True

    def __contains__(self, value: float) -> bool:
        above = value >= self.low if self.includes_low else value > self.low
        return above and value <= self.high and abs(value) <= sys.float_info.max


# Lead's smallest modulus is 3,700 MPa and diamond's largest 1,080,000. Neither GPa nor Pa fit.
MODULUS = Domain("a modulus in MPa, 1500 to 2e6 (not GPa or Pa)", 1500, 2e6)
STRENGTH = Domain("a stress in MPa, above 0 and up to 5e4 (not Pa)", 0, 5e4, includes_low=False)
HARDENING = Domain("a hardening modulus in MPa, 0 to 1e7 (not Pa)", 0, 1e7)
# These upper ends lie far past any use, and within what float32 holds.
POSITIVE = Domain("a number above 0 and up to 1e20", 0, 1e20, includes_low=False)
NON_NEGATIVE = Domain("a number of 0 to 1e7", 0, 1e7)
RATE_EXPONENT = Domain("a stress exponent of 1 to 500 (not its inverse)", 1, 500)
