"""The four kinds of data, and the keys of [noise] that go with each."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

# The first of these keys that a study states gives the deviation,
SIGMAS = {
    "mean stress": ("sigma_mean", "sigma"),
    "grain stress": ("sigma_grain", "sigma"),
    "mean strain": ("sigma_strain",),
    "grain strain": ("sigma_grain_strain",),
}
# and this one that of the offsets which a grain keeps from step to step.
OFFSETS = {"grain stress": "discrepancy", "grain strain": "discrepancy_strain"}


def kinds_of(is_grain: ArrayLike, quantity: ArrayLike) -> NDArray[np.str_]:
    """The kind of each datum, given its quantity, such as s11 or e23."""
    is_strain = np.char.startswith(np.asarray(quantity, str), "e")
    whose = np.where(is_grain, "grain ", "mean ")
    return np.char.add(whose, np.where(is_strain, "strain", "stress"))
