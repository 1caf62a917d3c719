"""Delimited text or a workbook, as rows of cells with their line numbers."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import starmap
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats, Mask
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.limits import require_memory
from cpcal_helpers.laboratory.readers.foreign import naming_foreign
from cpcal_helpers.laboratory.readers.numerals import AmbiguousNumberError, Numerals, is_number
from cpcal_helpers.laboratory.readers.text import read_text
from cpcal_helpers.laboratory.readers.workbook import is_workbook, read_workbook

# This admits a record of two million rows and ten columns.
MAX_TEXT_CELLS = 25_000_000
_BYTES_PER_CELL = 70
_BYTES_PER_LINE = 300
# No table has a line this long, and a bound keeps the search for its separator short.
MAX_LINE_LENGTH = 100_000

# In order of precedence: in "1,5;2,5" the semicolon separates.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_SHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A|NV)")
_WIDE_GAP = re.compile(r"[ \t]{2,}|\t")
_SPACED_CELL = re.compile(r'"([^"]*)"|([^ \t]+)')
# Enough lines to outweigh a preamble, and enough rows to include every number format in the file.
_SAMPLED_LINES = 100
_SAMPLED_ROWS = 1000
_CELL_LINES = 20  # the most lines that one quoted cell may span
_LARGEST_EXACT_INTEGER = 2**53


class Row(NamedTuple):
    """A non-empty line. Its cells are unquoted and stripped; `line` counts from 1.

    In a space-separated table, `aligned` holds a line of text split at wide gaps only, which keeps
    names of several words together.
    """

    line: int
    cells: tuple[str, ...]
    aligned: tuple[str, ...] = ()

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith("#") and not _SHEET_ERROR.fullmatch(self.cells[0])

    @property
    def width(self) -> int:
        """The number of cells, without empty ones at the end."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return width


@dataclass(frozen=True, kw_only=True, eq=False)
class Table:
    """A text file or one sheet: titles, headers and data alike, without blank rows.

    Attributes:
        sheet: the sheet's name, None for text.
        separator: " " stands for any run of spaces and tabs; None for a sheet.
        terminated: whether the last line has its line end.
        decimal: "." or ",", where the user states the decimal mark.
        decimal_key: the study key that can state the decimal mark, for messages.
    """

    path: Path
    rows: tuple[Row, ...]
    sheet: str | None = None
    separator: str | None = None
    terminated: bool = True
    decimal: str | None = None
    decimal_key: str | None = None

    @cached_property
    def numerals(self) -> Numerals:
        if self.decimal is not None:
            return Numerals(decimal=self.decimal, grouped=True)
        sample = self.rows[:: max(1, len(self.rows) // _SAMPLED_ROWS)]
        # A preamble may follow another convention than the data, so rows of numbers decide.
        data = [row for row in sample if sum(map(is_number, row.cells)) > 1]
        cells = (cell.removesuffix("%").rstrip() for row in data for cell in row.cells)
        # Semicolons are used where 1.234 can mean 1234, so they imply no decimal mark.
        return Numerals.inferred_from(cells, default=None if self.separator == ";" else ".")

    def error(self, row: Row | None, problem: str) -> InputError:
        """An error that names the file and, where they apply, the sheet and the line."""
        place = str(self.path) if self.sheet is None else f"{self.path}, sheet '{self.sheet}'"
        if row is not None:
            place += f", {'line' if self.sheet is None else 'row'} {row.line}"
        return InputError(f"{place}: {problem}")

    def refuse_rows(self, rows: Sequence[Row], is_wrong: Mask, problem: str) -> None:
        """Raise an error at the first of `rows` for which `is_wrong` holds, if there is one."""
        if is_wrong.any():
            raise self.error(rows[int(is_wrong.argmax())], problem)

    def find_row(self, is_wanted: Callable[[Row], object], *, within: int) -> Row | None:
        """The first wanted row among the first `within` rows."""
        return next(filter(is_wanted, self.rows[:within]), None)

    def rows_below(self, header: Row | None) -> list[Row]:
        """The rows below a header, or all rows if there is none, without comments."""
        line = 0 if header is None else header.line
        return [row for row in self.rows if row.line > line and not row.is_comment]

    def number(self, row: Row, column: int, name: str, *, infinite: bool = False) -> float:
        """A cell's value, NaN for a gap. Infinity is an error unless `infinite`."""
        cell = row.cell(column)
        try:
            value = self.numerals.parse(cell)
        except AmbiguousNumberError:
            remedy = "write one kind of decimal mark, and no thousands separators"
            if self.decimal_key:
                remedy = f'set {self.decimal_key} to "." or ","'
            problem = f"the mark in {name} '{cell}' could be decimal or group thousands; {remedy}"
            raise self.error(row, problem) from None
        except ValueError:
            raise self.error(row, f"expected a number for {name}, found {cell[:40]!r}") from None
        if math.isinf(value) and not infinite:
            raise self.error(row, f"expected a finite number for {name}, found {cell[:40]!r}")
        return value

    def numbers(
        self, rows: Sequence[Row], column: int, name: str, *, infinite: bool = False
    ) -> Floats:
        """(rows,), a column's values, NaN for gaps."""
        plain = Numerals.parse_plain([row.cell(column) for row in rows])
        if plain is not None:
            return plain
        return np.array([self.number(row, column, name, infinite=infinite) for row in rows])

    def integer(self, row: Row, column: int, name: str) -> int:
        """A cell's whole number, which may be written as 3.0."""
        value = self.number(row, column, name)
        if not value.is_integer() or abs(value) >= _LARGEST_EXACT_INTEGER:
            found = row.cell(column)[:40]
            raise self.error(row, f"expected a whole number for {name}, found {found!r}")
        return int(value)

    def check_width(self, rows: Sequence[Row], width: int) -> None:
        """Refuse any row that is cut short, or has more than `width` values."""
        for row in rows:
            if len(row.cells) > width and row.width > width:
                hint = "; is a decimal comma left unquoted?" if self.separator == "," else ""
                raise self.error(row, f"expected {width} values, found {row.width}{hint}")
            if len(row.cells) < width and self.sheet is None:
                problem = f"expected {width} values, found {len(row.cells)}; is the row cut short?"
                raise self.error(row, problem)

    def check_cells(self, rows: Sequence[Row], column: int, is_valid: Mask, expected: str) -> None:
        """Refuse a column's first invalid cell, and quote it."""
        if not is_valid.all():
            row = rows[int(is_valid.argmin())]
            raise self.error(row, f"expected {expected}, found {row.cell(column)[:40]!r}")

    def check_ending(self, rows: Sequence[Row]) -> None:
        """Refuse a file that is truncated within its last number."""
        if rows and self.ends_mid_number():
            problem = "the file seems cut short in its last number; if it is complete, end the line"
            raise self.error(rows[-1], problem)

    def ends_mid_number(self) -> bool:
        """Whether the file stops without a line end, in a number with far too few decimals."""
        if self.terminated or len(self.rows) < 6:
            return False
        *above, last = (row.cell(len(self.rows[-1].cells) - 1) for row in self.rows[-11:])
        above = [cell for cell in above if is_number(cell)]
        if len(above) < 4 or not last:
            return False
        if all("e" in cell.lower() for cell in above) and "e" not in last.lower():
            return last != "0"
        # Writers that drop trailing zeros lose a digit or two by chance.
        decimals = [len(cell.replace(",", ".").partition(".")[2]) for cell in [*above, last]]
        return last != "0" and decimals[-1] < min(decimals[:-1]) - 1


def read_tables(
    path: str | Path, *, decimal: str | None = None, decimal_key: str | None = None
) -> list[Table]:
    """The one table of a text file, or one table for each non-empty sheet of a workbook."""
    path = Path(path)
    new_table = partial(Table, path=path, decimal=decimal, decimal_key=decimal_key)
    with naming_foreign(path):
        if is_workbook(path):
            sheets = read_workbook(path).items()
            tables = [new_table(rows=tuple(starmap(Row, rows)), sheet=n) for n, rows in sheets]
        else:
            text = read_text(path)
            separator, rows = _split_text(text, path)
            terminated = text[-MAX_LINE_LENGTH:].rstrip(" \t").endswith("\n")
            tables = [new_table(rows=rows, separator=separator, terminated=terminated)]
    tables = [table for table in tables if table.rows]
    if not tables:
        raise InputError(f"{path}: the file is empty")
    return tables


def _split_text(text: str, path: Path) -> tuple[str, tuple[Row, ...]]:
    _check_size(text, path)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    for number, line in lines:
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(f"{path}, line {number}: over {MAX_LINE_LENGTH:,} characters long")
    if lines and (stated := _SEPARATOR_LINE.fullmatch(lines[0][1])):
        separator = stated[1]
        lines = lines[1:]
    else:
        separator = _find_separator([line for _, line in lines])
    if separator not in ' "' and '"' in text:
        lines = list(_with_quoted_breaks(lines, separator))
    rows = []
    count = 0
    for number, line in lines:
        cells = _split_line(line, separator)
        count += len(cells)
        if count > MAX_TEXT_CELLS:
            raise InputError(f"{path}: more than {MAX_TEXT_CELLS:,} cells, the limit")
        if any(cells):
            has_words = separator == " " and not is_number(cells[0])
            aligned = tuple(_WIDE_GAP.split(line.strip("# \t"))) if has_words else ()
            rows.append(Row(number, cells, aligned))
    return separator, tuple(rows)


def _check_size(text: str, path: Path) -> None:
    """Refuse too large a table, judged from a sample of its lines, before splitting it."""
    lines = text.count("\n")
    starts = range(0, len(text), max(len(text) // _SAMPLED_ROWS, 1))
    ends = {text.find("\n", start, start + MAX_LINE_LENGTH) for start in starts} - {-1}
    sample = [text[end + 1 : end + MAX_LINE_LENGTH].partition("\n")[0] for end in sorted(ends)]
    separator = _find_separator(sample)
    cells = lines * sum(len(_split_line(line, separator)) for line in sample) // max(len(sample), 1)
    if max(lines, cells) > MAX_TEXT_CELLS:
        raise InputError(f"{path}: more than {MAX_TEXT_CELLS:,} cells or lines, the limit")
    needed = lines * _BYTES_PER_LINE + cells * _BYTES_PER_CELL + 2 * len(text)
    require_memory(needed, f"{path}: splitting the cells")


def _with_quoted_breaks(lines: list[tuple[int, str]], separator: str) -> Iterator[tuple[int, str]]:
    """Join the lines of a quoted cell with line breaks, unless they include a row of numbers."""
    mark = re.escape(separator)
    opens = re.compile(rf'(^|{mark}) *"([^"]|"")*$')
    closes = re.compile(rf'([^"]|"")*" *({mark}|$)')
    index = 0
    while index < len(lines):
        number, line = lines[index]
        index += 1
        ahead = index
        joined = line
        while joined.count('"') % 2 and opens.search(joined) and ahead < index + _CELL_LINES:
            more = lines[ahead][1] if ahead < len(lines) else ""
            if not more or sum(map(is_number, more.partition('"')[0].split(separator))) > 1:
                break
            joined = f"{joined} {more}"
            ahead += 1
            if closes.match(more):
                line = joined
                index = ahead
        yield number, line


def _split_line(line: str, separator: str) -> tuple[str, ...]:
    """A line's cells."""
    if separator == " " and '"' not in line and line.isascii():
        return tuple(line.split())
    if separator == " ":
        return tuple((quoted or bare).strip() for quoted, bare in _SPACED_CELL.findall(line))
    if '"' in line and separator != '"':
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return tuple(map(str.strip, cells))


def _find_separator(lines: list[str]) -> str:
    """Each line votes for the separator that leaves most of its digits in valid numbers."""
    votes: Counter[str] = Counter()
    for line in lines[:: max(1, len(lines) // _SAMPLED_LINES)]:
        digits = {mark: _digits_in_numbers(line, mark) for mark in _SEPARATORS}
        best = max(digits, key=digits.__getitem__)
        votes[best] += digits[best]
    if votes.total():
        return max(_SEPARATORS, key=votes.__getitem__)
    return next((mark for mark in _SEPARATORS if lines and mark in lines[0]), ",")


def _digits_in_numbers(line: str, separator: str) -> int:
    cells = _split_line(line, separator)
    if len(cells) < 2:
        return 0
    return sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))
