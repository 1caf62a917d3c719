"""What a study can state about a tensile curve's file, in place of what is detected."""

from typing import Annotated, Any, Self

from pydantic import PlainValidator, ValidationInfo, model_validator

from cpcal_helpers.common.validation import Count, Positive, Section, Stress, shown, word
from cpcal_helpers.laboratory.readers.curve_labels import Unit, find_unit, unit_names

# The quantities that each channel may hold. The first of each needs no specimen dimensions.
QUANTITIES = {"time": ("time",), "strain": ("strain", "travel"), "stress": ("stress", "force")}


def _column(value: Any) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"expected a column's name, or its number from 1, got {shown(value)}")
    return value


def _unit(text: Any, info: ValidationInfo) -> Unit:
    quantities = QUANTITIES[str(info.field_name).removesuffix("_unit")]
    unit = find_unit(text) if isinstance(text, str) else None
    if unit is None or unit.quantity not in quantities:
        raise ValueError(f"expected one of {unit_names(quantities)}; got {shown(text)}")
    return unit


Measure = Annotated[str, word("engineering", "true")]
_Column = Annotated[str | int, PlainValidator(_column)]
_Unit = Annotated[Unit, PlainValidator(_unit)]


class CurveOptions(Section):
    """Each attribute is a key under [curve]. None means that it is detected from the file.

    Attributes:
        sheet: the name of a workbook's sheet.
        specimen: which record, from 1, where several follow each other in one table.
        time_column, strain_column, stress_column: a name, or a number from 1. The strain
            column may hold travel and the stress column force. `time_column` may be "none".
        time_unit, strain_unit, stress_unit: the unit of that column, such as "kN" or "%".
        measure: whether the file's stress and strain are engineering or true.
        area: mm². Alternatives are `width` with `thickness`, and `diameter`, in mm.
        gauge_length: mm.
        creep_stress: MPa, the constant engineering stress of a record that has no column for it.
    """

    sheet: str | None = None
    specimen: Count | None = None
    decimal: Annotated[str, word(".", ",")] | None = None
    time_column: _Column | None = None
    strain_column: _Column | None = None
    stress_column: _Column | None = None
    time_unit: _Unit | None = None
    strain_unit: _Unit | None = None
    stress_unit: _Unit | None = None
    measure: Measure | None = None
    area: Positive | None = None
    width: Positive | None = None
    thickness: Positive | None = None
    diameter: Positive | None = None
    gauge_length: Positive | None = None
    creep_stress: Stress | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        sizes = [size for size in (self.area, self.diameter, self.width) if size]
        if len(sizes) > 1 or (self.width is None) != (self.thickness is None):
            raise ValueError("give one of area, diameter, and curve.width with curve.thickness")
        if self.creep_stress == 0:
            raise ValueError("expected a load for creep_stress, got 0")
        if self.creep_stress and (self.stress_column or self.stress_unit or sizes):
            raise ValueError("creep_stress is in MPa; give no column, unit or area for it")
        return self
