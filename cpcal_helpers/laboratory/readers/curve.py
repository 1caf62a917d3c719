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

# A block with less than this fraction of the longest block's rows is a summary of results.
_RESULTS_FRACTION = 0.1
# Specimen dimensions lie within this many rows of the start of a table, or of their record.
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
        notes, warnings: what was detected, and what is uncertain, as sentences for the user.
        true: which of "strain" and "stress" the file gives as true measures.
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
    """As much of a curve as can be read without further options.

    Attributes:
        curve: its strain or stress is all NaN if that channel is ambiguous.
        columns: the labels of all columns.
        questions: one for each ambiguity, naming the study keys that resolve it.
        is_plain_table: whether it has many columns and no sign of being a curve at all.
    """

    curve: Curve
    columns: tuple[str, ...]
    questions: tuple[str, ...]
    is_plain_table: bool


def read_curve(path: str | Path, *, options: CurveOptions | None = None) -> Curve:
    """Read a tensile curve. If the file is ambiguous, one error names all the keys to set."""
    options = options or CurveOptions()
    tables = read_tables(path, decimal=options.decimal, decimal_key="curve.decimal")
    with naming_foreign(path):
        survey = survey_curve(tables, options)
        if survey.questions:
            raise InputError(f"{path}: " + "\n  and ".join(survey.questions))
    if np.isfinite(survey.curve.strain + survey.curve.stress).sum() < 2:
        problem = "expected at least two rows with both strain and stress"
        raise InputError(f"{path}: {problem}; for a constant load, set curve.creep_stress")
    return survey.curve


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
    unknown = np.full(len(block.rows), np.nan)
    curve = Curve(
        path=block.table.path,
        line=np.array([row.line for row in block.rows]),
        time=values.get("time"),
        strain=unknown if strain is None else strain,
        stress=unknown if stress is None else stress,
        cycle=channels.cycle(),
        notes=(*channels.notes, *block.notes),
        warnings=tuple(channels.warnings),
        true=frozenset(channels.true),
    )
    return CurveSurvey(
        curve=curve,
        columns=tuple(column.label for column in block.columns),
        questions=tuple(questions),
        is_plain_table=len(block.columns) > _UNNAMED_COLUMNS and not channels.chosen,
    )


def _find_record(tables: list[Table], options: CurveOptions) -> tuple[Block, list[str]]:
    """The record to read. If there are several, the first, with a question about which is meant."""
    blocks = [block for table in _sheets(tables, options.sheet) for block in find_blocks(table)]
    blocks = [block for block in blocks if len(block.numeric_columns()) > 1]
    longest = max(blocks, key=lambda block: len(block.rows), default=None)
    if longest is None or len(longest.rows) < 2:
        raise InputError(f"{tables[0].path}: expected rows of numbers in at least two columns")
    min_rows = _RESULTS_FRACTION * len(longest.rows)
    sizeable = [block for block in blocks if len(block.rows) >= min_rows]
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
    table.check_width(
        [row for row in block.rows if not min_width <= len(row.cells) <= width], width
    )


def _sizes(tables: list[Table], block: Block) -> list[Size]:
    """The specimen's dimensions, from the rows above the record or else from another sheet."""
    table = block.table
    first = (block.header or block.rows[0]).line
    sizes = find_sizes(table, block.preamble[-_PREAMBLE_ROWS:])
    earlier = [row for row in table.rows[:_PREAMBLE_ROWS] if row.line < first]
    # If the header occurs earlier too, the dimensions up there belong to another specimen.
    if not block.header or all(row.cells != block.header.cells for row in earlier):
        sizes = find_sizes(table, earlier) or sizes
    for other in tables:
        if not sizes and other is not table:
            sizes = find_sizes(other, other.rows[:_PREAMBLE_ROWS], specimen=table.sheet)
    return sizes


def _as_engineering(
    channels: Channels, strain: Floats | None, stress: Floats | None
) -> tuple[Floats | None, Floats | None]:
    """Convert true strain and true stress to engineering measures, assuming constant volume."""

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
        problem = "this is too large for a true strain; check curve.strain_unit"
        block.table.refuse_rows(block.rows, np.abs(strain) > _LARGEST_TRUE_STRAIN, problem)
        strain = np.expm1(strain)
        channels.notes.append("The file's strain is true strain.")
        channels.true.add("strain")
    if stress is not None and is_true("stress"):
        stress = None if strain is None else stress / np.where(strain > -1, 1 + strain, np.nan)
        channels.notes.append("The file's stress is true stress.")
        channels.true.add("stress")
    elif stress is not None and strain is not None:
        channels.warn_if_true_stress(strain, stress)
    return strain, stress
