"""Match a table's grains to those of the simulated polycrystal, by orientation, position and id."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.measurements.rotations import rotation_vectors
from cpcal_helpers.laboratory.measurements.spurious_grains import grain_spacing
from cpcal_helpers.laboratory.symmetry import similar_orientations, symmetries

# A match must be this many times closer than the next candidate of either grain.
_AMBIGUITY_RATIO = 2.0
# Fewer pairs cannot distinguish a shift of the specimen, or a stable numbering, from chance.
_MIN_PAIRS = 5
# Ids are stable if this fraction of the pairs agree in them. Some pairs and some fits are wrong.
_STABLE_FRACTION = 0.8
# Degrees. No lattice rotates this far in one load step, and under 1% of unrelated cubic grains are
# this close in orientation.
_MAX_LATTICE_ROTATION = 10.0


class Matches(NamedTuple):
    """Pairs of a known grain and a table's row.

    Attributes:
        known, row: (k,), their indices.
        angle: (k,), the misorientation in degrees.
        shift: (3,), how far the table as a whole has moved; None if positions were not used.
        agreement: the fraction of the pairs by orientation and position that agree in id, or NaN.
        by_id: the number of pairs that were matched by id.
        refused_ids: the number of pairs by id that were refused for their misorientation.
    """

    known: Integers
    row: Integers
    angle: Floats
    shift: Floats | None
    agreement: float
    by_id: int
    refused_ids: int


class Tracker:
    """Tracks grains from table to table, as mutual nearest neighbours that pass a ratio test.

    Lattices rotate under load, so each grain is sought at its last measured orientation.

    Args:
        crystal_to_sample: (n, 3, 3).
        centroids: (n, 3), NaN where unknown.
        symmetry: (n,), "cubic" or "hexagonal".
        max_angle: degrees.
        max_distance: by default, the spacing of the grains.
        ids: (n,), which the first table may or may not use too.
    """

    def __init__(
        self,
        crystal_to_sample: Floats,
        centroids: Floats,
        symmetry: NDArray[np.str_],
        *,
        max_angle: float,
        max_distance: float | None = None,
        ids: Integers | None = None,
    ) -> None:
        self._rotations = crystal_to_sample.copy()
        self._centroids = centroids.copy()
        self._symmetry = symmetry
        self._max_angle = max_angle
        self._max_distance = max_distance
        self._id_of: dict[int, int] = {} if ids is None else dict(enumerate(ids.tolist()))

    @property
    def chance(self) -> float:
        """The expected number of known grains within `max_angle` of a random orientation."""
        angle = np.radians(self._max_angle)
        variants = sum(len(symmetries(name)) for name in self._symmetry)
        return float(variants * (angle - np.sin(angle)) / np.pi)

    def match(
        self,
        crystal_to_sample: Floats,
        centroids: Floats | None,
        row_of: Mapping[int, int] | None = None,
        *,
        trust_ids: bool = False,
    ) -> Matches:
        """The unambiguous pairs, for a table's (m, 3, 3) rotations and (m, 3) centroids.

        `row_of` has the row of each id. Ids count if they prove stable, or with `trust_ids`.
        """
        centroids = np.full((len(crystal_to_sample), 3), np.nan) if centroids is None else centroids
        row_of = row_of or {}
        partner = np.full(len(self._symmetry), -1)
        known, row, shift = self._nearest(crystal_to_sample, centroids)
        partner[known] = row

        row_by_id = np.full(len(partner), -1)
        row_by_id[[*self._id_of]] = [row_of.get(name, -1) for name in self._id_of.values()]
        agree = (partner == row_by_id)[(partner >= 0) & (row_by_id >= 0)]
        agreement = float(agree.mean()) if len(agree) >= _MIN_PAIRS else np.nan
        by_id = 0
        refused_ids = 0
        if trust_ids or agreement >= _STABLE_FRACTION:
            known, refused_ids = self._match_by_id(crystal_to_sample, row_by_id)
            partner[np.isin(partner, row_by_id[known])] = -1
            partner[known] = row_by_id[known]
            by_id = len(known)
        else:
            self._id_of = {}

        known = np.flatnonzero(partner >= 0)
        row = partner[known]
        angle = self._angles(known, crystal_to_sample[row])
        self._rotations[known] = crystal_to_sample[row]
        if shift is not None:
            self._centroids += shift
        seen = np.isfinite(centroids[row]).all(axis=1)
        self._centroids[known[seen]] = centroids[row[seen]]
        if row_of:
            id_of_row = {index: grain_id for grain_id, index in row_of.items()}
            self._id_of = {k: id_of_row[partner[k]] for k in known.tolist()} | self._id_of
        return Matches(known, row, angle, shift, agreement, by_id, refused_ids)

    def _nearest(
        self, crystal_to_sample: Floats, centroids: Floats
    ) -> tuple[Integers, Integers, Floats | None]:
        """The pairs by orientation and position, and the table's shift."""
        found = []
        for name in np.unique(self._symmetry):
            members = np.flatnonzero(self._symmetry == name)
            index, row, angle = similar_orientations(
                self._rotations[members], crystal_to_sample, name, self._max_angle
            )
            found.append((members[index], row, angle))
        known, row, angle = map(np.concatenate, zip(*found, strict=True))
        offset = centroids[row] - self._centroids[known]
        shift = None
        has_position = np.isfinite(offset).all(axis=1)
        distance = np.zeros(len(known))
        if has_position.any():
            unambiguous = has_position & _is_unambiguous(known, row, angle)
            is_enough = unambiguous.sum() >= _MIN_PAIRS
            shift = np.median(offset[unambiguous], 0) if is_enough else np.zeros(3)
            max_distance = self._max_distance or grain_spacing(self._centroids)
            distance = np.linalg.norm(offset - shift, axis=1) / max_distance
            distance[~has_position] = 0
        near = np.flatnonzero(distance <= 1)
        cost = np.hypot(angle / self._max_angle, distance)
        kept = near[_is_unambiguous(known[near], row[near], cost[near])]
        return known[kept], row[kept], shift

    def _match_by_id(self, crystal_to_sample: Floats, row_by_id: Integers) -> tuple[Integers, int]:
        """The known grains whose id has a similar orientation, and the number of the others."""
        known = np.flatnonzero(row_by_id >= 0)
        angle = self._angles(known, crystal_to_sample[row_by_id[known]])
        limit = max(_MAX_LATTICE_ROTATION, self._max_angle)
        near = angle <= limit
        if 2 * near.sum() <= len(known):
            raise InputError(
                f"only {near.sum()} of the {len(known)} grains with a known id lie within "
                f"{limit:g}° of where that id was last seen; expected stable ids, or "
                "grains.match_ids = false"
            )
        known = known[near]
        return known[_is_unambiguous(known, row_by_id[known], angle[near])], int((~near).sum())

    def _angles(self, known: Integers, crystal_to_sample: Floats) -> Floats:
        """The misorientation in degrees between each known grain and its partner's rotation."""
        vectors = rotation_vectors(self._rotations[known], crystal_to_sample, self._symmetry[known])
        return np.linalg.norm(vectors, axis=1)


def _is_unambiguous(known: Integers, row: Integers, cost: Floats) -> Mask:
    """The ratio test: whether each pair is clearly the best for both of its grains."""
    clear = np.ones(len(cost), bool)
    for grain in (known, row):
        best = np.full(grain.max(initial=0) + 1, np.inf)
        np.minimum.at(best, grain, cost)
        is_contender = cost <= _AMBIGUITY_RATIO * best[grain] + 1e-9
        clear &= is_contender & (np.bincount(grain, is_contender)[grain] == 1)
    return clear
