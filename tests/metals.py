"""Crystals and small cells for the tests of the solver."""

import numpy as np
from scipy.spatial.transform import Rotation
from studies import CRYSTAL, TIGHT, grain_map

from cpcal_helpers import Study, simulate

TITANIUM = {
    "lattice": "hcp",
    "c_over_a": 1.587,
    **{"C11": 162400.0, "C12": 92000.0, "C13": 69000.0, "C33": 180700.0, "C44": 46700.0},
    "reference_rate": 0.004,
    "m": 10.0,
    "hardening": "recovery",
    "g0": {"basal": 210.0, "prismatic": 180.0, "pyramidal_a": 260.0, "pyramidal_ca": 400.0},
    "H": 3000.0,
    "Hd": 5.0,
}
UNYIELDING = CRYSTAL | {"g0": 5e4, "m": 20.0}
SHORT_PULL = {"axis": "x", "time": [1.0, 1.5, 2.5], "strain": [0.004, 0.006, 0.01]}


def without_law(crystal):
    return {k: v for k, v in crystal.items() if k not in ("g0", "H", "Hd", "ratio", "hardening")}


def scattered(shape, grains=5, *, seed=0, **options):
    """Grains of random orientation, strewn voxel by voxel."""
    rng = np.random.default_rng(seed)
    grain = rng.permutation(np.arange(np.prod(shape)) % grains).reshape(shape) + 1
    return grain_map(grain, Rotation.random(grains, rng=rng).as_matrix(), **options)


def along_x(direction):
    """A rotation that turns a direction of the crystal onto x."""
    return Rotation.align_vectors([1, 0, 0], direction)[0].as_matrix()


def solved(microstructure, crystal=CRYSTAL, loading=SHORT_PULL, solver=TIGHT, **options):
    study = Study(microstructure=microstructure, crystal=crystal, loading=loading, solver=solver)
    return simulate(study, **options)


def assert_close(actual, expected, allowed):
    """The largest difference is within `allowed`. `pytest -s` shows what it was."""
    error = np.abs(np.asarray(actual) - expected).max()
    print(f"[{error:.3g} of {allowed:.3g}]", end="")
    assert error <= allowed
