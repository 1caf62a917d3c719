"""What the labels in a testing machine's export mean: units, and the names of columns.

The patterns match folded text (see `fold`), in English, German, French, Spanish, Italian,
Portuguese, Dutch, the Nordic languages, Polish and Czech. A dot in a Polish or Czech word stands
for a letter that depends on the code page.
"""

import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple, Self

_POUND_FORCE = 4.4482216152605
_KILOGRAM_FORCE = 9.80665
_INCH = 25.4
_PSI = _POUND_FORCE / _INCH**2

# Factors to MPa, N, a plain ratio, mm, mm² and s. Spellings of one unit share an entry.
_UNITS = {
    "stress": {
        "MPa N/mm2 Nmm-2 MN/m2": 1.0,
        "GPa kN/mm2": 1e3,
        "kPa": 1e-3,
        "Pa N/m2": 1e-6,
        "ksi kpsi kip/in2": 1e3 * _PSI,
        "psi lbf/in2 lb/in2": _PSI,
        "kgf/mm2 kp/mm2": _KILOGRAM_FORCE,
        "kgf/cm2": _KILOGRAM_FORCE / 100,
        "daN/mm2": 10.0,
    },
    "force": {
        "N newton newtons": 1.0,
        "kN": 1e3,
        "daN": 10.0,
        "lbf lb lbs": _POUND_FORCE,
        "kip kips klbf": 1e3 * _POUND_FORCE,
        "kgf kp": _KILOGRAM_FORCE,
    },
    "strain": {
        "mm/mm m/m in/in 1 - ratio fraction unitless dimensionless": 1.0,
        "% percent pct prozent": 1e-2,
        "mm/m ‰": 1e-3,
        "microstrain µm/m µε µe µstrain µin/in": 1e-6,
    },
    "travel": {"mm": 1.0, "µm micron microns": 1e-3, "cm": 10.0, "m": 1e3, "in inch inches": _INCH},
    "area": {"mm2 mm*mm sqmm": 1.0, "cm2": 100.0, "m2": 1e6, "in2 in*in sqin": _INCH**2},
    "time": {
        "s sec secs second seconds sek seg": 1.0,
        "ms msec": 1e-3,
        "min minutes": 60.0,
        "h hr hours": 3600.0,
    },
}

# The first match decides the quantity: "Tensile strain (Extension)" is a strain.
_QUANTITIES = {
    "time": r"time|zeit|temps|tiempo|tempo\b|tijd|\btid\b|aika|czas|godzina|\b.as\b|^t$",
    "stress": r"stress|spannung|contrainte|\btension$|^tension\b|tensione|tensao|esfuerzo|sforzo"
    r"|spanning|sp.nning|sp.nding|spenning|jannitys|napr..enie|nap.ti|sigma|^sig\b|^σ",
    "force": r"force|load|kraft|\blast\b|charge|effort|fuerza|carga|forza|carico|forca|kracht"
    r"|belasting|voima|\bsi.a\b|obci..enie|zat..eni|^f$",
    "strain": r"strain|dehnung|deform|\brek\b|t.jning|t.yning|venyma"
    r"|odkszta.cenie|epsilon|^eps\b|^ε|^e( true| eng)?$",
    "travel": r"extens|estens|\bext\b"
    r"|elongat|displac|\bdisp\b|travel|stroke|cross ?head|position|weg\b"
    r"|\btraverse|verformung|l.ngenanderung|verl.ngerung|allongement|deplacement|course"
    r"|alargamiento|desplazamiento|allungamento|spostamento|corsa|alongamento|deslocamento"
    r"|verplaatsing|verlenging|f.rl.ngning|przemieszczenie|wyd.u.enie|prodlou.eni|draha|^dl$",
}
_AUXILIARY = re.compile(
    r"transvers|trasvers|\btrans\b|lateral|\bquer|radial|diametr|hoop|shear|torsion|width|breite"
    r"|thick|plasti|elasti|\brate\b|speed|veloc|geschwind|vitesse|command|\bcmd\b|set ?point|soll"
    r"|consigne|target|error|\bstd\b|uncertain|modul|pressure|humid|poisson|\bmax|\bmin\b|peak"
    r"|\bdate|datum|clock|uhrzeit|gauge length|gage length"
)
_TRUE = re.compile(
    r"true|\bwahre?|vraie?\b|rationnel|verdader|\bver[ao]\b|\breale?\b|verdadeir|\bware\b|\bsann"
    r"|rzeczywist|skute.n|\blog|hencky|cauchy|\btstr(ess|ain)"
)
_EXTENSOMETER = re.compile(
    r"e[xks]+tensom|\bext\b|strain ga[ug]|\bdms\b|\bfein|video|\bdic\b|\bclip"
)
_CROSSHEAD = re.compile(r"cross ?head|\btravers|stroke|position|actuator|kolben|course|corsa|grip")
_MACHINE_TRAVEL = re.compile(
    r"\bextension\b|displac|\bdisp\b|\bweg\b|deplacement|desplazamiento|spostamento|deslocamento"
    r"|verplaatsing|przemieszczenie"
)
_CYCLE = re.compile(r"cycl|[cz]ykl|cicl")
_BRACKETED = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")


class Unit(NamedTuple):
    """`factor` converts to MPa, N, a plain ratio, mm, mm² or s, according to `quantity`."""

    name: str
    quantity: str
    factor: float


def fold(text: str) -> str:
    """Lower case without accents, with single spaces between words."""
    letters = unicodedata.normalize("NFKD", text.lower())
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(plain.replace("_", " ").split())


def _unit_key(text: str) -> str:
    return re.sub(r"[\s^·.]|\*\*", "", fold(text)).replace("μ", "u").replace("−", "-")


_UNIT_BY_KEY = {
    _unit_key(spelling): Unit(spellings.split()[0], quantity, factor)
    for quantity, units in _UNITS.items()
    for spellings, factor in units.items()
    for spelling in spellings.split()
}


def find_unit(text: str) -> Unit | None:
    """The unit that a text spells, perhaps in brackets."""
    return _UNIT_BY_KEY.get(_unit_key(text.strip("()[]{} ")))


def unit_names(quantities: tuple[str, ...]) -> str:
    """One spelling of each unit of these quantities, for a message."""
    return ", ".join(names.split()[0] for quantity in quantities for names in _UNITS[quantity])


def split_unit(label: str) -> tuple[str, Unit | None]:
    """Name and unit of "Load (kN)", "Load in kN", "load_kN", "Load / kN" or "% strain"."""
    for match in reversed(list(_BRACKETED.finditer(label))):
        unit = find_unit(match[1])
        if unit and match[1].strip() != "1":
            return label[: match.start()] + label[match.end() :], unit
    for match in re.finditer(r"[\s_/,]+", label):
        name = label[: match.start()]
        rest = label[match.end() :]
        # "Strain 1" is a channel, and a name that ends in a slash may be that of a rate.
        is_rate = "/" in match[0] and find_unit(re.split(r"[\s_(\[]", name)[-1])
        unit = find_unit(rest.replace("_", "/"))
        if unit and not is_rate and rest not in ("1", "-"):
            return name, unit
    if label.startswith("%") != label.endswith("%") and "stress" not in label.lower():
        return label.strip("% "), find_unit("%")
    return label, None


@dataclass(frozen=True, kw_only=True)
class Column:
    """The name and unit of one column, from its header.

    Attributes:
        index: its position, from 0.
        label: as the file has it, for messages.
        name: folded, without the unit.
    """

    index: int
    label: str
    name: str
    unit: Unit | None

    @classmethod
    def from_header(cls, index: int, label: str, unit_cell: str = "") -> Self:
        label = " ".join(unicodedata.normalize("NFKC", label[:200]).lstrip("# ").split())
        name, unit = split_unit(label)
        # "TrueStrain" is two words.
        name = fold(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name))
        if unit is None or unit_cell.strip("()[] ") != "-":
            unit = find_unit(unit_cell) or unit
        return cls(index=index, label=label, name=name, unit=unit)

    def __str__(self) -> str:
        return f"column {self.index + 1}" + (f" '{self.label}'" if self.label else "")

    @property
    def named_quantity(self) -> str | None:
        """The quantity according to the name alone."""
        named = (key for key, pattern in _QUANTITIES.items() if re.search(pattern, self.name))
        return next(named, None)

    @property
    def quantity(self) -> str | None:
        """The unit overrides the name, since Zwick's "Standard force" may be in MPa."""
        named = self.named_quantity
        # Flags and counters are dimensionless too, and a dash may only fill the row of units.
        if self.unit is None or (self.unit.name == "mm/mm" and named not in ("strain", "travel")):
            return named
        return self.unit.quantity

    @property
    def is_auxiliary(self) -> bool:
        """Whether it is a set point, a transverse strain or the like, and not the curve."""
        return bool(_AUXILIARY.search(self.name))

    @property
    def counts_cycles(self) -> bool:
        return self.quantity is None and not self.is_auxiliary and bool(_CYCLE.search(self.name))

    @property
    def is_true(self) -> bool:
        return bool(_TRUE.search(self.name))

    @property
    def remoteness(self) -> int:
        """A rank of distance from the gauge section: 0 for an extensometer, 3 for the crosshead."""
        if _EXTENSOMETER.search(self.name):
            return 0
        if _CROSSHEAD.search(self.name):
            return 3
        return 2 if _MACHINE_TRAVEL.search(self.name) else 1
