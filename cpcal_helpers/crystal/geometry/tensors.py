"""The two ways in which symmetric tensors are written.

Users see *components*: 11, 22, 33, 23, 13, 12, with tensor (not engineering) shears.

The solver uses *vectors*: coordinates in an orthonormal basis whose first five tensors are
deviatoric and whose last is I/√3. Double contraction is then a dot product, a rotation acts on the
deviator as an orthogonal 5×5 matrix, and plastic flow has five coordinates.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpcal_helpers.common.arrays import Floats

COMPONENTS = ("11", "22", "33", "23", "13", "12")
_ROW = np.array([0, 1, 2, 1, 0, 0])
_COLUMN = np.array([0, 1, 2, 2, 2, 1])


def as_matrix(components: ArrayLike) -> NDArray[Any]:
    """(..., 6) components as (..., 3, 3) matrices."""
    return np.asarray(components)[..., [[0, 5, 4], [5, 1, 3], [4, 3, 2]]]


def from_matrix(matrix: Floats) -> Floats:
    """The (..., 6) components of the symmetric part of (..., 3, 3) matrices."""
    return (matrix[..., _ROW, _COLUMN] + matrix[..., _COLUMN, _ROW]) / 2


_BASIS_COMPONENTS = np.array(
    [
        [1, -1, 0, 0, 0, 0],
        [-1, -1, 2, 0, 0, 0],
        [0, 0, 0, 1, 0, 0],
        [0, 0, 0, 0, 1, 0],
        [0, 0, 0, 0, 0, 1],
        [1, 1, 1, 0, 0, 0],
    ]
) / np.sqrt([[2], [6], [2], [2], [2], [3]])
BASIS = as_matrix(_BASIS_COMPONENTS)
_TO_VECTOR = np.linalg.inv(_BASIS_COMPONENTS)


def as_vector(components: Floats) -> Floats:
    """(..., 6) components as (..., 6) vectors."""
    return components @ _TO_VECTOR


def from_vector(vector: Floats) -> Floats:
    """(..., 6) vectors as (..., 6) components."""
    return vector @ _BASIS_COMPONENTS


def from_voigt(stiffness: Floats) -> Floats:
    """A 6×6 stiffness in Voigt notation as a matrix that acts on vectors."""
    return _TO_VECTOR.T @ stiffness @ _TO_VECTOR


def as_voigt(stiffness: Floats) -> Floats:
    """The inverse of `from_voigt`."""
    return _BASIS_COMPONENTS.T @ stiffness @ _BASIS_COMPONENTS


def vector_rotations(crystal_to_sample: Floats) -> Floats:
    """(n, 3, 3) rotations as (n, 6, 6) matrices that take vectors from crystal to sample."""
    rotated_basis = crystal_to_sample[:, None] @ BASIS @ crystal_to_sample[:, None].swapaxes(-1, -2)
    return as_vector(from_matrix(rotated_basis)).swapaxes(-1, -2)


def nearest_rotations(matrices: Floats) -> Floats:
    """The rotations in the polar decompositions of (..., 3, 3) matrices, by the SVD."""
    left, _, right = np.linalg.svd(matrices)
    return left @ right


def from_rotation_vector(degrees: Floats) -> Floats:
    """(..., 3, 3) rotations from (..., 3) rotation vectors in degrees, by Rodrigues' formula."""
    vectors = np.radians(degrees, dtype=float)[..., None, :]
    cross = np.cross(np.eye(3), vectors)
    angle = np.linalg.norm(vectors, axis=-1, keepdims=True)
    first_order = np.sinc(angle / np.pi) * cross
    second_order = np.sinc(angle / 2 / np.pi) ** 2 / 2 * cross @ cross
    return np.eye(3) + first_order + second_order


def as_bunge(crystal_to_sample: Floats) -> Floats:
    """(..., 3, 3) rotations from crystal to sample, as (..., 3) Bunge angles in degrees."""
    x, y, z = np.moveaxis(crystal_to_sample, -2, 0)  # the sample's axes, in the crystal frame
    Phi = np.arctan2(np.hypot(x[..., 2], y[..., 2]), z[..., 2])
    phi1 = np.where(np.sin(Phi) > 1e-9, np.arctan2(x[..., 2], -y[..., 2]), 0)
    line_of_nodes = np.cos(phi1)[..., None] * x + np.sin(phi1)[..., None] * y
    phi2 = np.arctan2(-line_of_nodes[..., 1], line_of_nodes[..., 0])
    return np.degrees(np.stack([phi1, Phi, phi2], axis=-1)).round(9) % 360
