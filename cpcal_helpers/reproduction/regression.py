"""Small calculations with recorded results. They show whether today's code is of its versions.

    python -m cpcal_helpers.reproduction.regression

records them for versions that have no record yet.
"""

import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats

from cpcal_helpers.common import versions
from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.files import bundled, write_text
from cpcal_helpers.method.calibration.calibrate import calibrate
from cpcal_helpers.method.inference.observation import Observation
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.study.simulation import simulate
from cpcal_helpers.study.study import Study

# What another processor may change. The emulator's rounds amplify rounding into sampling scatter.
TOLERANCES = {
    "stresses": 0.02,  # MPa
    "direct means": 1e-4,  # a hundredth of a posterior standard deviation
    "direct log evidence": 1e-2,
    "emulated quantiles": 2e-3,  # a fifth of one
}
_X = np.linspace(0.1, 1, 10)


def _saturating(values: Mapping[str, float]) -> dict[str, Floats]:
    curve = values["a"] * (1 - np.exp(-_X / values["b"]))
    return {"early": curve[:5], "late": curve[5:]}


def computed() -> dict[str, list[float]]:
    """A small cell of the published material, and two seeded calibrations of a small problem."""
    study = Study.load(bundled("data") / "reference" / "buffered.toml")
    stresses = simulate(study).to_frame()["s11"].round(4)
    data = _saturating({"a": 1.0, "b": 0.3})
    observations = [Observation(name, y + 0.01 * np.cos(99 * y), 0.012) for name, y in data.items()]
    priors = {"a": stats.uniform(0.8, 0.4), "b": stats.loguniform(0.2, 0.5)}
    problem = Problem(_saturating, observations, priors)
    direct = calibrate(problem, model="direct", particles=200, workers=1, progress=False)
    emulated = calibrate(problem, two_stage=True, workers=1, progress=False)
    return {
        "stresses": stresses.tolist(),
        "direct means": direct.samples.mean().tolist(),
        "direct log evidence": [repeat["log_evidence"] for repeat in direct.run["steps"]],
        "emulated quantiles": emulated.samples.quantile([0.1, 0.5, 0.9]).stack().tolist(),
    }


def record_path() -> Path:
    name = f"numerics-{versions.NUMERICS_VERSION}.method-{versions.METHOD_VERSION}.json"
    return bundled("data") / "regression" / name


@cache
def moved() -> list[str]:
    """The names of the results that differ from their record."""
    if not record_path().exists():
        return list(TOLERANCES)
    recorded = json.loads(record_path().read_text(encoding="utf-8"))
    return [
        name
        for name, numbers in computed().items()
        if len(numbers) != len(recorded[name])
        or not np.allclose(numbers, recorded[name], rtol=0, atol=TOLERANCES[name])
    ]


if __name__ == "__main__":
    if record_path().exists():
        raise SystemExit(f"{record_path()} exists. If results moved, raise a version first.")
    write_text(record_path(), json.dumps(computed(), indent=1) + "\n")
