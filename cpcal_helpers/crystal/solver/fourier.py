"""The solver's real discrete Fourier transform: into cosines and sines, along each axis.

Each basis function w has a partner w̃ in quadrature, with w′ = k w̃ and w̃′ = −k w: that of cos is
−sin, and that of sin is cos. The shear component ij is expanded in the partners along i and j, with
its sign reversed. The gradient and the divergence then act on each wave vector separately, as they
do in the complex transform, but in real arithmetic.

*Butterflies*, the sums and differences of pairs of points, separate the even wave numbers from the
odd and the cosines from the sines. What remains are small dense matrices, which cost about n/6
multiplications per point on an axis of even length n, and n/2 on an odd one. At the sizes of grain
maps that is faster than scipy.fft.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.compiled import inlined, kernel
from cpcal_helpers.crystal.solver import packs
from cpcal_helpers.crystal.solver.blocks import aligned_zeros
from cpcal_helpers.crystal.solver.packs import SQUARE, WIDTH, load, splat, store

# Whether each coordinate of `geometry.tensors` is expanded in the partners along x, y and z.
_PARTNERED = np.array([[0, 0, 0], [0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0], [0, 0, 0]], bool)
SIGNS = np.where(_PARTNERED.any(axis=1), -1, 1)
# For each row of a grid of 6 or 9 rows, the coordinate whose basis functions it uses. A gradient's
# components ij and ji both use those of the shear ij.
ROW_BASES = {6: np.arange(6), 9: np.array([0, 4, 3, 4, 0, 2, 3, 2, 0])}
_SUMS = 4  # the number of sums that are accumulated at once, to hide the latency of each


class _Passes(NamedTuple):
    """The one-dimensional transforms, by direction, coordinate and axis.

    Each pass has butterflies and a sparse matrix. It works on a *tile*, which holds one pack (see
    `packs`) for each point of the axis.
    """

    pairs: Integers  # (butterflies, 2): offsets in a tile
    groups: Integers  # (groups, _SUMS + 1): the offsets of a group's sums, and its number of terms
    terms: Integers  # the offsets that the groups read, in order
    factors: Floats  # _SUMS for each term
    starts: Integers  # (passes + 1, 3): each pass's first index into pairs, groups and terms


def wave_numbers(n: int) -> Integers:
    """The wave number at each index of a transformed axis. Cosines come first, then sines."""
    return np.minimum(np.arange(n), n - np.arange(n))


def new_grid(voxels: int, rows: int = 6) -> Floats:
    """(rows, more than `voxels`) zeros: a transform needs padding past the end of each row."""
    length = (-(-voxels // WIDTH) + 1) * WIDTH
    return aligned_zeros(rows * length, np.dtype(np.float32)).reshape(rows, length)


class Fourier(NamedTuple):
    """Orthogonal transforms of the coordinates `first` to `last` of a `new_grid`."""

    shape: tuple[int, ...]
    voxels: int
    first: int
    last: int
    row_bases: Integers
    scratch: Floats  # two rows of a grid
    tiles: Floats
    passes: _Passes

    @classmethod
    def of(cls, shape: tuple[int, ...], coordinates: slice, rows: int = 6) -> "Fourier":
        voxels = math.prod(shape)
        first, last, _ = coordinates.indices(rows)
        scratch = new_grid(voxels if last > first else 0, 2)
        tiles = new_grid(WIDTH * (max(shape) + SQUARE), 2)
        return cls(shape, voxels, first, last, ROW_BASES[rows], scratch, tiles, _passes(shape))


def _basis(n: int, partnered: bool) -> Floats:
    """(n, n): the orthonormal basis functions, one per row."""
    numbers = wave_numbers(n)[:, None]
    indices = np.arange(n)
    unpaired = 2 * numbers % n == 0  # The constant and the Nyquist mode are their own partners.
    is_sine = indices[:, None] > numbers
    quarter_periods = 1 * (partnered & ~unpaired) - is_sine
    angle = 2 * np.pi * (numbers * indices % n / n + quarter_periods / 4)
    return np.cos(angle) * np.sqrt(np.where(unpaired, 1, 2) / n)


def _butterflies(n: int) -> list[tuple[int, int]]:
    """Halve the axis (radix 2) while that saves work, and reflect each part about its middle."""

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
    """The first four fields of `_Passes`, for one pass."""
    pairs = _butterflies(n)
    matrix = sign * _basis(n, partnered).T
    for a, b in pairs:  # A butterfly is its own inverse, apart from a factor of 2.
        matrix[a], matrix[b] = (matrix[a] + matrix[b]) / 2, (matrix[a] - matrix[b]) / 2
    matrix = (matrix if inverse else matrix.T).round(12)
    used = matrix != 0
    groups = []
    terms = []
    factors = []
    waiting = np.arange(n)
    # Group the densest remaining row with those that read the fewest points which it does not.
    while len(waiting):
        densest = used[waiting[used[waiting].sum(axis=1).argmax()]]
        extra_reads = (used[waiting] & ~densest).sum(axis=1)
        rows = waiting[np.argsort(extra_reads, kind="stable")[:_SUMS]]
        waiting = np.setdiff1d(waiting, rows)
        rows = np.resize(rows, _SUMS)
        terms.append(np.flatnonzero(used[rows].any(axis=0)))
        groups.append([*rows * WIDTH, len(terms[-1])])
        factors.append(matrix[np.ix_(rows, terms[-1])].T.ravel().astype(np.float32))
    if inverse:
        pairs.reverse()
    offsets = WIDTH * np.array(pairs, int).reshape(-1, 2)
    return offsets, np.array(groups), WIDTH * np.concatenate(terms), np.concatenate(factors)


@lru_cache(maxsize=16)
def _passes(shape: tuple[int, ...]) -> _Passes:
    cached_pass = lru_cache(_pass)
    passes = [
        cached_pass(n, _PARTNERED[i, axis], 1 if axis else SIGNS[i], inverse)
        for inverse in (False, True)
        for i in range(6)
        for axis, n in enumerate(shape)
    ]
    lengths = [(len(pairs), len(groups), len(terms)) for pairs, groups, terms, _ in passes]
    starts = np.cumsum([(0, 0, 0), *lengths], axis=0)
    *offsets, factors = map(np.concatenate, zip(*passes, strict=True))
    pairs, groups, terms = (array.astype(np.uint32) for array in offsets)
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
        offset = _SUMS * first
        a = x * splat(factors, offset)
        b = x * splat(factors, offset + 1)
        c = x * splat(factors, offset + 2)
        d = x * splat(factors, offset + 3)
        for term in range(first + 1, first + groups[group, _SUMS]):
            x = load(tile, terms[np.uint64(term)])
            offset = _SUMS * term
            a = a + x * splat(factors, offset)
            b = b + x * splat(factors, offset + 1)
            c = c + x * splat(factors, offset + 2)
            d = d + x * splat(factors, offset + 3)
        first += groups[group, _SUMS]
        store(result, groups[group, 0], a)
        store(result, groups[group, 1], b)
        store(result, groups[group, 2], c)
        store(result, groups[group, 3], d)


@kernel
def transform(fourier: Fourier, source: Floats, target: Floats, inverse: bool) -> None:
    """Transform a grid, forward or back. `target` may be `source`.

    Each pass transforms the first axis and moves it to the end, so three restore the order.
    """
    tile = fourier.tiles[0]
    result = fourier.tiles[1]
    pairs, groups, terms, factors, starts = fourier.passes
    for i in range(fourier.first, fourier.last):
        stages = source[i], fourier.scratch[0], fourier.scratch[1], target[i]
        for axis in range(3):
            n = fourier.shape[axis]
            pass_index = 3 * (6 * inverse + fourier.row_bases[i]) + axis
            points = stages[axis]
            spectrum = stages[axis + 1]
            lines = fourier.voxels // n
            start = starts[pass_index]
            end = starts[pass_index + 1]
            butterflies = pairs[start[0] : end[0]]
            sums = groups[start[1] : end[1]]
            for line in range(0, lines, WIDTH):
                for j in range(n):
                    store(tile, j * WIDTH, load(points, j * lines + line))
                    packs.prefetch(points, j * lines + line + 2 * WIDTH)
                if not inverse:
                    _add_and_subtract(tile, butterflies)
                _multiply(tile, result, sums, terms, factors, start[2])
                if inverse:
                    _add_and_subtract(result, butterflies)
                # Backwards, since the last square may spill into the next line's output.
                for j in range((n - 1) // SQUARE * SQUARE, -1, -SQUARE):
                    packs.transpose(result, j * WIDTH, spectrum, line * n + j, n, lines - line)
