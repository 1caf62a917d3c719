from pathlib import Path

import numpy as np
import pytest
from instrument_files import write, write_workbook
from studies import CRYSTAL

from cpcal_helpers import InputError, Study
from cpcal_helpers.laboratory.readers.stress_table import read_stress_table

NAN = np.nan


def check(data):
    assert data.time.tolist() == [0.5, 0.5]
    assert data.is_mean.tolist() == [True, False]
    assert data.grain.tolist() == [0, 7]
    assert np.isnan(data.strain).all()
    expected = [[614.151, NAN, NAN, NAN, NAN, NAN], [590, NAN, NAN, NAN, NAN, -2.5]]
    np.testing.assert_array_equal(data.stress, expected)


@pytest.mark.parametrize(
    "text",
    [
        "time,grain,s11,s12\n0.5,mean,614.151,\n0.5,7,590,-2.5\n",
        "By time;;\n\nS12; Grain ;TIME;s11;\nNA;Mean;0,5;614,151;\n;;;\n−2,5;7,0;0,5;590;",
        "# time grain s11 s12\n0.5 mean 614.151 nan\n# checked\n0.5 7 590 -2.5\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_as_people_save_it(tmp_path, text, encoding):
    check(read_stress_table(write(tmp_path, "d.csv", text, encoding)))


def test_workbook(tmp_path):
    rows = [["time", "grain", "s11", "s12"], [0.5, "mean", 614.151], [0.5, 7, 590, -2.5]]
    check(read_stress_table(write_workbook(tmp_path / "d.xlsx", {"notes": [["x"]], "data": rows})))


def test_reference_data():
    data = read_stress_table(Path(__file__).parents[1] / "reference/posterior.data.csv")
    assert data.stress.shape == (429, 6)
    assert (data.line[1], data.time[1], data.grain[1], data.stress[1, 0]) == (3, 0.75, 3, 592.527)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,grian,s11\n1,2,3\n", "line 1: unknown column 'grian'; did you mean 'grain'"),
        ("time,grain,s11,S11\n1,2,3,4\n", "line 1: column 's11' is given twice"),
        ("time,s11\n1,3\n", "expected a column 'grain'"),
        ("time,grain\n1,3\n", "at least one of"),
        ("1,2,3\n", "expected a header"),
        ("time,,grain,s11\n1,,2,3\n2,5,2,3\n", "line 3: column 2 holds a value but has no name"),
        ("time,grain,s11\n1,2,inf\n", "line 2: expected a finite"),
        ("time,grain,s11\n1,2,1e999\n", "line 2: expected a finite"),
        ("time,grain,s11\n1,2,3\n2,2", "line 3: .*cut short"),
        ("time,grain,s11\n" + "".join(f"1,{i},5.125\n" for i in range(6)) + "1,9,5", "line 8.*cut"),
        ("time,grain,s11\n1,2,3,5\n", "line 2: expected 3 values, found 4"),
        ("time,grain,s11\n1,2.5,3\n", "line 2: expected a whole number"),
        ("time,grain,s11\n1,avg,3\n", "line 2: expected a grain id or 'mean'"),
        ("time,grain,s11\n#REF!,2,3\n1,2,3\n", "line 2: expected a number"),
        ("time,grain,s11\n,2,3\n", "line 2: expected a time"),
        ("time,grain,s11\n1,2,\n", "no stress values"),
        ("time,grain,s11\n", "no stress values"),
    ],
)
def test_errors(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_stress_table(write(tmp_path, "d.csv", text))


@pytest.mark.parametrize("time", ["1.0", "1.0001"])
def test_a_study_refuses_a_value_that_is_given_twice(tmp_path, time):
    path = write(tmp_path, "d.csv", f"time,grain,s11\n1,2,3\n\n{time},2,3\n")
    study = Study(
        microstructure={"shape": [4, 4, 4], "grains": 3},
        crystal=CRYSTAL,
        loading={"axis": "x", "time": [1], "strain": [1e-3]},
        data={"file": path},
    )
    with pytest.raises(InputError, match=r"line 4: s11 of grain 2 .* first on line 2"):
        _ = study.measurements
