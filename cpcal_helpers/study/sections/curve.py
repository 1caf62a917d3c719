"""The [curve] section: a testing machine's record, and how to read and prepare it."""

from pathlib import Path

import numpy as np

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.measurements import curve_preparation
from cpcal_helpers.laboratory.measurements.curve_preparation import PreparedCurve, prepare_curve
from cpcal_helpers.laboratory.readers.curve import Curve, read_curve
from cpcal_helpers.laboratory.readers.curve_options import CurveOptions
from cpcal_helpers.study.sections.keys import Axis
from cpcal_helpers.study.sections.loading import MAX_SMALL_STRAIN


class CurveSection(curve_preparation.Preparation, CurveOptions):
    """`axis` is the cell's axis of load. The default of `max_strain` depends on the kinematics."""

    file: Path
    axis: Axis | None = None
    max_strain: curve_preparation.MaxStrain | None = None  # type: ignore[assignment]

    def read(
        self, folder: Path, *, sets_path: bool, is_finite: bool
    ) -> tuple[Curve, PreparedCurve]:
        """The whole record, and the points to fit. It needs times only if it sets the load path."""
        record = read_curve(folder / self.file, options=self)
        default = curve_preparation.Preparation().max_strain
        if is_finite:
            in_tension = np.nanmax(record.strain) > -np.nanmin(record.strain)
            default = 0.99 if in_tension else 0.5  # a true strain of ±0.69
        keys = {"max_strain": self.max_strain or default}
        if is_finite and self.compare_as == "engineering":
            raise InputError('curve.compare_as: finite strain gives true measures; expected "true"')
        if not is_finite and keys["max_strain"] > MAX_SMALL_STRAIN:
            raise InputError(
                f"curve.max_strain: expected a strain as a fraction (0.02 is 2%), up to "
                f'{MAX_SMALL_STRAIN}; or kinematics = "finite" under [solver]'
            )
        if record.time is None and not sets_path:
            keys["strain_rate"] = 1.0
        options = self.model_copy(update=keys)
        return record, prepare_curve(record, options=options, is_finite=is_finite)
