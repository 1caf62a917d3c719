import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from studies import REFERENCE

from cpcal_helpers import Study, simulate
from cpcal_helpers.common import compiled


def mapped(function, values):
    return np.array([function(value) for value in values])


@pytest.fixture(params=["compiled", "uncompiled"])
def prepared(request):
    def prepare(function):
        if request.param == "uncompiled":
            return function
        return numba.njit(**compiled.OPTIONS)(lambda x: function(x))

    return prepare


def test_log2(prepared):
    log2 = prepared(compiled.log2)
    rng = np.random.default_rng(0)
    near, far = (np.exp2(rng.uniform(-n, n, 500)).astype(np.float32) for n in (1, 100))
    np.testing.assert_allclose(mapped(log2, near), np.log2(near, dtype=float), rtol=0, atol=2e-6)
    np.testing.assert_allclose(mapped(log2, far), np.log2(far, dtype=float), rtol=1e-7, atol=2e-6)
    assert mapped(log2, np.float32([0, 1, 8])).tolist() == [-127, 0, 3]


def test_exp2(prepared):
    exp2 = prepared(compiled.exp2)
    x = np.random.default_rng(0).uniform(-60, 60, 1000).astype("f4")
    np.testing.assert_allclose(mapped(exp2, x), np.exp2(x, dtype=float), rtol=4e-6)
    assert mapped(exp2, np.float32([-np.inf, 0, 1e30])).tolist() == [2.0**-60, 1, 2.0**60]
    with np.errstate(invalid="ignore"):
        assert np.isnan(exp2(np.float32("nan")))


def test_a_second_process_runs_the_command_from_the_cache(tmp_path):
    study = REFERENCE / "buffered.toml"
    out = tmp_path / "out.csv"
    simulate(Study.load(study)).to_csv(tmp_path / "here.csv")
    run = subprocess.run(
        [sys.executable, "-m", "cpcal_helpers", "simulate", study, "--out", out],
        env=os.environ | {"NUMBA_DEBUG_CACHE": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert "data loaded from" in run.stdout
    assert "data saved to" not in run.stdout
    assert out.read_text() == (tmp_path / "here.csv").read_text()
