"""The solves behind notebook 01: single crystals, and the errors of time step and grid."""

import time
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.files import bundled
from cpcal_helpers.crystal.geometry.microstructure import Microstructure
from cpcal_helpers.reproduction.published import CRYSTAL, MATERIAL, STRAINS, grain_map, loading
from cpcal_helpers.study.simulation import Simulation, simulate
from cpcal_helpers.study.study import Study

GRID_GRAINS = 30  # few, so that the finest grid resolves them far better than the study's does
_SUBDIVISIONS = (1, 2, 4, 8)


def single_crystal(direction: Sequence[int], strains: Floats) -> Simulation:
    """The true material without hardening, pulled along a direction of the crystal."""
    rotation = Rotation.align_vectors([1, 0, 0], direction)[0].as_matrix()
    ones = np.ones((2, 2, 2), int)
    cell = Microstructure(
        grain=ones, phase=ones, orientation=ones - 1, crystal_to_sample=rotation[None]
    )
    crystal = CRYSTAL | MATERIAL | {"H": 0.0}
    return simulate(Study(microstructure=cell, crystal=crystal, loading=loading(strains)))


def reference(name: str) -> tuple[Study, pd.DataFrame]:
    """A study in data/reference, and Materialite's answer in the form of `to_frame`."""
    folder = bundled("data") / "reference"
    return Study.load(folder / f"{name}.toml"), pd.read_csv(folder / f"{name}.expected.csv")


def step_errors() -> pd.DataFrame:
    """The largest error of s11 in MPa, against Materialite's time-converged answer."""
    study, converged = reference("buffered-accurate")
    expected = converged["s11"].to_numpy().reshape(len(STRAINS), -1)
    rows = []
    for integration, parts in [*(("euler", n) for n in _SUBDIVISIONS), ("accurate", 1)]:
        places = np.arange(1, parts * len(STRAINS) + 1) / parts
        strains = np.interp(places, range(len(STRAINS) + 1), [0, *STRAINS])
        result = simulate(
            study.replace(loading=loading(strains), solver={"integration": integration})
        )
        error = np.abs(_axial(result)[parts - 1 :: parts] - expected)
        rows.append((integration, result.cost.steps, error[:, 0].max(), error[:, 1:].max()))
    return pd.DataFrame(rows, columns=["integration", "steps", "mean", "grains"])


def grid_errors(edges: Sequence[int], solved: Sequence[tuple[Floats, float]]) -> pd.DataFrame:
    """From `on_grid` at each edge: seconds, and the rms difference in MPa from the last grid."""
    stresses, seconds = zip(*solved, strict=True)
    squares = np.square(np.array(stresses) - stresses[-1])
    mean = squares[..., 0].mean(axis=1)
    grains = squares[..., 1:].mean(axis=(1, 2))
    columns = {"seconds": seconds, "mean": np.sqrt(mean), "grains": np.sqrt(grains)}
    return pd.DataFrame({"voxels": np.power(edges, 3), **columns})


def on_grid(edge: int) -> tuple[Floats, float]:
    """One solve of the same grains on edge³ voxels: (times, 1 + grains) s11, and its seconds."""
    study = Study(
        microstructure=grain_map(edge, GRID_GRAINS),
        crystal=CRYSTAL | MATERIAL,
        loading=loading(),
        solver={"integration": "euler"},
    )
    simulate(study.replace(loading=loading(STRAINS[:1])))  # loads the kernels before the clock runs
    start = time.process_time()
    result = simulate(study)
    return _axial(result), time.process_time() - start


def _axial(result: Simulation) -> Floats:
    """(times, 1 + grains): s11 of the mean, then of each grain."""
    return np.column_stack([result.mean_stress[:, 0], result.grain_stress[..., 0]])
