"""The cells of an xlsx workbook, as text."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cpcal_helpers.errors import InputError

# A record of a million rows and ten columns unpacks to about 400 MB.
MAX_WORKBOOK_BYTES = 2**28
MAX_UNPACKED_BYTES = 2**29
MAX_CELLS = 20_000_000

_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"

Sheet = list[tuple[int, tuple[str, ...]]]


def is_workbook(path: Path) -> bool:
    """Whether a file is a zip archive, as an xlsx workbook is, whatever its name."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            signature = file.read(4)
    except OSError:
        return False  # Reading it as text names the cause.
    if signature == _OLD_EXCEL_SIGNATURE:
        raise InputError(f"{path}: an old (.xls) or encrypted workbook; save it as .xlsx or CSV")
    return signature == _ZIP_SIGNATURE


def read_workbook(path: Path) -> dict[str, Sheet]:
    """For each sheet by name, its rows that hold something: (row number, cells)."""
    try:
        _check_size(path)
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions, not values.
            return dict(_sheets(file, path))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever zip, zlib and XML raise.
        raise InputError(f"{path}: damaged, or not an xlsx workbook ({error})") from error


def _check_size(path: Path) -> None:
    size, limit, what = path.stat().st_size, MAX_WORKBOOK_BYTES, "has"
    if size <= limit:
        # zipfile stops at the declared size, so a false one cannot get past this check.
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limit, what = MAX_UNPACKED_BYTES, "unpacks to"
    if size > limit:
        raise InputError(
            f"{path}: the workbook {what} {size:,} bytes, above the limit of {limit:,}; "
            "save the one sheet as CSV"
        )


def _sheets(file: Any, path: Path) -> Iterator[tuple[str, Sheet]]:
    from openpyxl import load_workbook

    visited = 0
    for sheet in load_workbook(file, read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # Some programs declare a size that leaves out data.
        rows = []
        for number, row in enumerate(sheet.iter_rows(), start=1):
            visited += max(len(row), 1)
            if visited > MAX_CELLS:
                raise InputError(f"{path}: the workbook spans over {MAX_CELLS:,} cells, the limit")
            if any(cells := tuple(map(_text, row))):
                rows.append((number, cells))
        yield sheet.title, rows


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).strip()
    # A cell shown as 2% holds 0.02. The sign stays, or a header's "%" would divide again.
    style = cell.number_format or ""
    if "%" in style and '"' not in style and "\\%" not in style:
        return f"{100 * value:.14e}%"
    # A stored 1.234 is no matter of convention: a fourth decimal keeps it from looking like one.
    text = repr(value)
    return text + "0" if text[-4:-3] == "." and "e" not in text else text
