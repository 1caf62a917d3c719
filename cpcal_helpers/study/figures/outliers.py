"""What a panel needs once it holds the data of thousands of grains."""

import numpy as np
from matplotlib.axes import Axes

from cpcal_helpers.common import style
from cpcal_helpers.common.arrays import Floats

MAX_DOTS = 1500  # More markers than this overlap too much to be read.


def limit_to_inliers(axes: Axes, y: Floats) -> tuple[float, float]:
    """Set and return y limits that leave out outliers. A label counts them."""
    low, high = np.quantile(y, [0.01, 0.99])
    inliers = y[np.abs(y - (low + high) / 2) <= 1.5 * (high - low)]
    margin = 0.05 * np.ptp(inliers) or 1.0
    if len(inliers) < len(y):
        label = f"{len(y) - len(inliers)} off the scale"
        axes.text(1, 1.02, label, ha="right", size=style.FONT_SIZE - 2, transform=axes.transAxes)
    return axes.set_ylim(inliers.min() - margin, inliers.max() + margin)
