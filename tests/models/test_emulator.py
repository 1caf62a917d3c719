import numpy as np
import pytest

from cpcal_helpers.method.models.emulator import Emulator
from cpcal_helpers.method.models.fast import Runs

OWNER = np.tile([0, 1], 6)


def two_kinds(x):
    """Neighbouring outputs follow different inputs."""
    return np.sin(np.linspace(1.5, 2, 12) * x[:, OWNER]) * np.where(OWNER, -3, 1)


def test_outputs_that_follow_different_inputs_gain_from_kernels_of_their_own():
    x, fresh = np.random.default_rng(0).uniform(-2, 2, (2, 30, 2))
    runs, emulator = Runs(x, two_kinds(x)), Emulator(np.asarray, np.full(12, 2.0))
    whole = emulator.fit([runs]).error(fresh, two_kinds(fresh))
    emulator.divide(runs.outputs)
    assert sorted(OWNER[part.columns].tolist() for part in emulator.parts) == [[0] * 6, [1] * 6]
    assert emulator.fit([runs]).error(fresh, two_kinds(fresh)) < whole / 10


@pytest.mark.parametrize("count", [1, 2, 3, 12])
def test_any_outputs_can_be_divided_again_and_again(count):
    x = np.random.default_rng(0).uniform(-1, 1, (40, 2))
    fine = np.c_[two_kinds(x)[:, : count - 1], np.full(40, 7.0)]  # One does not vary.
    levels = [Runs(x, 0.9 * fine + 1), Runs(x[:30], fine[:30])]
    emulator = Emulator(np.asarray, np.linspace(1, 2, count))
    for _ in range(3):
        emulator.divide(fine)
        np.testing.assert_allclose(emulator.fit(levels, x[:3])(x[:30]), fine[:30], atol=0.02)
    assert len(emulator.parts) == min(count, 8)
