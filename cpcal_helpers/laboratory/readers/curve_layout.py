"""Where a test's record lies in a table, between a preamble, repeated headers and a footer."""

import re
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise

import numpy as np

from cpcal_helpers.common.errors import InputError, suggestion
from cpcal_helpers.laboratory.readers.curve_labels import Column, find_unit
from cpcal_helpers.laboratory.readers.curve_options import CurveOptions
from cpcal_helpers.laboratory.readers.numerals import is_gap, is_number
from cpcal_helpers.laboratory.readers.table import Row, Table

# A block with less than this fraction of the longest block's rows is a summary of results.
_RESULTS_FRACTION = 0.1
# Names and units lie within this many rows above the numbers.
_HEADER_DEPTH = 4
_ROWS_TO_JUDGE_COLUMNS = 200
_WITH_UNIT = re.compile(r"(.{0,40}?\d) ?([^\W\d]{1,12})")


@dataclass
class Block:
    """Rows of numbers under one header.

    Attributes:
        header: the row of names, None where there is none.
        preamble: the rows between the block before and the header.
    """

    table: Table
    header: Row | None
    columns: list[Column]
    preamble: list[Row]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)

    @property
    def names_a_curve(self) -> bool:
        found = {column.quantity for column in self.columns if not column.is_auxiliary}
        return bool(found & {"stress", "force"} and found & {"strain", "travel"})

    def numeric_columns(self) -> list[Column]:
        """The columns with more numbers than text."""
        sample = self.rows[:: max(1, len(self.rows) // _ROWS_TO_JUDGE_COLUMNS)]
        cells = ([row.cell(column.index) for row in sample] for column in self.columns)
        return [
            column
            for column, values in zip(self.columns, cells, strict=True)
            if sum(map(is_number, values)) > sum(map(_is_text, values))
        ]


def find_record(tables: list[Table], options: CurveOptions) -> tuple[Block, list[str]]:
    """The record to read. If there are several, the first, with a question about which is meant."""
    blocks = [block for table in _sheets(tables, options.sheet) for block in _blocks(table)]
    blocks = [block for block in blocks if len(block.numeric_columns()) > 1]
    longest = max(blocks, key=lambda block: len(block.rows), default=None)
    if longest is None or len(longest.rows) < 2:
        raise InputError(f"{tables[0].path}: expected rows of numbers in at least two columns")
    sizeable = [b for b in blocks if len(b.rows) >= _RESULTS_FRACTION * len(longest.rows)]
    curves = [block for block in sizeable if block.names_a_curve and len(block.rows) > 1]
    curves = curves or [longest]
    questions = []
    sheets = list(dict.fromkeys(block.table.sheet for block in curves))
    if len(sheets) > 1:
        questions.append(f"several sheets hold a curve: set curve.sheet to one of {sheets}")
    table = curves[0].table
    main = max((b for b in curves if b.table is table), key=lambda block: len(block.rows))
    records = _join([b for b in blocks if b.table is table and _is_alike(b, main)])
    if options.specimen is None and len(records) > 1:
        lines = ", ".join(str(record.rows[0].line) for record in records[:20])
        questions.append(f"records start on lines {lines}: set curve.specimen, counted from 1")
    number = options.specimen or 1
    if number > len(records):
        raise table.error(None, f"curve.specimen: expected at most {len(records)}, found {number}")
    record = records[number - 1]
    _check_widths(record)
    for other in sizeable:
        if other.table is table and not _is_alike(other, main):
            record.notes.append(f"Left out the other table, from line {other.rows[0].line}.")
    return record, questions


def _is_alike(one: Block, other: Block) -> bool:
    """Whether two blocks have the same names, or at least the same row of units."""
    units = [[column.unit for column in block.columns] for block in (one, other)]
    return one.columns == other.columns or (units[0] == units[1] and any(units[0]))


def _sheets(tables: list[Table], name: str | None) -> list[Table]:
    if name is None:
        return tables
    if tables[0].sheet is None:
        raise tables[0].error(None, "curve.sheet is set, but this is not a workbook")
    found = [table for table in tables if str(table.sheet).lower() == name.lower()]
    if not found:
        hint = suggestion(name, [str(table.sheet) for table in tables])
        raise InputError(f"{tables[0].path}: curve.sheet: no data in a sheet '{name}'; {hint}")
    return found


def _join(blocks: list[Block]) -> list[Block]:
    """Join blocks into one record while their time increases: MTS repeats its header in a test."""
    clock = next((c for c in blocks[0].numeric_columns() if c.quantity == "time"), None)
    records = [replace(blocks[0], rows=list(blocks[0].rows))]
    for before, block in pairwise(blocks):
        ends = [before.rows[-1], block.rows[0]]
        same_header = block.columns == before.columns == blocks[0].columns
        if clock and same_header and np.diff(block.table.numbers(ends, clock.index, "time")) >= 0:
            records[-1].rows += block.rows
            records[-1].notes += block.notes
        else:
            records.append(replace(block, rows=list(block.rows)))
    return records


def _check_widths(block: Block) -> None:
    """Refuse rows whose values may have shifted into other columns."""
    table = block.table
    width = len(block.columns)
    if table.separator == " " and block.header and width != block.rows[0].width:
        problem = f"{width} names stand above {block.rows[0].width} values; quote names with spaces"
        raise table.error(block.header, problem)
    # Some exports stop each row at its last value, once the last column's sensor is off.
    min_width = width if table.separator == " " else min(width, len(block.rows[-1].cells))
    uneven = [row for row in block.rows if not min_width <= len(row.cells) <= width]
    table.check_width(uneven, width)


def _blocks(table: Table) -> list[Block]:
    """Every block of a table, in order."""
    blocks: list[Block] = []
    above: list[Row] = []
    for is_data, group in groupby(table.rows, key=_is_data):
        rows = list(group)
        if not is_data:
            above = rows
            continue
        block = _start_block(table, above, rows)
        if block.header is None and blocks and len(blocks[-1].rows) > 1:
            # Keep a damaged row, so that reading it reports its line. Drop a remark between rows.
            blocks[-1].rows += [row for row in above if _has_number(row)] + rows
        else:
            blocks.append(block)
        above = []
    if blocks:
        blocks[-1].rows += above
    for block in blocks:
        _move_units_to_header(block)
        _trim(block)
    return [block for block in blocks if block.rows]


def _is_text(cell: str) -> bool:
    return not (is_number(cell) or is_gap(cell))


def _has_number(row: Row) -> bool:
    return not row.is_comment and any(map(is_number, row.cells))


def _is_data(row: Row) -> bool:
    if row.is_comment:
        return False
    others = [cell for cell in row.cells if not is_number(cell)]
    numbers = len(row.cells) - len(others)
    words = [cell for cell in others if not is_gap(cell)]
    if not words:
        return numbers > 0
    units = (find_unit(word) for word in words if word != "-")
    return numbers > 1 and 2 * numbers > len(words) and not any(units)


def _start_block(table: Table, above: list[Row], rows: list[Row]) -> Block:
    width = max(row.width for row in rows[:_ROWS_TO_JUDGE_COLUMNS])
    candidates = [_regroup(table, row, width) for row in above[-_HEADER_DEPTH:]]
    units = next((row for row in reversed(candidates) if _is_units(row)), None)
    named = [row for row in candidates if row is not units and _is_names(row)]
    header = max(reversed(named), key=_count_quantities, default=units)
    if header is None:
        columns = [Column.from_header(index, "") for index in range(width)]
        return Block(table, None, columns, above, rows)
    if units is None or units.line < header.line:
        units = Row(header.line, ())
    columns = [
        Column.from_header(index, header.cell(index), units.cell(index))
        for index in range(header.width)
    ]
    damaged = [row for row in above if row.line > max(header.line, units.line) and _has_number(row)]
    preamble = [row for row in above if row.line < header.line]
    return Block(table, header, columns, preamble, damaged + rows)


def _regroup(table: Table, row: Row, width: int) -> Row:
    """Rejoin names such as "Axial Load (kN)" in a space-separated header, to fit the data."""
    words = [word for word in row.cells if word not in ("#", "%")]
    if table.separator != " " or row.width <= width or not words:
        return row
    joined = " ".join(words)
    with_units = re.findall(r"[^()\[\]]+[(\[][^()\[\]]*[)\]]|[^()\[\]]+$", joined)
    for cells in (words, row.cells[1:], with_units, re.split(r" (?![(\[])", joined), row.aligned):
        if len(cells) == width:
            return Row(row.line, tuple(cell.strip() for cell in cells))
    return row


def _is_units(row: Row) -> bool:
    cells = [cell.lstrip("# ") for cell in row.cells if cell]
    known = [cell for cell in cells if find_unit(cell)]
    if any(is_number(cell) and cell != "1" for cell in cells) or set(known) <= {"1", "-"}:
        return False
    return 2 * len(known) >= len(cells) or len(known) > 2


def _is_names(row: Row) -> bool:
    return sum(map(_is_text, row.cells)) > 1 and not any(map(is_number, row.cells))


def _count_quantities(row: Row) -> int:
    return len({Column.from_header(0, cell).quantity for cell in row.cells} - {None})


def _move_units_to_header(block: Block) -> None:
    """If all cells of a column carry the same unit, as in "12.5 s", make it the column's unit."""
    for index, column in enumerate(block.columns):
        if not block.rows or not _WITH_UNIT.fullmatch(block.rows[0].cell(index)):
            continue
        found = [_WITH_UNIT.fullmatch(row.cell(index)) for row in block.rows]
        found = [match if match and is_number(match[1]) else None for match in found]
        units = {find_unit(text) for text in {match[2] for match in found if match}}
        unit = units.pop() if len(units) == 1 else None
        if unit is None:
            continue
        block.columns[index] = replace(column, unit=unit)
        for position, (row, match) in enumerate(zip(block.rows, found, strict=True)):
            if match:
                cells = (*row.cells[:index], match[1], *row.cells[index + 1 :])
                block.rows[position] = Row(row.line, cells)


def _trim(block: Block) -> None:
    """Leave out a footer, or a last row that was truncated while the file was written."""
    table = block.table
    rows = block.rows
    numeric = block.numeric_columns()
    block.notes += [
        f"Left out {column}, which does not hold plain numbers."
        for column in block.columns
        if column.named_quantity and not column.is_auxiliary and column not in numeric
    ]
    footer = []
    while rows and any(_is_text(rows[-1].cell(column.index)) for column in numeric):
        footer.append(rows.pop())
    if footer:
        block.notes.append(f"Left out the text from line {footer[-1].line} on.")
    elif len(rows) > 1 and rows[-1].line == table.rows[-1].line:
        is_short = len(rows[-1].cells) < min(len(rows[-2].cells), len(block.columns))
        if table.sheet is None and (is_short or table.ends_mid_number()):
            block.notes.append(f"Left out line {rows.pop().line}, the last, which is cut short.")
