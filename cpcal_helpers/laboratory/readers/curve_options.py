"""What a study can state about a tensile curve's file, in place of what is detected."""

import math
from dataclasses import dataclass
from typing import Literal

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.readers.curve_labels import Unit, find_unit, unit_names

# The quantities that each channel may hold. The first of each needs no specimen dimensions.
QUANTITIES = {"time": ("time",), "strain": ("strain", "travel"), "stress": ("stress", "force")}


@dataclass(frozen=True, kw_only=True)
class CurveOptions:
    """Each attribute is a key under [curve]. None means that it is detected from the file.

    Attributes:
        sheet: the name of a workbook's sheet.
        specimen: which record, from 1, where several follow each other in one table.
        decimal: the decimal mark.
        time_column, strain_column, stress_column: a name, or a number from 1. The strain
            column may hold travel and the stress column force. `time_column` may be "none".
        time_unit, strain_unit, stress_unit: the unit of that column, such as "kN" or "%".
        measure: whether the file's stress and strain are engineering or true.
        area: mm². Alternatives are `width` with `thickness`, and `diameter`, in mm.
        gauge_length: mm.
        creep_stress: MPa, the constant engineering stress of a record that has no column for it.
    """

    sheet: str | None = None
    specimen: int | None = None
    decimal: Literal[".", ","] | None = None
    time_column: str | int | None = None
    strain_column: str | int | None = None
    stress_column: str | int | None = None
    time_unit: str | None = None
    strain_unit: str | None = None
    stress_unit: str | None = None
    measure: Literal["engineering", "true"] | None = None
    area: float | None = None
    width: float | None = None
    thickness: float | None = None
    diameter: float | None = None
    gauge_length: float | None = None
    creep_stress: float | None = None

    def __post_init__(self) -> None:
        for key in ("specimen", "area", "width", "thickness", "diameter", "gauge_length"):
            value = getattr(self, key)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"curve.{key}: expected a positive number, found {value}")
        for key, allowed in (("decimal", (".", ",")), ("measure", ("engineering", "true"))):
            value = getattr(self, key)
            if value not in (None, *allowed):
                raise InputError(f"curve.{key}: expected one of {allowed}, found {value!r}")
        sections = [self.area, self.diameter, self.width or self.thickness]
        if sum(size is not None for size in sections) > 1:
            raise InputError("give one of curve.area, curve.diameter, and width with thickness")
        if (self.width is None) != (self.thickness is None):
            raise InputError("curve.width and curve.thickness go together; give both")
        if self.creep_stress is not None and not 0 < abs(self.creep_stress) < math.inf:
            raise InputError(f"curve.creep_stress: expected a load, found {self.creep_stress}")
        if self.creep_stress and (self.stress_column or self.stress_unit or any(sections)):
            raise InputError("curve.creep_stress is in MPa; give no column, unit or area for it")
        for channel in QUANTITIES:
            self.unit(channel)

    def unit(self, channel: str) -> Unit | None:
        """The stated unit of "time", "strain" or "stress"."""
        text = getattr(self, f"{channel}_unit")
        if text is None:
            return None
        unit = find_unit(text)
        if unit is None or unit.quantity not in QUANTITIES[channel]:
            known = ", ".join(unit_names(*QUANTITIES[channel]))
            raise InputError(f"curve.{channel}_unit: expected one of {known}; found {text!r}")
        return unit
