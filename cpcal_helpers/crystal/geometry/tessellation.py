"""Laguerre tessellation: a point belongs to the site that minimises |x - site|² - weight."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from scipy.special import ndtri

from cpcal_helpers.common import limits
from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.microstructure import Microstructure, check_spacing

# Volumes are measured on probe points, not voxels, so that the grains do not depend on the grid.
_PROBES_PER_GRAIN = 64
_ROUGH_PROBES = 12
_MIN_PROBES = 8192
# The probes are a low-discrepancy (Kronecker) sequence. Its steps are powers of the root of
# x⁴ = x + 1, which generalises the golden ratio to three dimensions.
_PROBE_STEP = 1.2207440846057596 ** -np.arange(1.0, 4.0)
_FITTING_ITERATIONS = 20
# Lloyd's algorithm moves the sites to their centroids. A few iterations make the grains equiaxed;
# more would arrange them regularly.
_LLOYD_ITERATIONS = 8
# The gain from a grain's error in diameter to its weight. Newton's method gives about 6 for one
# sphere among equal ones, but the neighbours change too. A grain that overshoots has its gain cut;
# otherwise small grains vanish and reappear, which widens the size distribution.
_GAIN = 2.5
_GAIN_CUT = 0.6
_GAIN_RECOVERY = 1.2


def generate(
    shape: Sequence[int],
    grains: int,
    *,
    spread: float = 0.0,
    seed: int = 0,
    spacing: Sequence[float] = (1.0, 1.0, 1.0),
    phases: Sequence[tuple[float, float]] = ((1.0, 1.0),),
    coarse_fit: bool = False,
) -> Microstructure:
    """A periodic cell of equiaxed grains, with ids from 1 and uniformly random orientations.

    The same seed gives the same grains on any grid whose box has the same proportions.

    Args:
        shape: (nx, ny, nz).
        grains: how many. Each holds at least one voxel.
        spread: the standard deviation of ln(equivalent diameter) to aim at. 0 aims at equal sizes.
            Annealed metals have 0.3 to 0.5. Beyond 1, a few grains fill the cell.
        spacing: the voxel's edges.
        phases: each phase's fraction of the volume, and of the grains. They are numbered from 1.
        coarse_fit: fit the sizes faster, and only as accurately as grains of a few voxels need.
    """
    limits.require_grid(shape, "microstructure.shape")
    check_spacing(spacing)
    if not 1 <= grains <= math.prod(shape):
        raise InputError(
            f"microstructure.grains is {grains}; expected 1 to {math.prod(shape)}, the voxel count"
        )
    limits.require_memory(128 * _PROBES_PER_GRAIN * grains, f"microstructure.grains = {grains}")

    rng = np.random.default_rng(seed)
    box = np.multiply(shape, spacing, dtype=float)
    box /= box.max()
    rotations = Rotation.from_quat(rng.normal(size=(grains, 4))).as_matrix()
    volume_fractions, number_fractions = np.transpose(phases) / np.sum(phases, axis=0)[:, None]
    counts = np.diff(np.round(grains * number_fractions.cumsum()), prepend=0).astype(int)
    if not counts.all():
        raise InputError(f"microstructure.grains: too few; phase {counts.argmin() + 1} gets none")
    sites = rng.random((grains, 3)) * box
    sizes = np.cbrt(volume_fractions * grains / counts)
    diameters = [size * _diameters(n, spread, rng) for size, n in zip(sizes, counts, strict=True)]
    probes = max(_MIN_PROBES, (_ROUGH_PROBES if coarse_fit else _PROBES_PER_GRAIN) * grains)
    sites, weights = _fit(sites, np.concatenate(diameters), box, probes)
    centres = _voxel_centres(shape, box)
    labels = _laguerre_labels(centres, sites, weights, period=box)
    _fill_empty_grains(labels, centres, sites, box)
    phase = np.repeat(range(len(counts)), counts)
    _balance_phases(phase, np.bincount(labels), volume_fractions)
    labels = labels.reshape(shape)
    return Microstructure(
        grain=1 + labels,
        phase=1 + phase[labels],
        orientation=labels,
        crystal_to_sample=rotations,
        spacing=tuple(map(float, spacing)),
    )


def _balance_phases(phase: Integers, voxels: Integers, volume_fractions: Floats) -> None:
    """Change the `phase` of a few grains, greedily, to approach the target volume fractions."""
    for _ in phase:
        excess = np.bincount(phase, voxels) - volume_fractions * voxels.sum()
        donor = excess.argmax()
        recipient = excess.argmin()
        improvement = voxels * (excess[donor] - excess[recipient] - voxels) * (phase == donor)
        if improvement.max() <= 0 or (phase == donor).sum() == 1:
            break
        phase[(improvement > 0).argmax()] = recipient


def from_grain_table(
    centroids: Floats,
    crystal_to_sample: Floats,
    *,
    box: Sequence[Floats],
    shape: Sequence[int],
    radii: Floats | None = None,
    ids: Integers | None = None,
) -> Microstructure:
    """A non-periodic Laguerre tessellation of measured grains.

    Grains that get no voxel are left out, with a note.

    Args:
        centroids: (n, 3), in any one unit of length. They may lie outside the box.
        crystal_to_sample: (n, 3, 3) rotations.
        box: (2, 3), the cell's lowest and highest corner.
        shape: (nx, ny, nz).
        radii: (n,), equivalent sphere radii. Without them the tessellation is a Voronoi one.
        ids: (n,), distinct. 1 to n by default.
    """
    limits.require_grid(shape, "microstructure.shape")
    n = len(centroids)
    radii = np.zeros(n) if radii is None else np.asarray(radii, float)
    ids = np.arange(1, n + 1) if ids is None else np.asarray(ids, np.int64)
    if not (np.isfinite(radii) & (radii >= 0)).all():
        raise InputError("the grain table's radii have gaps or are negative; expected lengths")
    low, high = np.asarray(box, dtype=float)
    if not (high > low).all() or not len(np.unique(ids)) == len(radii) == n:
        raise InputError("expected a box of positive size, and a radius and one id per grain")
    labels = _laguerre_labels(low + _voxel_centres(shape, high - low), centroids, radii**2)
    kept, labels = np.unique(labels.reshape(shape), return_inverse=True)
    note = f"{n - len(kept)} of the table's {n} grains hold no voxel and are left out."
    return Microstructure(
        grain=ids[kept][labels],
        phase=np.ones_like(labels),
        orientation=labels,
        crystal_to_sample=np.asarray(crystal_to_sample, float)[kept],
        spacing=tuple(((high - low) / shape).tolist()),
        notes=(note,) if len(kept) < n else (),
    )


def _diameters(grains: int, spread: float, rng: np.random.Generator) -> Floats:
    """Log-normal diameters with a mean cube of 1. Stratifying gives few grains the right spread."""
    quantiles = ndtri((rng.permutation(grains) + 0.5) / grains)
    diameters = np.exp(spread * quantiles / (quantiles.std() or 1.0))
    return diameters / np.cbrt(np.mean(diameters**3))


def _fit(sites: Floats, diameters: Floats, box: Floats, probe_count: int) -> tuple[Floats, Floats]:
    """Sites and weights whose periodic Laguerre cells have about these relative diameters."""
    grains = len(sites)
    probes = np.outer(np.arange(probe_count) + 0.5, _PROBE_STEP) % 1 * box
    weights = np.zeros(grains)
    gain = np.full(grains, _GAIN)
    last_shortfall: Floats = np.zeros(grains)
    for iteration in range(_FITTING_ITERATIONS):
        labels = _laguerre_labels(probes, sites, weights, period=box)
        probes_in_grain = np.bincount(labels, minlength=grains)
        offset = (probes - sites[labels] + box / 2) % box - box / 2
        if iteration < _LLOYD_ITERATIONS:
            sums = np.column_stack([np.bincount(labels, along, grains) for along in offset.T])
            sites = sites + sums / np.maximum(probes_in_grain, 1)[:, None]
        if iteration == 0:
            mean_square_radius = np.mean(np.sum(offset**2, axis=1))
        shortfall = diameters - np.cbrt(probes_in_grain * grains / probe_count)
        overshot = shortfall * last_shortfall < 0
        gain = np.minimum(gain * np.where(overshot, _GAIN_CUT, _GAIN_RECOVERY), _GAIN)
        weights += gain * mean_square_radius * shortfall * (1 + diameters) / 2
        last_shortfall = shortfall
    return sites, weights


def _voxel_centres(shape: Sequence[int], box: Floats) -> Floats:
    return (np.indices(shape).reshape(3, -1).T + 0.5) * (box / shape)


def _laguerre_labels(
    points: Floats, sites: Floats, weights: Floats, *, period: Floats | None = None
) -> Integers:
    """The index of each point's Laguerre cell.

    Lifting the sites into a fourth dimension makes this a nearest-neighbour search in a k-d tree.
    """
    height = np.sqrt(weights.max() - weights)
    if period is None:
        tree = KDTree(np.column_stack([sites, height]))
    else:
        # One modulo maps a tiny negative number to the period itself. A size of 0 is not periodic.
        tree = KDTree(np.column_stack([sites % period % period, height]), boxsize=[*period, 0])
    return tree.query(np.column_stack([points, np.zeros(len(points))]))[1]


def _fill_empty_grains(labels: Integers, centres: Floats, sites: Floats, box: Floats) -> None:
    """Give each empty grain the nearest voxel that another grain can spare. Changes `labels`."""
    while (empty := np.setdiff1d(np.arange(len(sites)), labels)).size:
        spare = np.delete(np.arange(len(labels)), np.unique(labels, return_index=True)[1])
        tree = KDTree(centres[spare], boxsize=box, balanced_tree=False)
        labels[spare[tree.query(sites[empty])[1]]] = empty
