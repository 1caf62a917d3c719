"""Grains that a table lists more than once, since indexing found them from several seeds."""

import numpy as np

from cpcal_helpers.common.arrays import Integers
from cpcal_helpers.laboratory.measurements.centroids import grain_spacing
from cpcal_helpers.laboratory.measurements.grain_matching import similar_orientations
from cpcal_helpers.laboratory.readers.grains import GrainTable

# Two grains are duplicates within this misorientation (degrees) and this fraction of the grain
# spacing, where their diffraction spots overlap.
_SAME_ANGLE = 0.5
_SAME_POSITION = 0.5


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
    rank = _ranks(table)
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


def _ranks(table: GrainTable) -> Integers:
    """0 for the best fit: by completeness or peaks, then by chi², then by the order in the file."""
    coverage = [-column for column in (table.peaks, table.completeness) if column is not None]
    chi2 = [] if table.chi2 is None else [table.chi2]
    return np.lexsort([table.line, *chi2, *coverage]).argsort()
