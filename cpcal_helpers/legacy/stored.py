"""A folder that `cpcal reproduce` wrote at release 1cdb2b9, whose results were known by name alone.

They are given their keys if they are seen to be of the study as it is defined now. The old files
stay as they are.
"""

import json
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.model_selection import ParameterGrid

from cpcal_helpers.common.files import write_text
from cpcal_helpers.common.versions import NUMERICS_VERSION
from cpcal_helpers.reproduction import what_if
from cpcal_helpers.reproduction.cases import MODELS, Cases
from cpcal_helpers.reproduction.published import CASES
from cpcal_helpers.reproduction.stored import (
    LAYOUT,
    Stored,
    as_csv,
    provenance_of,
    write_provenance,
)
from cpcal_helpers.study.simulation import simulate

_SAME_TRUTH = 0.5  # MPa: what the solver is allowed between two tolerances or two machines

log = logging.getLogger("cpcal")


def migrate(cases: Cases) -> None:
    """Bring the folder of these cases, and that of their small cell, to the present layout."""
    folder = cases.stored.folder
    if (record := provenance_of(folder))["layout"] == LAYOUT:
        return
    if (folder / "small").is_dir():
        migrate(cases.on_small_cell())
    if _is_same_study(cases, record["settings"]):
        cases.stored = _Adopting(cases)
        wanted: list[Callable[[], object]] = [
            partial(cases.posterior, name, model) for name in CASES for model in MODELS
        ]
        surrogates = [
            partial(cases.surrogate, "mean stress", *more) for more in ([], ["grain stress"])
        ]
        wanted += [*surrogates, partial(what_if.noise_draws, cases)]
        for result in wanted:
            with suppress(FileNotFoundError):
                result()
    elif (folder / "truth.csv").exists():
        log.warning(
            f"{folder} holds results of an earlier cpcal, for another truth, noise or prior. They "
            "are left alone, and ours are computed again from the stored solves."
        )
    write_provenance(folder, provenance_of(folder) | {"layout": LAYOUT})


def _is_same_study(cases: Cases, settings: dict[str, object]) -> bool:
    folder = cases.stored.folder
    ours = {"seed": cases.seed, "numerics": NUMERICS_VERSION}
    if settings != json.loads(json.dumps(ours | asdict(cases.preset))):
        return False
    if not (folder / "truth.csv").exists() or cases.stored.edited:
        return False
    old = pd.read_csv(folder / "truth.csv", dtype={"grain": str})
    new = simulate(cases.study, cases.material, progress=True).to_frame()
    if [*old["grain"]] != [*new["grain"]] or (old["s11"] - new["s11"]).abs().max() > _SAME_TRUTH:
        return False
    if (path := folder / "training-runs.csv").exists():
        runs = pd.read_csv(path)
        bounds = np.array([cases.bounds[name] for name in cases.material])
        allowed = 3 * np.ptp(bounds, axis=1) / cases.preset.training_runs
        ends = runs[list(cases.material)].agg(["min", "max"]).to_numpy()
        if (np.abs(ends - bounds.T) > allowed).any():
            return False
    true = old.rename(columns={"s11": "true"})
    for path in folder.glob("*.*.run.json"):
        if path.name.count(".") == 3 and (name := path.name.split(".")[0]) in CASES:
            fit = pd.read_csv(str(path).replace("run.json", "fit.csv"))
            measured = cases.with_noise(true, CASES[name].data)["measured"]
            priors = json.loads(path.read_text(encoding="utf-8"))["priors"]
            stated = {key: {"uniform": [*cases.bounds[key.split("_")[0]]]} for key in priors}
            if priors != stated or not np.allclose(fit["measured"], measured, rtol=1e-7):
                return False
    return True


class _Adopting(Stored):
    """In place of computing a result it takes the old file, or raises FileNotFoundError."""

    def __init__(self, cases: Cases) -> None:
        self.folder = cases.stored.folder
        self._cases = cases

    def _file(self, name: str, key: str, ending: str, text: Callable[[], str]) -> Path:
        path = self.folder / f"{name}.{key}.{ending}"
        if not path.exists():
            write_text(path, self._old(name, ending))
        return path

    def _old(self, name: str, ending: str) -> str:
        if not name.startswith("search-"):
            return (self.folder / f"{name}.{ending}").read_text(encoding="utf-8")
        scores = []
        for options in ParameterGrid(self._cases.published_search().param_grid):
            layers = "x".join(map(str, options["regressor__hidden_layer_sizes"]))
            table = pd.read_csv(self.folder / f"{name}-{layers}.csv", index_col=[0, 1])
            rmse = table.loc[
                (options["regressor__alpha"], options["regressor__learning_rate_init"]), "rmse"
            ]
            scores.append(-(rmse**2))
        return as_csv(pd.DataFrame({"mean_test_score": scores}))
