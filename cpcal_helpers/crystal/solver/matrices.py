"""Algebra of 3×3 matrices inside kernels. Each is a tuple of 9 numbers, row by row."""

import numpy as np

from cpcal_helpers.common.compiled import ONE, TWO, ZERO, Real, inlined
from cpcal_helpers.crystal.solver.algebra import Rows, Vector, plus, put, scaled, vector

Matrix = tuple[Real, ...]

IDENTITY = tuple(np.eye(3, dtype=np.float32).ravel())
ROOT_HALF, ROOT_THIRD, ROOT_SIXTH = (1 / np.sqrt([2, 3, 6])).astype(np.float32)


@inlined
def matrix(rows: Rows, lane: int, first: int = 0) -> Matrix:
    """Nine successive rows of one lane."""
    return vector(rows, lane, first) + vector(rows, lane, first + 4)[1:]


@inlined
def put_matrix(rows: Rows, lane: int, a: Matrix, first: int = 0) -> None:
    put(rows, lane, a[:5], first)
    put(rows, lane, a[4:], first + 4)


@inlined
def added(a: Matrix, k: Real, b: Matrix) -> Matrix:
    """A + k B"""
    return plus(a[:5], k, b[:5]) + plus(a[4:], k, b[4:])[1:]


@inlined
def multiple(k: Real, a: Matrix) -> Matrix:
    """k A"""
    return scaled(k, a[:5]) + scaled(k, a[4:])[1:]


@inlined
def transposed(a: Matrix) -> Matrix:
    return a[0], a[3], a[6], a[1], a[4], a[7], a[2], a[5], a[8]


@inlined
def _row_times(u: Vector, b: Matrix) -> Vector:
    return (
        u[0] * b[0] + u[1] * b[3] + u[2] * b[6],
        u[0] * b[1] + u[1] * b[4] + u[2] * b[7],
        u[0] * b[2] + u[1] * b[5] + u[2] * b[8],
    )


@inlined
def product(a: Matrix, b: Matrix) -> Matrix:
    """A B"""
    return _row_times(a[:3], b) + _row_times(a[3:6], b) + _row_times(a[6:], b)


@inlined
def outer(u: Vector, v: Vector) -> Matrix:
    """u ⊗ v"""
    a, b, c = u[0], u[1], u[2]
    return a * v[0], a * v[1], a * v[2], b * v[0], b * v[1], b * v[2], c * v[0], c * v[1], c * v[2]


@inlined
def _cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@inlined
def adjugate(a: Matrix) -> Matrix:
    """The inverse, times the determinant."""
    return transposed(_cross(a[3:6], a[6:]) + _cross(a[6:], a[:3]) + _cross(a[:3], a[3:6]))


@inlined
def determinant(a: Matrix) -> Real:
    u = _cross(a[3:6], a[6:])
    return a[0] * u[0] + a[1] * u[1] + a[2] * u[2]


@inlined
def skew(w: Vector) -> Matrix:
    """The skew matrix of an axial vector."""
    return ZERO, -w[2], w[1], w[2], ZERO, -w[0], -w[1], w[0], ZERO


@inlined
def as_deviator(a: Matrix) -> Vector:
    """The five deviatoric coordinates of the symmetric part; see `geometry.tensors`."""
    return (
        ROOT_HALF * (a[0] - a[4]),
        ROOT_SIXTH * (TWO * a[8] - a[0] - a[4]),
        ROOT_HALF * (a[5] + a[7]),
        ROOT_HALF * (a[2] + a[6]),
        ROOT_HALF * (a[1] + a[3]),
    )


@inlined
def as_volume(a: Matrix) -> Real:
    """The volumetric coordinate: the trace over √3."""
    return ROOT_THIRD * (a[0] + a[4] + a[8])


@inlined
def from_coordinates(v: Vector, volume: Real) -> Matrix:
    """The symmetric matrix with these deviatoric and volumetric coordinates."""
    in_plane = ROOT_THIRD * volume - ROOT_SIXTH * v[1]
    xx = in_plane + ROOT_HALF * v[0]
    yy = in_plane - ROOT_HALF * v[0]
    zz = ROOT_THIRD * volume + TWO * ROOT_SIXTH * v[1]
    yz = ROOT_HALF * v[2]
    xz = ROOT_HALF * v[3]
    xy = ROOT_HALF * v[4]
    return xx, xy, xz, xy, yy, yz, xz, yz, zz


@inlined
def _dyad(u: Vector, v: Vector) -> Vector:
    """The deviator of u ⊗ v."""
    return as_deviator(outer(u, v))


@inlined
def put_rotation(rows: Rows, lane: int, r: Matrix) -> None:
    """Write the 25 rows of Q, which rotates deviators as R rotates vectors.

    Row n of Q is the deviator of Rᵀ Bₙ R, for the basis B.
    """
    x, y, z = r[:3], r[3:6], r[6:]
    root_2 = ONE / ROOT_HALF
    put(rows, lane, scaled(ROOT_HALF, plus(_dyad(x, x), -ONE, _dyad(y, y))), 0)
    put(rows, lane, scaled(ROOT_HALF / ROOT_THIRD, _dyad(z, z)), 5)
    put(rows, lane, scaled(root_2, _dyad(y, z)), 10)
    put(rows, lane, scaled(root_2, _dyad(x, z)), 15)
    put(rows, lane, scaled(root_2, _dyad(x, y)), 20)
