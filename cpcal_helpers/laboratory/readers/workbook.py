"""The cells of an xlsx or xls workbook, as text."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.limits import require_size
from cpcal_helpers.laboratory.readers.text import read_bytes

# A record of a million rows and ten columns unpacks to about 400 MB.
MAX_WORKBOOK_BYTES = 2**28
MAX_UNPACKED_BYTES = 2**29
MAX_CELLS = 20_000_000

_ZIP_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"

Sheet = list[tuple[int, tuple[str, ...]]]


def is_workbook(path: Path) -> bool:
    """Whether a file starts as an xlsx or an xls workbook does, whatever its name."""
    return read_bytes(path, first=4) in (_ZIP_SIGNATURE, _XLS_SIGNATURE)


def read_workbook(path: Path) -> dict[str, Sheet]:
    """For each sheet by name, its non-empty rows as (row number, cells)."""
    is_xls = read_bytes(path, first=4) == _XLS_SIGNATURE
    subject = f"{path}: save the one sheet as CSV, since the workbook"
    try:
        require_size(path.stat().st_size, MAX_WORKBOOK_BYTES, subject)
        if not is_xls:
            # zipfile stops at the declared size, so a false one cannot get past this check.
            with zipfile.ZipFile(path) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
            require_size(unpacked, MAX_UNPACKED_BYTES, f"{subject}, unpacked,")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions, not values.
            return dict(_xls_sheets(file, path) if is_xls else _xlsx_sheets(file, path))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever zip, zlib and XML raise.
        kind = "encrypted, or not an xls" if is_xls else "or not an xlsx"
        raise InputError(f"{path}: damaged, {kind} workbook ({error})") from error


def _xlsx_sheets(file: Any, path: Path) -> Iterator[tuple[str, Sheet]]:
    from openpyxl import load_workbook

    visited = 0
    for sheet in load_workbook(file, read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # Some programs declare a size that leaves out data.
        rows = []
        for number, row in enumerate(sheet.iter_rows(), start=1):
            visited += max(len(row), 1)
            _check_cells(visited, path)
            cells = tuple(_text(cell.value, cell.number_format) for cell in row)
            if any(cells):
                rows.append((number, cells))
        yield sheet.title, rows


def _xls_sheets(file: Any, path: Path) -> Iterator[tuple[str, Sheet]]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=file.read(), formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )

    def text(cell: Any) -> str:
        value = cell.value
        style = book.format_map[book.xf_list[cell.xf_index or 0].format_key]
        if cell.ctype == xlrd.XL_CELL_ERROR:
            value = xlrd.error_text_from_code[value]
        elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
            value = bool(value)
        elif cell.ctype == xlrd.XL_CELL_DATE and "[h" in style.format_str.lower():
            value = datetime.timedelta(days=value)
        elif cell.ctype == xlrd.XL_CELL_DATE:
            value = xlrd.xldate_as_datetime(value, book.datemode)
        elif cell.ctype == xlrd.XL_CELL_NUMBER and value.is_integer() and abs(value) < 1e15:
            value = int(value)
        return _text(value, style.format_str)

    _check_cells(sum(sheet.nrows * sheet.ncols for sheet in book.sheets()), path)
    for sheet in book.sheets():
        rows = enumerate((tuple(map(text, row)) for row in sheet.get_rows()), start=1)
        yield sheet.name, [(number, cells) for number, cells in rows if any(cells)]


def _check_cells(count: int, path: Path) -> None:
    if count > MAX_CELLS:
        raise InputError(f"{path}: the workbook spans over {MAX_CELLS:,} cells, the limit")


def _text(value: Any, style: str | None) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).strip()
    # A cell shown as 2% holds 0.02. Keep the % sign, or a header's "%" would divide it again.
    if style and "%" in style and '"' not in style and "\\%" not in style:
        return f"{100 * value:.14e}%"
    # A stored 1.234 is not ambiguous. A fourth decimal keeps it from being read as 1234.
    text = repr(value)
    return text + "0" if text[-4:-3] == "." and "e" not in text else text
