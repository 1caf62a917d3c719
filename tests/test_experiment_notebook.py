import csv
import json
import shutil

import pandas as pd
import pytest
from IPython import InteractiveShell
from papermill.translators import PythonTranslator
from synthetic_experiment import TRUTH, sections

from cpcal_helpers import InputError, Posterior, Study
from cpcal_helpers.common.files import bundled
from cpcal_helpers.notebook import start
from cpcal_helpers.reproduction.run import execute

NOTEBOOK = bundled("notebooks").resolve() / "10_your_experiment.ipynb"
USUAL = dict.fromkeys(["study", "out", "workers", "cluster", "particles"]) | {"seed": 0, "draws": 3}


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return json.dumps(value, default=str)


def test_from_files_to_predictions_with_odd_names_kept_as_text(tmp_path):
    stated = sections(tmp_path / "=1+1", "hexrd", "zwick", fit=["e33"])
    crystal = stated.pop("crystal") | {"g0": {"uniform": [90, 160]}}
    whole = {
        "crystal": crystal,
        "experiment": [{"name": "NA", **stated}],
        "selection": {"count": 16},
        "noise": {"sigma": 5, "sigma_grain_strain": 1e-4},
    }
    study = tmp_path / "study.toml"
    study.write_text("\n".join(f"{key} = {as_toml(value)}" for key, value in whole.items()))
    parameters = USUAL | {"study": str(study), "out": "out", "workers": 1, "particles": 500}
    execute(NOTEBOOK, tmp_path / "done.ipynb", parameters)

    posterior = Posterior.load(tmp_path / "out")
    assert posterior.trusted
    assert posterior.samples["g0"].mean() == pytest.approx(TRUTH["g0"], abs=0.3)
    assert "from 8 unseen grains, 100% lie" in (tmp_path / "done.ipynb").read_text("utf-8")
    assert {"step0/grains.txt", "step10/grains.txt"} <= set(posterior.run["input_hashes"])

    assert set(posterior.fit["experiment"]) == {"NA"}
    tables = [path.read_text().splitlines() for path in (tmp_path / "out").glob("*.csv")]
    cells = [cell for table in tables for row in csv.reader(table) for cell in row]
    assert cells and not any(cell.startswith(("=", "+", "@")) for cell in cells)
    with pytest.raises(InputError, match=r"experiment\[1\].name: expected a name of letters"):
        Study(**whole | {"experiment": [{"name": "=1+1", **stated}]})


def executed(number, tmp_path, **others):
    (source,) = NOTEBOOK.parent.glob(f"{number}_*.ipynb")
    parameters = {"out": "out", "workers": 1, "particles": 2000, **others}
    execute(source, tmp_path / "done.ipynb", parameters)
    return tmp_path / "out"


def test_a_design_is_rehearsed(tmp_path):
    out = executed(12, tmp_path)
    forecast = pd.read_csv(out / "design" / "forecast.csv", index_col="parameter")
    found = Posterior.load(out / "trial").samples["g0"].std()
    assert 0.5 < found / forecast.loc["g0", "chosen"] < 2


def test_laws_are_compared_and_the_better_one_predicts(tmp_path):
    out = executed(13, tmp_path)
    assert pd.read_csv(out / "comparison" / "comparison.csv")["probability"][0] > 0.99
    assert pd.read_csv(out / "prediction" / "prediction.csv")["predicted"].min() < -800


def test_large_strain_gives_the_truth_and_an_export(tmp_path):
    shutil.copytree(bundled("data") / "large-strain", tmp_path / "own")
    with (study := tmp_path / "own" / "study.toml").open("a") as file:
        file.write("[texture]\n[microstructure]\nshape = [7, 7, 7]\ngrains = 100\n")
    out = executed(14, tmp_path, study=str(study))
    g0 = Posterior.load(out / "finite").samples["g0"]
    assert g0.mean() == pytest.approx(40, abs=3 * g0.std())
    assert (out / "damask" / "material-002.yaml").exists()


def test_tables_of_spacings_give_the_crystal(tmp_path):
    posterior = Posterior.load(executed(15, tmp_path) / "posterior")
    truth = pd.Series({"C_bulk": 160e3, "C_prime": 33450, "C44": 126200, "g0": 110, "H": 900})
    assert (posterior.trusted, posterior.adequate) == (True, True)
    assert ((posterior.samples.mean() - truth) / posterior.samples.std()).abs().max() < 3


def test_an_unknown_parameter_is_refused(tmp_path):
    shell = InteractiveShell.instance(ipython_dir=str(tmp_path))
    try:
        shell.run_cell(PythonTranslator.codify({"studie": "mine.toml"}), store_history=True)
        with pytest.raises(InputError, match=r"'studie' is not known; did you mean 'study'"):
            start(**USUAL)
    finally:
        shell.restore_sys_module_state()
        InteractiveShell.clear_instance()


@pytest.mark.parametrize(
    "wrong", [{"study": 3}, {"seed": -1}, {"workers": "two"}, {"particles": 1}, {"draws": 0}]
)
def test_a_wrong_parameter_is_named(wrong):
    with pytest.raises(InputError, match=f"^{next(iter(wrong))}: expected"):
        start(**USUAL | wrong)
