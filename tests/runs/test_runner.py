import numpy as np
import pytest
import toy_runs as toy

from cpcal_helpers.method.runs.dispatch import Workers
from cpcal_helpers.method.runs.folder import RunFolder
from cpcal_helpers.method.runs.runner import Runner
from cpcal_helpers.method.runs.store import RunStore
from cpcal_helpers.method.runs.verification import CHECKED_RUNS


def runner_in(folder):
    return Runner(Workers(), RunStore(folder))


def run(runner, model, *firsts):
    points = np.array([[first, 1.0] for first in firsts])
    return runner.run(model, points, select=lambda result, point: result[1], label="toy")


def tally(runner, model):
    counts = runner.counts[model.key]
    return counts.computed, counts.reused, len(counts.failed)


def test_each_point_is_solved_once_and_stored_results_equal_fresh_ones(tmp_path):
    model = toy.Toy(diary=tmp_path / "diary")
    first = runner_in(tmp_path)
    fresh = run(first, model, 2, -1, 1, 2)
    run(first, model, 1)
    assert fresh[1] is None
    assert np.array_equal(fresh[0], np.float32([4 / 3, 2 / 3]))
    assert np.array_equal(fresh[3], fresh[0])
    assert fresh[0].base is None
    assert tally(first, model) == (3, 0, 1) and first.counts[model.key].seconds > 0

    second = runner_in(tmp_path)
    stored = run(second, model, 1, -1, 5, 1)
    run(second, model, 1, 5)
    assert stored[1] is None and stored[0].tobytes() == fresh[2].tobytes()
    assert tally(second, model) == (1, 2, 1)
    verified = ["1.0", "-1.0", "2.0"]
    assert toy.notes(model.diary) == ["2.0", "-1.0", "1.0", *verified, "5.0"]

    run(second, toy.Toy(key="cd34"), 1)
    assert tally(second, toy.Toy(key="cd34")) == (1, 0, 0)


def test_a_result_that_is_not_finite_is_a_failure():
    class Overflowing(toy.Toy):
        def solve(self, values):
            return np.array([1.0, np.nan])

    assert run(Runner(Workers(), None), Overflowing(), 1) == [None]


def test_points_must_be_finite():
    with pytest.raises(ValueError, match="finite points"):
        run(Runner(Workers(), None), toy.Toy(), np.nan)


def test_earlier_points_are_fixed_when_a_study_first_asks(tmp_path):
    fine, coarse = toy.Toy(), toy.Toy(key="cd34")
    runner = runner_in(tmp_path)
    assert len(runner.earlier_points(fine, "first")) == 0
    run(runner, fine, 3, -1, 2)
    assert runner.earlier_points(fine, "second").tolist() == [[2, 1], [3, 1]]
    run(runner, fine, 4)
    run(runner, coarse, 4)

    resumed = runner_in(tmp_path)
    assert len(resumed.earlier_points(fine, "first")) == 0
    assert resumed.earlier_points(fine, "second").tolist() == [[2, 1], [3, 1]]
    assert len(resumed.earlier_points(coarse, "second")) == 0
    assert len(resumed.earlier_points(fine, "third")) == 3


def test_kill_loses_only_the_solves_in_flight(tmp_path):
    text = """
import pathlib, numpy, toy_runs
from cpcal_helpers.method.runs.folder import RunFolder
from cpcal_helpers.method.runs.runner import Runner
from cpcal_helpers.method.runs.workers import open_workers
model = toy_runs.Toy(diary=pathlib.Path("diary"), seconds=0.005)
points = numpy.array([[first, 1.0] for first in range(150)])
with RunFolder("out") as folder, open_workers(workers=2) as workers:
    Runner(workers, folder.store).run(model, points, select=toy_runs.flat, label="toy")
"""
    diary = tmp_path / "diary"
    for kills, started in enumerate([20, 60], start=1):
        with toy.script(tmp_path, text):
            toy.wait_until(lambda started=started: len(toy.notes(diary)) >= started)
        with RunFolder(tmp_path / "out") as folder:
            verified = CHECKED_RUNS * (kills - 1)
            assert len(toy.notes(diary)) - verified - len(folder.store) <= 2 * kills
    with RunFolder(tmp_path / "out") as folder:
        resumed = run(Runner(Workers(), folder.store), toy.Toy(), *range(150))
    assert np.array_equal(resumed, run(Runner(Workers(), None), toy.Toy(), *range(150)))
