"""Crystallographic textures, and cells whose orientations match them.

A cell matches a texture if their pole figures have the same volume-weighted spherical harmonic
coefficients. Those up to the fourth order determine a polycrystal's Voigt stiffness, and those up
to the eighth nearly determine its strength.
"""

from dataclasses import dataclass, replace

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.crystal.geometry.lattices import HEXAGONAL_AXES
from cpcal_helpers.crystal.geometry.microstructure import Microstructure

# Families of poles that determine an orientation, and the harmonic orders used for each.
_POLES: dict[str, list[tuple[Floats, tuple[int, ...]]]] = {
    "cubic": [(np.eye(3), (4, 6, 8))],
    "hexagonal": [(np.eye(3)[2:], (2, 4, 6, 8)), (HEXAGONAL_AXES[:3], (6, 8))],
}
_MAX_ORIENTATIONS = 6000  # in the discrete sample that represents a texture
# Candidate orientations per grain and sweep, and sweeps. More would favour atypical orientations.
_CANDIDATES = 16
_SWEEPS = 3


@dataclass(frozen=True, eq=False)
class Texture:
    """Weighted orientations.

    Attributes:
        crystal_to_sample: (n, 3, 3).
        weights: (n,), in any unit.
        grain: (n,), the index from 0 of the measured grain that each orientation belongs to.
        grains: the effective sample size (Kish's), as a number of grains of equal volume.
    """

    crystal_to_sample: Floats
    weights: Floats
    grain: Integers
    grains: float

    @classmethod
    def of(cls, rotations: Floats, weights: Floats, grain: Integers) -> "Texture":
        """The texture of measured orientations. A large map is thinned by systematic resampling."""
        order = grain.argsort(kind="stable")
        fractions = weights[order] / weights.sum()
        grain = np.unique(grain, return_inverse=True)[1]
        effective_count = 1 / np.square(np.bincount(grain[order], fractions)).sum()
        if len(order) > _MAX_ORIENTATIONS:
            quantiles = (np.arange(_MAX_ORIENTATIONS) + 0.5) / _MAX_ORIENTATIONS
            order = order[fractions.cumsum().searchsorted(quantiles)]
            fractions = np.full(len(order), 1 / len(order))
        return cls(rotations[order], fractions, grain[order], effective_count)

    @classmethod
    def of_cell(cls, grain_map: Microstructure, phase: int) -> "Texture":
        """The texture of one phase of a grain map, weighted by volume."""
        grains, voxels, rotations = grain_map.crystallites(phase)
        return cls.of(rotations, 1.0 * voxels, grains)

    def bootstrapped(self, rng: np.random.Generator) -> "Texture":
        """The texture that another sample of as many grains might give: a Bayesian bootstrap."""
        fractions = np.bincount(self.grain, self.weights)
        concentration = self.grains * np.square(fractions / fractions.sum()).sum()
        factors = rng.gamma(concentration, size=len(fractions)) + 1e-300
        return replace(self, weights=self.weights * factors[self.grain])


def matched(
    grain_map: Microstructure,
    phase: int,
    symmetry: str,
    texture: Texture | None,
    rng: np.random.Generator,
) -> Microstructure:
    """The grain map with one phase's orientations redrawn to match a texture; uniform for None.

    Each grain in turn, largest first, takes the candidate that most reduces the mismatch of the
    harmonic coefficients: a greedy coordinate descent.
    """
    from scipy.spatial.transform import Rotation  # Not at the top: SciPy takes 40 MB.

    if texture is None:
        pool = Rotation.from_quat(rng.normal(size=(_MAX_ORIENTATIONS, 4))).as_matrix()
        harmonics = _harmonics(pool, symmetry)
        probabilities = None
    else:
        pool = texture.crystal_to_sample
        probabilities = texture.weights / texture.weights.sum()
        harmonics = _harmonics(pool, symmetry)
        harmonics -= probabilities @ harmonics
    in_phase = grain_map.phase == phase
    _, grain, voxels = np.unique(grain_map.grain[in_phase], return_inverse=True, return_counts=True)
    fractions = voxels / voxels.sum()
    chosen = rng.choice(len(pool), len(voxels), p=probabilities)
    mismatch = fractions @ harmonics[chosen]
    for candidates in rng.choice(len(pool), (_SWEEPS, len(voxels), _CANDIDATES), p=probabilities):
        candidates[:, 0] = chosen
        for n in np.argsort(-voxels, kind="stable"):
            trials = mismatch + fractions[n] * (harmonics[candidates[n]] - harmonics[chosen[n]])
            best = np.einsum("ij,ij->i", trials, trials).argmin()
            mismatch = trials[best]
            chosen[n] = candidates[n, best]

    orientation = grain_map.orientation.copy()
    orientation[in_phase] = len(grain_map.crystal_to_sample) + grain
    used, row = np.unique(orientation, return_inverse=True)
    rotations = np.concatenate([grain_map.crystal_to_sample, pool[chosen]])[used]
    return replace(grain_map, orientation=row.reshape(grain_map.shape), crystal_to_sample=rotations)


def _harmonics(rotations: Floats, symmetry: str) -> Floats:
    """(n, harmonics): real spherical harmonics of the poles, weighted by the inverse of the order.

    They average to zero in a uniform texture.
    """
    from scipy.special import sph_harm_y

    blocks = []
    for axes, orders in _POLES[symmetry]:
        x, y, z = np.moveaxis(rotations @ axes.T, 1, 0)
        polar = np.arccos(np.clip(z, -1, 1))
        azimuth = np.arctan2(y, x)
        for order in orders:
            means = [sph_harm_y(order, m, polar, azimuth).mean(1) for m in range(order + 1)]
            values = np.column_stack(means)
            real = np.hstack([values.real[:, :1], np.sqrt(2) * values[:, 1:].view(float)])
            blocks.append(real / np.linalg.norm(real[0]) / order)  # All rows have that norm.
    return np.hstack(blocks)
