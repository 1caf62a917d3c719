"""Tensile curves, from the exports of testing machines, plain CSV and workbooks."""

from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import InputError, suggestion
from cpcal_helpers.laboratory.readers.curve_channels import Channels, OpenQuestionError
from cpcal_helpers.laboratory.readers.curve_layout import Block, find_blocks
from cpcal_helpers.laboratory.readers.curve_options import CurveOptions
from cpcal_helpers.laboratory.readers.foreign import naming_foreign
from cpcal_helpers.laboratory.readers.specimen import Size, find_sizes
from cpcal_helpers.laboratory.readers.table import Table, read_tables

__all__ = ["Curve", "CurveOptions", "CurveSurvey", "read_curve", "survey_curve"]

# A block with less than this share of the longest one's rows is a table of results.
_RESULTS_SHARE = 0.1
# Specimen facts lie within this many rows of the start of a table, or of their record.
_PREAMBLE_ROWS = 500
# Without any known name, a table of more columns than this is not taken for a curve.
_UNNAMED_COLUMNS = 6
# A true strain beyond this is a percentage taken for a ratio, or no strain at all.
_LARGEST_TRUE_STRAIN = 10.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Curve:
    """Every row of a test's record. A gap, as after the extensometer came off, is NaN.

    Attributes:
        line: (n,), each row's line in the file.
        time: (n,), s, or None where the file records none.
        strain: (n,), engineering strain, as a ratio.
        stress: (n,), engineering stress, MPa.
        cycle: (n,), the machine's count of cycles, if it keeps one.
        notes, warnings: what was detected, and what is in doubt, as sentences for the user.
        true: those of "strain" and "stress" that the file has as true measures.
    """

    path: Path
    line: Integers
    time: Floats | None
    strain: Floats
    stress: Floats
    cycle: Floats | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    true: frozenset[str] = frozenset()


@dataclass(frozen=True, kw_only=True, eq=False)
class CurveSurvey:
    """As much of a `Curve` as the file settles. `questions` names the keys for the rest.

    `is_plain_table` marks one with many columns and no sign that it is a curve at all.
    """

    line: Integers
    columns: tuple[str, ...]
    is_plain_table: bool
    time: Floats | None = None
    strain: Floats | None = None
    stress: Floats | None = None
    cycle: Floats | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    questions: tuple[str, ...] = ()
    true: frozenset[str] = frozenset()


def read_curve(path: str | Path, *, options: CurveOptions | None = None) -> Curve:
    """Read a tensile curve. If the file leaves anything open, one error names all the keys."""
    options = options or CurveOptions()
    tables = read_tables(path, decimal=options.decimal, decimal_key="curve.decimal")
    with naming_foreign(path):
        found = survey_curve(tables, options)
        if found.questions or found.strain is None or found.stress is None:
            raise InputError(f"{path}: " + "\n  and ".join(found.questions))
    if np.isfinite(found.strain + found.stress).sum() < 2:
        problem = "expected at least two rows with both strain and stress"
        raise InputError(f"{path}: {problem}; for a constant load, set curve.creep_stress")
    return Curve(
        path=Path(path),
        line=found.line,
        time=found.time,
        strain=found.strain,
        stress=found.stress,
        cycle=found.cycle,
        notes=found.notes,
        warnings=found.warnings,
        true=found.true,
    )


def survey_curve(tables: list[Table], options: CurveOptions) -> CurveSurvey:
    """Read what can be read. Only a damaged file or a wrong option is an error."""
    block, questions = _find_record(tables, options)
    _check_widths(block)
    channels = Channels(block=block, sizes=_sizes(tables, block), options=options)
    values: dict[str, Floats | None] = {}
    for channel in ("stress", "strain", "time"):
        try:
            values[channel] = channels.read(channel, stress=values.get("stress"))
        except OpenQuestionError as question:
            questions.append(str(question))
    if len({column.index for column in channels.chosen.values()}) < len(channels.chosen):
        problem = "curve.time_column, curve.strain_column and curve.stress_column must differ"
        raise block.table.error(block.header, problem)
    strain, stress = _as_engineering(channels, values.get("strain"), values.get("stress"))
    return CurveSurvey(
        line=np.array([row.line for row in block.rows]),
        columns=tuple(column.label for column in block.columns),
        is_plain_table=len(block.columns) > _UNNAMED_COLUMNS and not channels.chosen,
        time=values.get("time"),
        strain=strain,
        stress=stress,
        cycle=channels.cycle(),
        notes=(*channels.notes, *block.notes),
        warnings=tuple(channels.warnings),
        questions=tuple(questions),
        true=frozenset(channels.true),
    )


def _find_record(tables: list[Table], options: CurveOptions) -> tuple[Block, list[str]]:
    """The record to read, and a question if it is but the first of several."""
    blocks = [block for table in _sheets(tables, options.sheet) for block in find_blocks(table)]
    blocks = [block for block in blocks if len(block.numeric_columns()) > 1]
    longest = max(blocks, key=lambda block: len(block.rows), default=None)
    if longest is None or len(longest.rows) < 2:
        raise InputError(f"{tables[0].path}: expected rows of numbers in at least two columns")
    sizeable = [block for block in blocks if len(block.rows) >= _RESULTS_SHARE * len(longest.rows)]
    long = [block for block in sizeable if block.names_a_curve and len(block.rows) > 1] or [longest]
    questions = []
    if len(sheets := dict.fromkeys(block.table.sheet for block in long)) > 1:
        questions.append(f"several sheets hold a curve: set curve.sheet to one of {list(sheets)}")
    table = long[0].table
    main = max((block for block in long if block.table is table), key=lambda block: len(block.rows))
    records = _join([b for b in blocks if b.table is table and _is_alike(b, main)])
    if options.specimen is None and len(records) > 1:
        lines = ", ".join(str(record.rows[0].line) for record in records[:20])
        questions.append(f"records start on lines {lines}: set curve.specimen, counted from 1")
    if (options.specimen or 1) > len(records):
        problem = f"curve.specimen: expected at most {len(records)}, found {options.specimen}"
        raise table.error(None, problem)
    record = records[(options.specimen or 1) - 1]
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
    """MTS repeats its header every so many rows. Blocks are one record while time runs on."""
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
    """Refuse rows whose values may have slipped into other columns."""
    table = block.table
    width = len(block.columns)
    if table.separator == " " and block.header and width != block.rows[0].width:
        problem = f"{width} names stand above {block.rows[0].width} values; quote names with spaces"
        raise table.error(block.header, problem)
    # Some exports stop each row at its last value, once the last column's sensor is off.
    whole = min(width, len(block.rows[-1].cells)) if table.separator != " " else width
    for row in block.rows:
        if not whole <= len(row.cells) <= width:
            table.check_width(row, width)


def _sizes(tables: list[Table], block: Block) -> list[Size]:
    """Sizes just above the record, or else further up, or else on another sheet."""
    table = block.table
    first = (block.header or block.rows[0]).line
    sizes = find_sizes(table, block.preamble[-_PREAMBLE_ROWS:])
    earlier = [row for row in table.rows[:_PREAMBLE_ROWS] if row.line < first]
    # Above a second record lie the first one's sizes.
    if not block.header or all(row.cells != block.header.cells for row in earlier):
        sizes = find_sizes(table, earlier) or sizes
    for other in tables:
        if not sizes and other is not table:
            sizes = find_sizes(other, other.rows[:_PREAMBLE_ROWS], specimen=table.sheet)
    return sizes


def _as_engineering(
    channels: Channels, strain: Floats | None, stress: Floats | None
) -> tuple[Floats | None, Floats | None]:
    """Undo true measures, at constant volume."""

    def is_true(channel: str) -> bool:
        column = channels.chosen.get(channel)
        stated = channels.options.measure
        if column is None:
            return False
        unit = channels.options.unit(channel) or column.unit
        if unit is not None and unit.quantity in ("force", "travel"):
            return False
        return column.is_true if stated is None else stated == "true"

    block = channels.block
    if strain is not None and is_true("strain"):
        if (absurd := np.abs(strain) > _LARGEST_TRUE_STRAIN).any():
            problem = "this is too large for a true strain; check curve.strain_unit"
            raise block.table.error(block.rows[absurd.argmax()], problem)
        strain = np.expm1(strain)
        channels.notes.append("The file's strain is true strain.")
        channels.true.add("strain")
    if stress is not None and is_true("stress"):
        stress = None if strain is None else stress / np.where(strain > -1, 1 + strain, np.nan)
        channels.notes.append("The file's stress is true stress.")
        channels.true.add("stress")
    elif stress is not None and strain is not None:
        channels.doubt_measure(strain, stress)
    return strain, stress
