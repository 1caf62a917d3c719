"""The specimen's dimensions, from the lines that a testing machine writes above its record."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import NamedTuple

from cpcal_helpers.laboratory.readers.curve_labels import Column, Unit, find_unit, fold, split_unit
from cpcal_helpers.laboratory.readers.curve_layout import Block
from cpcal_helpers.laboratory.readers.numerals import Numerals, is_number
from cpcal_helpers.laboratory.readers.table import Row, Table

# A label must consist of these words and nothing but filler, so that "Final area" and
# "Grip width" do not count. Symbols are those of ISO 6892-1. See curve_labels for the folding.
_SECTION = {
    "area": r"area|cross|section|sectional|csa|s[0o]|(proben|anfangs)?querschnitt(sflache)?|flache"
    r"|aire|surface|seccion|sezione|seccao|secao|transversale?|trasversale|oppervlakte?"
    r"|doorsnede|tvarsnitt|przekroj|pole|powierzchnia|pr..ez",
    "width": r"width|b[0o]|(proben)?breite|largeur|ancho|anchura|larghezza|largura|breedte"
    r"|bredde?|leveys|szeroko..|s..ka",
    "thickness": r"thickness|a0|(proben)?dicke|epaisseur|espesor|spessore|espessura|dikte"
    r"|tjocklek|tykkelse|paksuus|grubo..|tlou..ka",
    "diameter": r"diameter|dia|d0|(proben)?durchmesser|diametre|diametro|halkaisija|.rednica"
    r"|pr.m.r",
}
_FILLER = (
    r"specimen|sample|test|piece|initiale?|original|gauge|gage|average|mean|of|the|in|probe|der"
    r"|de|d|l|la|du|del|della|do|da|eprouvette|echantillon|probeta|muestra|provino|campione"
    r"|provete|inicial|iniziale|proefstuk|probki"
)
_GAUGE_LENGTH = re.compile(
    r"ga[ug]+e ?length|me(ss|ß)lange|\bl[0oe]\b"
    r"|longueur (de (base|mesure|jauge|reference)|initiale)"
    r"|base de (mesure|medida)|longitud (calibrada|inicial|de referencia)|base di misura"
    r"|lunghezza (iniziale|utile|di riferimento)|tratto utile|comprimento (inicial|util)"
    r"|meetlengte|matlangd|d.ugo.. pomiarowa"
)
_AFTER_TEST = re.compile(r"final|after|fracture|break|bruch|rupture|rotura|rottura|ko.cow")
_NUMBER = re.compile(r"(?<![\w.,^+-])\d+(?:[.,]\d+)*(?:[eE][+-]?\d+)?")
_UNIT_AFTER = re.compile(r"\s*([(\[]?[^\s,;()\[\]]+[)\]]?)")
# Specimen dimensions lie within this many rows of the start of a table, or of their record.
_PREAMBLE_ROWS = 500
# No line that states a dimension is longer than this.
_LONGEST_LINE = 1000
# Dimensions are written to about three digits, so their products agree to this relative tolerance.
_AGREEMENT = 0.01

_Entry = tuple[str, str, Unit | None, int]  # label, number, unit and line


class Size(NamedTuple):
    """One stated dimension of the specimen: `value` is in mm, or in mm² for the area."""

    kind: str
    value: float
    label: str
    line: int


def find_sizes(tables: list[Table], block: Block) -> list[Size]:
    """The specimen's dimensions, from the rows above the record or else from another sheet."""
    table = block.table
    first = (block.header or block.rows[0]).line
    sizes = _sizes_in(table, block.preamble[-_PREAMBLE_ROWS:])
    earlier = [row for row in table.rows[:_PREAMBLE_ROWS] if row.line < first]
    # If the header occurs earlier too, the dimensions up there belong to another specimen.
    if not block.header or all(row.cells != block.header.cells for row in earlier):
        sizes = _sizes_in(table, earlier) or sizes
    for other in tables:
        if not sizes and other is not table:
            sizes = _sizes_in(other, other.rows[:_PREAMBLE_ROWS], specimen=table.sheet)
    return sizes


def _sizes_in(table: Table, rows: Sequence[Row], *, specimen: str | None = None) -> list[Size]:
    """The dimensions that these rows state with a unit, or only the row named `specimen`."""
    entries = list(_tabulated(rows, specimen))
    if specimen is None:
        entries += [entry for row in rows for entry in _listed(row)]
    # A size of 1,234 is read only where its mark is the decimal mark of the data.
    numerals = Numerals(decimal=table.numerals.decimal)
    sizes = []
    for label, number, unit, line in entries:
        kind = _kind(label)
        if not kind or not unit or unit.quantity != ("area" if kind == "area" else "travel"):
            continue
        with suppress(ValueError):
            sizes.append(Size(kind, numerals.parse(number) * unit.factor, fold(label), line))
    return [size for size in sizes if 0 < size.value < math.inf]


def section_areas(sizes: Sequence[Size]) -> list[tuple[float, str]]:
    """The distinct cross-sectional areas (mm²) that follow, each with its origin for a note."""
    by_kind = {kind: [size for size in sizes if size.kind == kind][:10] for kind in _SECTION}
    stated = [(size.value, f"line {size.line}") for size in by_kind["area"]]
    flat = [
        (width.value * thickness.value, f"{width.value:g} mm × {thickness.value:g} mm")
        for width, thickness in product(by_kind["width"], by_kind["thickness"])
    ]
    round_ = [(circle_area(d.value), f"diameter {d.value:g} mm") for d in by_kind["diameter"]]
    return _distinct(stated or flat + round_)


def gauge_lengths(sizes: Sequence[Size], column: Column) -> list[tuple[float, str]]:
    """The different lengths (mm) that a column of travel may refer to, each with its origin."""
    lengths = [size for size in sizes if size.kind == "gauge_length"]
    of_this_channel = [size for size in lengths if column.name and column.name in size.label]
    if column.remoteness > 1:
        # An extensometer's gauge length does not apply to crosshead travel.
        lengths = [size for size in lengths if not re.search(r"extensom|strain \d", size.label)]
    return _distinct([(size.value, f"line {size.line}") for size in of_this_channel or lengths])


def circle_area(diameter: float) -> float:
    return math.pi * diameter * diameter / 4


def _distinct(values: list[tuple[float, str]]) -> list[tuple[float, str]]:
    kept: list[tuple[float, str]] = []
    for value, origin in values[:100]:
        if not any(math.isclose(value, other, rel_tol=_AGREEMENT) for other, _ in kept):
            kept.append((value, origin))
    return kept


def _kind(label: str) -> str | None:
    folded = fold(label)
    if _AFTER_TEST.search(folded):
        return None
    if _GAUGE_LENGTH.search(folded):
        return "gauge_length"
    # Instron puts a heading first, as in "Specimen properties : Width".
    words = re.findall(r"[^\s(),.;='’#-]+", folded.strip(" :=").rpartition(":")[2])
    words = [word for word in words if not re.fullmatch(_FILLER, word)]
    for kind, pattern in _SECTION.items():
        if words and all(re.fullmatch(pattern, word) for word in words):
            return kind
    return None


def _listed(row: Row) -> Iterator[_Entry]:
    """The entries of a line such as "Width: 5 mm" or "Width (mm); 5", perhaps several."""
    text = " ".join(row.cells)[:_LONGEST_LINE].strip()
    start = 0
    for number in _NUMBER.finditer(text):
        if number.start() < start:
            continue
        label, unit = split_unit(text[start : number.start()].strip(" :=,;"))
        after = _UNIT_AFTER.match(text, number.end())
        end = number.end()
        if after and is_number(after[1]):
            return  # A row of values, or a decimal comma taken for a separator.
        if unit is None and after:
            unit = find_unit(after[1])
            end = after.end()
        if unit is not None:
            yield label, number[0], unit, row.line
            start = end


def _tabulated(rows: Sequence[Row], specimen: str | None) -> Iterator[_Entry]:
    """The entries of rows of values under a row of names and optionally one of units."""
    names = Row(0, ())
    units = Row(0, ())
    for row in rows:
        if not any(map(is_number, row.cells)):
            if any(map(find_unit, row.cells)):
                units = row
            else:
                names = row
                units = Row(0, ())
        elif names.width > 1 and row.width == names.width and specimen in (None, row.cells[0]):
            for index, cell in enumerate(row.cells):
                label, unit = split_unit(names.cell(index)[:_LONGEST_LINE])
                yield label, cell, unit or find_unit(units.cell(index)), row.line
