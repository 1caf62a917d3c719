"""Run the statistical tests on other random numbers, to find those that pass by a hair.

    python benchmarks/other_seeds.py SHIFT [PYTEST ARGUMENTS]

Every seeded NumPy generator gets another stream: the data's noise, generated cells, designs and
samplers. Set NUMBA_CPU_NAME=generic as well to round as another processor would.
"""

import os
import sys

STATISTICAL = ["tests/inference", "tests/models", "tests/calibration", "tests/analysis"]
# Its data file belongs to one generated cell.
FIXED = "tests/calibration/test_calibrate.py::test_init_writes"


def pytest_configure():
    import numpy as np

    usual = np.random.default_rng

    def shifted(seed=None):
        if isinstance(seed, int | np.integer | list):
            seed = [int(os.environ["CPCAL_SEED_SHIFT"]), *np.ravel(seed)]
        return usual(seed)

    np.random.default_rng = shifted


if __name__ == "__main__":
    shift, *arguments = sys.argv[1:]
    path = os.pathsep.join([sys.path[0], os.environ.get("PYTHONPATH", "")])
    command = [sys.executable, "-m", "pytest", "-p", "other_seeds", "--deselect", FIXED]
    command += arguments or STATISTICAL
    os.execve(sys.executable, command, os.environ | {"CPCAL_SEED_SHIFT": shift, "PYTHONPATH": path})
