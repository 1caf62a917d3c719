"""The programs and folders of release 8d39c53."""

import json
import re
import runpy
import shutil
from pathlib import Path

import nbformat
import pandas as pd
import pytest

from cpcal_helpers import Posterior
from cpcal_helpers.method.runs.store import RunStore
from cpcal_helpers.reproduction import Lab, published
from cpcal_helpers.reproduction.run import execute

HERE = Path(__file__).with_name("8d39c53")
NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
CALIBRATIONS = ["function", "built-in-law", "own-law"]


@pytest.fixture
def folders(tmp_path, monkeypatch):
    shutil.unpack_archive(HERE / "folders.zip", tmp_path)
    for name in ("study.toml", "data.csv"):
        shutil.copy(HERE / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", CALIBRATIONS)
def test_a_result_opens_whole(name, folders):
    posterior = Posterior.load(name)
    assert posterior.run == json.loads((folders / name / "run.json").read_text())
    pd.testing.assert_frame_equal(posterior.samples, pd.read_csv(folders / name / "samples.csv"))
    assert posterior.trusted
    assert any(text.startswith("The data pin down") for text in posterior.findings)


def test_the_program_resumes_from_its_folders_and_gives_its_results_again(folders):
    old = {name: Posterior.load(name) for name in CALIBRATIONS}
    tables = ["prediction/prediction.csv", "design/forecast.csv", "export/expected.csv"]
    old_tables = {name: pd.read_csv(name) for name in tables}
    runpy.run_path(HERE / "program.py", run_name="__main__")
    for name, before in old.items():
        after = Posterior.load(name)
        # Another processor rounds otherwise, and then asks for other runs after the first design.
        assert after.run["reused_runs"] >= 20, name
        shift = (after.samples.mean() - before.samples.mean()) / before.samples.std()
        assert after.trusted and shift.abs().max() < 0.4
    for name, before in old_tables.items():
        pd.testing.assert_frame_equal(pd.read_csv(name), before, rtol=0.1, atol=0.5)


@pytest.mark.parametrize(
    "page", ["README", "calibration", "experiment", "materials", "own-model", "study-file"]
)
def test_the_examples_of_the_manual(page, folders):
    """The README's name a study with four priors, and the others build on that."""
    study = (HERE / "study.toml").read_text()
    if page == "README":
        study = study.replace("m = 10", "m = { uniform = [9, 11] }")
        (folders / "mine").mkdir()
        shutil.copy("data.csv", "mine")
        (folders / "mine" / "study.toml").write_text(study)
    else:
        (folders / "study.toml").write_text(study.replace("{ uniform = [1000, 30000] }", "10000"))
    names = run_examples("calibration") if page == "experiment" else {}
    assert len(run_examples(page, names)) > 3


def test_the_tutorial(folders):
    assert run_examples("tutorial")["widening"] > 2


def test_the_functions_that_the_manual_named(tmp_path):
    from cpcal_helpers.materials.selection import select_grains
    from cpcal_helpers.materials.tessellation import from_grain_table
    from cpcal_helpers.plots.vti import write_vti

    rotations = [[[1, 0, 0], [0, 1, 0], [0, 0, 1]]] * 2
    options = {"box": [[0, 0, 0], [4, 1, 1]], "shape": [4, 1, 1], "radii": [2, 1], "ids": [7, 9]}
    cell = from_grain_table([[1, 0, 0], [3, 0, 0]], rotations, **options)
    assert cell.grain.ravel().tolist() == [7, 7, 7, 9]
    for wrong in ({"ids": [7, 7]}, {"box": options["box"][::-1]}):
        with pytest.raises(ValueError, match="expected a box"):
            from_grain_table([[1, 0, 0], [3, 0, 0]], rotations, **options | wrong)
    assert select_grains(cell, min_voxels=2).tolist() == [7]
    write_vti(tmp_path / "cell.vti", {"grain": cell.grain}, cell.spacing)
    assert b'Name="grain"' in (tmp_path / "cell.vti").read_bytes()


def run_examples(page, names=None):
    names = {"__name__": "__main__", **(names or {})}
    text = (HERE / "manual" / f"{page}.md").read_text(encoding="utf-8")
    for block in re.findall(r"(?s)```python\n(.*?)```", text):
        exec(block, names)
    return names


@pytest.fixture(scope="module")
def smoke(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(HERE / "smoke.zip", folder)
    return folder


def test_the_stored_results_of_a_reproduction_are_found_again(smoke):
    lab = Lab("smoke", 0, smoke, 1, None)
    for name in published.CASES:
        posterior = lab.posterior(name)
        (path,) = smoke.glob(f"stored/{name}.{posterior.run['model']}.*.samples.csv")
        pd.testing.assert_frame_equal(posterior.samples, pd.read_csv(path))
    assert not (smoke / "solves").exists()


def code_of(path):
    return [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


@pytest.mark.xdist_group("notebooks of 8d39c53")
@pytest.mark.parametrize("path", sorted(HERE.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs(path, smoke, tmp_path):
    if (NOTEBOOKS / path.name).exists() and code_of(path) == code_of(NOTEBOOKS / path.name):
        pytest.skip("its code is that of today's notebook, which other tests run")
    is_published = path.name < "10"
    folder = smoke if is_published else tmp_path
    parameters = {"out": ".", "workers": 1} | ({"preset": "smoke"} if is_published else {})
    execute(path, folder / path.name, parameters)
    assert "image/png" in (folder / path.name).read_text("utf-8")
    assert not any(len(RunStore(store.parent)) for store in smoke.rglob("solves.bin"))
