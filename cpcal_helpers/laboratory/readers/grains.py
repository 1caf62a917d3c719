"""Grains as X-ray diffraction measures them, whichever program wrote the table."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.common.domains import NON_NEGATIVE, POSITIVE, Domain
from cpcal_helpers.common.validation import Section, Whole, quantity, word
from cpcal_helpers.laboratory.readers.table import Row, Table


class GrainOptions(Section):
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

    cell: tuple[Annotated[float, quantity(POSITIVE)], ...] | None = None
    cell_file: Path | None = None
    symmetry: Annotated[str, word("cubic", "hexagonal")] | None = None
    phase: Whole | None = None
    min_completeness: Annotated[float, quantity(Domain("a fraction of 0 to 1", 0, 1))] | None = None
    max_chi2: Annotated[float, quantity(NON_NEGATIVE)] | None = None
    min_peaks: Whole | None = None
    strain_unit: Annotated[str, word("microstrain", "ratio")] | None = None
    strain_frame: Annotated[str, word("crystal", "sample")] | None = None
    position_unit: Annotated[str, word("um", "mm")] | None = None
    decimal: Annotated[str, word(".", ",")] | None = None

    def micrometres(self, lengths: Floats | None, *, usual_unit: str) -> Floats | None:
        """A file's lengths in µm, if it has any."""
        is_mm = (self.position_unit or usual_unit) == "mm"
        return 1e3 * lengths if lengths is not None and is_mm else lengths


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


class GrainColumns:
    """A row for each grain, with columns that are found by name in any letter case."""

    def __init__(self, table: Table, header: Row | None, names: list[str], rows: list[Row]) -> None:
        self.table = table
        self.header = header
        self.rows = rows
        self.notes: list[str] = []
        self._names = [name.lower() for name in names]
        if repeated := [name for name in self._names if name and self._names.count(name) > 1]:
            raise table.error(header, f"column '{repeated[0]}' is given twice")
        if not rows:
            raise table.error(header, "no grains follow this header")
        table.check_width(rows, len(names))
        table.check_ending(rows)

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._names

    def single(self, name: str) -> Floats | None:
        """(n,), NaN for gaps and infinities. None if the file has no such column."""
        if name not in self:
            return None
        values = self.table.numbers(self.rows, self._names.index(name.lower()), name, infinite=True)
        return np.where(np.isfinite(values), values, np.nan)

    def required(self, names: Sequence[str]) -> Floats:
        """(n, names)."""
        if missing := [name for name in names if name not in self]:
            raise self.table.error(self.header, f"expected a column '{missing[0]}'")
        return np.column_stack([np.asarray(self.single(name)) for name in names])

    def optional(self, names: Sequence[str]) -> Floats | None:
        """(n, names), or None if the file has none of these columns."""
        return self.required(names) if any(name in self for name in names) else None

    def grains(self, id_names: Sequence[str], **values: Any) -> GrainTable:
        """The table with these attributes, and ids from the first of `id_names` that it has."""
        if found := [self._names.index(name.lower()) for name in id_names if name in self]:
            ids = [self.table.integer(row, found[0], "the id") for row in self.rows]
            values["ids"] = np.array(ids)
        line = np.array([row.line for row in self.rows])
        notes = tuple(self.notes)
        return GrainTable(path=self.table.path, listed=len(line), line=line, notes=notes, **values)
