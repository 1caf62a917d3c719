"""A user's program. It wrote the folders beside it, and resumes from them."""

import tomllib
from pathlib import Path

import numpy as np
from scipy import stats

from cpcal_helpers import (
    Observation,
    Problem,
    Study,
    calibrate,
    compare,
    design,
    export,
    hardening_law,
    predict,
)

X = np.linspace(0, 1, 8)
OPTIONS = {"workers": 1, "progress": False}


def line(values):
    return {"y": values["a"] + values["b"] * X}


@hardening_law(initial="g0")
def linear(g, slip, g0, H):
    return H


observation = Observation("y", 1 + 2 * X + 0.1 * np.cos(17 * X), sigma=0.1)
problem = Problem(line, [observation], {"a": stats.norm(2, 2), "b": stats.norm(0, 2)})
calibrate(problem, "function", particles=200, **OPTIONS)

study = Study.load("study.toml")
crystal = tomllib.loads(Path("study.toml").read_text())["crystal"]
del crystal["ratio"]
calibrate(study, "built-in-law", **OPTIONS)
calibrate(study.replace(crystal=crystal | {"hardening": linear}), "own-law", **OPTIONS)

design(study, "design", grains=2, steps=2, **OPTIONS)
compare(["built-in-law", "own-law"], "comparison")
hold = study.replace(loading={"axis": "x", "time": [2, 60], "strain": [0.008, 0.008]}, data=None)
predict(hold, posterior="built-in-law", out="prediction", **OPTIONS)
voce = {"hardening": "voce", "tau0": 400, "tau1": 50, "theta0": 4000, "theta1": 250}
del crystal["g0"], crystal["H"]
export(study.replace(crystal=crystal | voce), "export", to="evpfft")
