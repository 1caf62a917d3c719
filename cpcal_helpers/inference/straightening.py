"""A change of coordinates that straightens a curved ridge and keeps volume.

Scores spread most where the data say least, so a cloud's first principal axes run along its ridges.
Each later coordinate is replaced by its distance from a spline in those first ones. A shear of this
kind has a unit Jacobian, so densities carry over as they are.
"""

import numpy as np

from cpcal_helpers.arrays import Floats

RIDGES = 2
MAX_KNOTS = 9
# Fewer distinct points per knot would fit the sample, not the ridge.
POINTS_PER_KNOT = 10


class Straightening:
    """Fitted to (n, d) points, of which so many are distinct."""

    def __init__(self, points: Floats, distinct: int) -> None:
        self._centre = points.mean(axis=0)
        self._axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))[1][:, ::-1]
        self._shears: list[tuple[Floats, Floats]] = []
        straight = (points - self._centre) @ self._axes
        for axis in range(min(RIDGES, points.shape[1] - 1)):
            count = min(distinct // (POINTS_PER_KNOT * 4**axis), MAX_KNOTS)
            along = straight[:, axis]
            low, high = np.quantile(along, [0.01, 0.99])
            # Between even steps and even numbers of points: the sparse ends need knots too.
            quantiles = np.quantile(along, np.linspace(0.01, 0.99, count))
            knots = np.unique(quantiles + np.linspace(low, high, count)) / 2
            if len(knots) < 3:
                break
            basis = _natural_splines(along, knots)
            coefficients = np.linalg.lstsq(basis, straight[:, axis + 1 :])[0]
            straight[:, axis + 1 :] -= basis @ coefficients
            self._shears.append((knots, coefficients))

    def forward(self, points: Floats) -> Floats:
        straight = (points - self._centre) @ self._axes
        for axis, (knots, coefficients) in enumerate(self._shears):
            straight[:, axis + 1 :] -= _natural_splines(straight[:, axis], knots) @ coefficients
        return straight

    def inverse(self, straight: Floats) -> Floats:
        bent = straight.copy()
        for axis, (knots, coefficients) in enumerate(self._shears):
            bent[:, axis + 1 :] += _natural_splines(straight[:, axis], knots) @ coefficients
        return self._centre + bent @ self._axes.T


def _natural_splines(x: Floats, knots: Floats) -> Floats:
    """(n, knots): a basis of the cubic splines that go on straight beyond the outer knots."""
    width = knots[-1] - knots[0]
    past = np.maximum(x[:, None] - knots, 0) / width
    cubes = past * past * past
    slopes = (cubes[:, :-1] - cubes[:, -1:]) * width / (knots[-1] - knots[:-1])
    return np.column_stack([np.ones_like(x), x / width, slopes[:, :-1] - slopes[:, -1:]])
