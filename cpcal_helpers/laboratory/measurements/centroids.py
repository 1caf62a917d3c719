"""How far apart measured grains lie, and which centroids stray from the specimen."""

import numpy as np
from scipy.optimize import brentq
from scipy.spatial import KDTree

from cpcal_helpers.common.arrays import Floats, Mask

# A centroid is lonely if this neighbour is this many times as far as usual. A corner's can be too.
_NEIGHBOUR = 5
_LONELY = 2.0
# A larger share is no mishap of the fit, but a zone of coarse grains.
_MOST_STRAYS = 0.1


def grain_spacing(centroids: Floats) -> float:
    """The edge of a cube per grain, in a box half an edge beyond all centroids but strays."""
    return _spacing(centroids[~strays(centroids)])


def strays(centroids: Floats) -> Mask:
    """Which of (n, 3) centroids are lonely, and over a grain's spacing outside the others' box."""
    placed = np.isfinite(centroids).all(axis=1)
    lonely = np.zeros(len(centroids), bool)
    if placed.sum() <= _NEIGHBOUR:
        return lonely
    distance = KDTree(centroids[placed]).query(centroids[placed], [_NEIGHBOUR + 1])[0][:, 0]
    lonely[placed] = distance > _LONELY * np.median(distance)
    others = centroids[placed & ~lonely]
    beyond = np.maximum(others.min(axis=0) - centroids, centroids - others.max(axis=0))
    stray = lonely & (beyond.max(axis=1) > _spacing(others))
    return stray & (stray.sum() <= max(_MOST_STRAYS * placed.sum(), 1))


def _spacing(centroids: Floats) -> float:
    """A single layer of grains has one too."""
    extent = np.nanmax(centroids, axis=0) - np.nanmin(centroids, axis=0)
    if not (size := extent.max()):
        return np.inf
    return size * brentq(lambda edge: np.prod(extent / size / edge + 1) - len(centroids), 1e-9, 1e3)
