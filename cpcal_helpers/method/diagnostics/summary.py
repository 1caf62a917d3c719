"""The statistics of the published appendix."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.stats import gaussian_kde

from cpcal_helpers.common.arrays import Floats

# The search for the mode starts from the best of so many draws.
_STARTS = 200


def summarise(samples: pd.DataFrame) -> pd.DataFrame:
    """A row per parameter: MAP, median, mean, standard deviation, and 95% credible interval."""
    low = samples.quantile(0.025)
    high = samples.quantile(0.975)
    columns = {
        "map": joint_mode(samples.to_numpy()),
        "median": samples.median(),
        "mean": samples.mean(),
        "sd": samples.std(),
        "q2.5": low,
        "q97.5": high,
        "interval_length": high - low,
    }
    return pd.DataFrame(columns, index=samples.columns).rename_axis("parameter")


def joint_mode(draws: Floats) -> Floats:
    """The highest point of a Gaussian kernel density of (n, d) draws."""
    centre = draws.mean(axis=0)
    spread = draws.std(axis=0) + 1e-300
    standard = (draws - centre) / spread
    if np.linalg.matrix_rank(standard, tol=1e-6) < draws.shape[1]:  # too few differ for a density
        return np.median(draws, axis=0)
    density = gaussian_kde(standard.T)
    start = standard[density(standard[:_STARTS].T).argmax()]
    return centre + spread * minimize(lambda point: -density.logpdf(point)[0], start).x
