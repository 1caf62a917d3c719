import numpy as np
import pytest
from instrument_files import CURVES, FORCE, STRAIN, STRESS, TIME, rows, write, write_workbook
from openpyxl import load_workbook
from real_files import real_file

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import validated
from cpcal_helpers.laboratory.readers.curve import read_curve
from cpcal_helpers.laboratory.readers.curve_options import CurveOptions


def read(path, **options):
    return read_curve(path, options=validated(CurveOptions, options, "curve"))


def assert_truth(curve, count=None):
    np.testing.assert_allclose(curve.strain, STRAIN[:count], atol=1e-7)
    np.testing.assert_allclose(curve.stress, STRESS[:count], atol=1e-3)
    if curve.time is not None:
        np.testing.assert_allclose(curve.time, TIME[:count], atol=1e-6)


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "legacy"])
def test_one_truth_in_every_format(tmp_path, name, encoding):
    if encoding == "legacy":
        encoding = "cp1250" if "polish" in name else "cp1252"
    curve = read(write(tmp_path, name, CURVES[name].replace("\n", "\r\n"), encoding))
    assert curve.time is not None
    assert_truth(curve)


def test_zwick_workbook_takes_each_specimens_size_from_the_results(tmp_path):
    results = [["", "a0", "b0", "Fmax"], ["", "mm", "mm", "N"], ["P 1", 1, 6, 9], ["P 2", 2, 6, 9]]
    head = [["P", "P"], ["Dehnung", "Standardkraft"], ["%", "N"]]
    record = head + np.column_stack([100 * STRAIN, FORCE]).tolist()
    path = write_workbook(tmp_path / "z.xlsx", {"Results": results, "P 1": record, "P 2": record})
    with pytest.raises(InputError, match=r"curve\.sheet to one of \['P 1', 'P 2'\]"):
        read(path)
    assert_truth(read(path, sheet="P 2"))
    np.testing.assert_allclose(read(path, sheet="P 1").stress, 2 * STRESS)


def test_cells_shown_as_percent_are_not_divided_twice(tmp_path):
    record = [["Strain (%)", "Stress (MPa)"], *np.column_stack([STRAIN, STRESS]).tolist()]
    book = load_workbook(path := write_workbook(tmp_path / "c.xlsx", {"s": record}))
    for cell in book.active["A"]:
        cell.number_format = "0.00%"
    book.save(path)
    assert_truth(read(path))


@pytest.mark.parametrize(
    ("text", "settled_by"),
    [
        ("strain,stress\n" + rows(STRAIN, STRESS / 6.894757), {"stress_unit": "ksi"}),
        ("strain,stress (MPa)\n" + rows(100 * STRAIN, STRESS), {"strain_unit": "%"}),
        ("time,strain,stress (MPa)\n" + rows(1e3 * TIME, STRAIN, STRESS), {"time_unit": "ms"}),
        ("Strain (%),Load (N)\n" + rows(100 * STRAIN, FORCE), {"area": 12}),
        ("Width,6\nThickness,2\nStrain %,Load N\n" + rows(100 * STRAIN, FORCE), {"area": 12}),
        (
            "Width,6,mm\nThickness,2,mm\nDiameter,9,mm\nStrain,Load (N)\n" + rows(STRAIN, FORCE),
            {"width": 6, "thickness": 2},
        ),
        ("Travel (mm),Stress (MPa)\n" + rows(50 * STRAIN, STRESS), {"gauge_length": 50}),
        (
            "Strain 1,Strain 2,Stress (MPa)\n" + rows(1.1 * STRAIN, STRAIN, STRESS),
            {"strain_column": "strain 2"},
        ),
        (
            rows(STRESS, STRAIN),
            {"stress_column": 1, "strain_column": 2, "stress_unit": "MPa", "strain_unit": "ratio"},
        ),
        (CURVES["plain.csv"] * 2, {"specimen": 2}),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_what_is_open_names_the_key_that_settles_it(tmp_path, text, settled_by):
    path = write(tmp_path, "c.csv", text)
    with pytest.raises(InputError, match=rf"curve\.{next(iter(settled_by))}"):
        read(path)
    curve = read(path, **settled_by)
    assert (curve.time is not None) == ("time" in text.lower())
    assert_truth(curve)


def test_options_override_the_file(tmp_path):
    text = "Area,1,mm2\nStrain,Stress (MPa),Load (N)\n" + rows(STRAIN, FORCE, FORCE)
    assert_truth(read(write(tmp_path, "c.csv", text), area=12))
    text = "strain,stress (Pa)\n" + rows(np.log1p(STRAIN), STRESS * (1 + STRAIN))
    assert_truth(read(write(tmp_path, "c.csv", text), measure="true", stress_unit="MPa"))


def test_other_signals_are_passed_over(tmp_path):
    names = "Transverse strain (%),Strain rate (1/s),Extensometer (%),Strain (%),True stress (MPa),"
    names += "Force command (N),Stress (MPa)\n"
    text = names + rows(-STRAIN, TIME, 0 * TIME, 100 * STRAIN, 2 * STRESS, TIME, STRESS)
    assert_truth(read(write(tmp_path, "c.csv", text)))


@pytest.mark.parametrize("cut", [5, 9, 14, 20])
def test_a_cut_last_row_is_left_out(tmp_path, cut):
    curve = read(write(tmp_path, "c.csv", CURVES["plain.csv"][:-cut]))
    assert curve.time is not None
    assert_truth(curve, -1)
    assert "line 31" in curve.notes[-1]


@pytest.mark.parametrize(
    "row", ["9,abc,300", "9,0.01", "9,0,01,300", "9,inf,300", "9,x,y", "#DIV/0!,0.01,300"]
)
def test_a_damaged_row_is_named(tmp_path, row):
    lines = CURVES["plain.csv"].splitlines()
    lines[10] = row
    with pytest.raises(InputError, match="line 11"):
        read(write(tmp_path, "c.csv", "\n".join(lines)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stress_unit": "mm"}, "curve.stress_unit: expected one of MPa"),
        ({"stress_column": "stres"}, "did you mean"),
        ({"stress_column": 4}, "from 1 to 3"),
        ({"area": -1}, "curve.area"),
        ({"width": 1}, "curve.thickness"),
        ({"area": 1, "diameter": 1}, "one of"),
        ({"sheet": "a"}, "not a workbook"),
        ({"stress_column": 2, "stress_unit": "MPa"}, "must differ"),
    ],
)
def test_wrong_options(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, "c.csv", CURVES["plain.csv"]), **options)


def test_a_section_under_a_changed_header_is_not_dropped_unseen(tmp_path):
    text = CURVES["mts793.dat"].replace("Axial Force", "Channel 3", 1)
    with pytest.raises(InputError, match=r"curve\.specimen"):
        read(write(tmp_path, "c.dat", text))


def test_a_time_of_day_is_left_out_with_a_note(tmp_path):
    lines = [f"10:00:{i:02},{line}" for i, line in enumerate(rows(STRAIN, STRESS).splitlines())]
    curve = read(write(tmp_path, "c.csv", "\n".join(["Time,Strain,Stress （MPa）", *lines])))
    assert_truth(curve)
    assert curve.time is None
    assert "Left out column 1 'Time'" in curve.notes[-1]


def test_real_zwick():
    curve = read(real_file("curves/zwick_invar.TRA"))
    assert len(curve.stress) == 5336
    assert curve.stress.max() * 7.335 == pytest.approx(7407, abs=0.5)
    assert curve.strain[-1] == pytest.approx(1.44074 / 30)
    assert any("crosshead" in note for note in curve.notes)


def test_real_s355():
    curve = read(real_file("curves/s355_semicolon_decimal_comma.csv"), area=120.636)
    assert len(curve.stress) == 1488
    assert curve.stress.max() == pytest.approx(514, abs=0.5)
    plastic = curve.strain - curve.strain[0] - curve.stress / 2e5
    assert curve.stress[(plastic > 0.002).argmax()] == pytest.approx(375, abs=2)


@pytest.mark.parametrize(
    ("name", "options", "points", "peak"),
    [("304L_R1S1.dat", {"time_unit": "s"}, 349, 84.1), ("al6061T6_RD01.csv", {}, 300, 47.0)],
)
def test_real_sandia(name, options, points, peak):
    curve = read(real_file(f"curves/sandia_{name}"), stress_unit="ksi", **options)
    assert len(curve.stress) == points
    assert curve.stress.max() / 6.894757 == pytest.approx(peak, abs=0.05)


def test_real_curve_without_a_header():
    options = {"strain_column": 1, "stress_column": 2, "strain_unit": "ratio", "stress_unit": "MPa"}
    curve = read(real_file("grains/graintrace_ff/strain-stress.csv"), **options)
    assert (curve.strain[-1], curve.stress[-1]) == (0.073202352, 872.163)
