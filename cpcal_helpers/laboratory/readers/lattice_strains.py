"""Tables of lattice strains, in long form (a row per value) or wide (columns per reflection)."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpcal_helpers.common.errors import InputError, suggestion
from cpcal_helpers.crystal.geometry.lattices import Indices
from cpcal_helpers.laboratory.readers.curve_labels import Column, fold
from cpcal_helpers.laboratory.readers.numerals import is_gap, is_number
from cpcal_helpers.laboratory.readers.table import Row, Table, read_tables

_MOST_VALUES = 50_000
LARGEST_STRAIN = 0.05  # No metal sustains a larger elastic strain.
_MIN_MICROSTRAIN = 30
# The quantities that locate a lattice strain on the load path.
LOAD_QUANTITIES = ("time", "strain", "stress")
SPACING = "d-spacing"
SCALES = {"strain": 1.0, "percent": 1e-2, "millistrain": 1e-3, "microstrain": 1e-6, SPACING: 1.0}

_UNITS = {
    "microstrain": r"micro[ -]?(strains?|eps)|(?<![a-z])[uμ][ -]?(strain|ε|eps|e\b|m/m)|\bppm\b"
    r"|[x×*]? ?(?<!\d)(10 ?\^ ?-?|10-|1e-?)0?6(?!\d)",
    "millistrain": r"millistrain|\bmm/m\b|‰|([x×*] ?10-|[x×*]? ?(?<!\d)(10 ?\^ ?-?|1e-?))0?3(?!\d)",
    "percent": r"%|\bpercent\b|\bpct\b",
}
_PLANE = re.compile(r"(?<![\d.])((-?\d){3,4}|-?\d([ ,]+-?\d){2,3}|(-?\d){2}\.-?\d)(?![\d.])")
_DIRECTIONS = {
    "axial": r"\b(axial|longitudinal|long|parallel|par|ld|loading)\b|∥",
    "transverse": r"\b(transverse|trans|td|perp\w*|lateral|radial)\b|⊥",
    **{axis: rf"\b{axis}\b" for axis in "xyz"},
}
_SPACING = r"\bd\b|\bd ?spacings?\b|spacings?|angstroms?|\bnm\b|\(a\)|\[a\]"
# The first match decides a column's role. The empty role marks a column to ignore.
_ROLES = {
    "": r"temp\b|temperat|intens|fwhm|width|height"
    r"|\barea|chi|theta|θ|\btth\b|\btof\b|plastic|\brate\b|count|\bq\b",
    "d0": r"^d ?0\b",
    "error": r"err\w*|\bstd\w*|\be?sd\b|\bunc\w*|±|\+/?-|\bsig(ma)?\b|σ|\bdelta\b|δ(?! ?d ?/)",
    "hkl": r"^(hki?l|reflections?|planes?|peaks?|miller\b.*)$",
    **{name: f"^{name}$" for name in ("h", "k", "i", "l", "phase")},
    "direction": r"^(direction|dir|detector|bank)$",
    "value": rf"lattice|elastic|hkl|{_SPACING}",
}
_OF_THE_SPECIMEN = r"applied|macro\w*|true|eng\w*|nominal|total"
_NO_PHASE = re.compile(
    "|".join([_ROLES["error"], _ROLES["value"], *_DIRECTIONS.values(), _OF_THE_SPECIMEN])
    + r"|\b(strains?|stress|eps\w*|e|mm|[gkm]?pa|ksi|time|s|peak|direction)\b|ε|[^\w ]"
)
_GREEK = {"α": " alpha ", "β": " beta ", "γ": " gamma "}

_Columns = dict[str, int]  # the index of the column with each role


class Label(NamedTuple):
    """A column's header. `unit` is that of a lattice strain; `factor` converts a load."""

    text: str
    role: str
    plane: Indices | None
    phase: str
    direction: str
    unit: str
    factor: float
    is_true: bool | None

    @classmethod
    def of(cls, header: str) -> "Label":
        """Raises ValueError if it names several planes."""
        text = _plain(header)
        unit = next((name for name, pattern in _UNITS.items() if re.search(pattern, text)), "")
        rest = re.sub(_UNITS[unit], " ", text) if unit else text
        planes = {_indices(match[0]) for match in _PLANE.finditer(rest)}
        if len(planes) > 1:
            raise ValueError(f"the header '{header[:60]}' could name {len(planes)} reflections")
        rest = _PLANE.sub(" ", rest).strip()
        column = Column.from_header(0, rest)
        words = fold(rest)
        role = _role(words, column, has_plane=bool(planes), has_strain_unit=bool(unit))
        factor = column.unit.factor if column.unit else 1.0
        states_measure = column.is_true or re.search(r"\beng|nominal", words)
        if role == "value" and not unit and re.search(_SPACING, words) and "/" not in words:
            unit = "" if "strain" in words else SPACING
        return cls(
            text=" ".join(header.split())[:60],
            role=role,
            plane=planes.pop() if planes else None,
            phase=" ".join(_NO_PHASE.sub(" ", words).split()),
            direction=direction_in(words),
            unit=unit,
            factor=SCALES[unit] if unit else factor,
            is_true=column.is_true if states_measure else None,
        )


def _role(words: str, column: Column, *, has_plane: bool, has_strain_unit: bool) -> str:
    """One of `_ROLES` or `LOAD_QUANTITIES`, from a header's words without its reflection."""
    if words == "t":  # It could be a time or a temperature.
        return ""
    without_unit = words
    if words[:1].isalpha():
        without_unit = re.sub(r"\s*[(\[](?!a[)\]]).*|\s+-$", "", words)
    texts = (words, without_unit)
    matches = (role for role in _ROLES for text in texts if re.search(_ROLES[role], text))
    role = next(matches, None)
    quantity = column.quantity
    if quantity == "stress" and role in (None, "error") and (column.unit or "stress" in words):
        return "" if role == "error" and not re.search("sig|σ", words) else "stress"
    if role is not None:
        return role
    if quantity == "strain" and has_plane and not re.search(_OF_THE_SPECIMEN, words):
        return "value"
    if quantity in ("time", "strain"):
        return str(quantity)
    return "value" if has_plane or (has_strain_unit and not words.strip("()[] ")) else ""


def plane_in(cell: str) -> tuple[str, Indices] | None:
    """The phase, if any, and the Miller indices in a cell such as "fcc 111" or "(10-10)"."""
    text = re.sub(r"(?<=\d{3})\.0+$", "", _plain(cell))
    found = list(_PLANE.finditer(text))
    if len(found) != 1:
        return None
    return " ".join(re.findall(r"\w+", fold(_PLANE.sub(" ", text)))), _indices(found[0][0])


def direction_in(words: str) -> str:
    """An axis, "axial", "transverse", or an empty string."""
    folded = fold(words)
    return next((name for name, pattern in _DIRECTIONS.items() if re.search(pattern, folded)), "")


def phase_name(text: str) -> str:
    return fold(_plain(text))


def _plain(text: str) -> str:
    """Lower case, with a minus before each index that has a bar."""
    text = unicodedata.normalize("NFKC", text[:300].replace("⁻", "^-")).lower()
    text = text.translate(str.maketrans({"−": "-", "–": "-", "_": " ", "#": " ", **_GREEK}))
    return re.sub(r"(\d)[\u0304\u0305]", r"-\1", re.sub(r"(?<=[a-z])(?<!\de)-", " ", text)).strip()


def _indices(text: str) -> Indices:
    return tuple(map(int, re.findall(r"-?\d", text)))


class LatticeTable(NamedTuple):
    """The lattice strains or d-spacings of one file.

    Attributes:
        rows: one for each value, with its `line`; the `phase`, `plane` and `direction` as the file
            has them; `time` in s, `strain` and `stress` in MPa; and `value`, `error` and `d0`.
            What the file omits is empty or NaN.
        is_spacing: whether `value`, `error` and `d0` are d-spacings rather than strains.
        is_true: for the specimen's strain and stress, where the header says true or engineering.
    """

    rows: pd.DataFrame
    is_spacing: bool
    is_true: dict[str, bool]
    notes: tuple[str, ...]


def read_lattice_strains(
    path: Path, *, unit: str | None = None, sheet: str | None = None, decimal: str | None = None
) -> LatticeTable:
    """`unit` is that of the values, and overrides the header's."""
    tables = read_tables(path, decimal=decimal, decimal_key="lattice_strains.decimal")
    names = [str(table.sheet) for table in tables]
    if (sheet is None and len(tables) > 1) or (sheet is not None and sheet not in names):
        raise InputError(f"{path}: lattice_strains.sheet: {suggestion(sheet or '', names)}")
    table = tables[names.index(sheet) if sheet else 0]
    labels, data = _split(table)
    is_long = bool({"hkl", "h"} & {label.role for label in labels})
    groups = [_by_role(table, labels, range(len(labels)))] if is_long else _groups(table, labels)
    if len(data) * len(groups) > _MOST_VALUES:
        raise table.error(None, f"more than {_MOST_VALUES:,} lattice strains, the limit")
    table.check_ending(table.rows)
    rows = pd.concat([_rows(table, labels, data, group) for group in groups], ignore_index=True)
    if rows.empty:
        raise table.error(None, "it holds no lattice strains")
    unit = _convert(table, rows, unit)
    used = {column for group in groups for column in group.values()}
    unused = [f"'{label.text}'" for i, label in enumerate(labels) if label.text and i not in used]
    notes = [f"Read {len(rows)} values, as {unit}."]
    if unused:
        notes.append(f"Left out the columns {', '.join(unused[:12])}.")
    loads = [label for label in labels if label.role in LOAD_QUANTITIES]
    is_true = {label.role: label.is_true for label in loads if label.is_true is not None}
    rows = rows.drop(columns=["value_unit", "error_unit"])
    return LatticeTable(rows, unit == SPACING, is_true, tuple(notes))


def has_lattice_strains(table: Table) -> bool:
    """Whether it clearly holds lattice strains, and is not a curve with numbered channels."""
    try:
        labels = _split(table)[0]
    except InputError:
        return False
    planes = {label.plane for label in labels} - {None}
    is_named = any("lattice" in label.text.lower() or label.unit == SPACING for label in labels)
    return any(label.role == "hkl" for label in labels) or len(planes) > (0 if is_named else 2)


def _split(table: Table) -> tuple[list[Label], list[Row]]:
    """The column labels and the data rows. The header is the full-width rows above the data."""

    def is_data(row: Row) -> bool:
        numbers = [cell for cell in row.cells if is_number(cell)]
        could_be_reflections = all(re.fullmatch(r"\d{3,4}", cell) for cell in numbers)
        has_values = len(numbers) > 1 and not could_be_reflections
        return (has_values or len(numbers) == len(row.cells)) and not row.is_comment

    above = list(takewhile(lambda row: not is_data(row), table.rows[:500]))
    data = [row for row in table.rows[len(above) :] if not row.is_comment]
    if not data:
        raise table.error(None, "expected a header, and rows of numbers below it")
    width = max(row.width for row in data)
    if table.separator == " ":
        above = [_spaced(row, width) for row in above]

    def is_header(row: Row) -> bool:
        return any(row.cells[1:]) and (table.sheet is not None or len(row.cells) >= width - 1)

    header = list(takewhile(is_header, reversed(above)))[:4][::-1]
    if not header:
        raise table.error(data[0], "expected a header above this, which names the reflections")
    width = max(row.width for row in header)
    try:
        labels = [Label.of(" ".join(row.cell(index) for row in header)) for index in range(width)]
    except ValueError as error:
        raise table.error(header[-1], str(error)) from None
    # A short row is harmless unless spaces separate the cells, or the file is truncated in it.
    table.check_width([row for row in data if row.width > width or table.separator == " "], width)
    if not table.terminated:
        table.check_width(data[-1:], width)
    return labels, data


def _spaced(row: Row, width: int) -> Row:
    """Spaces cannot mark empty cells, so a space-separated header must name every column."""
    cells = tuple(cell for cell in row.cells if cell != "#")
    full = [split for split in (cells, row.aligned) if len(split) == width]
    return Row(row.line, full[0] if full else ("",))


def _by_role(table: Table, labels: list[Label], columns: Iterable[int]) -> _Columns:
    found: _Columns = {}
    for index in columns:
        label = labels[index]
        if label.role in found:
            first = found[label.role]
            both = f"the columns {first + 1} '{labels[first].text}' and {index + 1} '{label.text}'"
            raise table.error(None, f"{both} both seem to be the {label.role}; rename one")
        if label.role:
            found[label.role] = index
    return found


def _groups(table: Table, labels: list[Label]) -> list[_Columns]:
    """The columns of each reflection. The load columns are repeated for each, or common to all."""
    filled = [index for index, label in enumerate(labels) if label.text]
    counts = Counter(label.role for label in labels if label.role in LOAD_QUANTITIES)
    named = {(x.phase, x.plane, x.direction) for x in labels if x.plane and x.role}
    if not named:
        raise table.error(None, "expected a column `hkl`, or reflections such as 111 as headers")
    repeats = max(counts.values(), default=0)
    if repeats > 1 and len(named) > 1:
        if len(filled) % repeats:
            raise table.error(None, "expected the same columns for each reflection")
        groups = [_by_role(table, labels, group) for group in np.split(np.array(filled), repeats)]
        for group in groups:
            if "value" not in group and {"strain", "stress"} <= group.keys():
                group["value"] = group.pop("strain")
        return groups
    shared = [index for index in filled if labels[index].role in LOAD_QUANTITIES]
    members: dict[Any, list[int]] = {}
    key = None
    for index, label in enumerate(labels):
        if label.text and label.role in ("value", "error", "d0"):
            if label.plane:  # A column without one belongs to the reflection before it.
                key = (label.phase, label.plane, label.direction)
            members.setdefault(key, []).append(index)
    if not members:
        raise table.error(None, "a header names a reflection, but no column holds lattice strains")
    return [_by_role(table, labels, shared + columns) for columns in members.values()]


def _rows(table: Table, labels: list[Label], data: list[Row], columns: _Columns) -> pd.DataFrame:
    titles = ", ".join(f"'{labels[index].text}'" for index in columns.values())
    if "value" not in columns:
        raise table.error(None, f"expected a `lattice_strain` or a `d_spacing` beside {titles}")
    if columns.keys().isdisjoint(LOAD_QUANTITIES):
        raise table.error(None, f"expected the specimen's strain, stress or time beside {titles}")
    data = [row for row in data if not is_gap(row.cell(columns["value"]))]
    found: dict[str, Any] = {"line": np.array([row.line for row in data], int)}
    for role in (*LOAD_QUANTITIES, "value", "error", "d0"):
        found[role] = np.full(len(data), np.nan)
        index = columns.get(role)
        if index is not None:
            factor = labels[index].factor if role in LOAD_QUANTITIES else 1
            found[role] = factor * table.numbers(data, index, f"'{labels[index].text}'")
        if role in ("value", "error"):
            found[f"{role}_unit"] = "" if index is None else labels[index].unit
    if {"hkl", "h"} & columns.keys():
        series = [_series(table, row, columns) for row in data]
    else:
        named = [labels[index] for index in columns.values() if labels[index].plane]
        if len({label.plane for label in named}) != 1:
            raise table.error(None, f"expected one reflection in the headers {titles}")
        direction = labels[columns["value"]].direction or named[0].direction
        series = [(named[0].phase, named[0].plane, direction)] * len(data)
    frame = pd.DataFrame(series, columns=["phase", "plane", "direction"], dtype=object)
    return frame.assign(**found)


def _series(table: Table, row: Row, columns: _Columns) -> tuple[str, Any, Any]:
    """The phase, plane and direction of a row of a long table."""
    indices = (row.cell(columns[name]) for name in "hkil" if name in columns)
    cell = row.cell(columns["hkl"]) if "hkl" in columns else " ".join(indices)
    found = plane_in(cell)
    if found is None:
        raise table.error(
            row,
            f"expected a reflection such as 111 or 10-10, found {cell[:40]!r}. A spreadsheet drops "
            "leading zeros and makes dates, unless it is written as {0002}",
        )
    phase, plane = found
    if "phase" in columns:
        phase = phase_name(row.cell(columns["phase"]))
    if "direction" not in columns:
        return phase, plane, ""
    cell = row.cell(columns["direction"])
    parts = re.split(r"[\s,;]+", cell.strip("[]() "))
    if len(parts) == 3 and all(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e-?\d+)?", x) for x in parts):
        return phase, plane, tuple(map(float, parts))
    if len(parts) > 1 or not direction_in(cell):
        wanted = "x, y, z, axial, transverse or three numbers"
        raise table.error(row, f"expected a direction: {wanted}; found {cell[:40]!r}")
    return phase, plane, direction_in(cell)


def _convert(table: Table, rows: pd.DataFrame, stated: str | None) -> str:
    """Convert values and errors to strains in place, unless they are spacings. Returns the unit."""
    units = set(rows["value_unit"]) - {""}
    largest = rows["value"].abs().max()
    median = rows["value"].abs().median()
    if stated is None and len(units) != 1:
        series = [rows[key].map(repr) for key in ("plane", "direction")]
        spans = rows.groupby(series)["value"].agg(np.ptp)
        is_micro = largest > _MIN_MICROSTRAIN and spans.max() > 0.2 * median
        if units or not (is_micro or largest < LARGEST_STRAIN):
            problem = f"the unit of its values, up to {largest:g}, is not clear"
            raise table.error(None, f"{problem}; set lattice_strains.unit: {', '.join(SCALES)}")
        units = {"microstrain" if is_micro else "strain"}
    unit = stated or units.pop()
    rows["error"] *= rows["error_unit"].replace("", unit).map(SCALES).astype(float)
    rows["value"] *= SCALES[unit]
    lines = [Row(line, ()) for line in rows["line"]]
    scale = 1
    if unit == SPACING:
        table.refuse_rows(lines, rows["value"] <= 0, "expected a spacing above 0")
        scale = rows["value"]
        # The error of a spacing may be given as a strain.
        rows["error"] *= np.where(rows["error_unit"] == "", 1, scale)
    else:
        problem = f"expected a lattice strain within ±{LARGEST_STRAIN}; check lattice_strains.unit"
        table.refuse_rows(lines, rows["value"].abs() > LARGEST_STRAIN, problem)
    is_implausible = (rows["error"] < 0) | (rows["error"] > 0.01 * scale)
    table.refuse_rows(lines, is_implausible, "expected an error of 0 to 0.01 as a strain")
    return unit
