"""Tell which grain of a table is which grain of the cell, by orientation, position and id."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.measurements.centroids import grain_spacing

# A match must be this many times closer than any rival for either grain.
_LEAD = 2.0
# Fewer pairs cannot tell a shift of the specimen, or a stable numbering, from chance.
_LEAST_PAIRS = 5
# Ids are stable if this share of the pairs agree in them. Some pairs are wrong, and some fits too.
_STABLE = 0.8
# Degrees. No grain turns so far in a step, and under 1% of unrelated cubic grains are so alike.
_MAX_TURN = 10.0


@cache
def symmetries(symmetry: str) -> Rotation:
    """The rotations that leave a "cubic" or "hexagonal" crystal as it is."""
    return Rotation.create_group({"cubic": "O", "hexagonal": "D6"}[symmetry])


def alike(
    first: Floats, second: Floats, symmetry: str, angle: float
) -> tuple[Integers, Integers, Floats]:
    """The places of all pairs of (n, 3, 3) and (m, 3, 3) rotations within an angle, and theirs.

    Angles are in degrees. Rotations θ apart have quaternions 2 sin(θ/4) apart.
    """
    own = Rotation.from_matrix(first)
    group = symmetries(symmetry)
    variants = np.stack([(own * group[n]).as_quat() for n in range(len(group))], axis=1)
    others = Rotation.from_matrix(second).as_quat()
    pairs = KDTree(variants.reshape(-1, 4), balanced_tree=False).sparse_distance_matrix(
        KDTree(np.vstack([others, -others])),
        2 * np.sin(np.radians(angle) / 4),
        output_type="ndarray",
    )
    angles = np.degrees(4 * np.arcsin(pairs["v"] / 2))
    return pairs["i"] // len(group), pairs["j"] % len(others), angles


@dataclass(frozen=True, kw_only=True, eq=False)
class Matches:
    """Pairs of a known grain and a table's row.

    Attributes:
        known, row: (k,), their places.
        angle: (k,), the misorientation in degrees.
        shift: (3,), how far the table as a whole has moved; None if positions were not used.
        agreement: the share of the pairs by orientation and position that agree in id, or NaN.
        by_id, turned: the pairs that ids gave, and those refused for their misorientation.
    """

    known: Integers
    row: Integers
    angle: Floats
    shift: Floats | None
    agreement: float
    by_id: int
    turned: int


class Tracker:
    """Follows grains from table to table. Grains turn under load, so each is sought as last seen.

    Args:
        crystal_to_sample: (n, 3, 3).
        centroids: (n, 3), NaN where unknown.
        symmetry: (n,), "cubic" or "hexagonal".
        max_angle: degrees.
        max_distance: by default, the spacing of the grains.
        ids: (n,), which the first table may or may not share.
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
        """The expected number of known grains that resemble a random orientation."""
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
        """The pairs that leave no doubt, for a table's (m, 3, 3) rotations and (m, 3) centroids.

        `row_of` has the row of each id. Ids count if they prove stable, or with `trust_ids`.
        """
        centroids = np.full((len(crystal_to_sample), 3), np.nan) if centroids is None else centroids
        row_of = row_of or {}
        partner = np.full(len(self._symmetry), -1)
        known, row, shift = self._nearest(crystal_to_sample, centroids)
        partner[known] = row

        namesake = np.full(len(partner), -1)
        namesake[[*self._id_of]] = [row_of.get(name, -1) for name in self._id_of.values()]
        agree = (partner == namesake)[(partner >= 0) & (namesake >= 0)]
        agreement = float(agree.mean()) if len(agree) >= _LEAST_PAIRS else np.nan
        by_id = turned = 0
        if trust_ids or agreement >= _STABLE:
            known, turned = self._namesakes(crystal_to_sample, namesake)
            partner[np.isin(partner, namesake[known])] = -1
            partner[known] = namesake[known]
            by_id = len(known)
        else:
            self._id_of = {}

        known = np.flatnonzero(partner >= 0)
        row = partner[known]
        angle = self._angles(known, crystal_to_sample[row])
        self._rotations[known] = crystal_to_sample[row]
        self._centroids += 0 if shift is None else shift
        seen = np.isfinite(centroids[row]).all(axis=1)
        self._centroids[known[seen]] = centroids[row[seen]]
        id_in = {place: name for name, place in row_of.items()}
        self._id_of = {k: id_in[partner[k]] for k in known.tolist() if id_in} | self._id_of
        return Matches(
            known=known,
            row=row,
            angle=angle,
            shift=shift,
            agreement=agreement,
            by_id=by_id,
            turned=turned,
        )

    def _nearest(
        self, crystal_to_sample: Floats, centroids: Floats
    ) -> tuple[Integers, Integers, Floats | None]:
        """The pairs by orientation and position, and the table's shift."""
        found = []
        for name in np.unique(self._symmetry):
            own = np.flatnonzero(self._symmetry == name)
            place, *rest = alike(self._rotations[own], crystal_to_sample, name, self._max_angle)
            found.append((own[place], *rest))
        known, row, angle = map(np.concatenate, zip(*found, strict=True))
        offset = centroids[row] - self._centroids[known]
        shift = None
        placed = np.isfinite(offset).all(axis=1)
        distance = np.zeros(len(known))
        if placed.any():
            sure = placed & _beyond_doubt(known, row, angle)
            shift = np.median(offset[sure], 0) if sure.sum() >= _LEAST_PAIRS else np.zeros(3)
            reach = self._max_distance or grain_spacing(self._centroids)
            distance[placed] = np.linalg.norm(offset[placed] - shift, axis=1) / reach
        near = np.flatnonzero(distance <= 1)
        cost = np.hypot(angle / self._max_angle, distance)
        kept = near[_beyond_doubt(known[near], row[near], cost[near])]
        return known[kept], row[kept], shift

    def _namesakes(self, crystal_to_sample: Floats, namesake: Integers) -> tuple[Integers, int]:
        """The known grains that the row with their id can be, and how many it cannot."""
        known = np.flatnonzero(namesake >= 0)
        angle = self._angles(known, crystal_to_sample[namesake[known]])
        near = angle <= (limit := max(_MAX_TURN, self._max_angle))
        if 2 * near.sum() <= len(known):
            raise InputError(
                f"only {near.sum()} of the {len(known)} grains with a known id lie within "
                f"{limit:g}° of where that id was last seen; expected stable ids, or "
                "grains.match_ids = false"
            )
        known = known[near]
        return known[_beyond_doubt(known, namesake[known], angle[near])], int((~near).sum())

    def _angles(self, known: Integers, crystal_to_sample: Floats) -> Floats:
        """The misorientation of each known grain from its own one of the rotations, in degrees."""
        between = self._rotations[known].mT @ crystal_to_sample
        cosine = np.ones(len(known))
        for name in np.unique(self._symmetry[known]):
            own = self._symmetry[known] == name
            products = Rotation.from_matrix(between[own]).as_quat() @ symmetries(name).as_quat().T
            cosine[own] = np.abs(products).max(axis=1)
        return np.degrees(2 * np.arccos(cosine.clip(max=1)))


def _beyond_doubt(known: Integers, row: Integers, cost: Floats) -> Mask:
    """Whether each pair is by far the best for both of its grains."""
    clear = np.ones(len(cost), bool)
    for owner in (known, row):
        best = np.full(owner.max(initial=0) + 1, np.inf)
        np.minimum.at(best, owner, cost)
        contends = cost <= _LEAD * best[owner] + 1e-9
        clear &= contends & (np.bincount(owner, contends)[owner] == 1)
    return clear
