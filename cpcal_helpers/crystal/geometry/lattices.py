"""Lattices: their elastic constants and their families of slip systems.

Hexagonal crystals have a along x and c along z, and Miller-Bravais indices.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations, product
from operator import mul, neg

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.crystal.geometry.tensors import as_vector, from_matrix

Indices = tuple[int, ...]
HEXAGONAL_AXES = np.array([[2, 0, 0], [-1, np.sqrt(3), 0], [-1, -np.sqrt(3), 0], [0, 0, 2]]) / 2


@dataclass(frozen=True, kw_only=True)
class Lattice:
    """A lattice, cubic by default. Each family is a plane and a direction, in Miller indices."""

    families: Mapping[str, tuple[Indices, Indices]]
    default_families: tuple[str, ...]
    symmetry: str = "cubic"
    constants: tuple[str, ...] = ("C11", "C12", "C44")
    stability: str = "C11 > C12, C11 + 2 C12 > 0 and C44 > 0"


LATTICES = {
    "fcc": Lattice(families={"111": ((1, 1, 1), (1, 1, 0))}, default_families=("111",)),
    "bcc": Lattice(
        families={"110": ((1, 1, 0), (1, 1, 1)), "112": ((1, 1, 2), (1, 1, 1))},
        default_families=("110", "112"),
    ),
    "hcp": Lattice(
        symmetry="hexagonal",
        constants=("C11", "C12", "C13", "C33", "C44"),
        stability="C11 > |C12|, (C11 + C12) C33 > 2 C13² and C44 > 0",
        families={
            "basal": ((0, 0, 0, 1), (1, 1, -2, 0)),
            "prismatic": ((1, 0, -1, 0), (1, 1, -2, 0)),
            "pyramidal_a": ((1, 0, -1, 1), (1, 1, -2, 0)),
            "pyramidal_ca": ((1, 0, -1, 1), (1, 1, -2, 3)),
            "pyramidal_ca2": ((1, 1, -2, 2), (1, 1, -2, 3)),
        },
        default_families=("basal", "prismatic", "pyramidal_a", "pyramidal_ca"),
    ),
}


def slip_indices(plane: Indices, direction: Indices) -> list[tuple[Indices, Indices]]:
    """The Miller indices of the plane and the direction of each slip system of one family."""
    pairs = product(equivalents(plane), equivalents(direction))
    return [(normal, slip) for normal, slip in pairs if np.dot(normal, slip) == 0]


def slip_systems(
    plane: Indices, direction: Indices, c_over_a: float = 1.0
) -> tuple[Floats, Floats]:
    """The unit plane normals and slip directions, each (systems, 3), of one family."""
    normals, directions = np.array(slip_indices(plane, direction), dtype=float).swapaxes(0, 1)
    if len(plane) == 4:
        directions = directions * [1, 1, 1, c_over_a] @ HEXAGONAL_AXES
    return unit_normals(normals, c_over_a), _unit(directions)


def unit_normals(planes: Floats, c_over_a: float) -> Floats:
    """The (n, 3) unit normals of planes given by Miller or Miller-Bravais indices."""
    if planes.shape[1] == 4:
        planes = planes * [1, 1, 1, 1.5 / c_over_a] @ HEXAGONAL_AXES
    return _unit(planes)


def schmid_vectors(normals: Floats, directions: Floats) -> Floats:
    """(systems, 5): the symmetric Schmid tensors, as deviatoric vectors."""
    vectors = as_vector(from_matrix(normals[:, :, None] * directions[:, None, :]))[:, :5]
    return vectors.round(12)  # round-off in place of zero would give denormals in the kernels


def equivalents(indices: Indices) -> list[Indices]:
    """All symmetrically equivalent indices, with one of each opposite pair."""
    if len(indices) == 4:
        orders = permutations(indices[:3])
        variants = [(*order, sign * indices[3]) for order, sign in product(orders, (1, -1))]
    else:
        pairs = product(permutations(indices), product((1, -1), repeat=3))
        variants = [tuple(map(mul, order, signs)) for order, signs in pairs]
    first_index_positive = {max(variant, tuple(map(neg, variant))) for variant in variants}
    return sorted(first_index_positive, reverse=True)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
