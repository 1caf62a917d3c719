"""Spurious entries of a grain table, judged against the spacing of its grains.

Failed fits have outlying centroids. A grain that indexing finds from several seeds has duplicates.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.spatial import KDTree

from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.laboratory.readers.grains import GrainTable
from cpcal_helpers.laboratory.symmetry import similar_orientations

# A centroid is isolated if its k-th nearest neighbour is this many times as far away as the median.
# A grain in a corner of the specimen can be isolated too.
_NEIGHBOUR = 5
_ISOLATED = 2.0
# A larger fraction is a zone of coarse grains rather than failed fits.
_MAX_OUTLIER_FRACTION = 0.1
# Two grains are duplicates within this misorientation (degrees) and this fraction of the grain
# spacing, where their diffraction spots overlap.
_SAME_ANGLE = 0.5
_SAME_POSITION = 0.5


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


def distinct(table: GrainTable, symmetry: str | None) -> tuple[GrainTable, dict[int, int]]:
    """The table with only the best fit of each grain, and the row in it for each original id.

    If `symmetry` is None, both cubic and hexagonal equivalents count as duplicates.
    """
    original = _originals(table, [symmetry] if symmetry else ["cubic", "hexagonal"])
    kept = original == np.arange(len(table))
    row = (kept.cumsum() - 1)[original].tolist()
    row_of = {} if table.ids is None else dict(zip(table.ids.tolist(), row, strict=True))
    return table.select(kept, reason="as duplicates of another in orientation and place"), row_of


def _originals(table: GrainTable, symmetries: list[str]) -> Integers:
    """For each row, the row of the best fit of the same grain."""
    original = np.arange(len(table))
    centroid = table.centroid
    if centroid is None or not np.isfinite(centroid).all(axis=1).any():
        return original
    rotations = table.crystal_to_sample
    # The best fit has rank 0: by completeness or peaks, then by chi², then by its line.
    coverage = [-column for column in (table.peaks, table.completeness) if column is not None]
    chi2 = [] if table.chi2 is None else [table.chi2]
    rank = np.lexsort([table.line, *chi2, *coverage]).argsort()
    pairs = np.hstack(
        [similar_orientations(rotations, rotations, name, _SAME_ANGLE)[:2] for name in symmetries]
    )
    distance = np.linalg.norm(centroid[pairs[0]] - centroid[pairs[1]], axis=1)
    pairs = pairs[:, (distance <= _SAME_POSITION * grain_spacing(centroid)) & np.less(*rank[pairs])]
    # From the best down, so that a chain of near neighbours does not become one grain.
    for better, worse in pairs.T[rank[pairs[0]].argsort()]:
        if original[better] == better and original[worse] == worse:
            original[worse] = better
    return original
