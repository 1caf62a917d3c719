"""When two posteriors count as the same."""

import numpy as np
import pandas as pd

QUANTILES = {"q2.5": 0.025, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q97.5": 0.975}
# In standard deviations for the quantiles, and as a ratio for the deviation itself.
ALLOWED = pd.Series({"q2.5": 0.35, "q25": 0.2, "q50": 0.2, "q75": 0.2, "q97.5": 0.35, "sd": 0.15})


def statistics(samples):
    columns = {name: samples.quantile(level) for name, level in QUANTILES.items()}
    return pd.DataFrame(columns | {"sd": samples.std()})


def misses(samples, exact):
    """A row per parameter: each statistic's error over what is allowed. 1 is the limit."""
    errors = (statistics(samples) - exact[ALLOWED.index]).div(exact["sd"], axis=0)
    assert np.isfinite(errors.to_numpy()).all(), "the parameters differ"
    return errors.abs() / ALLOWED
