"""The published study's sections, and small variations of it."""

from pathlib import Path

import numpy as np

from cpcal_helpers import Microstructure, Study, simulate

REFERENCE = Path(__file__).parent / "reference"

ELASTIC = {"C11": 242200.0, "C12": 138900.0, "C44": 104200.0}
TRUTH = {"m": 10.0, "g0": 400.0, "H": 10000.0, "ratio": 0.8}
BOUNDS = {"m": [5, 25], "g0": [300, 700], "H": [1000, 30000], "ratio": [0, 1.5]}
PRIORS = {name: {"uniform": bounds} for name, bounds in BOUNDS.items()}
CRYSTAL = {"lattice": "fcc", **ELASTIC, "reference_rate": 0.004, "hardening": "recovery", **TRUTH}
BUFFER = {"E": 140900.0, "mu": 104200.0, "yield_stress": 300.0}
STRAINS = np.array([3, 4, 4.25, 4.5, 4.75, 5, 5.5, 6, 6.5, 7, 8, 9, 10]) / 1000
LOADING = {"axis": "x", "time": (STRAINS / 0.004).round(6), "strain": STRAINS}
EULER = {"integration": "euler"}
TIGHT = {"integration": "euler", "tolerance": 1e-5}


def published(size, buffer, grains, *, seed=0, **sections):
    """The published study on a generated cube, at the true parameters."""
    cube = {"shape": [size] * 3, "grains": grains, "spread": 0.35, "seed": seed}
    padded = {"buffer": {"voxels": [0, buffer, buffer], **BUFFER}} if buffer else {}
    usual = {"microstructure": cube, "crystal": CRYSTAL, "loading": LOADING, "solver": EULER}
    return Study(**(usual | padded | sections))


def with_data(study, truth=TRUTH, *, priors=PRIORS, sigma=5.0, seed=0):
    """A study to calibrate on noisy axial stresses of itself. They come from a tight solve."""
    solver = {"integration": study.settings.solver.integration, "tolerance": 2e-5}
    frame = simulate(study.replace(solver=solver), truth).with_noise(sigma, seed=seed).to_frame()
    return study.replace(
        crystal=CRYSTAL | priors,
        data=frame[["time", "grain", "s11"]],
        noise={"sigma": {"uniform": [0, 100]}},
    )


def grain_map(grain, rotations, **options):
    """A microstructure whose grain n, counted from 1, has the nth rotation."""
    grain = np.asarray(grain)
    return Microstructure(
        grain=grain,
        phase=options.pop("phase", np.ones_like(grain)),
        orientation=grain - 1,
        crystal_to_sample=np.reshape(rotations, (-1, 3, 3)),
        **options,
    )


def single_crystal(rotation=None):
    return grain_map(np.ones((3, 2, 4), int), np.eye(3) if rotation is None else rotation)
