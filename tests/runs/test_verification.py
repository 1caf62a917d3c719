"""Stored runs against a model that rounds otherwise, is noisy, or has changed in part."""

from dataclasses import dataclass

import numpy as np
import pytest
import toy_runs as toy

from cpcal_helpers.method.runs.dispatch import Workers
from cpcal_helpers.method.runs.interface import Solver
from cpcal_helpers.method.runs.runner import Runner
from cpcal_helpers.method.runs.store import RunStore

POINTS = np.random.default_rng(0).uniform(1, 2, (30, 2))


@dataclass
class Function(Solver):
    function: object
    key = "ab12"

    def solve(self, values):
        return np.atleast_1d(self.function(*values))


def resumed(folder, before, after):
    """Whether the runs of one function are reused for another, and the runs that deciding took."""
    for function in (before, after):
        runner = Runner(Workers(), RunStore(folder), progress=False)
        runner.run(model := Function(function), POINTS, select=toy.flat, label="")
    return runner.counts[model.key].reused == len(POINTS), runner.verification_runs


def curve(a, b, outputs=20):
    return a + b * np.linspace(1, 2, outputs)


def test_single_precision_rounding_is_no_change(tmp_path):
    assert resumed(tmp_path, curve, lambda a, b: curve(a, b) * (1 + 2e-7)) == (True, 3)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (curve, lambda a, b: curve(a, b) * (1 + 1e-5)),
        (curve, lambda a, b: curve(a, b) + 1e-3 * (np.arange(20) == 7)),
        (curve, lambda a, b: curve(a, b) + (a < 1.3)),
        (curve, lambda a, b: curve(a, b) + (a > 1.7)),
        (lambda a, b: 1e9 + a, lambda a, b: 1e9 + 1.1 * a),
        (lambda a, b: [1e6 * a, 1e-3 * b], lambda a, b: [1e6 * a, 1.01e-3 * b]),
        (lambda a, b: np.nan if a == POINTS[7, 0] else a, lambda a, b: a),
        (lambda a, b: a, lambda a, b: [a, a]),
    ],
    ids=[
        "slight",
        "one-output",
        "low-end",
        "high-end",
        "offset",
        "small-output",
        "mended-failure",
        "shape",
    ],
)
def test_a_change_is_found(before, after, tmp_path):
    assert not resumed(tmp_path, before, after)[0]


NOISES = {
    "one output": lambda rng, a, b: curve(a, b, 1) + rng.normal(0, 0.01),
    "independent": lambda rng, a, b: rng.normal(curve(a, b), 0.01),
    "correlated": lambda rng, a, b: curve(a, b) * rng.normal(1, 0.003),
    "beside a constant": lambda rng, a, b: rng.normal([0, *curve(a, b)], 0.01),
    "in other units": lambda rng, a, b: rng.normal([1e6, *curve(a, b)], [1e3] + [0.01] * 20),
    "in some outputs": lambda rng, a, b: rng.normal(curve(a, b), 0.01 * (np.arange(20) < 5)),
}


@pytest.mark.parametrize("kind", NOISES)
def test_a_noisy_model_resumes_unless_it_has_moved_by_far_more_than_its_noise(kind, tmp_path):
    rng = np.random.default_rng(0)

    def noisy(a, b):
        return NOISES[kind](rng, a, b)

    same = [resumed(tmp_path / f"same {n}", noisy, noisy) for n in range(40)]
    moved = [resumed(tmp_path / str(n), noisy, lambda a, b: noisy(a + 0.5, b)) for n in range(40)]
    assert sum(is_reused for is_reused, _ in same) >= 38
    assert np.median([runs for _, runs in same]) == 3
    assert not any(is_reused for is_reused, _ in moved)


def test_a_change_in_one_of_many_noisy_outputs_is_found(tmp_path):
    rng = np.random.default_rng(0)

    def noisy(a, b, shift=0):
        return rng.normal(curve(a, b), 0.01) + shift * (np.arange(20) == 7)

    for n in range(20):
        assert not resumed(tmp_path / str(n), noisy, lambda a, b: noisy(a, b, 0.3))[0]
