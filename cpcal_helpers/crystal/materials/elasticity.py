"""Stiffness matrices, in MPa, acting on the vectors of `geometry.tensors`."""

from collections.abc import Callable

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.crystal.geometry.tensors import from_voigt


def cubic(C11: float, C12: float, C44: float) -> Floats:
    """A cubic crystal, in the crystal frame."""
    return np.diag([C11 - C12] * 2 + [2 * C44] * 3 + [C11 + 2 * C12])


def hexagonal(C11: float, C12: float, C13: float, C33: float, C44: float) -> Floats:
    """A hexagonal crystal with c along z."""
    voigt = np.diag([0, 0, 0, C44, C44, (C11 - C12) / 2])
    voigt[:3, :3] = [[C11, C12, C13], [C12, C11, C13], [C13, C13, C33]]
    return from_voigt(voigt)


STIFFNESS_BY_SYMMETRY: dict[str, Callable[..., Floats]] = {"cubic": cubic, "hexagonal": hexagonal}
