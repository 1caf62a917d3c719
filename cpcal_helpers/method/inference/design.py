"""Where to run the model next: a greedy maximin design."""

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers

# Directions in which a cloud is thinner than this, against its longest, are rounding or curvature.
_THINNEST = 1e-3
# The fraction of a cloud that lies farthest out is too rare to spend runs on.
_OUTLIERS = 0.02


def spread_over(cloud: Floats, taken: Floats, count: int) -> Integers:
    """The rows of an (n, k) cloud that fill the largest gaps between the `taken` points, in turn.

    Distances are in the cloud's own standard deviations, along its principal axes.
    """
    centre = cloud.mean(axis=0)
    _, lengths, axes = np.linalg.svd(cloud - centre, full_matrices=False)
    whitening = axes.T / np.maximum(lengths, _THINNEST * lengths[0] + 1e-300)
    cloud = (cloud - centre) @ whitening
    taken = (taken - centre) @ whitening

    radius = np.linalg.norm(cloud, axis=1)
    gap = np.where(radius > np.quantile(radius, 1 - _OUTLIERS), 0.0, 2 * radius.max() + radius)
    for point in taken:
        gap = np.minimum(gap, np.linalg.norm(cloud - point, axis=1))
    chosen = []
    for _ in range(count):
        chosen.append(int(gap.argmax()))
        gap = np.minimum(gap, np.linalg.norm(cloud - cloud[chosen[-1]], axis=1))
    return np.array(chosen, int)
