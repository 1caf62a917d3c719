"""The real Fourier transform of the solver: Hartley's, along each axis, in place.

Its basis is cas(kx) = cos(kx) + sin(kx), whose derivative is k cas(−kx). If the shear component ij
is expanded in cas(−k_i x_i) cas(−k_j x_j), with its sign turned, then strain and divergence act on
each wave vector alone, as they do in the complex transform, but with real numbers.

Each axis is folded in half as in a radix-2 FFT, and the halves are finished as matrix products.
BLAS does those faster than scipy.fft does the whole at the sizes of grain maps, whatever their
prime factors, and nothing is allocated. docs/performance.md has the figures.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cpcal_helpers.arrays import Floats, Integers
from cpcal_helpers.compiled import kernel

# Smaller matrices run too far below the processor's peak for a fold to pay.
_SHORTEST_FOLDED = 48
# The sign of k along x, y and z, for each coordinate of `materials.tensors`.
_SIGNS = [(1, 1, 1), (1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1), (1, 1, 1)]
MEAN_SIGNS = np.min(_SIGNS, axis=1)  # of the coefficients at k = 0, against the field's mean


class Axis(NamedTuple):
    """The transform along one axis."""

    folds: list[int]  # the lengths that are folded, longest first
    parts: list[tuple[slice, Floats]]  # a range of the folded axis, and its matrix [point, wave]


def _bands(n: int) -> list[Integers]:
    """The wave numbers that each part yields. A fold parts the even ones from the odd."""
    if n % 2 or n < _SHORTEST_FOLDED:
        return [np.arange(n)]
    return [*(2 * band for band in _bands(n // 2)), np.arange(1, n, 2)]


def wave_numbers(n: int) -> Integers:
    """The signed wave number at each place of a transformed axis. The first is zero."""
    waves = np.concatenate(_bands(n))
    return np.where(2 * waves > n, waves - n, waves)


@lru_cache(maxsize=64)
def _axis(n: int, sign: int, factor: int) -> Axis:
    parts, start = [], 0
    for band in _bands(n):
        angle = 2 * np.pi / n * (sign * np.outer(np.arange(len(band)), band) % n)
        matrix = factor * (np.cos(angle) + np.sin(angle)).round(12) / np.sqrt(n)
        parts.append((slice(start, start + len(band)), matrix.astype(np.float32)))
        start += len(band)
    return Axis([part.stop for part, _ in parts[:0:-1]], parts)


@kernel
def _fold(low: Floats, high: Floats) -> None:
    for i in range(len(low)):
        low[i], high[i] = low[i] + high[i], low[i] - high[i]


class Hartley:
    """Orthogonal transforms of some of the coordinates of a (6, voxels) float32 grid."""

    def __init__(self, grid: Floats, shape: tuple[int, ...], coordinates: slice) -> None:
        spare, other = np.empty_like(grid[:2])
        # Each product moves the first axis to the last place, so three restore the order.
        self._passes = []
        for field, signs in zip(grid[coordinates], _SIGNS[coordinates], strict=True):
            factors = (min(signs), 1, 1)
            route = zip((field, spare, other), (spare, other, field), strict=True)
            for n, sign, factor, (source, target) in zip(shape, signs, factors, route, strict=True):
                points, waves = source.reshape(n, -1), target.reshape(-1, n)
                self._passes.append((_axis(n, sign, factor), points, waves))

    def forward(self) -> None:
        for axis, points, waves in self._passes:
            for length in axis.folds:
                _fold(*points[:length].reshape(2, -1))
            for part, matrix in axis.parts:
                np.matmul(points[part].T, matrix, out=waves[:, part])

    def inverse(self) -> None:
        for axis, points, waves in reversed(self._passes):
            for part, matrix in axis.parts:
                np.matmul(matrix, waves[:, part].T, out=points[part])
            for length in reversed(axis.folds):
                _fold(*points[:length].reshape(2, -1))
