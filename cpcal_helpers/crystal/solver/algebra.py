"""Algebra of deviators inside kernels, on tuples, which the compiler keeps in registers.

A vector is a tuple of 5 numbers. A symmetric matrix is a tuple of the 15 numbers of its upper
triangle, row by row. In memory they are rows with one column per lane; see `blocks`.
"""

from typing import Any

from cpcal_helpers.common.compiled import ONE, ZERO, Real, inlined

Vector = tuple[Real, ...]
Symmetric = tuple[Real, ...]
Rows = Any  # a (k, LANES) array, or such a field of a record

ZERO_VECTOR = (ZERO,) * 5
ZERO_MATRIX = (ZERO,) * 15


@inlined
def vector(rows: Rows, lane: int, first: int = 0) -> Vector:
    """Five successive rows of one lane."""
    return (
        rows[first, lane],
        rows[first + 1, lane],
        rows[first + 2, lane],
        rows[first + 3, lane],
        rows[first + 4, lane],
    )


@inlined
def symmetric(rows: Rows, lane: int) -> Symmetric:
    """The first fifteen rows of one lane."""
    return vector(rows, lane, 0) + vector(rows, lane, 5) + vector(rows, lane, 10)


@inlined
def put(rows: Rows, lane: int, v: Vector, first: int = 0) -> None:
    """Write five successive rows of one lane."""
    rows[first, lane] = v[0]
    rows[first + 1, lane] = v[1]
    rows[first + 2, lane] = v[2]
    rows[first + 3, lane] = v[3]
    rows[first + 4, lane] = v[4]


@inlined
def put_symmetric(rows: Rows, lane: int, a: Symmetric) -> None:
    """Write the first fifteen rows of one lane."""
    put(rows, lane, a[:5], 0)
    put(rows, lane, a[5:10], 5)
    put(rows, lane, a[10:], 10)


@inlined
def dot(u: Vector, v: Vector) -> Real:
    """u · v"""
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2] + u[3] * v[3] + u[4] * v[4]


@inlined
def scaled(k: Real, v: Vector) -> Vector:
    """k v"""
    return k * v[0], k * v[1], k * v[2], k * v[3], k * v[4]


@inlined
def plus(u: Vector, k: Real, v: Vector) -> Vector:
    """u + k v"""
    return u[0] + k * v[0], u[1] + k * v[1], u[2] + k * v[2], u[3] + k * v[3], u[4] + k * v[4]


@inlined
def scaled_matrix(k: Real, a: Symmetric) -> Symmetric:
    """k A"""
    return scaled(k, a[:5]) + scaled(k, a[5:10]) + scaled(k, a[10:])


@inlined
def plus_matrix(a: Symmetric, k: Real, b: Symmetric) -> Symmetric:
    """A + k B"""
    return plus(a[:5], k, b[:5]) + plus(a[5:10], k, b[5:10]) + plus(a[10:], k, b[10:])


@inlined
def plus_outer(a: Symmetric, k: Real, v: Vector) -> Symmetric:
    """A + k v ⊗ v"""
    u = scaled(k, v)
    return (
        a[0] + u[0] * v[0], a[1] + u[0] * v[1], a[2] + u[0] * v[2], a[3] + u[0] * v[3],
        a[4] + u[0] * v[4],
        a[5] + u[1] * v[1], a[6] + u[1] * v[2], a[7] + u[1] * v[3], a[8] + u[1] * v[4],
        a[9] + u[2] * v[2], a[10] + u[2] * v[3], a[11] + u[2] * v[4],
        a[12] + u[3] * v[3], a[13] + u[3] * v[4],
        a[14] + u[4] * v[4],
    )  # fmt: skip


@inlined
def times(a: Symmetric, v: Vector) -> Vector:
    """A v"""
    return (
        dot((a[0], a[1], a[2], a[3], a[4]), v),
        dot((a[1], a[5], a[6], a[7], a[8]), v),
        dot((a[2], a[6], a[9], a[10], a[11]), v),
        dot((a[3], a[7], a[10], a[12], a[13]), v),
        dot((a[4], a[8], a[11], a[13], a[14]), v),
    )


@inlined
def _sweep(a: Symmetric) -> Symmetric:
    """The symmetric sweep operator: a Gauss-Jordan step on the first unknown, which moves last."""
    r = ONE / a[0]
    b1, b2, b3, b4 = a[1], a[2], a[3], a[4]
    c1 = r * b1
    c2 = r * b2
    c3 = r * b3
    c4 = r * b4
    return (
        a[5] - b1 * c1, a[6] - b1 * c2, a[7] - b1 * c3, a[8] - b1 * c4, c1,
        a[9] - b2 * c2, a[10] - b2 * c3, a[11] - b2 * c4, c2,
        a[12] - b3 * c3, a[13] - b3 * c4, c3,
        a[14] - b4 * c4, c4,
        -r,
    )  # fmt: skip


@inlined
def inverse(a: Symmetric) -> Symmetric:
    """The inverse of a positive definite matrix. Sweeping every unknown leaves its negative."""
    return scaled_matrix(-ONE, _sweep(_sweep(_sweep(_sweep(_sweep(a))))))


@inlined
def rotated(q: Rows, lane: int, v: Vector) -> Vector:
    """Q v, where 25 rows hold Q row by row."""
    return (
        dot(vector(q, lane, 0), v),
        dot(vector(q, lane, 5), v),
        dot(vector(q, lane, 10), v),
        dot(vector(q, lane, 15), v),
        dot(vector(q, lane, 20), v),
    )


@inlined
def rotated_back(q: Rows, lane: int, v: Vector) -> Vector:
    """Qᵀ v"""
    u = plus(scaled(v[0], vector(q, lane, 0)), v[1], vector(q, lane, 5))
    u = plus(plus(u, v[2], vector(q, lane, 10)), v[3], vector(q, lane, 15))
    return plus(u, v[4], vector(q, lane, 20))


@inlined
def rotated_matrix(q: Rows, lane: int, a: Symmetric) -> Symmetric:
    """Q A Qᵀ"""
    return (
        rotated(q, lane, times(a, vector(q, lane, 0)))
        + rotated(q, lane, times(a, vector(q, lane, 5)))[1:]
        + rotated(q, lane, times(a, vector(q, lane, 10)))[2:]
        + rotated(q, lane, times(a, vector(q, lane, 15)))[3:]
        + rotated(q, lane, times(a, vector(q, lane, 20)))[4:]
    )
