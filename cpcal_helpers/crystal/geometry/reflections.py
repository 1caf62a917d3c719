"""Families of lattice planes, and which of them diffract."""

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.lattices import Indices, equivalents, unit_normals


def reflection(indices: Indices, lattice: str) -> Indices:
    """The conventional indices of a family of planes: three if cubic, and four if hexagonal.

    Raises:
        InputError: if the indices name no plane, or the structure factor forbids the reflection.
    """
    label = miller_label(indices)
    if not any(indices) or (len(indices) == 4 and lattice != "hcp"):
        raise InputError(f"{label} is no plane of {lattice}; expected three indices")
    if lattice == "hcp":
        basal = indices[:3] if len(indices) == 4 else (*indices[:2], sum(indices[:2]))
        k, h, i = sorted(map(abs, basal))
        if h + k != i:
            raise InputError(f"{label} is no plane of hcp; expected i = −(h + k)")
        conventional: Indices = (h, k, -i, abs(indices[-1]))
        allowed = (h - k) % 3 != 0 or conventional[3] % 2 == 0
        rule = "an even l where h − k divides by 3"
    else:
        conventional = tuple(sorted(map(abs, indices), reverse=True))
        allowed, rule = {
            "fcc": (len({index % 2 for index in indices}) == 1, "indices all odd or all even"),
            "bcc": (sum(indices) % 2 == 0, "an even sum of the indices"),
        }[lattice]
    if not allowed:
        second_order = tuple(2 * index for index in conventional)
        raise InputError(
            f"{lattice} forbids the reflection {label}; expected {rule}. Check its "
            f"phase. A superlattice peak has the strain of {miller_label(second_order)}"
        )
    return conventional


def miller_label(indices: Indices) -> str:
    """A label such as {111} or {10-10}. The braces stop spreadsheets reading a number or a date."""
    return "{" + "".join(map(str, indices)) + "}"


def plane_normals(indices: Indices, c_over_a: float = 1.0) -> Floats:
    """(planes, 3): the family's unit normals in the crystal frame, one of each opposite pair."""
    return unit_normals(np.array(equivalents(indices), float), c_over_a)
