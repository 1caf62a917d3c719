"""Numbers as people and spreadsheets write them: 1.5, 1,5, 1 234,5, −1.5D-3."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from cpcal_helpers.common.arrays import Floats

_GAPS = {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "#nv", "null", "none"}
_INFINITE = re.compile(r"[+-]?inf(inity)?")
_PLAIN = re.compile(r"[+-]?(?:\d+(?:([.,])\d*)?|([.,])\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
# Nearly every cell matches this, and trying it first speeds up a long record.
_UNAMBIGUOUS = re.compile(rf"(?!{_AMBIGUOUS.pattern}$){_PLAIN.pattern}", re.ASCII)
_NOT_PLAIN = re.compile(r"[^0-9eE.,+\n-]")
_AMBIGUOUS_LINE = re.compile(rf"\n{_AMBIGUOUS.pattern}\n", re.ASCII)
_SPELLINGS = str.maketrans("−–‐‑\u00a0\u202f\u2009’d", "----   'e")
_OTHER_MARK = {".": ",", ",": "."}


class AmbiguousNumberError(ValueError):
    """A number such as 1,234, in a file that does not show which mark is the decimal one."""


def is_gap(cell: str) -> bool:
    """Whether a cell is empty, or says that its value is missing."""
    return cell.lower() in _GAPS


def is_number(cell: str) -> bool:
    """Whether a cell is a finite number under some convention, perhaps with a percent sign."""
    if _PLAIN.fullmatch(cell):
        return True
    text = _normalise(cell.removesuffix("%").rstrip())
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


@dataclass(frozen=True, kw_only=True)
class Numerals:
    """A file's number format, which decides how to read ambiguous cells such as 1,234.

    Attributes:
        decimal: the decimal mark, or None where the file shows both or neither.
        grouped: whether the other mark is known to group thousands.
    """

    decimal: str | None = "."
    grouped: bool = False

    @classmethod
    def inferred_from(cls, cells: Iterable[str], *, default: str | None) -> Self:
        """The number format that the unambiguous cells have."""
        marks = set()
        grouped = False
        for text in map(_normalise, cells):
            if _AMBIGUOUS.fullmatch(text):
                continue
            if plain := _PLAIN.fullmatch(text):
                marks.add(plain[1] or plain[2])
            elif groups := _GROUPED.fullmatch(text):
                marks.add(groups[2] or _OTHER_MARK.get(groups[1]))
                grouped |= groups[1] in _OTHER_MARK
        marks.discard(None)
        if len(marks) > 1:
            return cls(decimal=None)
        return cls(decimal=marks.pop() if marks else default, grouped=grouped)

    @staticmethod
    def parse_plain(cells: list[str]) -> Floats | None:
        """A whole column at once, or None unless all its cells are finite, unambiguous numbers."""
        text = "\n".join(cells)
        if _NOT_PLAIN.search(text) or _AMBIGUOUS_LINE.search(f"\n{text}\n"):
            return None
        with suppress(ValueError):
            values = np.array([*map(float, text.replace(",", ".").split("\n"))])
            if len(values) == len(cells) and np.isfinite(values).all():
                return values
        return None

    def parse(self, cell: str) -> float:
        """A cell's value, NaN for a gap. Raises ValueError for text."""
        if _UNAMBIGUOUS.fullmatch(cell):
            return float(cell.replace(",", "."))
        text = _normalise(cell)
        ambiguous = _AMBIGUOUS.fullmatch(text)
        if ambiguous and ambiguous[1] != self.decimal:
            if not self.grouped:
                raise AmbiguousNumberError(cell)
            return float(text.replace(ambiguous[1], ""))
        if _PLAIN.fullmatch(text) or _INFINITE.fullmatch(text):
            return float(text.replace(",", "."))
        if groups := _GROUPED.fullmatch(text):
            return float(text.replace(groups[1], "").replace(",", "."))
        if is_gap(cell):
            return math.nan
        raise ValueError(cell)


def _normalise(cell: str) -> str:
    """Typographic signs and spaces, and Fortran's exponent letter, in their plain forms."""
    text = cell.lower()
    return text if text.isascii() and "d" not in text else text.translate(_SPELLINGS)
