"""The results of the paper preset in data/paper, and the notebooks that were executed on them."""

import re
import shutil
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest

from cpcal_helpers.reproduction import Lab, comparison, published

ROOT = Path(__file__).parents[2]
STORED = ROOT / "data" / "paper"
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
VARIANTS = sorted((ROOT / "notebooks" / "variants").glob("*.ipynb"))
DEFAULTS = {"preset": "paper", "seed": 0, "out": None, "workers": None, "cluster": None}


@pytest.mark.parametrize("path", NOTEBOOKS + VARIANTS, ids=lambda path: path.stem)
def test_a_notebook_was_executed_on_its_defaults_and_is_fit_to_share(path):
    text = path.read_text(encoding="utf-8")
    code = [cell for cell in nbformat.reads(text, 4).cells if cell.cell_type == "code"]
    values = {}
    exec(code[0].source, values)
    assert code[0].metadata.tags == ["parameters"]
    if path.name < "10":
        assert {name: values[name] for name in DEFAULTS} == DEFAULTS
        assert "preset `paper`, seed 0" in text
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert "image/png" in text and len(text) < 1e6
    assert not re.search(r"[\s\"'(]/(home|Users|tmp|work|opt|usr)/|site-packages", text)


def test_a_variant_differs_from_its_notebook_in_that_parameter_alone():
    assert len(NOTEBOOKS) == 15 and len(VARIANTS) == 4
    for path in VARIANTS:
        name, variant = path.stem.split("-")
        ours, source = (
            [cell.source for cell in nbformat.read(each, 4).cells]
            for each in (path, ROOT / "notebooks" / f"{name}.ipynb")
        )
        source[1] = source[1].replace('variant = "all"', f'variant = "{variant}"')
        assert ours == source


def test_the_results_are_small_and_have_the_published_form():
    assert sum(path.stat().st_size for path in STORED.rglob("*") if path.is_file()) <= 15e6
    ours, theirs = pd.read_csv(STORED / "posteriors.csv", index_col=[0, 1]), published.posteriors()
    assert ours.index.equals(theirs.index) and ours.columns.equals(theirs.columns)


@pytest.mark.parametrize("folder", [".", "notebooks", "notebooks/variants"])
def test_the_default_folder_starts_from_the_committed_results(tmp_path, monkeypatch, folder):
    (tmp_path / folder).mkdir(parents=True, exist_ok=True)
    monkeypatch.chdir(tmp_path / folder)
    lab = Lab(**DEFAULTS)
    posteriors = {name: lab.posterior(name) for name in published.CASES}
    assert [path.name for path in (tmp_path / "results" / "paper").iterdir()] == ["stored"]
    committed = pd.read_csv(STORED / "posteriors.csv", index_col=[0, 1])
    pd.testing.assert_frame_equal(comparison.appendix(posteriors), committed, rtol=1e-5)


def test_todays_code_gives_the_committed_results_again(tmp_path):
    """The truth and a training run by the solver, and stage one by the surrogate and sampler."""
    lost = shutil.ignore_patterns("truth.*", "stage-one.*")
    shutil.copytree(STORED, tmp_path / "stored", ignore=lost)
    lab = Lab(**DEFAULTS | {"out": tmp_path})
    (truth,) = STORED.glob("truth.*")
    np.testing.assert_allclose(lab.true_stresses()["true"], pd.read_csv(truth)["s11"], atol=0.05)

    runs = lab.training_runs()
    row = runs.values["m"].idxmax()
    solved = lab.problem(published.CASES["one-stage-all"]).model(runs.values.loc[row].to_dict())
    for name, stored in runs.outputs.items():
        np.testing.assert_allclose(solved[name], stored[row], atol=0.5)

    # The perceptron's training amplifies rounding, so its posterior agrees only roughly.
    committed = pd.read_csv(STORED / "posteriors.csv", index_col=[0, 1]).loc["stage-one"]
    summary = lab.posterior("stage-one").summary.loc[committed.index]
    assert ((summary["mean"] - committed["mean"]).abs() < 0.2 * committed["sd"]).all()
    np.testing.assert_allclose(summary["sd"], committed["sd"], rtol=0.15)


@pytest.mark.parametrize("other", [{"seed": 1}, {"out": "results/paper"}])
def test_another_seed_or_a_named_folder_starts_empty(tmp_path, monkeypatch, other):
    monkeypatch.chdir(tmp_path)
    assert [path.name for path in Lab(**DEFAULTS | other).stored.folder.iterdir()] == [
        "provenance.json"
    ]
