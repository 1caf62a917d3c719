"""Small studies that are sound, or have one planted fault."""

from dataclasses import replace

import numpy as np
import pandas as pd
from specimens import NOISE, STEEL, pull

from cpcal_helpers import Study, simulate
from cpcal_helpers.crystal.geometry.tessellation import generate

TRUTH = {"g0": 120.0, "H": 2000.0, "ratio": 0.0}
PRIORS = {"g0": {"uniform": [60, 240]}, "H": {"uniform": [0, 6000]}, "ratio": 0.0}
LOADING = pull(strains=np.geomspace(0.0005, 0.02, 14))
SATURATING = {"g0": 100.0, "H": 60000.0, "ratio": 0.6}
TWO_NOISES = {"sigma_mean": NOISE["sigma"], "sigma_grain": {"log_uniform": [0.1, 100]}}


def cell_of(seed):
    return generate((7, 7, 7), 40, seed=seed)


def _measured(cell, crystal, seed):
    study = Study(microstructure=cell, crystal=crystal, loading=LOADING)
    frame = simulate(study).with_noise(1.0, sigma_grain=10.0, seed=seed).to_frame()
    return frame[["time", "grain", "s33"]]


def _study(cell, data):
    noise = NOISE if (data["grain"] == "mean").all() else TWO_NOISES
    sections = {"loading": LOADING, "data": data, "noise": noise}
    return Study(microstructure=cell, crystal=STEEL | PRIORS, **sections)


def _two_tests(seed, gain):
    curves = (_measured(cell_of(seed), STEEL | TRUTH, seed + n) for n in (0, 1000))
    one, other = (each[each["grain"] == "mean"] for each in curves)
    data = pd.concat(
        [one, other.assign(s33=gain * other["s33"])], keys=[*"ab"], names=["experiment"]
    )
    tests = [{"name": name, "loading": LOADING} for name in "ab"]
    sections = {"experiment": tests, "data": data.reset_index(level=0), "noise": NOISE}
    return Study(microstructure=cell_of(seed), crystal=STEEL | PRIORS, **sections)


def _two_strengths(seed, is_stronger):
    cell = cell_of(seed)
    phases = replace(cell, phase=1 + np.isin(cell.grain, cell.grain_ids[is_stronger(cell)]))
    weak = STEEL | TRUTH | {"name": "weak", "phase": 1}
    strong = weak | {"name": "strong", "phase": 2, "g0": 1.2 * TRUTH["g0"]}
    return _study(cell, _measured(phases, [weak, strong], seed))


def sound(seed):
    """In turn: a curve, a curve with grains, and two tests."""
    if seed % 3 == 2:
        return _two_tests(seed, 1.0)
    data = _measured(cell_of(seed), STEEL | TRUTH, seed)
    return _study(cell_of(seed), data if seed % 3 else data[data["grain"] == "mean"])


def wrong_law(seed):
    data = _measured(cell_of(seed), STEEL | SATURATING, seed)
    return _study(cell_of(seed), data[data["grain"] == "mean"])


def load_cell_beside_grains(seed):
    data = _measured(cell_of(seed), STEEL | TRUTH, seed)
    gain = np.where(data["grain"] == "mean", 1.05, 1)
    return _study(cell_of(seed), data.assign(s33=gain * data["s33"]))


def load_cell_in_one_test(seed):
    return _two_tests(seed, 1.05)


def one_side_stronger(seed):
    def is_left(cell):
        x = np.indices(cell.shape)[0]
        return np.array([x[cell.grain == grain].mean() < 3 for grain in cell.grain_ids])

    return _two_strengths(seed, is_left)


def every_other_grain_stronger(seed):
    return _two_strengths(seed, lambda cell: cell.grain_ids % 2 == 0)


# Each fault, and what its warning says.
FAULTS = {
    wrong_law: "does not follow the mean stress",
    load_cell_beside_grains: "the mean stress and the grain stress ask for different",
    load_cell_in_one_test: "the mean stress of a and the mean stress of b ask for different",
    one_side_stronger: "Two halves of the grains, divided along x",
    every_other_grain_stronger: "grains.* disagree beyond chance",
}
