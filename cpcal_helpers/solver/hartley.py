"""The real Fourier transform of the solver: Hartley's, along each axis, in place.

Its basis is cas(kx) = cos(kx) + sin(kx). Each such wave w has a partner w̃ = cas(−kx), with
w′ = k w̃ and w̃′ = −k w. If the shear component ij is expanded in the partners along i and j, with
its sign turned, then strain and divergence act on each wave vector alone, as they do in the complex
transform, but with real numbers.

Each axis is folded in half as in a radix-2 FFT, and the parts are finished as matrix products. At
the sizes of grain maps BLAS does those faster than scipy.fft does the whole, whatever their prime
factors, and nothing is allocated. A part that is still long is also reflected about its middle,
which parts cosines from sines. Those are then its waves; they have partners too.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cpcal_helpers.arrays import Floats, Integers
from cpcal_helpers.compiled import Real, kernel

# Smaller matrices run too far below the processor's peak for halving them to pay.
_SHORTEST_HALVED = 48
# A large field is transformed in strips of this many values, which stay in the cache from the first
# fold to the last product. That halves the time at 138×164×164; smaller strips gain no more.
_STRIP = 400_000
# Whether each coordinate of `materials.tensors` is expanded in the partners along x, y and z.
_PARTNERED = np.array([[0, 0, 0], [0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0], [0, 0, 0]], bool)
SIGNS = np.where(_PARTNERED.any(axis=1), -1, 1)


class Axis(NamedTuple):
    """The transform along one axis."""

    folds: list[int]  # the lengths that are folded, longest first
    reflections: list[tuple[slice, Real]]  # a part, and the sign that a wave gains over its length
    products: list[tuple[slice, slice, Floats]]  # points, waves, and the matrix between them


def _bands(n: int) -> list[Integers]:
    """The wave numbers, 0 to n − 1, that each part yields. A fold parts the even from the odd."""
    if n % 2 or n < _SHORTEST_HALVED:
        return [np.arange(n)]
    return [*(2 * band for band in _bands(n // 2)), np.arange(1, n, 2)]


def _waves(n: int, band: Integers) -> tuple[Integers, Floats, Floats]:
    """The signed wave numbers of a part, and how much of cos and of sin each wave holds."""
    if len(band) < _SHORTEST_HALVED:
        return np.where(2 * band > n, band - n, band), np.ones(len(band)), np.ones(len(band))
    # A constant or a Nyquist wave has no sine. It stands between the cosines and the sines, so
    # that all cosines are neighbours, among the waves and among their partners.
    paired, single = band[(band > 0) & (2 * band < n)], band[2 * band % n == 0]
    counts = [len(paired), len(single), len(paired)]
    numbers = np.concatenate([paired, single, paired])
    return numbers, np.repeat([np.sqrt(2), 1, 0], counts), np.repeat([0, 0, np.sqrt(2)], counts)


def wave_numbers(n: int) -> Integers:
    """The signed wave number at each place of a transformed axis."""
    return np.concatenate([_waves(n, band)[0] for band in _bands(n)])


def _halves(has_cosine: Floats, turn: int) -> Iterator[tuple[slice, slice]]:
    """The points and the waves of a reflected part: for its cosines, then for its sines."""
    middle = (len(has_cosine) + 1 + (turn > 0)) // 2
    for points, own in [(slice(middle), has_cosine != 0), (slice(middle, None), has_cosine == 0)]:
        places = np.flatnonzero(own)
        yield points, slice(places[0], places[-1] + 1)


@lru_cache(maxsize=64)
def _axis(n: int, partnered: bool, factor: int) -> Axis:
    axis, start = Axis([], [], []), 0
    for band in _bands(n):
        numbers, cosine, sine = _waves(n, band)
        if partnered:
            paired = 2 * numbers % n != 0
            cosine, sine = np.where(paired, sine, cosine), np.where(paired, -cosine, sine)
        angle = 2 * np.pi / n * (np.outer(np.arange(len(band)), numbers) % n)
        matrix = factor * (cosine * np.cos(angle) + sine * np.sin(angle)).round(12) / np.sqrt(n)

        part, pieces = range(start, start + len(band)), [(slice(None), slice(None))]
        if len(band) >= _SHORTEST_HALVED:
            turn = -1 if start else 1
            axis.reflections.append((_as_slice(part), np.float32(turn)))
            pieces = list(_halves(cosine, turn))
        for points, waves in pieces:
            piece = matrix[points, waves].astype(np.float32)
            axis.products.append((_as_slice(part[points]), _as_slice(part[waves]), piece))
        if start:
            axis.folds.insert(0, part.stop)
        start = part.stop
    return axis


def _as_slice(places: range) -> slice:
    return slice(places.start, places.stop)


@kernel
def _fold(rows: Floats, first: int, last: int) -> None:
    half = len(rows) // 2
    for j in range(half):
        low, high = rows[j, first:last], rows[half + j, first:last]
        for i in range(len(low)):
            low[i], high[i] = low[i] + high[i], low[i] - high[i]


@kernel
def _reflect(rows: Floats, first: int, last: int, turn: Real) -> None:
    """Leave what the cosines see in the first half, and what the sines see in the second."""
    for j in range(1, (len(rows) + 1) // 2):
        low, high = rows[j, first:last], rows[len(rows) - j, first:last]
        for i in range(len(low)):
            low[i], high[i] = low[i] + turn * high[i], high[i] - turn * low[i]


class Hartley:
    """Orthogonal transforms of some of the coordinates of a (6, voxels) float32 grid."""

    def __init__(self, grid: Floats, shape: tuple[int, ...], coordinates: slice) -> None:
        spare, other = np.empty_like(grid[:2])
        # Each product moves the first axis to the last place, so three restore the order.
        self._passes = []
        for i in range(6)[coordinates]:
            route, factors = (grid[i], spare, other, grid[i]), (SIGNS[i], 1, 1)
            for step, n in enumerate(shape):
                axis, width = _axis(n, _PARTNERED[i, step], factors[step]), -(-_STRIP // n)
                points, waves = route[step].reshape(n, -1), route[step + 1].reshape(-1, n)
                for first in range(0, len(waves), width):
                    self._passes.append((axis, points, waves, slice(first, first + width)))

    def forward(self) -> None:
        for axis, points, waves, strip in self._passes:
            for length in axis.folds:
                _fold(points[:length], strip.start, strip.stop)
            for part, turn in axis.reflections:
                _reflect(points[part], strip.start, strip.stop, turn)
            for rows, columns, matrix in axis.products:
                np.matmul(points[rows, strip].T, matrix, out=waves[strip, columns])

    def inverse(self) -> None:
        for axis, points, waves, strip in reversed(self._passes):
            for rows, columns, matrix in axis.products:
                np.matmul(matrix, waves[strip, columns].T, out=points[rows, strip])
            for part, turn in axis.reflections:
                _reflect(points[part], strip.start, strip.stop, -turn)
            for length in reversed(axis.folds):
                _fold(points[:length], strip.start, strip.stop)
