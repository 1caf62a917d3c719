import base64
import re
from io import BytesIO

import matplotlib
import numpy as np
import pytest
from posteriors import made_up_fit, made_up_posterior, made_up_samples

from cpcal_helpers.common import style
from cpcal_helpers.crystal.geometry.lattices import LATTICES
from cpcal_helpers.crystal.materials.hardening import LAWS
from cpcal_helpers.crystal.materials.specs import BACKSTRESS_KEYS, FLOW_KEYS
from cpcal_helpers.method.report import samples
from cpcal_helpers.method.report.report import write_figures, write_report
from cpcal_helpers.study.figures import fit
from cpcal_helpers.study.sections.materials import BUFFER_KEYS
from cpcal_helpers.study.sections.noise import NOISE_KEYS

ODD_NAME = "<b>$\\bad{$ 試験"
CURVE = made_up_fit(grains=0)


def report(posterior, folder):
    """The page, and the names of its figures."""
    if not (folder / "figures").exists():
        write_figures(posterior, folder / "figures")
    write_report(posterior, folder / "figures", folder / "report.html")
    names = {path.stem for path in (folder / "figures").iterdir()}
    return (folder / "report.html").read_text(encoding="utf-8"), names


@pytest.mark.filterwarnings("error")
def test_a_full_report_stands_alone_and_keeps_names_as_text(tmp_path):
    settings = matplotlib.rcParams.copy()
    posterior = made_up_posterior(
        samples=made_up_samples(["g0", "H"]),
        stage_one=made_up_samples(["g0"]),
        fit=made_up_fit(grains=1, experiments=(ODD_NAME, "b")),
        fresh_runs={"solved": [0, -3], "emulated": [0.1, -1], "allowed": [0.2, 0.3]},
        input_hashes={ODD_NAME: "b02c"},
    )
    page, names = report(posterior, tmp_path)
    inlined = {base64.b64decode(text) for text in re.findall(r'base64,([^"]+)"', page)}
    assert inlined == {path.read_bytes() for path in (tmp_path / "figures").iterdir()}
    assert len(names) == 8
    assert not re.search(r'https?:|href=|src="(?!data:)|<script|<b>', page)
    assert "&lt;b&gt;$" in page
    assert "the mean stress is used twice" in page
    assert "The data pin down <code>g0</code>" in page
    assert dict.items(matplotlib.rcParams) == dict.items(settings)


def test_the_verdict_comes_first_with_the_remedy_of_a_failed_check(tmp_path):
    page, names = report(made_up_posterior(fit=CURVE), tmp_path)
    assert names == {"marginals", "mean_curves", "residuals_by_step"}
    assert page.split("<h2>")[1].startswith("Trusted")
    assert "All moved." in page
    assert "Wait." not in page
    assert "used twice" not in page

    page, _ = report(made_up_posterior(fit=CURVE, trusted=None), tmp_path)
    assert page.split("<h2>")[1].startswith("Not checked for bias")

    failed = {"name": "moves", "passed": False, "evidence": "None.", "remedy": "Use `<i>`."}
    page, _ = report(made_up_posterior(fit=CURVE, trusted=False, checks=[failed]), tmp_path)
    assert page.split("<h2>")[1].startswith("Not trusted")
    assert "Use <code>&lt;i&gt;</code>." in page


@pytest.mark.filterwarnings("error")
def test_grains_alone_at_one_time_with_collapsed_draws(tmp_path):
    posterior = made_up_posterior(
        samples=made_up_samples(["g0", "H"], 16) * 0 + 400,
        fit=made_up_fit(grains=1, steps=1, mean=False, quantities=("s11", "e22")),
        fresh_runs={"solved": [], "emulated": [], "allowed": []},
    )
    page, names = report(posterior, tmp_path)
    assert not names & {"mean_curves", "emulator", "stages"}
    assert "400.0 to 400.0" in page


def test_every_parameter_has_its_unit():
    domains = {**BUFFER_KEYS, **FLOW_KEYS, **BACKSTRESS_KEYS, **NOISE_KEYS}
    for law in LAWS.values():
        domains |= law.KEYS
    for key, domain in domains.items():
        assert (style.UNITS[key] == "MPa") == ("MPa" in domain.expected), key
    assert {style.unit(key) for each in LATTICES.values() for key in each.constants} == {"MPa"}
    names = ["alpha.g0.basal", "g0.110", "a.H", "H.m", "H.m.basal"]
    assert [style.unit(name) for name in names] == ["MPa", "MPa", "MPa", "", ""]


def test_marginals_zoom_and_mark_the_truth():
    narrow = made_up_samples()
    sets = {"final": narrow, "first": 400 + 20 * (narrow - 400)}
    (whole,) = samples.marginals(sets).axes
    (zoomed,) = samples.marginals(sets, zoom="final", truth={"g0": 410}).axes
    assert np.ptp(whole.get_xlim()) > 200
    assert 390 < zoomed.get_xlim()[0] < 410 < zoomed.get_xlim()[1] < 412
    assert [line.get_xdata()[0] for line in zoomed.lines] == [410]
    assert zoomed.get_xlabel() == "g0 (MPa)"


def test_a_dot_of_the_pair_plot_lies_at_its_ticks():
    draws = made_up_samples(["g0", "H", "m"]) * [1, 10, 0.1]
    (axes,) = samples.pairs(draws).axes
    dots = axes.lines[0]  # the lowest panel on the left
    for axis, places, name in zip(
        (axes.xaxis, axes.yaxis), dots.get_data(), ("g0", "m"), strict=True
    ):
        own = axis.get_ticklocs() < 1
        values = np.array([float(text.get_text()) for text in axis.get_ticklabels()])
        line = np.polyfit(axis.get_ticklocs()[own], values[own], 1)
        np.testing.assert_allclose(np.polyval(line, places), draws[name])


def test_a_dozen_parameters_with_many_draws():
    figure = samples.pairs(made_up_samples([f"alpha.g0.f{n}" for n in range(12)], 40_000))
    figure.savefig(BytesIO(), format="raw", dpi=30)
    assert len(figure.axes[0].lines) == 66


@pytest.mark.parametrize(
    ("strain", "label"),
    [
        (CURVE["strain"], "applied strain (%)"),
        ([1, 2, 3, 2, 3, 4], "applied strain (%)"),
        ([1, 2, 3, 3, 3, 3], "time (s)"),
        (np.nan, "time (s)"),
    ],
)
def test_curves_run_against_strain_unless_it_holds(strain, label):
    assert fit.mean_curves(CURVE.assign(strain=strain)).axes[0].get_xlabel() == label


def test_the_worst_of_many_grains_is_shown():
    table = made_up_fit(grains=300)
    table.loc[table["grain"] == "123", "measured"] += 50
    assert [axes.get_title() for axes in fit.grain_curves(table, most=3).axes][2:] == ["grain 123"]
    across, up = fit.residuals_by_grain(table).axes[0].lines[1].get_data()
    assert across[np.argmax(up)] == 122
