"""The programs and folders of release 1cdb2b9."""

import json
import shutil
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
from metals import assert_close, solved, without_law
from studies import CRYSTAL, single_crystal

from cpcal_helpers import Posterior, Study, calibrate
from cpcal_helpers.crystal.materials.hardening import LAWS
from cpcal_helpers.method.report.report import write_figures, write_report
from cpcal_helpers.method.runs.journal import Journal
from cpcal_helpers.method.runs.store import RunStore
from cpcal_helpers.reproduction import Lab, published
from cpcal_helpers.reproduction.run import execute

HERE = Path(__file__).with_name("1cdb2b9")
TWO_STAGE = {"two_stage": True, "model": "direct", "particles": 8}
SWIFT = '''
from typing import NamedTuple

from cpcal_helpers.compiled import ONE, Real, power
from cpcal_helpers.materials.domains import POSITIVE, STRENGTH, Domain

KEYS = {"g0": STRENGTH, "offset": POSITIVE, "n": Domain("an exponent of 0 to 1", 0, 1)}
ONE_OF = ()


class Swift(NamedTuple):
    g0: Real
    offset: Real
    n: Real

    def harden(self, gain: Real, total: Real, slip: Real, felt: Real) -> tuple[Real, Real, Real]:
        """The gain is what latent hardening adds to the curve."""
        reach = self.offset + total + slip
        curve = self.g0 * power(reach / self.offset, self.n)
        slope = self.n * curve / reach
        after = gain + slope * (felt - slip)
        return curve + after, after, slope


build = Swift
'''


@pytest.mark.parametrize("name", ["emulated", "two-stage"])
def test_a_result_opens_whole_and_gives_a_report(name, tmp_path):
    posterior = Posterior.load(HERE / name)
    assert posterior.run == json.loads((HERE / name / "run.json").read_text())
    pd.testing.assert_frame_equal(posterior.samples, pd.read_csv(HERE / name / "samples.csv"))
    assert posterior.fit.shape == (15, 9)
    assert (posterior.stage_one is None) == (name == "emulated")
    write_figures(posterior, tmp_path / "figures")
    write_report(posterior, tmp_path / "figures", tmp_path / "report.html")
    assert "The data pin down <code>g0</code>" in (tmp_path / "report.html").read_text("utf-8")


def runs_in(folder):
    labels = [label for label, _ in Journal(folder / "runs" / "solves.bin").replay()]
    store = RunStore(folder / "runs")
    return {
        (each["model"], *each["point"]): store.load(each["model"], each["point"]).result
        for each in labels
        if "point" in each
    }


@pytest.mark.parametrize(("name", "options"), [("emulated", {}), ("two-stage", TWO_STAGE)])
def test_the_same_study_in_its_old_folder_loses_nothing(name, options, tmp_path):
    """Its planned steps have changed, so it is solved again beside the old runs."""
    folder = shutil.copytree(HERE / name, tmp_path / name)
    old, stored = Posterior.load(folder), runs_in(folder)
    new = calibrate(Study.load(HERE / "study.toml"), folder, workers=1, **options)
    after = runs_in(folder)
    assert len(after) == len(stored) + new.run["full_field_runs"] + new.run["coarse_runs"]
    assert len(stored) > 30 and all((after[key] == own).all() for key, own in stored.items())
    pd.testing.assert_frame_equal(Posterior.load(folder / "earlier" / "1").samples, old.samples)
    if name == "emulated":
        assert ((new.samples.mean() - old.samples.mean()).abs() < 0.4 * old.samples.std()).all()


def test_old_runs_in_euler_steps_are_reused_and_still_hold(tmp_path):
    folder = shutil.copytree(HERE / "euler", tmp_path / "euler")
    study = Study.load(HERE / "study.toml").replace(solver={"integration": "euler"})
    stored, model = runs_in(folder), study.problem().model
    solvers = {each.full_field.key: each.full_field for each in (model, model.coarse)}
    assert {key[0] for key in stored} == set(solvers)
    for (key, *point), result in list(stored.items())[::6]:
        assert_close(solvers[key].solve(np.array(point)), result, 0.5)
    new = calibrate(study, folder, workers=1)
    assert new.trusted and new.run["reused_runs"] >= len(stored)


def test_the_imports_that_the_docs_showed():
    from cpcal_helpers import predict as public
    from cpcal_helpers.calibration.record import predict
    from cpcal_helpers.crystal.geometry.lattices import LATTICES, slip_systems
    from cpcal_helpers.reproduction.export import export

    normals, _ = slip_systems(*LATTICES["hcp"].families["pyramidal_ca"], c_over_a=1.587)
    assert predict is public and normals.shape == (12, 3) and callable(export)


def test_a_law_added_as_a_module_runs_and_follows_an_edit(monkeypatch):
    law = {"hardening": "swift", "g0": 100, "offset": 0.01, "n": 0.3}
    for text, factor in [
        (SWIFT, 1),
        (SWIFT.replace("self.g0 * power", "1.5 * self.g0 * power"), 1.5),
    ]:
        monkeypatch.setitem(sys.modules, "swift", module := ModuleType("swift"))
        exec(text, vars(module))
        monkeypatch.setitem(LAWS, "swift", module)
        fields = solved(single_crystal(), without_law(CRYSTAL) | law, fields=True).fields
        assert fields["total_slip"].max() > 0.01
        expected = factor * 100 * (1 + fields["total_slip"] / 0.01) ** 0.3
        assert_close(fields["slip_resistance"], expected, 0.01)


@pytest.fixture(scope="module")
def smoke(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(HERE / "smoke.zip", folder)
    return folder


@pytest.mark.xdist_group("released notebooks")
@pytest.mark.parametrize(
    "path", sorted(HERE.glob("notebooks/0*.ipynb")), ids=lambda path: path.stem
)
def test_a_notebook_runs_on_its_old_results_without_a_solve_to_store(path, smoke):
    execute(path, smoke / path.name, {"preset": "smoke", "out": ".", "workers": 1})
    assert "image/png" in (smoke / path.name).read_text("utf-8")
    assert not any(len(RunStore(store.parent)) for store in smoke.rglob("solves.bin"))


def test_the_notebook_on_an_experiment_runs(tmp_path):
    parameters = {"study": str(HERE / "study.toml"), "out": "out", "workers": 1, "draws": 2}
    shutil.copytree(HERE / "emulated" / "runs", tmp_path / "out" / "runs")
    execute(HERE / "notebooks" / "10_your_experiment.ipynb", tmp_path / "10.ipynb", parameters)
    assert Posterior.load(tmp_path / "out").trusted


@pytest.mark.parametrize(
    ("name", "value"),
    [
        (None, None),
        ("MATERIAL", published.MATERIAL | {"g0": 410.0}),
        ("BOUNDS", published.BOUNDS | {"m": (5, 20)}),
        ("SIGMA", 6.0),
    ],
)
def test_old_results_are_adopted_only_for_the_same_study(
    tmp_path, monkeypatch, caplog, name, value
):
    shutil.unpack_archive(HERE / "smoke.zip", tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.csv")}
    if name:
        monkeypatch.setattr(published, name, value)
    lab = Lab("smoke", 0, tmp_path, 1, None)
    assert before == {path: path.read_bytes() for path in before}
    if name:
        assert set(tmp_path.rglob("*.csv")) == set(before) and "computed again" in caplog.text
    else:
        old = pd.read_csv(tmp_path / "stored" / "stage-two.direct.samples.csv")
        pd.testing.assert_frame_equal(lab.posterior("stage-two").samples, old)
