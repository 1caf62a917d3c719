"""Results that move need a new version, and an edit to the package never meets an old result."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from cpcal_helpers import CpcalError
from cpcal_helpers.common import versions
from cpcal_helpers.common.versions import normalised
from cpcal_helpers.crystal.materials import elasticity
from cpcal_helpers.method.inference import moves
from cpcal_helpers.reproduction import regression, stored
from cpcal_helpers.reproduction.presets import SMOKE
from cpcal_helpers.reproduction.stored import PROVENANCE, Stored

SOURCE = '''
LIMIT = 3

def total(values, scale=1):
    """Sum them."""
    kept = [value for value in values if value < LIMIT]
    other = 0  # for later
    return scale * sum(kept) - other
'''


def test_results_are_those_recorded_for_these_versions():
    """If not, raise the version in `common/versions.py`, and see docs/architecture.md."""
    assert regression.moved() == []


def test_a_constant_of_the_solver_or_the_sampler_moves_them(monkeypatch):
    def stiffer(**constants):
        return 1.0002 * elasticity.cubic(**constants)

    monkeypatch.setitem(elasticity.STIFFNESS_BY_SYMMETRY, "cubic", stiffer)
    monkeypatch.setattr(moves, "WIDENING", 1.15)
    assert {"stresses", "direct means"} <= set(regression.moved.__wrapped__())


@pytest.mark.parametrize(
    ("old", "new", "is_same"),
    [
        ("for later", "reworded", True),
        ("Sum them.", "The sum of\n    the small ones.", True),
        ("kept", "small", True),
        ("value ", "x ", True),
        ("LIMIT = 3", "LIMIT = 4", False),
        ("sum(kept) - other", "sum(other) - kept", False),
        ("<", "<=", False),
        ("scale", "factor", False),
    ],
)
def test_only_what_the_source_does_counts(old, new, is_same):
    assert old in SOURCE
    assert (normalised(SOURCE.replace(old, new)) == normalised(SOURCE)) == is_same


def table(folder, value, inputs="the same"):
    found = Stored(folder, SMOKE, 0).table("t", inputs, lambda: pd.DataFrame({"x": [value]}))
    return found["x"][0]


def test_a_folder_outlives_a_comment_but_not_an_edit(tmp_path, monkeypatch, caplog):
    assert table(tmp_path, 1) == 1
    monkeypatch.setitem(versions.LOADED, "solver", "with another comment")
    assert table(tmp_path, 2) == 1 and not caplog.text
    with monkeypatch.context() as edit:
        edit.setattr(stored, "source_digest", lambda: "with another constant")
        assert (table(tmp_path, 3), table(tmp_path, 4)) == (3, 3)
    assert "its source was edited" in caplog.text
    assert table(tmp_path, 5) == 1


def test_results_from_elsewhere_are_taken_over_only_if_none_has_moved(tmp_path, monkeypatch):
    table(theirs := tmp_path / "theirs", 1)
    record = json.loads((theirs / PROVENANCE).read_text())
    record["source"]["cpcal"] = "0.0.1"
    (theirs / PROVENANCE).write_text(json.dumps(record))
    assert table(shutil.copytree(theirs, tmp_path / "same"), 2) == 1
    monkeypatch.setattr(regression, "moved", lambda: ["stresses"])
    assert table(theirs, 2) == 2


def test_a_new_version_of_the_method_has_its_own_results(tmp_path, monkeypatch):
    table(tmp_path, 1)
    monkeypatch.setattr(versions, "METHOD_VERSION", versions.METHOD_VERSION + 1)
    assert table(tmp_path, 2) == 2


def test_what_involves_a_users_function_is_never_stored(tmp_path):
    assert [table(tmp_path, n, inputs=table) for n in (1, 2)] == [1, 2]


def test_an_edit_during_a_process_asks_for_a_restart(tmp_path, monkeypatch):
    monkeypatch.setitem(versions.LOADED, "method", "before the edit")
    monkeypatch.setitem(versions._MODIFIED, "method", {Path(__file__): 0})
    with pytest.raises(CpcalError, match="restart Python"):
        table(tmp_path, 1)
