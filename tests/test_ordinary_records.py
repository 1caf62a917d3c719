"""Records as laboratories export them. The files in faults/ hold made-up numbers."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlwt

from cpcal_helpers import InputError, Study, check, simulate
from cpcal_helpers.cli import main
from cpcal_helpers.laboratory.readers.curve import read_curve
from cpcal_helpers.laboratory.readers.curve_options import CurveOptions
from cpcal_helpers.laboratory.readers.grain_table import read_grain_table
from cpcal_helpers.laboratory.readers.grains import GrainOptions
from cpcal_helpers.laboratory.readers.inspection import inspect_file

FAULTS = Path(__file__).with_name("faults")
MEAN_STRAIN = np.array([-2.784, 9.527, -2.946, 0.078, 0.149, 0.337]) * 1e-4


def curve_of(name, **keys):
    study = Study.load(FAULTS / f"{name}.toml")
    study = study.replace(curve=study.settings.curve | {"compare_as": "engineering"} | keys)
    return study.experiments[0].curve


@pytest.mark.parametrize(
    ("name", "modulus", "strain", "stress"),
    [
        ("break_last_row", 195, 0.015, 353.8),
        ("heating_first", 60, -0.02, -117.4),
        ("heating_first_positive", 60, 0.02, 116.4),
        ("slack", 195, 0.019, 663.7),
        ("deform1", 195, 0.02, 373.9),
        ("dead_extensometer", 195, 0.02, 373.9),
    ],
)
def test_the_test_is_found_inside_its_record(name, modulus, strain, stress):
    curve = curve_of(name)
    assert curve.prepared.modulus == pytest.approx(1e3 * modulus, rel=0.01)
    assert curve.strain[-1] == pytest.approx(strain, abs=5e-5)
    assert curve.stress[-1] == pytest.approx(stress, abs=0.1)
    np.testing.assert_allclose(curve.stress[:3], 1e3 * modulus * curve.strain[:3], atol=0.5)
    assert not curve.prepared.warnings


def test_stated_times_replace_the_detected_ones():
    curve = curve_of("heating_first", start_time=120, end_time=120.1)
    assert (curve.strain[-1], curve.stress[-1]) == pytest.approx((-0.01, -114.4), rel=0.005)
    with pytest.raises(InputError, match=r"curve\.start_time"):
        curve_of("heating_first", start_time=0)
    with pytest.raises(InputError, match=r"start_time leaves no test; the record is 0 to 120\.6 s"):
        curve_of("heating_first", start_time=500)


@pytest.mark.parametrize("columns", [slice(None), slice(1, None)], ids=["counted", "uncounted"])
def test_logged_cycles_are_used_up_to_the_first_gap(tmp_path, columns):
    path = tmp_path / "cycles.csv"
    pd.read_csv(FAULTS / "logged_cycles.csv").iloc[:, columns].to_csv(path, index=False)
    curve = curve_of("logged_cycles", file=path)
    assert curve.time[-1] == pytest.approx(32)
    assert "used only that far" in curve.prepared.warnings[0]


def test_each_cycle_has_points_round_its_yield():
    curve = curve_of("sixteen_cycles")
    assert np.diff(np.flatnonzero(np.append(True, curve.prepared.is_corner)))[:-1].min() >= 5
    assert "raise it to 198" in curve_of("sixteen_cycles", points=40).prepared.warnings[0]


def test_a_stated_column_of_noise_is_named():
    options = CurveOptions(strain_column=4, area=20, gauge_length=25)
    [warning] = read_curve(FAULTS / "dead_extensometer.txt", options=options).warnings
    assert "'Strain 1 (mm)' does not follow the load" in warning


def test_creep_is_named_and_its_advice_works(tmp_path):
    with pytest.raises(InputError, match=r"creep test.*\[loading\] stress.*\[data\]"):
        Study.load(FAULTS / "creep_constant.toml")
    record = pd.read_csv(FAULTS / "creep_constant.csv").set_axis(["time", "strain", "s11"], axis=1)
    data = record.assign(time=record["time"] + 1, grain="mean")
    study = Study.load(FAULTS / "slack.toml").replace(
        curve=None,
        loading={"axis": "x", "time": data["time"].tolist(), "stress": data["s11"].tolist()},
        data=data,
        noise={"sigma": 1, "sigma_strain": 1e-4},
    )
    assert (study.measurements.source == "strain").sum() == 25


def test_a_creep_record_of_times_and_strains_gives_its_stress_back(tmp_path):
    time = np.append(10, 10 + np.geomspace(0.5, 3e3, 100))
    study = Study.load(FAULTS / "slack.toml")
    study = study.replace(crystal=study.settings.crystal | {"m": 5})
    loading = {"axis": "z", "time": time.tolist(), "stress": [120] * len(time)}
    strain = simulate(study.replace(curve=None, loading=loading), {"g0": 150}).cell_strain[:, 2]
    table = pd.DataFrame({"Time (h)": (time - 10) / 3600, "Strain (%)": 100 * strain})
    table.to_csv(path := tmp_path / "creep.csv", index=False)
    with pytest.raises(InputError, match=r"curve\.creep_stress"):
        study.replace(curve={"file": path})
    keys = {"creep_stress": 120, "loading_time": 10, "compare_as": "engineering"}
    study = study.replace(curve={"file": path} | keys)
    assert study.experiments[0].times[[0, -1]] == pytest.approx(time[[0, -1]])
    np.testing.assert_array_equal(study.measurements.value, 120)
    np.testing.assert_allclose(simulate(study, {"g0": 150}).mean_stress[:, 2], 120, rtol=0.01)


@pytest.mark.parametrize(("unit", "seconds"), [(" s", 1), ("min", 60)])
def test_units_in_the_cells_are_the_columns(tmp_path, unit, seconds):
    rows = [f"{n},5{unit};{n},25;{n}00;{n}0 kN" for n in range(1, 9)]
    (path := tmp_path / "c.csv").write_text("\n".join(["Time;Strain (%);No;Load", *rows, ""]))
    curve = read_curve(path, options=CurveOptions(area=100))
    np.testing.assert_allclose(curve.time, seconds * np.arange(1.5, 9))
    np.testing.assert_allclose(curve.stress, 100 * np.arange(1, 9))
    path.write_text(path.read_text().replace(f"4,5{unit}", "4500 ms"))
    assert read_curve(path, options=CurveOptions(area=100)).time is None


@pytest.mark.parametrize("growth", [0, 1, -1])
def test_an_unmarked_stress_on_a_changing_area_is_doubted(tmp_path, growth):
    strain = np.linspace(0, 0.3, 200)
    stress = np.minimum(7e4 * strain, 100 + 50 * strain)
    force = (0.0785 * stress * np.exp(growth * strain)).round(2)
    table = pd.DataFrame({"Force (kN)": force, "e_true": strain, "Stress (MPa)": stress})
    table.to_csv(path := tmp_path / "c.csv", index=False)
    doubts = ["curve.measure" in text for text in read_curve(path).warnings]
    assert doubts == [True] * abs(growth)
    assert not read_curve(path, options=CurveOptions(measure="true")).warnings


@pytest.mark.parametrize(
    ("name", "points", "peak"),
    [
        ("four_columns_tabs.txt", 29, 360.1),
        ("testsuite_decimal_comma.txt", 29, None),
        ("creep_constant.csv", 25, 150),
        ("newline_in_cell.csv", 29, 1308.7),
    ],
)
def test_curves_are_known_as_curves(name, points, peak):
    facts = inspect_file(FAULTS / name)
    assert (facts["kind"], facts["points"], facts["peak_stress"]) == ("curve", points, peak)


@pytest.mark.parametrize("name", ["old_grains.out", "extra_column_grains.out", "fitallb.gff"])
def test_other_grain_tables(name):
    facts = inspect_file(FAULTS / name)
    assert facts["grains"] == 12
    np.testing.assert_allclose(facts["mean_strain"], MEAN_STRAIN, atol=2e-7)
    extent = [[-159.07, -141.47, -163.66], [100.89, 172.59, 168.43]]
    np.testing.assert_allclose(facts["extent"], extent, atol=0.01)
    # All three files describe the same grains, and the .gff lists their matrices as they are.
    written = np.genfromtxt(FAULTS / "fitallb.gff", names=True)
    expected = np.column_stack([written[f"U{i}{j}"] for i in "123" for j in "123"])
    rotations = read_grain_table(FAULTS / name).crystal_to_sample
    np.testing.assert_allclose(rotations.reshape(12, 9), expected, atol=2e-6)


def test_a_column_added_amid_hexrds_is_passed_over(tmp_path):
    text = (FAULTS / "extra_column_grains.out").read_text().replace("# grain ID", "grain_ID")
    rows = [line.split() for line in text.splitlines()]
    (path := tmp_path / "g.csv").write_text(
        "".join("\t".join([*row[:3], row[-1], *row[3:-1]]) + "\n" for row in rows)
    )
    np.testing.assert_allclose(inspect_file(path)["mean_strain"], MEAN_STRAIN, atol=2e-7)


@pytest.mark.parametrize("both", [False, True])
def test_fitallbs_own_strains_are_in_the_crystals_frame(tmp_path, both):
    true = read_grain_table(FAULTS / "old_grains.out")
    rotation, pairs = true.crystal_to_sample, ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1])
    in_crystal = (rotation.mT @ true.strain[:, [[0, 5, 4], [5, 1, 3], [4, 3, 2]]] @ rotation)[
        :, *pairs
    ]
    strains = [f"eps{pair}" for pair in (11, 22, 33, 23, 13, 12)]
    names = (
        [f"U{i}{j}" for i in "123" for j in "123"] + strains + [f"{n}_s" for n in strains] * both
    )
    table = np.hstack([rotation.reshape(-1, 9), in_crystal, *[true.strain] * both])
    np.savetxt(path := tmp_path / "g.gff", table, header=" ".join(names))
    np.testing.assert_allclose(read_grain_table(path).strain, true.strain, atol=1e-12)
    hexagonal = read_grain_table(path, options=GrainOptions(symmetry="hexagonal"))
    np.testing.assert_allclose(hexagonal.strain, true.strain, atol=1e-12)
    cosines = np.einsum("nij,nij->nj", hexagonal.crystal_to_sample, rotation)
    np.testing.assert_allclose(cosines, np.tile([0.75**0.5, 0.75**0.5, 1], (12, 1)))


def test_grains_that_were_never_fitted_are_noted(tmp_path):
    names = [f"U{i}{j}" for i in "123" for j in "123"]
    names += [f"eps{pair}_s" for pair in (11, 22, 33, 23, 13, 12)]
    np.savetxt(path := tmp_path / "g.gff", [[*np.eye(3).flat, *[0] * 6]], header=" ".join(names))
    assert "All strains are exactly 0" in inspect_file(path)["notes"][0]
    assert "find-orientations" in inspect_file(FAULTS / "unfit_grains.out")["notes"][0]


def test_an_xls_workbook_reads_as_its_text_does(tmp_path):
    table, book = pd.read_csv(FAULTS / "break_last_row.csv"), xlwt.Workbook()
    sheet, percent = book.add_sheet("test"), xlwt.easyxf(num_format_str="0.00%")
    for column, name in enumerate(["Time (s)", "Strain (%)", "Stress (MPa)"]):
        sheet.write(0, column, name)
        for row, value in enumerate(table.iloc[:, column], 1):
            sheet.write(row, column, value, *[percent] * (column == 1))
    book.save(str(path := tmp_path / "test.xls"))
    curve = read_curve(path)
    np.testing.assert_allclose(np.c_[curve.time, curve.strain, curve.stress], table)


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("map.crc", b"\x01\x00\x02\x00" * 9, "Oxford Instruments"),
        ("test.zs2", b"\x1f\x8b\x08\x00\x00", "a program's own data"),
        ("cell.geom", b"5 header\ngrid a 2 b 2 c 1\n1 2\n3 4\n", "DAMASK 2"),
        ("spots_00000.out", b"# ID PID H K L sum(int) max(int)\n0 1 0 1 2 95 14\n", "spots"),
        ("rolled.txt", b"a\nb\nc\nB 2\n10 20 30 0.5\n40 50 60 0.5\n", "VPSC"),
    ],
)
def test_a_kind_that_is_not_read_is_named(tmp_path, name, content, kind):
    (path := tmp_path / name).write_bytes(content)
    is_texture = kind == "VPSC"
    assert not is_texture or inspect_file(path)["kind"] == "texture"
    for read in (inspect_file, read_curve, read_grain_table)[is_texture:]:
        with pytest.raises(InputError, match=f"this is .*{kind}.*does not read") as error:
            read(path)
        assert "column" not in str(error.value)


def test_inspect_takes_several_files_and_goes_on_past_a_bad_one(capsys):
    names = ["map.ang", "absent.csv", "fitallb.gff"]
    assert main(["inspect", "--json", *(str(FAULTS / name) for name in names)]) == 2
    out, err = capsys.readouterr()
    assert [facts["kind"] for facts in json.loads(out)] == ["microstructure", "grains"]
    assert "absent.csv: no such file" in err


def test_check_writes_what_would_be_fitted_in_the_form_of_data(tmp_path):
    study = Study.load(FAULTS / "logged_cycles.toml")
    check(study, tmp_path)
    [warning] = json.loads((tmp_path / "check.json").read_text())["warnings"]
    assert "from cycle 2 to 100" in warning and (tmp_path / "record.png").exists()
    table = pd.read_csv(tmp_path / "data.csv")
    loading = {"axis": "z", "time": table["time"].tolist(), "strain": table["strain"].tolist()}
    again = study.replace(curve=None, loading=loading, data={"file": tmp_path / "data.csv"})
    np.testing.assert_allclose(again.measurements.value, study.measurements.value)

    check(again.replace(data=None), tmp_path)
    assert not (tmp_path / "data.csv").exists()
    shutil.copy(FAULTS / "slack.csv", tmp_path / "data.csv")
    assert "is your own" in check(study, tmp_path)
    assert (tmp_path / "data.csv").read_bytes() == (FAULTS / "slack.csv").read_bytes()


@pytest.mark.parametrize(("template", "columns"), [("curve", {"s33"}), ("grains", {"s33", "e11"})])
def test_templates_pass_their_check(tmp_path, template, columns):
    assert main(["init", str(tmp_path), "--template", template]) == 0
    assert check(Study.load(tmp_path / "study.toml")).endswith("The study can be calibrated.")
    assert columns <= set(pd.read_csv(tmp_path / "study-check" / "data.csv"))
