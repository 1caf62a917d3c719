"""What a result of release 1cdb2b9 does not state: its observations. They were always a study's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

# The keys that gave each kind its noise, the first that is stated, and its discrepancy.
_KINDS = {
    "mean stress": (("sigma_mean", "sigma"), None),
    "grain stress": (("sigma_grain", "sigma"), "discrepancy"),
    "mean strain": (("sigma_strain",), None),
    "grain strain": (("sigma_grain_strain",), "discrepancy_strain"),
}


def completed_fit(fit: pd.DataFrame) -> pd.DataFrame:
    """The table with its column `observation`."""
    if "observation" in fit:
        return fit
    whose = np.where(fit["grain"] == "mean", "mean ", "grain ")
    what = np.where(fit["quantity"].str.startswith("e"), "strain", "stress")
    return fit.assign(observation=np.char.add(whose, what))


def completed_run(run: Mapping[str, Any]) -> Mapping[str, Any]:
    """The record with its `observations`."""
    if "observations" in run:
        return run
    stated = {*run["priors"], *run["fixed"]}
    observations = {}
    for name, (sigmas, key) in _KINDS.items():
        sigma = next((each for each in sigmas if each in stated), None)
        observations[name] = {
            "unit": "MPa" if "stress" in name else "",
            "sigma": sigma,
            "fixed_sigma": run["fixed"].get(sigma),
            "discrepancy": key if key in stated else sigma if key and run["relative"] else None,
        }
    keys = {name: key for name, (_, key) in _KINDS.items()}
    return {**run, "observations": observations, "discrepancy_keys": keys}
