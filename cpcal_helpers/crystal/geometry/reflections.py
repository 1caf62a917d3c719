"""Families of lattice planes, and which of them diffract."""

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.lattices import Indices, equivalents, unit_normals


def reflection(indices: Indices, lattice: str) -> Indices:
    """The usual indices of a family: three for a cubic lattice, and four for a hexagonal one.

    Raises:
        InputError: unless the lattice has that reflection.
    """
    if not any(indices) or (len(indices) == 4 and lattice != "hcp"):
        raise InputError(f"{spelled(indices)} is no plane of {lattice}; expected three indices")
    if lattice == "hcp":
        basal = indices[:3] if len(indices) == 4 else (*indices[:2], sum(indices[:2]))
        k, h, i = sorted(map(abs, basal))
        if h + k != i:
            raise InputError(f"{spelled(indices)} is no plane of hcp; expected i = −(h + k)")
        usual: Indices = (h, k, -i, abs(indices[-1]))
        allowed = (h - k) % 3 or not usual[3] % 2
        rule = "an even l where h − k divides by 3"
    else:
        usual = tuple(sorted(map(abs, indices), reverse=True))
        allowed, rule = {
            "fcc": (len({index % 2 for index in usual}) == 1, "indices all odd or all even"),
            "bcc": (not sum(usual) % 2, "an even sum of the indices"),
        }[lattice]
    if not allowed:
        raise InputError(
            f"{lattice} forbids the reflection {spelled(indices)}; expected {rule}. Check its "
            f"phase. A superlattice peak has the strain of {spelled(tuple(2 * n for n in usual))}"
        )
    return usual


def spelled(indices: Indices) -> str:
    """Such as {111} or {10-10}. A spreadsheet takes that for neither a number nor a date."""
    return "{" + "".join(map(str, indices)) + "}"


def plane_normals(indices: Indices, c_over_a: float = 1.0) -> Floats:
    """(planes, 3): the family's unit normals in the crystal, one of each opposite pair."""
    return unit_normals(np.array(equivalents(indices), float), c_over_a)
