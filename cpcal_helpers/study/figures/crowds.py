"""What a panel needs once it holds the data of thousands of grains."""

import numpy as np
from matplotlib.axes import Axes

from cpcal_helpers.common import style
from cpcal_helpers.common.arrays import Floats

MOST_DOTS = 1500  # More of them merge into a blot.


def frame_the_bulk(axes: Axes, y: Floats) -> tuple[float, float]:
    """Set and return the y limits, which a few wild fits must not stretch. A label counts those."""
    low, high = np.quantile(y, [0.01, 0.99])
    within = y[np.abs(y - (low + high) / 2) <= 1.5 * (high - low)]
    margin = 0.05 * np.ptp(within) or 1.0
    if beyond := len(y) - len(within):
        axes.text(
            1,
            1.02,
            f"{beyond} off the scale",
            ha="right",
            size=style.FONT_SIZE - 2,
            transform=axes.transAxes,
        )
    return axes.set_ylim(within.min() - margin, within.max() + margin)
