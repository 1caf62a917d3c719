"""Grains that a table lists more than once, since indexing found them from several seeds."""

import numpy as np

from cpcal_helpers.common.arrays import Integers
from cpcal_helpers.laboratory.measurements.centroids import grain_spacing
from cpcal_helpers.laboratory.measurements.grain_matching import alike
from cpcal_helpers.laboratory.readers.grains import GrainTable

# Within this angle in degrees, and this share of the grains' spacing, two grains' spots overlap.
_SAME_ANGLE = 0.5
_SAME_PLACE = 0.5


def distinct(table: GrainTable, symmetry: str | None) -> tuple[GrainTable, dict[int, int]]:
    """The table with the best fit of each grain, and the row there that each id stands for.

    A `symmetry` of None allows for both.
    """
    original = _originals(table, [symmetry] if symmetry else ["cubic", "hexagonal"])
    kept = original == np.arange(len(table))
    row = (kept.cumsum() - 1)[original].tolist()
    row_of = {} if table.ids is None else dict(zip(table.ids.tolist(), row, strict=True))
    return table.select(kept, reason="as duplicates of another in orientation and place"), row_of


def _originals(table: GrainTable, symmetries: list[str]) -> Integers:
    """For each row, that of its grain's best fit."""
    original = np.arange(len(table))
    centroid = table.centroid
    if centroid is None or not np.isfinite(centroid).all(axis=1).any():
        return original
    rotations = table.crystal_to_sample
    rank = _ranks(table)
    pairs = np.hstack([alike(rotations, rotations, name, _SAME_ANGLE)[:2] for name in symmetries])
    apart = np.linalg.norm(centroid[pairs[0]] - centroid[pairs[1]], axis=1)
    pairs = pairs[:, (apart <= _SAME_PLACE * grain_spacing(centroid)) & np.less(*rank[pairs])]
    # From the best down, so that a chain of near neighbours does not become one grain.
    for better, worse in pairs.T[rank[pairs[0]].argsort()]:
        if original[better] == better and original[worse] == worse:
            original[worse] = better
    return original


def _ranks(table: GrainTable) -> Integers:
    """0 for the best fit: by completeness or peaks, then by chi², then by the order in the file."""
    found = [-each for each in (table.peaks, table.completeness) if each is not None]
    misfit = [] if table.chi2 is None else [table.chi2]
    return np.lexsort([table.line, *misfit, *found]).argsort()
