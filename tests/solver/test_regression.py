"""The solver's own numbers for each kernel and way of loading, as recorded for its version.

If they move, raise NUMERICS_VERSION, and record them by running this file.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from studies import CRYSTAL, REFERENCE, published

from cpcal_helpers import simulate
from cpcal_helpers.common.versions import NUMERICS_VERSION

RECORD = REFERENCE / f"numerics-{NUMERICS_VERSION}.json"
FLOW = {key: CRYSTAL[key] for key in ("lattice", "C11", "C12", "C44", "reference_rate", "m")}
VOCE = FLOW | {"hardening": "voce", "tau0": 300, "tau1": 100, "theta0": 4000, "theta1": 250}
POWER = FLOW | {"hardening": "phenopowerlaw", "g0": 300, "g_inf": 600, "h0": 3000, "a": 2}
PULL = {"axis": "x", "time": [1, 1.5, 2.5], "strain": [0.004, 0.006, 0.01]}
CYCLE = {"axis": "x", "time": [2, 12, 14, 16], "strain": [0.008, 0.008, 0, -0.008]}
CASES = {
    "buffer, Euler steps": {"buffer": 1, "solver": {"integration": "euler"}},
    "planned steps": {},
    "Nyquist stress": {"solver": {"nyquist": "stress"}},
    "cycle with a backstress": {
        "crystal": VOCE | {"latent": 1.4, "backstress_C": 20000, "backstress_D": 200},
        "loading": CYCLE,
    },
    "creep": {"loading": {"axis": "x", "time": [1, 100], "stress": [600, 600]}},
    "finite strain": {
        "crystal": POWER | {"latent": 1.4},
        "loading": {"axis": "x", "time": [5, 25], "strain": [0.02, 0.1]},
        "solver": {"kinematics": "finite"},
    },
}


def numbers(name):
    sections = {"loading": PULL, "solver": {}} | CASES[name]
    result = simulate(published(6, sections.pop("buffer", 0), 6, **sections))
    return {
        "stress": result.grain_stress[..., 0].round(4).tolist(),
        "strain": np.ravel(result.strain).round(9).tolist(),
        "cost": list(map(float, result.cost)),
    }


@pytest.mark.parametrize("name", CASES)
def test_the_results_have_not_moved(name):
    recorded, found = json.loads(RECORD.read_text())[name], numbers(name)
    np.testing.assert_allclose(found["stress"], recorded["stress"], rtol=0, atol=0.02)
    np.testing.assert_allclose(found["strain"], recorded["strain"], rtol=1e-4)
    np.testing.assert_allclose(found["cost"], recorded["cost"], rtol=0.03)


if __name__ == "__main__":
    with Path(RECORD).open("x") as file:
        file.write(json.dumps({name: numbers(name) for name in CASES}) + "\n")
