import zipfile

import numpy as np
import pytest
from instrument_files import write, write_workbook

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.readers import table as table_module
from cpcal_helpers.laboratory.readers import workbook
from cpcal_helpers.laboratory.readers.table import read_tables


def last_row(path, **options):
    (table,) = read_tables(path, **options)
    row = table.rows[-1]
    return [table.number(row, index, "x") for index in range(row.width)]


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n-0.5,1234.5\n",
        "a;b\r\n-0,5;1234,5\r\n",
        "Title, with; marks\n\na\tb\n\n−0,5\t1 234,5\t\n\t\n",
        'a,b\n"-0,5", "1.234,5"\n',
        'a,b\n-.5,"1,234.5"',
        "a   b\n  -0,5 \t 1234,5\n",
        "a|b\n-5D-1|1'234.5\n",
        "sep=:\na:b\n-0.5:1.2345E+03\n",
    ],
)
def test_separators_and_numerals(tmp_path, text):
    assert last_row(write(tmp_path, "t.csv", text)) == [-0.5, 1234.5]


@pytest.mark.parametrize(
    ("text", "value"),
    [("0,5;1,234", 1.234), ("0.5;1.234", 1.234), ("1,000.5;1,234", 1234), ("1,1.234", 1.234)],
)
def test_other_cells_settle_an_ambiguous_number(tmp_path, text, value):
    assert last_row(write(tmp_path, "t.csv", text))[1] == value


@pytest.mark.parametrize("text", ["1;1,234", "1;1.234", '0.5,"1,234"', "0,5;1.234", "1\t1,234"])
def test_an_ambiguous_number_is_not_guessed(tmp_path, text):
    path = write(tmp_path, "t.csv", f"\n{text}\n")
    with pytest.raises(InputError, match=r"line 2.*curve\.decimal"):
        last_row(path, decimal_key="curve.decimal")
    assert last_row(path, decimal=",")[1] == (1234 if "1.234" in text else 1.234)


def test_a_workbook_keeps_its_numbers_and_row_numbers(tmp_path):
    path = write_workbook(tmp_path / "t.dat", {"empty": [], "s": [[], ["a"], [1.234, "0,5", 1e-9]]})
    np.testing.assert_array_equal(last_row(path), [1.234, 0.5, 1e-9])
    assert [row.line for row in read_tables(path)[0].rows] == [2, 3]


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("MAX_WORKBOOK_BYTES", "as CSV, since the workbook has .*; expected at most"),
        ("MAX_UNPACKED_BYTES", "workbook, unpacked, has .*; expected at most"),
        ("MAX_CELLS", "workbook spans over 300 cells"),
    ],
)
def test_workbook_limits(tmp_path, monkeypatch, limit, message):
    path = write_workbook(tmp_path / "t.xlsx", {"s": [range(20)] * 20})
    monkeypatch.setattr(workbook, limit, 300)
    with pytest.raises(InputError, match=message):
        read_tables(path)


def test_a_small_archive_that_unpacks_hugely_is_refused_unread(tmp_path):
    path = tmp_path / "t.xlsx"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/sharedStrings.xml", "x")
        archive.infolist()[0].file_size = 2**30
    with pytest.raises(InputError, match=r"unpacked, has 1\.0 GiB"):
        read_tables(path)


def test_text_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(table_module, "MAX_TEXT_CELLS", 10)
    with pytest.raises(InputError, match="10 cells"):
        read_tables(write(tmp_path, "t.csv", "1,2,3,4\n" * 3))


def test_a_damaged_old_workbook_is_named(tmp_path):
    with pytest.raises(InputError, match=r"damaged, encrypted, or not an xls"):
        read_tables(write(tmp_path, "t.xls", "\xd0\xcf\x11\xe0 and more", "latin-1"))
