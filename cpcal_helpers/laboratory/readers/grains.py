"""Grains as X-ray diffraction measures them, whichever program wrote the table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.readers.table import Row, Table


@dataclass(frozen=True, kw_only=True)
class GrainOptions:
    """Each attribute is a key under [grains]. None means that it is detected from the file.

    Attributes:
        cell: the stress-free cell in Å and degrees: (a,) if cubic, (a, c) if hexagonal, or
            (a, b, c, alpha, beta, gamma).
        cell_file: an ImageD11 .par file that holds the cell.
        symmetry: for a MIDAS extract or a .gff, which do not state it.
        phase: keep the grains of this phase number only.
        min_completeness, max_chi2, min_peaks: keep the grains that are fitted this well.
        strain_unit: of MIDAS's eKen columns.
        strain_frame: of FitAllB's eps columns, where there are no eps_s.
        position_unit: of centroids and radii.
        decimal: the decimal mark.
    """

    cell: tuple[float, ...] | None = None
    cell_file: Path | None = None
    symmetry: Literal["cubic", "hexagonal"] | None = None
    phase: int | None = None
    min_completeness: float | None = None
    max_chi2: float | None = None
    min_peaks: int | None = None
    strain_unit: Literal["microstrain", "ratio"] | None = None
    strain_frame: Literal["crystal", "sample"] | None = None
    position_unit: Literal["um", "mm"] | None = None
    decimal: Literal[".", ","] | None = None

    def __post_init__(self) -> None:
        if self.cell is not None and self.cell_file is not None:
            raise InputError("give grains.cell or grains.cell_file, not both")
        for key, allowed in {
            "symmetry": ("cubic", "hexagonal"),
            "strain_unit": ("microstrain", "ratio"),
            "strain_frame": ("crystal", "sample"),
            "position_unit": ("um", "mm"),
            "decimal": (".", ","),
        }.items():
            value = getattr(self, key)
            if value not in (None, *allowed):
                raise InputError(f"grains.{key}: expected one of {allowed}, found {value!r}")
        for key, top in (("min_completeness", 1), ("max_chi2", math.inf), ("min_peaks", math.inf)):
            value = getattr(self, key)
            if value is not None and not 0 <= value <= top:
                raise InputError(f"grains.{key}: expected a number from 0 to {top}, found {value}")

    def micrometres(self, *, usual_unit: str) -> float:
        """The length of the file's unit of position, in µm."""
        return 1e3 if (self.position_unit or usual_unit) == "mm" else 1.0


@dataclass(frozen=True, kw_only=True, eq=False)
class GrainTable:
    """The grains of one load step, in the file's sample frame. What the file omits is None.

    Attributes:
        format: "hexrd", "MIDAS", "FitAllB" or "ImageD11".
        up_axis: "y" or "z", the rotation axis of the diffractometer.
        listed: the number of grains in the file, including those left out here.
        line: (n,), each grain's line in the file.
        crystal_to_sample: (n, 3, 3), rotations R with v_sample = R v_crystal. In the crystal
            frame a lies along x and c* along z.
        strain: (n, 6), elastic strain in the order 11 22 33 23 13 12, with tensor shears.
        ids: (n,). hexrd can keep them from one load step to the next; MIDAS does not.
        centroid: (n, 3), µm.
        radius: (n,), µm, of the sphere of equal volume.
        completeness: (n,), the fraction of the expected reflections that were found.
        chi2: (n,), hexrd's goodness of fit.
        peaks: (n,), ImageD11's count of reflections.
        phase: (n,), MIDAS's phase number.
        notes: what was detected or left out, as sentences for the user.
    """

    path: Path
    format: str
    up_axis: Literal["y", "z"]
    listed: int
    line: Integers
    crystal_to_sample: Floats
    strain: Floats | None
    ids: Integers | None = None
    centroid: Floats | None = None
    radius: Floats | None = None
    completeness: Floats | None = None
    chi2: Floats | None = None
    peaks: Floats | None = None
    phase: Floats | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def from_rows(cls, table: Table, rows: Sequence[Row], **values: Any) -> Self:
        """One grain for each of `rows`, with the other attributes given by name."""
        line = np.array([row.line for row in rows])
        return cls(path=table.path, listed=len(rows), line=line, **values)

    def __len__(self) -> int:
        return len(self.line)

    def select(self, keep: Mask, *, reason: str) -> Self:
        """The grains where `keep` (n,) holds. A note counts the others, followed by `reason`."""
        if keep.all():
            return self
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        kept: dict[str, Any] = {k: v[keep] for k, v in values.items() if isinstance(v, np.ndarray)}
        note = f"Left out {np.count_nonzero(~keep)} of {len(self)} grains {reason}."
        return replace(self, **kept, notes=(*self.notes, note))


def check_grain_rows(table: Table, header: Row | None, rows: Sequence[Row], width: int) -> None:
    """Refuse a table with no grains, with a row of another width, or with a truncated end."""
    if not rows:
        raise table.error(header, "no grains follow this header")
    table.check_width(rows, width)
    table.check_ending(rows)
