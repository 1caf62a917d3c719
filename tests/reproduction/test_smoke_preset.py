"""The whole smoke preset, once, and what can be done with the folder that it leaves."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest

from cpcal_helpers import InputError
from cpcal_helpers.cli import main
from cpcal_helpers.reproduction import calibrations, published, what_if
from cpcal_helpers.reproduction.export import export
from cpcal_helpers.reproduction.presets import SMOKE
from cpcal_helpers.reproduction.results import Results
from cpcal_helpers.reproduction.run import execute
from cpcal_helpers.runs.store import RunStore

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.xdist_group("smoke preset")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Made by a user whose kernel "python3" is another interpreter, and a broken one."""
    folder, jupyter = tmp_path_factory.mktemp("smoke"), tmp_path_factory.mktemp("jupyter")
    kernel = {"argv": ["no-such-python"], "display_name": "other", "language": "python"}
    (jupyter / "kernels" / "python3").mkdir(parents=True)
    (jupyter / "kernels" / "python3" / "kernel.json").write_text(json.dumps(kernel))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JUPYTER_PATH", str(jupyter))
        assert main(["reproduce", "--preset", "smoke", "--workers", "1", "--out", str(folder)]) == 0
    return folder


@pytest.fixture(scope="module")
def exported(out, tmp_path_factory):
    target = tmp_path_factory.mktemp("export") / "smoke"
    export(out, target, target.with_name("notebooks"))
    return target


def test_the_index_leads_to_every_notebook_and_published_figure(out):
    links = re.findall(r'(?:href|src)="([^"]+)"', (out / "index.html").read_text(encoding="utf-8"))
    assert all((out / link).is_file() for link in links)
    assert sum(link.endswith(".ipynb") for link in links) == 13
    assert set(map(int, re.findall(r"figure-(\d\d)", " ".join(links)))) == set(range(1, 12))
    assert {f"tables/appendix-{name}.tex" for name in published.BOUNDS} <= set(links)


def test_executed_notebooks_are_small_and_hold_no_local_path(out):
    for path in (out / "notebooks").glob("*.ipynb"):
        text = path.read_text(encoding="utf-8")
        assert "image/png" in text and len(text) < 1e6
        assert not any(str(local) in text for local in (out, ROOT, sys.prefix))


def test_the_posteriors_have_the_published_form_and_lie_near_the_truth(exported):
    ours, theirs = (
        pd.read_csv(exported / "posteriors.csv", index_col=[0, 1]),
        published.posteriors(),
    )
    assert ours.index.equals(theirs.index) and ours.columns.equals(theirs.columns)
    exact = ours.loc["one-stage-all"]
    assert ((exact["mean"] - exact.index.map(published.TRUTH)).abs() < 4 * exact.sd).all()
    assert exact.sd["m"] < ours.sd["one-stage-mean", "m"]


def test_stage_two_is_direct_and_the_surrogates_share_the_training_runs(out):
    results = Results(out, SMOKE)
    assert calibrations.posterior(results, "stage-two").run["model"] == "direct"
    for name in ("stage-one", "one-stage-surrogate"):
        run = calibrations.posterior(results, name).run
        assert (run["full_field_runs"], run["reused_runs"]) == (0, SMOKE.training_runs)


def test_the_reused_emulator_gives_the_calibrations_own_posteriors(out):
    results = Results(out, SMOKE)
    first = what_if.noise_draws(results).query("data == 'all' and draw == 0").set_index("parameter")
    exact = calibrations.posterior(results, "one-stage-all").summary.loc[first.index]
    assert ((first["mean"] - exact["mean"]).abs() < 0.3 * exact.sd).all()
    twice = what_if.double_use(results)["twice, as published"]
    own = calibrations.posterior(results, "stage-two", "emulated").samples[twice.columns]
    assert ((twice.mean() - own.mean()).abs() < 0.3 * own.std()).all()


def test_a_lost_table_is_resumed_from_the_stored_solves_on_two_workers(out, tmp_path):
    copy = shutil.copytree(out, tmp_path / "copy")
    (copy / "stored" / "double-use.csv").unlink()
    sizes = {path: path.stat().st_size for path in copy.rglob("solves.bin")}
    again = what_if.double_use(Results(copy, SMOKE, workers=2))
    for way, draws in what_if.double_use(Results(out, SMOKE)).items():
        np.testing.assert_allclose(again[way], draws, rtol=1e-6)
    assert sizes == {path: path.stat().st_size for path in copy.rglob("solves.bin")}


def test_a_notebook_runs_from_an_export_without_solving(exported, tmp_path):
    shutil.copytree(exported, tmp_path / "stored")
    source = ROOT / "notebooks" / "08_comparison.ipynb"
    execute(source, tmp_path / source.name, {"preset": "smoke", "out": "."})
    assert not (tmp_path / "solves").exists()
    tables = (tmp_path / "tables", exported)
    pd.testing.assert_frame_equal(*(pd.read_csv(each / "posteriors.csv") for each in tables))


def test_a_surrogates_posterior_is_made_again_from_an_export_without_solving(exported, tmp_path):
    shutil.copytree(exported, tmp_path / "stored", ignore=shutil.ignore_patterns("stage-one.*"))
    again = calibrations.posterior(Results(tmp_path, SMOKE), "stage-one")
    first = pd.read_csv(exported / "stage-one.surrogate.samples.csv")
    pd.testing.assert_frame_equal(again.samples, first)
    assert not len(RunStore(tmp_path / "solves" / "design" / "runs"))


def test_an_exported_notebook_is_its_source_with_outputs_and_the_parameters_of_its_run(exported):
    folder = exported.with_name("notebooks")
    assert len(list(folder.glob("*.ipynb"))) == 9 and len(list(folder.glob("variants/*"))) == 4
    ours = nbformat.read(folder / "variants" / "06_stage_two-noisy.ipynb", 4)
    nbformat.validate(ours)
    source = nbformat.read(ROOT / "notebooks" / "06_stage_two.ipynb", 4)
    wanted = [cell.source for cell in source.cells]
    wanted[1] = wanted[1].replace('= "paper"', '= "smoke"').replace('= "all"', '= "noisy"')
    assert [cell.source for cell in ours.cells] == wanted
    assert ours.cells[1].metadata == {"tags": ["parameters"]}
    assert ours.cells[2].execution_count == 2 and "`smoke`" in str(ours.cells[2].outputs)


def test_an_export_overwrites_nothing(out, exported):
    with pytest.raises(InputError, match="exists already"):
        export(out, exported)


def test_the_benchmark_fails_for_the_one_stored_run_that_was_changed(exported, tmp_path):
    moved = shutil.copytree(exported, tmp_path / "moved")
    truth = pd.read_csv(moved / "truth.csv")
    truth.loc[20, "s11"] += 1
    truth.to_csv(moved / "truth.csv", index=False)
    command = [sys.executable, ROOT / "benchmarks" / "stored_runs.py", moved]
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert done.returncode == 1
    assert re.findall(r"\| (yes|NO) \|", done.stdout) == ["NO", "yes", "yes", "yes"]
