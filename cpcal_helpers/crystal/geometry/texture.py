"""Textures, and cells whose orientations match them.

A cell matches a texture if both have the same volume-weighted spherical harmonics of their poles.
Those up to the fourth order fix a polycrystal's stiffness, and those up to the eighth nearly fix
its strength.
"""

from dataclasses import dataclass, replace

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.crystal.geometry.microstructure import Microstructure

_A_AXES = np.array([[2, 0, 0], [-1, np.sqrt(3), 0], [-1, -np.sqrt(3), 0]]) / 2
# Families of directions that fix a crystal's orientation, and the orders that each one has.
_POLES: dict[str, list[tuple[Floats, tuple[int, ...]]]] = {
    "cubic": [(np.eye(3), (4, 6, 8))],
    "hexagonal": [(np.eye(3)[2:], (2, 4, 6, 8)), (_A_AXES, (6, 8))],
}
_MOST_ORIENTATIONS = 6000  # that stand for a texture
# Each grain is offered so many orientations, so many times. More would favour unusual ones.
_OFFERS = 16
_SWEEPS = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class Texture:
    """Weighted orientations.

    Attributes:
        crystal_to_sample: (n, 3, 3).
        weights: (n,), in any unit.
        grain: (n,), from 0: the measured grain of each.
        grains: the number of equal grains that would tell as much of the specimen's texture.
    """

    crystal_to_sample: Floats
    weights: Floats
    grain: Integers
    grains: float

    @classmethod
    def of(cls, rotations: Floats, weights: Floats, grain: Integers) -> "Texture":
        """From all that was measured. Of a large map, evenly spaced points are kept."""
        order = grain.argsort(kind="stable")
        shares = weights[order] / weights.sum()
        grain = np.unique(grain, return_inverse=True)[1]
        count = 1 / np.square(np.bincount(grain[order], shares)).sum()
        if len(order) > _MOST_ORIENTATIONS:
            stations = (np.arange(_MOST_ORIENTATIONS) + 0.5) / _MOST_ORIENTATIONS
            order = order[shares.cumsum().searchsorted(stations)]
            shares = np.full(len(order), 1 / len(order))
        return cls(
            crystal_to_sample=rotations[order], weights=shares, grain=grain[order], grains=count
        )

    @classmethod
    def of_cell(cls, grain_map: Microstructure, phase: int) -> "Texture":
        own = grain_map.phase == phase
        count = len(grain_map.crystal_to_sample)
        pairs = grain_map.grain_ids.searchsorted(grain_map.grain[own]) * count
        pairs, voxels = np.unique(pairs + grain_map.orientation[own], return_counts=True)
        return cls.of(grain_map.crystal_to_sample[pairs % count], 1.0 * voxels, pairs // count)

    def remeasured(self, rng: np.random.Generator) -> "Texture":
        """What as many other grains might have shown: a Bayesian bootstrap."""
        shares = np.bincount(self.grain, self.weights)
        certainty = self.grains * np.square(shares / shares.sum()).sum()
        factors = rng.gamma(certainty, size=len(shares)) + 1e-300
        return replace(self, weights=self.weights * factors[self.grain])


def matched(
    grain_map: Microstructure,
    phase: int,
    symmetry: str,
    texture: Texture | None,
    rng: np.random.Generator,
) -> Microstructure:
    """The grain map with new orientations in one phase. None stands for no texture."""
    from scipy.spatial.transform import Rotation  # A cell from a file is spared SciPy's 40 MB.

    if texture is None:
        pool = Rotation.from_quat(rng.normal(size=(_MOST_ORIENTATIONS, 4))).as_matrix()
        moments = _moments(pool, symmetry)
        chances = None
    else:
        pool = texture.crystal_to_sample
        chances = texture.weights / texture.weights.sum()
        moments = _moments(pool, symmetry)
        moments -= chances @ moments
    own = grain_map.phase == phase
    _, grain, voxels = np.unique(grain_map.grain[own], return_inverse=True, return_counts=True)
    shares = voxels / voxels.sum()
    chosen = rng.choice(len(pool), len(voxels), p=chances)
    excess = shares @ moments[chosen]
    for offers in rng.choice(len(pool), (_SWEEPS, len(voxels), _OFFERS), p=chances):
        offers[:, 0] = chosen
        for n in np.argsort(-voxels, kind="stable"):
            trials = excess + shares[n] * (moments[offers[n]] - moments[chosen[n]])
            best = np.einsum("ij,ij->i", trials, trials).argmin()
            excess = trials[best]
            chosen[n] = offers[n, best]

    orientation = grain_map.orientation.copy()
    orientation[own] = len(grain_map.crystal_to_sample) + grain
    used, row = np.unique(orientation, return_inverse=True)
    rotations = np.concatenate([grain_map.crystal_to_sample, pool[chosen]])[used]
    return replace(grain_map, orientation=row.reshape(own.shape), crystal_to_sample=rotations)


def _moments(rotations: Floats, symmetry: str) -> Floats:
    """(n, harmonics). They average to zero without texture, and a higher order counts for less."""
    from scipy.special import sph_harm_y

    blocks = []
    for axes, orders in _POLES[symmetry]:
        x, y, z = np.moveaxis(rotations @ axes.T, 1, 0)
        angles = np.arccos(np.clip(z, -1, 1)), np.arctan2(y, x)
        for order in orders:
            own = np.column_stack([sph_harm_y(order, m, *angles).mean(1) for m in range(order + 1)])
            own = np.hstack([own.real[:, :1], np.sqrt(2) * own[:, 1:].view(float)])
            blocks.append(own / np.linalg.norm(own[0]) / order)  # All rows have that norm.
    return np.hstack(blocks)
