"""Tables of lattice strains as people keep them, and their places on the load path."""

import numpy as np
import openpyxl
import pytest
from specimens import NOISE, STEEL

from cpcal_helpers import InputError, Study, check
from cpcal_helpers.crystal.geometry.tessellation import generate
from cpcal_helpers.laboratory.readers.inspection import inspect_file

CRYSTAL = STEEL | {"g0": {"uniform": [50, 200]}, "H": 1000.0, "ratio": 0.0}
CELL = generate([9, 9, 9], 300)
CELL_KEYS = {"shape": [9, 9, 9], "grains": 300}
RAMP = {"time": [10], "s33": [200]}
STRESS = [50, 100, 150]
EXPECTED = {"{111} z": [2e-4, 4e-4, 6e-4], "{200} z": [3e-4, 7e-4, 11e-4]}
FORMS = {
    "long": "stress,hkl,lattice_strain\n50,111,2e-4\n50,200,3e-4\n100,111,4e-4\n100,200,7e-4\n"
    "150,111,6e-4\n150,200,0.0011\n",
    "indices": "h;k;l;Stress (GPa);Lattice strain (%)\n1;1;1;0,05;0,02\n1;1;1;0,1;0,04\n"
    "-1;1;1;0,15;0,06\n0;0;2;0,05;0,03\n0;0;2;0,1;0,07\n0;0;2;0,15;0,11\n",
    "units": "stress,hkl,lattice_strain,T\n[MPa],[-],[1e-3],\n50,111,0.2,9\n100,111,0.4,9\n"
    "150,111,0.6,9\n50,200,0.3,9\n100,200,0.7,9\n150,200,1.1,9\n",
    "bare": "Stress (MPa),111,200\n50,200,300\n100,400,700\n150,600,1100\n",
    "titled": "316L, run 1234\nStress [MPa],T (C),ε_111 (µε),111 FWHM,(200) strain ×10⁻⁶\n"
    "50,20,200,0.1,300\n100,20,400,0.1,700\n150,20,600,0.1,1100\n",
    "spaces": "# stress e111 e200\n0 0 0\n50 0.0002 0.0003\n100 0.0004 0.0007\n150 0.0006 0.0011\n",
    "pairs": "#Elastic lattice strain\tTrue stress\tElastic lattice strain\tTrue stress\n"
    "#\tMPa\t\tMPa\n#\tFCC111\t\tFCC200\n0\t0\t3e-4\t50\n2e-4\t50\t7e-4\t100\n"
    "4e-4\t100\t0.0011\t150\n6e-4\t150\t\t\n",
    "merged": "111,,,200,\nStress,Strain,,Stress,Strain\n50,2e-4,,50,3e-4\n100,4e-4,,100,7e-4\n"
    "150,6e-4,,150,11e-4\n",
    "spacing": "Stress (MPa),d111 (Å),d200 (Å)\n0,2,1.8\n50,2.0004,1.80054\n100,2.0008,1.80126\n"
    "150,2.0012,1.80198\n",
    "d0": "stress,hkl,d_spacing,d0\n50,111,2.0004,2\n100,111,2.0008,2\n150,111,2.0012,2\n"
    "50,200,1.80054,1.8\n100,200,1.80126,1.8\n150,200,1.80198,1.8\n",
}


def study_of(tmp_path, text, sections=None, **keys):
    path = text
    if isinstance(text, str):
        (path := tmp_path / "lattice.csv").write_text(text, encoding="utf-8")
    usual = {"microstructure": CELL, "crystal": CRYSTAL, "loading": RAMP}
    section = {"file": path, "half_angle": 15, "direction": "z"} | keys
    section = {key: value for key, value in section.items() if value is not None}
    stated = {key: value for key, value in (usual | (sections or {})).items() if value is not None}
    return Study(**stated, lattice_strains=section)


def rows_of(*arguments, **keys):
    return study_of(*arguments, **keys).experiments[0].lattice.rows


def assert_expected(rows):
    assert list(rows["family"].unique()) == list(EXPECTED)
    np.testing.assert_allclose(rows["value"], np.ravel(list(EXPECTED.values())), rtol=1e-9)
    np.testing.assert_allclose(rows["time"], np.divide(2 * STRESS, 20))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(tmp_path, form):
    assert_expected(rows := rows_of(tmp_path, FORMS[form]))
    assert (rows["is_relative"] == (form == "spacing")).all()


def test_a_workbook_and_windows_text_do_too(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Stress (MPa)", 111, 200])
    for row in zip(STRESS, *EXPECTED.values(), strict=True):
        book.active.append(row)
    book.save(path := tmp_path / "lattice.xlsx")
    assert_expected(rows_of(tmp_path, path))
    (path := tmp_path / "lattice.txt").write_text(FORMS["pairs"], "utf-16", newline="\r\n")
    assert_expected(rows_of(tmp_path, path))
    assert inspect_file(path)["reflections"] == ["fcc {111}", "fcc {200}"]


def test_errors_go_with_their_column_and_unit(tmp_path):
    text = "Stress (MPa),111 (µε),err,200 (µε),200 error\n50,200,10,300,20\n100,400,11,700,21\n"
    (stated,) = study_of(tmp_path, text).problem().observations
    np.testing.assert_allclose(stated.sigma, [10e-6, 11e-6, 20e-6, 21e-6])
    assert stated.offset is None
    text = "stress,d 111,sigma 111\n0,2,0.00004\n50,2.0004,0.00004\n100,2.0008,0.00004\n"
    (spacing,) = study_of(tmp_path, text).problem().observations
    np.testing.assert_allclose([*spacing.sigma, spacing.offset], 2e-5)
    assert len(rows_of(tmp_path, text, d0={"111": 1.9998})) == 3
    assert "sigma_lattice" in study_of(tmp_path, FORMS["bare"]).problem().priors


def test_phases_and_directions_come_from_the_headers(tmp_path):
    text = "stress,γ 200 LD,α 200 TD,bcc110 LD\n50,3e-4,-1e-4,2e-4\n100,7e-4,-2e-4,4e-4\n"
    crystals = [CRYSTAL | {"name": "gamma", "phase": 1}]
    crystals += [CRYSTAL | {"name": "alpha", "phase": 2, "lattice": "bcc"}]
    cell = CELL_KEYS | {"phases": [{"fraction": 0.5}] * 2}
    study = study_of(tmp_path, text, {"microstructure": cell, "crystal": crystals}, direction=None)
    assert list(study.families) == ["gamma {200} z", "alpha {200} x", "alpha {110} z"]
    with pytest.raises(InputError, match="it names the phases alpha, gamma"):
        study_of(tmp_path, text, {"microstructure": CELL_KEYS}, reflections=["200"], direction=None)
    with pytest.raises(InputError, match=r"\{111\} has no phase; expected one of gamma, alpha"):
        study_of(tmp_path, FORMS["bare"], {"microstructure": cell, "crystal": crystals})


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("stress,111\n50,0.2\n100,0.4\n", {}, "unit of its values, up to 0.4, is not clear"),
        ("stress,111\n0,43.60\n100,43.58\n", {}, "is not clear"),
        (FORMS["bare"], {"unit": "strain"}, "line 2: expected a lattice strain within"),
        (FORMS["bare"], {"direction": None}, "expected lattice_strains.direction"),
        (FORMS["bare"], {"direction": "transverse"}, "expected x, y or z"),
        (FORMS["bare"], {"reflections": ["311"]}, r"it has no reflection \{311\}"),
        (FORMS["bare"], {"d0": {"111": 2}}, "there are no spacings"),
        (FORMS["bare"], {"stress_rate": 1}, "another section sets the rate"),
        ("stress,110\n50,2e-4\n100,4e-4\n", {}, "line 2: fcc forbids the reflection"),
        ("stress,BCC200\n50,2e-4\n100,4e-4\n", {}, "is of the phase 'bcc'"),
        ("stress,hkl,lattice_strain\n50,111,2e-4\n50,2,2e-4\n", {}, "line 3: .* leading zeros"),
        ("time,stress 111\n1,50\n2,100\n", {}, "a reflection, but no column holds lattice strains"),
        ("stress,hkl,strain\n50,111,2e-4\n", {}, "expected a `lattice_strain`"),
        ("stress,hkl,direction,lattice_strain\n50,111,90,2e-4\n", {}, "expected a direction"),
        (
            "stress,d111\n50,2.0004\n100,2.0008\n",
            {},
            "no unloaded row; expected lattice_strains.d0",
        ),
        ("stress,d111\n50,2.0004\n100,2.0008\n", {"d0": {"111": 0.2}}, "one unit for both"),
        ("stress,111,111\n50,2e-4,1e-4\n", {}, "both seem to be the value"),
        ("stress,111,200\n50,2e-4,1e-4\n,4e-4,2e-4\n", {}, "line 3: expected a strain, stress"),
        ("strain,111\n0.001,2e-4\n0.002,4e-4\n", {}, "expected the time or stress of each row"),
        ("stress,111\n500,2e-4\n600,4e-4\n", {}, "outside the load path's 0 to 200"),
        ("stress,111,err\n50,2e-4,1e-5\n100,4e-4,\n", {}, "only some rows have an error"),
    ],
)
def test_what_is_not_clear_is_refused(tmp_path, text, keys, message):
    with pytest.raises(InputError, match=message):
        study_of(tmp_path, text, **keys)


def test_unloads_a_wrong_scale_and_few_grains_are_told(tmp_path):
    text = "stress,200\n50,3e-6\n100,7e-6\n150,11e-6\n20,1e-6\n"
    study = study_of(tmp_path, text, half_angle=10)
    assert list(study.experiments[0].lattice.rows["stress"]) == STRESS
    warnings = check(study, tmp_path / "check").partition("Warnings")[2]
    for expected in ("as in an unload", "times the stress over the modulus", "cell_error = true"):
        assert expected in warnings
    assert (tmp_path / "check" / "lattice_strains.png").exists()


@pytest.mark.parametrize("key", ["Time (s)", "Strain (%)", "Stress (MPa)", "True stress (MPa)"])
def test_rows_find_their_place_on_a_curve(tmp_path, key):
    time = np.arange(0, 80.1, 0.5)
    strain = 5e-4 * time
    stress = np.minimum(200e3 * strain, 200 + 5000 * strain)
    header = "Time (s),Strain (mm/mm),Stress (MPa)"
    np.savetxt(
        path := tmp_path / "c.csv", np.c_[time, strain, stress], "%.8g", ",", "\n", header, "", ""
    )
    rows = [2, 30, 70]
    place = {"Time (s)": time, "Strain (%)": 100 * strain, "Stress (MPa)": stress}
    place["True stress (MPa)"] = stress * (1 + strain)
    text = f"{key},111\n" + "".join(f"{place[key][n]},{n}e-5\n" for n in rows)
    sections = {"loading": None, "curve": {"file": path, "axis": "z"}, "noise": NOISE}
    table = study_of(tmp_path, text, sections).problem().table.query("quantity == 'lattice'")
    np.testing.assert_allclose(table["strain"], np.log1p(strain[rows]), rtol=0.003)


def test_a_table_alone_gives_the_load_and_many_rows_cost_few_steps(tmp_path):
    text = "stress,111\n" + "".join(f"{s},{s * 4e-6}\n" for s in np.linspace(0.3, 150, 500))
    study = study_of(tmp_path, text, {"loading": None}, stress_rate=10, load_axis="z")
    assert len(study.experiments[0].times) == 40
    problem = study.problem()
    compliance = problem.model({"g0": 200.0})["lattice strain"] / problem.table["stress"]
    np.testing.assert_allclose(compliance, compliance[0], rtol=1e-3)
    assert 200e3 < 1 / compliance[0] < 300e3  # {111}: between the polycrystal's and the crystal's
    with pytest.raises(InputError, match="the load path is not known"):
        study_of(tmp_path, text, {"loading": None}, load_axis="z")


def test_a_calibrated_noise_follows_each_reflections_own_scatter(tmp_path):
    stress, rng = np.linspace(1, 200, 200), np.random.default_rng(0)
    values = rng.normal(5e-6 * stress[:, None], [2e-5, 1e-4, 2e-5])
    text = "stress,111,200,311\n" + "\n".join(",".join(map(str, r)) for r in np.c_[stress, values])
    (found,) = study_of(tmp_path, text).problem().observations
    np.testing.assert_allclose(found.scale[::200], [1, 5, 1], rtol=0.3)


def test_times_in_another_unit_are_shown_up_by_the_stress(tmp_path):
    text = "time,stress,111\n0.04,48,2e-4\n0.08,96,4e-4\n0.12,144,6e-4\n"
    (doubt,) = study_of(tmp_path, text).experiments[0].lattice.doubts
    assert "miss their stress by 47% of the peak" in doubt
    assert not study_of(tmp_path, text.replace("time", "time (min)")).experiments[0].lattice.doubts
