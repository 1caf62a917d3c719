"""The default model on the reference study, whose posterior is known exactly."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from agreement import misses
from studies import REFERENCE

from cpcal_helpers import Posterior, Study, calibrate
from cpcal_helpers.cli import main
from cpcal_helpers.method.models.emulator import Emulator

STUDY = REFERENCE / "posterior.toml"
pytestmark = pytest.mark.xdist_group("exact posterior")


def run(out, *options):
    status = main(["calibrate", str(STUDY), "--out", str(out), "--workers", "1", *options])
    return status, json.loads((out / "run.json").read_text())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """First with too small a budget, then with the usual one."""
    out = tmp_path_factory.mktemp("exact")
    return out, run(out, "--max-runs", "6"), run(out)


def test_a_starved_budget_is_not_trusted_and_says_how_to_go_on(folder):
    status, record = folder[1]
    # The two runs that are left after the first round could confirm nothing, so they are spared.
    assert (status, record["trusted"], record["full_field_runs"]) == (3, False, 4)
    failed = next(check for check in record["checks"] if not check["passed"])
    assert failed["name"] == "fresh runs"
    assert "--max-runs" in failed["remedy"]


def test_a_larger_budget_goes_on_from_the_stored_runs(folder):
    _, (_, starved), (status, record) = folder
    assert (status, record["trusted"], record["failed_runs"]) == (0, True, 0)
    assert record["reused_runs"] == starved["full_field_runs"] + starved["coarse_runs"]
    assert record["reused_coarse_runs"] == starved["coarse_runs"] > 0
    assert starved["full_field_runs"] + record["full_field_runs"] <= 48


def test_it_matches_the_exact_posterior(folder):
    exact = pd.read_csv(REFERENCE / "posterior.expected.csv", index_col=0)
    samples = pd.read_csv(folder[0] / "samples.csv")
    assert list(samples) == ["m", "g0", "H", "ratio", "sigma"]
    assert misses(samples, exact).max(axis=None) <= 1


def test_the_predictive_band_holds_about_95_percent_of_the_data(folder):
    fit = Posterior.load(folder[0]).fit
    assert len(fit) == 429
    assert fit["measured"].between(fit["low"], fit["high"]).mean() == pytest.approx(0.95, abs=0.03)


def test_arviz_opens_the_posterior(folder):
    arviz = pytest.importorskip("arviz")
    data = arviz.from_netcdf(folder[0] / "posterior.nc")
    samples = np.genfromtxt(folder[0] / "samples.csv", delimiter=",", names=True)  # to the last bit
    assert data.posterior["H"].shape == (4, 2000)
    np.testing.assert_array_equal(data.posterior["H"].values.ravel(), samples["H"])
    assert arviz.rhat(data)["H"] < 1.02


def test_the_report_is_one_file(folder):
    report = (folder[0] / "report.html").read_text(encoding="utf-8")
    assert report.count("data:image/png") >= 4
    assert not re.search(r"""(src|href)=["']?(https?:)?//""", report)


@pytest.mark.parametrize("end", ["high", "low"])
def test_an_emulator_that_is_wrong_on_one_end_of_the_ridge_is_not_trusted(folder, monkeypatch, end):
    """The error hides that end, so the posterior's own draws would never show it."""
    study, honest_fit = Study.load(STUDY), Emulator.fit
    space = study.problem().inputs

    def wrong_fit(self, *arguments, **options):
        model = honest_fit(self, *arguments, **options)

        def weights(scores):
            H = space.values(scores)["H"]
            wrong = H > 16000 if end == "high" else H < 4000
            return np.column_stack([model.weights(scores), wrong])

        return replace(model, basis=np.vstack([model.basis, np.ones(429)]), weights=weights)

    monkeypatch.setattr(Emulator, "fit", wrong_fit)
    shutil.rmtree(folder[0] / ".cpcal" / "notes", ignore_errors=True)  # which another fit left
    posterior = calibrate(study, store=folder[0], seed=1, particles=500, max_runs=8, workers=1)
    assert (
        not posterior.samples["H"].between(*((16000, 30000) if end == "high" else (0, 4000))).mean()
        > 0.03
    )
    assert posterior.trusted is False
    assert not {c["name"]: c["passed"] for c in posterior.run["checks"]}["earlier runs"]
