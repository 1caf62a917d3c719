"""What the headers of a table of lattice strains mean."""

import re
import unicodedata
from typing import NamedTuple

from cpcal_helpers.crystal.geometry.lattices import Indices
from cpcal_helpers.laboratory.readers.curve_labels import Column, fold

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
        is_true: bool | None = column.is_true
        if not is_true and not re.search(r"\beng|nominal", words):
            is_true = None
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
            is_true=is_true,
        )


def _role(words: str, column: Column, *, has_plane: bool, has_strain_unit: bool) -> str:
    """One of `_ROLES` or `LOAD_QUANTITIES`, from a header's words without its reflection."""
    if words == "t":  # It could be a time or a temperature.
        return ""
    without_unit = words
    if words[:1].isalpha():
        without_unit = re.sub(r"\s*[(\[](?!a[)\]]).*|\s+-$", "", words)
    matches = (
        role
        for role, pattern in _ROLES.items()
        if re.search(pattern, words) or re.search(pattern, without_unit)
    )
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
