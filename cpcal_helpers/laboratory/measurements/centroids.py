"""The spacing of measured grains, and outliers among their centroids."""

import numpy as np
from scipy.optimize import brentq
from scipy.spatial import KDTree

from cpcal_helpers.common.arrays import Floats, Mask

# A centroid is isolated if its k-th nearest neighbour is this many times as far away as the median.
# A grain in a corner of the specimen can be isolated too.
_NEIGHBOUR = 5
_ISOLATED = 2.0
# A larger fraction is a zone of coarse grains rather than failed fits.
_MAX_OUTLIER_FRACTION = 0.1


def grain_spacing(centroids: Floats) -> float:
    """The edge of the cube per grain, in a box half an edge beyond all centroids but outliers."""
    return _spacing(centroids[~strays(centroids)])


def strays(centroids: Floats) -> Mask:
    """The outliers of (n, 3) centroids: isolated, and over a grain spacing outside the rest."""
    finite = np.isfinite(centroids).all(axis=1)
    isolated = np.zeros(len(centroids), bool)
    if finite.sum() <= _NEIGHBOUR:
        return isolated
    distance = KDTree(centroids[finite]).query(centroids[finite], [_NEIGHBOUR + 1])[0][:, 0]
    isolated[finite] = distance > _ISOLATED * np.median(distance)
    others = centroids[finite & ~isolated]
    beyond = np.maximum(others.min(axis=0) - centroids, centroids - others.max(axis=0))
    outlier = isolated & (beyond.max(axis=1) > _spacing(others))
    return outlier & (outlier.sum() <= max(_MAX_OUTLIER_FRACTION * finite.sum(), 1))


def _spacing(centroids: Floats) -> float:
    """Solve ∏(extent / edge + 1) = n for the edge, which also works for one layer of grains."""
    extent = np.nanmax(centroids, axis=0) - np.nanmin(centroids, axis=0)
    size = extent.max()
    if not size:
        return np.inf
    return size * brentq(lambda edge: np.prod(extent / size / edge + 1) - len(centroids), 1e-9, 1e3)
