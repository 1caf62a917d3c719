"""The real Fourier transform of the solver: into cosines and sines, along each axis.

Each wave w has a partner w̃, with w′ = k w̃ and w̃′ = −k w: that of cos is −sin, and that of sin is
cos. If the shear component ij is expanded in the partners along i and j, with its sign turned, then
strain and divergence act on each wave vector alone, as they do in the complex transform, but with
real numbers.

Sums and differences of pairs of points, or *butterflies*, part the even waves from the odd and the
cosines from the sines. They leave small matrices, which cost about n/6 products a point on an axis
of even length n, and n/2 on an odd one. At the sizes of grain maps that is faster than scipy.fft.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.compiled import inlined, kernel
from cpcal_helpers.crystal.solver.blocks import aligned_zeros
from cpcal_helpers.crystal.solver.packs import (
    SQUARE,
    WIDTH,
    load,
    prefetch,
    repeated,
    store,
    transpose,
)

# Whether each coordinate of `materials.tensors` is expanded in the partners along x, y and z.
_PARTNERED = np.array([[0, 0, 0], [0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0], [0, 0, 0]], bool)
SIGNS = np.where(_PARTNERED.any(axis=1), -1, 1)
# For each row of a grid of 6 or 9, the coordinate whose expansion it has. A gradient's ij and ji
# both have that of the shear.
KINDS = {6: np.arange(6), 9: np.array([0, 4, 3, 4, 0, 2, 3, 2, 0])}
_SUMS = 4  # so many are formed at once, which hides the latency of each


class _Passes(NamedTuple):
    """The passes by direction, coordinate and axis. Each has butterflies and a sparse matrix.

    A pass works on a *tile*, which has a pack for each point of the axis.
    """

    pairs: Integers  # (butterflies, 2): places in a tile
    groups: Integers  # (groups, _SUMS + 1): the places of its sums, and its number of terms
    terms: Integers  # the places that the groups read, in turn
    factors: Floats  # _SUMS for each term
    starts: Integers  # (passes + 1, 3): of each pass, among the pairs, groups and terms


def wave_numbers(n: int) -> Integers:
    """The wave number at each place of a transformed axis. Cosines come first, then sines."""
    return np.minimum(np.arange(n), n - np.arange(n))


def new_grid(voxels: int, rows: int = 6) -> Floats:
    """(rows, more than `voxels`) zeros: a transform needs room past the end of each row."""
    length = (-(-voxels // WIDTH) + 1) * WIDTH
    return aligned_zeros(rows * length, np.dtype(np.float32)).reshape(rows, length)


class Fourier(NamedTuple):
    """Orthogonal transforms of the coordinates `first` to `last` of a `new_grid`."""

    shape: tuple[int, ...]
    voxels: int
    first: int
    last: int
    kinds: Integers
    spare: Floats  # two rows of a grid
    tiles: Floats
    passes: _Passes

    @classmethod
    def of(cls, shape: tuple[int, ...], coordinates: slice, rows: int = 6) -> "Fourier":
        voxels = math.prod(shape)
        first = coordinates.start
        last = coordinates.stop
        spare = new_grid(voxels if last > first else 0, 2)
        tiles = new_grid(WIDTH * (max(shape) + SQUARE), 2)
        return cls(shape, voxels, first, last, KINDS[rows], spare, tiles, _passes(shape))


def _waves(n: int, partnered: bool) -> Floats:
    """(waves, points)."""
    numbers = wave_numbers(n)[:, None]
    places = np.arange(n)
    single = 2 * numbers % n == 0  # A constant or a Nyquist wave is its own partner.
    quarters = 1 * (partnered & ~single) - (places[:, None] > numbers)
    angle = 2 * np.pi * (numbers * places % n / n + quarters / 4)
    return np.cos(angle) * np.sqrt(np.where(single, 1, 2) / n)


def _butterflies(n: int) -> list[tuple[int, int]]:
    """Fold the axis in half while that pays, and reflect each part about its middle."""

    def reflected(start: int, length: int) -> list[tuple[int, int]]:
        return [(start + j, start + length - j) for j in range(1, (length + 1) // 2)]

    if n <= _SUMS:
        return []
    if n % 2:
        return reflected(0, n)
    half = n // 2
    odd = reflected(half, half) if half > _SUMS else []
    return [(j, half + j) for j in range(half)] + odd + _butterflies(half)


def _pass(n: int, partnered: bool, sign: int, inverse: bool) -> tuple[Integers, ...]:
    """The first four fields of `_Passes`, for one."""
    pairs = _butterflies(n)
    matrix = sign * _waves(n, partnered).T
    for a, b in pairs:  # Each is its own inverse, but for a half.
        matrix[a], matrix[b] = (matrix[a] + matrix[b]) / 2, (matrix[a] - matrix[b]) / 2
    matrix = (matrix if inverse else matrix.T).round(12)
    used = matrix != 0
    groups = []
    terms = []
    factors = []
    waiting = np.arange(n)
    while len(waiting):  # Take the fullest row, and those that read least besides its points.
        fullest = used[waiting[used[waiting].sum(axis=1).argmax()]]
        besides = (used[waiting] & ~fullest).sum(axis=1)
        rows = waiting[np.argsort(besides, kind="stable")[:_SUMS]]
        waiting = np.setdiff1d(waiting, rows)
        rows = np.resize(rows, _SUMS)
        terms.append(np.flatnonzero(used[rows].any(axis=0)))
        groups.append([*rows * WIDTH, len(terms[-1])])
        factors.append(matrix[np.ix_(rows, terms[-1])].T.ravel().astype(np.float32))
    places = WIDTH * np.array(pairs[:: -1 if inverse else 1], int).reshape(-1, 2)
    return places, np.array(groups), WIDTH * np.concatenate(terms), np.concatenate(factors)


@lru_cache(maxsize=16)
def _passes(shape: tuple[int, ...]) -> _Passes:
    one = lru_cache(_pass)
    passes = [
        one(n, _PARTNERED[i, axis], 1 if axis else SIGNS[i], inverse)
        for inverse in (False, True)
        for i in range(6)
        for axis, n in enumerate(shape)
    ]
    starts = np.cumsum([[0, 0, 0], *([len(part) for part in each[:3]] for each in passes)], axis=0)
    *places, factors = map(np.concatenate, zip(*passes, strict=True))
    pairs, groups, terms = (each.astype(np.uint32) for each in places)
    return _Passes(pairs, groups, terms, factors, starts)


@inlined
def _add_and_subtract(tile: Floats, pairs: Integers) -> None:
    for i in range(len(pairs)):
        a = pairs[i, 0]
        b = pairs[i, 1]
        low = load(tile, a)
        high = load(tile, b)
        store(tile, a, low + high)
        store(tile, b, low - high)


@inlined
def _multiply(
    tile: Floats, result: Floats, groups: Integers, terms: Integers, factors: Floats, first: int
) -> None:
    for group in range(len(groups)):
        x = load(tile, terms[np.uint64(first)])
        at = _SUMS * first
        a = x * repeated(factors, at)
        b = x * repeated(factors, at + 1)
        c = x * repeated(factors, at + 2)
        d = x * repeated(factors, at + 3)
        for term in range(first + 1, first + groups[group, _SUMS]):
            x = load(tile, terms[np.uint64(term)])
            at = _SUMS * term
            a = a + x * repeated(factors, at)
            b = b + x * repeated(factors, at + 1)
            c = c + x * repeated(factors, at + 2)
            d = d + x * repeated(factors, at + 3)
        first += groups[group, _SUMS]
        store(result, groups[group, 0], a)
        store(result, groups[group, 1], b)
        store(result, groups[group, 2], c)
        store(result, groups[group, 3], d)


@kernel
def transform(own: Fourier, source: Floats, target: Floats, inverse: bool) -> None:
    """`target` may be the `source`.

    Each pass moves the first axis to the last place, so three restore the order.
    """
    tile = own.tiles[0]
    result = own.tiles[1]
    pairs, groups, terms, factors, starts = own.passes
    for i in range(own.first, own.last):
        route = source[i], own.spare[0], own.spare[1], target[i]
        for axis in range(3):
            n = own.shape[axis]
            number = 3 * (6 * inverse + own.kinds[i]) + axis
            points = route[axis]
            waves = route[axis + 1]
            lines = own.voxels // n
            start = starts[number]
            end = starts[number + 1]
            butterflies = pairs[start[0] : end[0]]
            sums = groups[start[1] : end[1]]
            for line in range(0, lines, WIDTH):
                for j in range(n):
                    store(tile, j * WIDTH, load(points, j * lines + line))
                    prefetch(points, j * lines + line + 2 * WIDTH)
                if not inverse:
                    _add_and_subtract(tile, butterflies)
                _multiply(tile, result, sums, terms, factors, start[2])
                if inverse:
                    _add_and_subtract(result, butterflies)
                # From the end, since the last square may reach into the next line's place.
                for j in range((n - 1) // SQUARE * SQUARE, -1, -SQUARE):
                    transpose(result, j * WIDTH, waves, line * n + j, n, lines - line)
