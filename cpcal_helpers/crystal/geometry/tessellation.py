"""Laguerre tessellation: a point belongs to the site with least |x - site|² - weight."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from scipy.special import ndtri

from cpcal_helpers.common import limits
from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.microstructure import Microstructure, check_spacing

MAX_SPREAD = 1.0  # Beyond this, a few grains fill the cell. Annealed metals have 0.3 to 0.5.

# Volumes are measured on probe points, not voxels, so that the grains do not depend on the grid.
_PROBES_PER_GRAIN = 64
_ROUGH_PROBES = 12
_MIN_PROBES = 8192
# Steps of the additive sequence that fills a cube most evenly: powers of the root of x⁴ = x + 1.
_PROBE_STEP = 1.2207440846057596 ** -np.arange(1.0, 4.0)
_FITTING_ROUNDS = 20
# Sites move to their centroids only at first: that rounds the grains, but more would order them.
_CENTRING_ROUNDS = 8
# Newton's step for one sphere among its like is about 6, but the neighbours move too. A grain that
# overshoots has its gain cut; otherwise small ones flicker in and out, and widen the spread.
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
    is_rough: bool = False,
) -> Microstructure:
    """A periodic cell of equiaxed grains, with ids from 1 and uniformly random orientations.

    The same seed gives the same grains on any grid whose box has the same proportions.

    Args:
        shape: (nx, ny, nz).
        grains: how many. Each holds at least one voxel.
        spread: the standard deviation of ln(equivalent diameter) to aim at. 0 aims at equal sizes.
        spacing: the voxel's edges.
        phases: each one's share of the volume, and of the grains. They are numbered from 1.
        is_rough: fit the sizes faster, and only as well as grains of a few voxels can show.
    """
    limits.require_grid(shape, "microstructure.shape")
    check_spacing(spacing)
    if not 1 <= grains <= math.prod(shape):
        raise InputError(
            f"microstructure.grains is {grains}; expected 1 to {math.prod(shape)}, the voxel count"
        )
    if not 0 <= spread <= MAX_SPREAD:
        raise InputError(f"microstructure.spread is {spread}; expected 0 to {MAX_SPREAD:g}")
    if seed < 0:
        raise InputError(f"microstructure.seed is {seed}; expected 0 or more")
    limits.require_memory(128 * _PROBES_PER_GRAIN * grains, f"microstructure.grains = {grains}")

    rng = np.random.default_rng(seed)
    box = np.multiply(shape, spacing, dtype=float)
    box /= box.max()
    rotations = Rotation.from_quat(rng.normal(size=(grains, 4))).as_matrix()
    volumes, counts = np.transpose(phases) / np.sum(phases, axis=0)[:, None]
    counts = np.diff(np.round(grains * counts.cumsum()), prepend=0).astype(int)
    if not counts.all():
        raise InputError(f"microstructure: {grains} grains leave phase {counts.argmin() + 1} none")
    sites = rng.random((grains, 3)) * box
    sizes = np.cbrt(volumes * grains / counts)
    diameters = [size * _diameters(n, spread, rng) for size, n in zip(sizes, counts, strict=True)]
    probes = max(_MIN_PROBES, (_ROUGH_PROBES if is_rough else _PROBES_PER_GRAIN) * grains)
    sites, weights = _fit(sites, np.concatenate(diameters), box, probes)
    centres = _voxel_centres(shape, box)
    owner = _owners(centres, sites, weights, period=box)
    _give_each_a_voxel(owner, centres, sites, box)
    grain_map = _single_phase(owner.reshape(shape), np.arange(1, grains + 1), rotations, spacing)
    phase = _balanced(np.repeat(range(len(counts)), counts), np.bincount(owner), volumes)
    return replace(grain_map, phase=1 + phase[grain_map.orientation])


def _balanced(phase: Integers, voxels: Integers, fractions: Floats) -> Integers:
    """Each grain's phase, after a few have changed theirs to bring the volumes to the fractions."""
    for _ in phase:
        excess = np.bincount(phase, voxels) - fractions * voxels.sum()
        giver = excess.argmax()
        taker = excess.argmin()
        gains = voxels * (excess[giver] - excess[taker] - voxels) * (phase == giver)
        if gains.max() <= 0 or (phase == giver).sum() == 1:
            break
        phase[(gains > 0).argmax()] = taker
    return phase


def from_grain_table(
    centroids: ArrayLike,
    crystal_to_sample: ArrayLike,
    *,
    box: ArrayLike,
    shape: Sequence[int],
    radii: ArrayLike | None = None,
    ids: ArrayLike | None = None,
) -> Microstructure:
    """A cell, not periodic, of measured grains. Those that win no voxel are left out, with a note.

    Args:
        centroids: (n, 3), in any one unit of length. They may lie outside the box.
        crystal_to_sample: (n, 3, 3) rotations.
        box: (2, 3), the cell's lowest and highest corner.
        shape: (nx, ny, nz).
        radii: (n,), of the spheres of equal volume. Without them the cell is Voronoi's.
        ids: (n,), distinct. 1 to n by default.
    """
    limits.require_grid(shape, "microstructure.shape")
    sites = np.asarray(centroids, dtype=float)
    n = len(sites)
    if n == 0:
        raise InputError("the grain table has no grains to build a cell from")
    sites = _finite("centroids", sites, (n, 3))
    rotations = _finite("orientations", crystal_to_sample, (n, 3, 3))
    radii = np.zeros(n) if radii is None else _finite("radii", radii, (n,))
    ids = np.arange(1, n + 1) if ids is None else _finite("ids", ids, (n,)).astype(np.int64)
    low, high = _finite("box corners", box, (2, 3))
    if (radii < 0).any() or len(np.unique(ids)) < n:
        raise InputError("the grain table has a negative radius or a repeated id")
    if (high <= low).any():
        raise InputError(
            f"the box runs from {low} to {high}; expected a positive size on each axis"
        )

    owner = _owners(low + _voxel_centres(shape, high - low), sites, radii**2)
    kept, owner = np.unique(owner, return_inverse=True)
    note = f"{n - len(kept)} of the table's {n} grains hold no voxel and are left out."
    notes = (note,) if len(kept) < n else ()
    spacing = (high - low) / shape
    return _single_phase(owner.reshape(shape), ids[kept], rotations[kept], spacing, notes)


def _finite(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.shape != shape:
        raise InputError(f"the grain table's {name} have shape {array.shape}; expected {shape}")
    if not np.isfinite(array).all():
        raise InputError(f"the grain table's {name} have gaps; expected finite numbers")
    return array


def _single_phase(
    owner: Integers,
    ids: Integers,
    rotations: Floats,
    spacing: Sequence[float],
    notes: tuple[str, ...] = (),
) -> Microstructure:
    dx, dy, dz = map(float, spacing)
    return Microstructure(
        grain=ids[owner],
        phase=np.ones_like(owner),
        orientation=owner,
        crystal_to_sample=rotations,
        spacing=(dx, dy, dz),
        notes=notes,
    )


def _diameters(grains: int, spread: float, rng: np.random.Generator) -> Floats:
    """Log-normal diameters with a mean cube of 1. Quantiles hit the spread even for few grains."""
    quantiles = ndtri((rng.permutation(grains) + 0.5) / grains)
    diameters = np.exp(spread * quantiles / (quantiles.std() or 1.0))
    return diameters / np.cbrt(np.mean(diameters**3))


def _fit(sites: Floats, diameters: Floats, box: Floats, count: int) -> tuple[Floats, Floats]:
    """Sites and weights whose periodic cells have about these relative diameters."""
    grains = len(sites)
    probes = np.outer(np.arange(count) + 0.5, _PROBE_STEP) % 1 * box
    weights = np.zeros(grains)
    gain = np.full(grains, _GAIN)
    last: Floats = np.zeros(grains)
    for round_ in range(_FITTING_ROUNDS):
        owner = _owners(probes, sites, weights, period=box)
        held = np.bincount(owner, minlength=grains)
        offset = (probes - sites[owner] + box / 2) % box - box / 2
        if round_ < _CENTRING_ROUNDS:
            sums = np.column_stack([np.bincount(owner, part, grains) for part in offset.T])
            sites = sites + sums / np.maximum(held, 1)[:, None]
        if round_ == 0:
            scale = np.mean(np.sum(offset**2, axis=1))  # The square of a typical radius.
        shortfall = diameters - np.cbrt(held * grains / count)
        gain = np.minimum(gain * np.where(shortfall * last < 0, _GAIN_CUT, _GAIN_RECOVERY), _GAIN)
        weights += gain * scale * shortfall * (1 + diameters) / 2
        last = shortfall
    return sites, weights


def _voxel_centres(shape: Sequence[int], box: Floats) -> Floats:
    return (np.indices(shape).reshape(3, -1).T + 0.5) * (box / shape)


def _owners(
    points: Floats, sites: Floats, weights: Floats, *, period: Floats | None = None
) -> Integers:
    """Each point's site. Lifting the sites into a fourth dimension makes it simply the nearest."""
    height = np.sqrt(weights.max() - weights)
    if period is None:
        tree = KDTree(np.column_stack([sites, height]))
    else:
        # The first remainder of a tiny negative number is the period itself. Size 0 does not wrap.
        tree = KDTree(np.column_stack([sites % period % period, height]), boxsize=[*period, 0])
    return tree.query(np.column_stack([points, np.zeros(len(points))]))[1]


def _give_each_a_voxel(owner: Integers, centres: Floats, sites: Floats, box: Floats) -> None:
    """Hand each empty grain the nearest voxel that another can spare. Changes `owner`."""
    while (empty := np.setdiff1d(np.arange(len(sites)), owner)).size:
        spare = np.delete(np.arange(len(owner)), np.unique(owner, return_index=True)[1])
        tree = KDTree(centres[spare], boxsize=box, balanced_tree=False)
        owner[spare[tree.query(sites[empty])[1]]] = empty
