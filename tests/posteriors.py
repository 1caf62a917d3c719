"""Made-up posteriors, for what reads one."""

from itertools import product

import numpy as np
import pandas as pd

from cpcal_helpers.method.calibration.posterior import Posterior

SIGMA = 5.0


def made_up_fit(seed=0, *, grains=20, steps=6, mean=True, experiments=("a",), quantities=("s11",)):
    """A fit whose residuals are pure noise, of SIGMA in stress."""
    owners = ["mean"] * mean + [str(grain) for grain in range(1, grains + 1)]
    fit = pd.DataFrame(
        product(experiments, np.arange(1.0, steps + 1), owners, quantities),
        columns=["experiment", "time", "grain", "quantity"],
    )
    scale = np.where(fit["quantity"].str.startswith("e"), 1e-5, 1)
    predicted = 300 * np.sqrt(fit["time"])
    return fit.assign(
        strain=fit["time"] / 1000,
        measured=scale * np.random.default_rng(seed).normal(predicted, SIGMA),
        predicted=scale * predicted,
        low=scale * (predicted - 1.96 * SIGMA),
        high=scale * (predicted + 1.96 * SIGMA),
    )


def made_up_samples(names=("g0",), draws=400):
    values = np.random.default_rng(0).normal(400, 2, (draws, len(names)))
    return pd.DataFrame(values, columns=list(names))


def made_up_posterior(*, samples=None, fit=None, stage_one=None, **changes):
    samples = made_up_samples() if samples is None else samples
    steps = [{"phi": [0.01, 0.2, 1.0], "mutation_ratio": [0.9, 0.8, 0.7], "log_evidence": -12.5}]
    run = {
        "trusted": True,
        "caveat": "A surrogate's bias is not checked.",
        "checks": [{"name": "moves", "passed": True, "evidence": "All moved.", "remedy": "Wait."}],
        "model": "emulated",
        "two_stage": stage_one is not None,
        "seed": 0,
        "particles": len(samples),
        "full_field_runs": 20,
        "coarse_runs": 108,
        "reused_runs": 0,
        "failed_runs": 0,
        "solver_seconds": 1.5,
        "cell": {"shape": [4, 5, 6], "grains": 20},
        "priors": {name: {"uniform": [300.0, 700.0]} for name in samples},
        "fixed": {"sigma": SIGMA},
        "relative": False,
        "steps": steps,
        "stage_one": None if stage_one is None else {"steps": steps},
        "study_key": "c5d4",
        "input_hashes": {"data": "b02c"},
        "versions": {"cpcal": "0.1.0"},
    }
    fit = made_up_fit() if fit is None else fit
    return Posterior(samples=samples, fit=fit, stage_one=stage_one, run=run | changes)
