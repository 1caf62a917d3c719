"""A change of coordinates that straightens a curved ridge and keeps volume.

Scores spread most where the data say least, so a cloud's first principal axes run along its ridges.
Each later coordinate is replaced by its distance from a spline in those first ones. A shear of this
kind has a unit Jacobian, so densities carry over as they are.
"""

import numpy as np

from cpcal_helpers.common.arrays import Floats

RIDGES = 2
MAX_KNOTS = 9
# Fewer distinct points per knot would fit the sample, not the ridge.
POINTS_PER_KNOT = 10


class Straightening:
    """Fitted to (d, n) points, of which so many are distinct."""

    def __init__(self, points: Floats, distinct: int) -> None:
        self._centre = points.mean(axis=1, keepdims=True)
        offsets = points - self._centre
        self._axes = np.linalg.eigh(offsets @ offsets.T)[1][:, ::-1].copy()
        self._shears: list[tuple[Floats, Floats]] = []
        straight = self._axes.T @ offsets
        ranks = np.linspace(0, 1, points.shape[1])
        for axis in range(min(RIDGES, len(points) - 1)):
            count = min(distinct // (POINTS_PER_KNOT * 4**axis), MAX_KNOTS)
            if count < 3:
                break
            # Between even steps and even numbers of points: the sparse ends need knots too.
            quantiles = np.interp(np.linspace(0.01, 0.99, count), ranks, np.sort(straight[axis]))
            knots = np.unique(quantiles + np.linspace(quantiles[0], quantiles[-1], count)) / 2
            if len(knots) < 3:
                break
            basis = _natural_splines(straight[axis], knots)
            coefficients = np.linalg.lstsq(basis @ basis.T, basis @ straight[axis + 1 :].T)[0].T
            straight[axis + 1 :] -= coefficients @ basis
            self._shears.append((knots, coefficients))

    def forward(self, points: Floats) -> Floats:
        straight = self._axes.T @ (points - self._centre)
        for axis, (knots, coefficients) in enumerate(self._shears):
            straight[axis + 1 :] -= coefficients @ _natural_splines(straight[axis], knots)
        return straight

    def inverse(self, straight: Floats) -> Floats:
        bent = straight.copy()
        for axis, (knots, coefficients) in enumerate(self._shears):
            bent[axis + 1 :] += coefficients @ _natural_splines(straight[axis], knots)
        return self._centre + self._axes @ bent


def _natural_splines(x: Floats, knots: Floats) -> Floats:
    """(knots, n): a basis of the cubic splines that go on straight beyond the outer knots."""
    x = x / (knots[-1] - knots[0])
    knots = knots[:, None] / (knots[-1] - knots[0])
    past = np.maximum(x - knots, 0)
    basis = past * past * past
    slopes = (basis[:-1] - basis[-1]) / (knots[-1] - knots[:-1])
    basis[0] = 1
    basis[1] = x
    basis[2:] = slopes[:-1] - slopes[-1]
    return basis
