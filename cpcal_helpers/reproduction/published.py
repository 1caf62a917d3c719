"""The study of Pribe, Leser, Yeratapally and Weber (arXiv:2603.20241), and its calibrations."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpcal_helpers.common.arrays import Floats, Mask
from cpcal_helpers.common.files import bundled
from cpcal_helpers.reproduction.presets import Preset
from cpcal_helpers.study.study import Study

MATERIAL = {"m": 10.0, "g0": 400.0, "H": 10000.0, "ratio": 0.8}
SIGMA = 5.0
NOISY_SIGMA = 10.0
TRUTH = MATERIAL | {"sigma": SIGMA, "sigma_mean": SIGMA, "sigma_grain": NOISY_SIGMA}
BOUNDS: dict[str, tuple[float, float]] = {
    "m": (5, 25),
    "g0": (300, 700),
    "H": (1000, 30000),
    "ratio": (0, 1.5),
    "sigma": (0, 100),
}

ELASTIC = {"C11": 242200.0, "C12": 138900.0, "C44": 104200.0}
CRYSTAL = {"lattice": "fcc", **ELASTIC, "reference_rate": 0.004, "hardening": "recovery"}
BUFFER = {"E": 140900.0, "mu": 104200.0, "yield_stress": 300.0}
STRAIN_RATE = 0.004
STRAINS = np.array([300, 400, 425, 450, 475, 500, 550, 600, 650, 700, 800, 900, 1000]) / 1e5
FEW_STRAINS = np.array([400, 600, 800, 1000]) / 1e5
# The measured grain map is not available. This spread of sizes is usual for an annealed metal.
GRAIN_SIZE_SPREAD = 0.35

# A core for each run: 90 hours on 644 cores, for "over 100,000" runs.
STAGE_TWO_RUNS = 100_000
STAGE_TWO_CORE_HOURS = 90 * 644


@dataclass(frozen=True, kw_only=True)
class Case:
    """One calibration.

    Attributes:
        data: "mean", "all", "reduced", "noisy" or "grains"; see `rows`.
        surrogate: whether the network stands in for the solver.
        second_stage: whether stage one's posterior is its prior.
    """

    data: str
    surrogate: bool = False
    second_stage: bool = False

    def rows(self, frame: pd.DataFrame) -> Mask:
        """Which rows of the whole data it fits."""
        mean = (frame["grain"] == "mean").to_numpy()
        few = np.isin(frame["strain"].round(6), FEW_STRAINS)
        subsets = {"mean": mean, "grains": ~mean, "reduced": mean | few}
        return subsets.get(self.data, np.ones(len(frame), bool))


CASES = {
    "stage-one": Case(data="mean", surrogate=True),
    "stage-two": Case(data="all", second_stage=True),
    "stage-two-reduced": Case(data="reduced", second_stage=True),
    "stage-two-noisy": Case(data="noisy", second_stage=True),
    "one-stage-mean": Case(data="mean"),
    "one-stage-all": Case(data="all"),
    "one-stage-surrogate": Case(data="all", surrogate=True),
}
STAGE_TWO = {"all": "stage-two", "reduced": "stage-two-reduced", "noisy": "stage-two-noisy"}
ONE_STAGE = {"mean": "one-stage-mean", "all": "one-stage-all", "surrogate": "one-stage-surrogate"}


def loading(strains: Floats = STRAINS) -> dict[str, object]:
    """The [loading] section of a pull along x at the published rate."""
    return {"axis": "x", "time": (strains / STRAIN_RATE).round(9), "strain": strains}


def grain_map(size: int, grains: int) -> dict[str, object]:
    """The [microstructure] section. The grains are the same at every size."""
    return {"shape": [size] * 3, "grains": grains, "spread": GRAIN_SIZE_SPREAD, "seed": 0}


def study_of(preset: Preset, bounds: Mapping[str, tuple[float, float]] = BOUNDS) -> Study:
    """The cell, the load and the priors, without data."""
    return Study(
        microstructure=grain_map(preset.size, preset.grains),
        crystal=CRYSTAL | {name: {"uniform": list(bounds[name])} for name in MATERIAL},
        buffer={"voxels": [0, preset.buffer, preset.buffer], **BUFFER},
        loading=loading(),
        selection={
            "count": preset.observed,
            "min_voxels": preset.min_voxels,
            "min_edge_distance": preset.min_edge_distance,
        },
        solver={"integration": "euler"},
    )


def posteriors() -> pd.DataFrame:
    """The appendix tables as printed, by calibration and parameter."""
    return pd.read_csv(bundled("data") / "published" / "posteriors.csv", index_col=[0, 1])
