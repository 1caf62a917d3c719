"""The [curve] section: a testing machine's record, and how to read and prepare it."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, StrictBool

from cpcal_helpers.common.domains import MODULUS, Domain
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import Count, Section, quantity, shown, word
from cpcal_helpers.laboratory.measurements.curve_preparation import (
    Preparation,
    PreparedCurve,
    prepare_curve,
)
from cpcal_helpers.laboratory.readers.curve import Curve, read_curve
from cpcal_helpers.laboratory.readers.curve_options import CurveOptions
from cpcal_helpers.study.sections.keys import (
    Axis,
    DecimalMark,
    Positive,
    Rate,
    Stress,
    stated_options,
)
from cpcal_helpers.study.sections.loading import MAX_SMALL_STRAIN

_MAX_STRAIN = Domain("a strain as a fraction (0.02 is 2%), above 0 and below 1", 0, 0.99, False)


def _column(value: Any) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"expected a column's name, or its number from 1, got {shown(value)}")
    return value


Column = Annotated[Any, PlainValidator(_column)]
Time = Annotated[float, quantity(Domain("a time in seconds", -1e12, 1e12))]


class CurveSection(Section):
    """The attributes of `CurveOptions` and `Preparation`, and the cell's `axis` of load."""

    file: Path
    axis: Axis | None = None

    sheet: str | None = None
    specimen: Count | None = None
    decimal: DecimalMark | None = None
    time_column: Column = None
    strain_column: Column = None
    stress_column: Column = None
    time_unit: str | None = None
    strain_unit: str | None = None
    stress_unit: str | None = None
    measure: Annotated[str, word("engineering", "true")] | None = None
    area: Positive | None = None
    width: Positive | None = None
    thickness: Positive | None = None
    diameter: Positive | None = None
    gauge_length: Positive | None = None
    creep_stress: Stress | None = None

    max_strain: Annotated[float, quantity(_MAX_STRAIN)] | None = None
    remove_toe: StrictBool | None = None
    modulus: Annotated[float, quantity(MODULUS)] | None = None
    points: Count | None = None
    start_time: Time | None = None
    end_time: Time | None = None
    loading_time: Positive | None = None
    strain_rate: Rate | None = None
    compare_as: Annotated[str, word("engineering", "true")] | None = None

    def read(
        self, folder: Path, *, sets_path: bool, is_finite: bool
    ) -> tuple[Curve, PreparedCurve]:
        """The whole record, and the points to fit. It needs times only if it sets the load path."""
        options = CurveOptions(**stated_options(self, CurveOptions))
        record = read_curve(folder / self.file, options=options)
        keys = stated_options(self, Preparation)
        if is_finite and self.compare_as == "engineering":
            raise InputError('curve.compare_as: finite strain gives true measures; expected "true"')
        if not is_finite and keys.get("max_strain", 0) > MAX_SMALL_STRAIN:
            raise InputError(
                f"curve.max_strain: expected a strain as a fraction (0.02 is 2%), up to "
                f'{MAX_SMALL_STRAIN}; or kinematics = "finite" under [solver]'
            )
        if is_finite:
            in_tension = np.nanmax(record.strain) > -np.nanmin(record.strain)
            keys.setdefault("max_strain", 0.99 if in_tension else 0.5)  # a true strain of ±0.69
        if record.time is None and not sets_path:
            keys["strain_rate"] = 1.0
        return record, prepare_curve(record, options=Preparation(**keys), is_finite=is_finite)
