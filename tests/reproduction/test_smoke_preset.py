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

from cpcal_helpers import InputError, Posterior
from cpcal_helpers.cli import main
from cpcal_helpers.method.runs.store import RunStore
from cpcal_helpers.reproduction import Lab, published, what_if
from cpcal_helpers.reproduction.cases import Cases
from cpcal_helpers.reproduction.export import export
from cpcal_helpers.reproduction.presets import SMOKE
from cpcal_helpers.reproduction.run import execute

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
    pages = [(out / link).read_text("utf-8") for link in links if link.endswith(".html")]
    assert len(pages) == 13 and all("data:image/png" in page for page in pages)
    assert set(map(int, re.findall(r"figure-(\d\d)", " ".join(links)))) == set(range(1, 12))
    assert {f"tables/appendix-{name}.tex" for name in published.BOUNDS} <= set(links)


def test_executed_notebooks_are_small_and_hold_no_local_path(out):
    paths = list((out / "notebooks").glob("*.ipynb"))
    assert len(paths) == 13
    for path in paths:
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
    results = Cases(out, SMOKE)
    assert results.posterior("stage-two").run["model"] == "direct"
    for name in ("stage-one", "one-stage-surrogate"):
        run = results.posterior(name).run
        assert (run["full_field_runs"], run["surrogate"]["runs"]) == (0, SMOKE.training_runs)


def test_the_problems_that_the_notebooks_build_are_those_that_later_ones_ask_for(out):
    names = [path.name.split(".")[:2] for path in (out / "stored").glob("*.run.json")]
    assert len(names) == len({tuple(name) for name in names}) == 12
    assert len(list((out / "stored").glob("search-*"))) == 2


def test_stage_two_finds_each_noise_in_one_folder(out, tmp_path):
    copy, source = shutil.copytree(out, tmp_path / "copy"), tmp_path / "06.ipynb"
    notebook = nbformat.read(ROOT / "notebooks" / "06_stage_two.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell("stage_two.samples.to_csv('found.csv')"))
    nbformat.write(notebook, source)
    for noise in (5, 20):
        usual = {"preset": "smoke", "out": ".", "workers": 1, "model": "emulated"}
        execute(source, copy / source.name, usual | {"noise": noise})
        assert pd.read_csv(copy / "found.csv")["sigma"].median() == pytest.approx(noise, rel=0.2)


def test_another_truth_other_bounds_and_fewer_grains_give_their_own_posterior(out, tmp_path):
    copy = shutil.copytree(out, tmp_path / "copy")
    changes = {"truth": {"g0": 500}, "bounds": {"m": [10.5, 25]}, "observed": 4}
    posterior = Lab("smoke", 0, copy, 1, None, **changes).posterior("one-stage-all")
    assert posterior.samples["g0"].mean() == pytest.approx(500, abs=10)
    assert posterior.samples["m"].min() > 10.5 and len(posterior.fit) == 5 * 13


def test_the_reused_emulator_gives_the_calibrations_own_posteriors(out):
    results = Cases(out, SMOKE)
    first = what_if.noise_draws(results).query("data == 'all' and draw == 0").set_index("parameter")
    exact = results.posterior("one-stage-all").summary.loc[first.index]
    assert ((first["mean"] - exact["mean"]).abs() < 0.3 * exact.sd).all()
    twice = what_if.double_use(results)["twice, as published"]
    own = results.posterior("stage-two", "emulated").samples[twice.columns]
    assert ((twice.mean() - own.mean()).abs() < 0.3 * own.std()).all()


def test_a_lost_table_is_resumed_from_the_stored_solves_on_two_workers(out, tmp_path):
    copy = shutil.copytree(out, tmp_path / "copy")
    next((copy / "stored").glob("double-use.*")).unlink()
    sizes = {path: path.stat().st_size for path in copy.rglob("solves.bin")}
    again = what_if.double_use(Cases(copy, SMOKE, workers=2))
    for way, draws in what_if.double_use(Cases(out, SMOKE)).items():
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
    again = Cases(tmp_path, SMOKE).posterior("stage-one")
    first = pd.read_csv(next(exported.glob("stage-one.*.samples.csv")))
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
    truth = pd.read_csv(path := next(moved.glob("truth.*")))
    truth.loc[20, "s11"] += 1
    truth.to_csv(path, index=False)
    command = [sys.executable, ROOT / "benchmarks" / "stored_runs.py", moved]
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert done.returncode == 1
    assert re.findall(r"\| (yes|NO) \|", done.stdout) == ["NO", "yes", "yes", "yes"]


def test_the_notebook_on_ones_own_model_and_law_finds_its_truths(tmp_path):
    source = ROOT / "notebooks" / "11_your_model_and_law.ipynb"
    execute(source, tmp_path / source.name, {"out": ".", "workers": 1})
    for name, truth in {"model": {"K": 900, "n": 0.2}, "law": {"g0": 120, "n": 0.25}}.items():
        posterior = Posterior.load(tmp_path / name)
        summary = posterior.summary.loc[list(truth)]
        assert posterior.trusted
        assert ((summary["mean"] - pd.Series(truth)).abs() < 3.5 * summary["sd"]).all()
