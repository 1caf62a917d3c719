"""Grain tables of any known format, recognised by content and filtered on the quality of fit."""

import operator
from pathlib import Path

import numpy as np

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.readers.fitallb import read_fitallb
from cpcal_helpers.laboratory.readers.foreign import refuse_foreign
from cpcal_helpers.laboratory.readers.grains import GrainOptions, GrainTable
from cpcal_helpers.laboratory.readers.hexrd import read_hexrd
from cpcal_helpers.laboratory.readers.imaged11 import read_imaged11
from cpcal_helpers.laboratory.readers.midas import read_midas
from cpcal_helpers.laboratory.readers.table import Table, read_tables

# Each returns None for a table of another format.
_READERS = (read_midas, read_hexrd, read_fitallb, read_imaged11)
_FILTERS = (
    ("phase", "phase", operator.eq),
    ("min_completeness", "completeness", operator.ge),
    ("max_chi2", "chi2", operator.le),
    ("min_peaks", "peaks", operator.ge),
)
# No metal sustains this elastic strain: the grain is misindexed, or the unit cell is wrong.
_LARGEST_STRAIN = 0.05


def read_grain_table(path: str | Path, *, options: GrainOptions | None = None) -> GrainTable:
    """The grains of a table of any known format with a finite fit that pass the filters."""
    options = options or GrainOptions()
    tables = read_tables(path, decimal=options.decimal, decimal_key="grains.decimal")
    grains = find_grains(tables, options)
    if grains is None:
        refuse_foreign(Path(path))
        raise InputError(
            f"{path}: expected a grain table: hexrd's grains.out, MIDAS's Grains.csv or its "
            "columns O11 to O33, FitAllB's .gff, or ImageD11's .map or .ubi"
        )
    grains = _plausible(_filtered(grains, options))
    if not len(grains):
        raise InputError(f"{path}: no grain is left. {' '.join(grains.notes)}")
    if grains.ids is not None:
        first_line: dict[int, int] = {}
        for grain, line in zip(grains.ids.tolist(), grains.line.tolist(), strict=True):
            if first_line.setdefault(grain, line) != line:
                problem = f"grain {grain} is given twice, first on line {first_line[grain]}"
                raise InputError(f"{path}, line {line}: {problem}")
    return grains


def find_grains(tables: list[Table], options: GrainOptions) -> GrainTable | None:
    """The grains with a finite fit, unfiltered. None if the file is of no known format."""
    grains = None
    for table in tables:
        readings = (read(table, options) for read in _READERS)
        found = next((reading for reading in readings if reading is not None), None)
        if found is None:
            continue
        if grains is not None:
            raise table.error(None, "an earlier sheet holds grains too; keep one per file")
        grains = found
    if grains is None:
        return None
    finite = np.asarray(np.isfinite(grains.crystal_to_sample).all(axis=(1, 2)))
    if grains.strain is not None:
        finite &= np.isfinite(grains.strain).all(axis=1)
    return grains.select(finite, reason="without a finite fit")


def _filtered(grains: GrainTable, options: GrainOptions) -> GrainTable:
    for key, column, passes in _FILTERS:
        bound = getattr(options, key)
        if bound is None:
            continue
        values = getattr(grains, column)
        if values is None:
            problem = f"grains.{key} is set, but this {grains.format} table gives no {column}"
            raise InputError(f"{grains.path}: {problem}")
        grains = grains.select(passes(values, bound), reason=f"by grains.{key} = {bound:g}")
    return grains


def _plausible(grains: GrainTable) -> GrainTable:
    if grains.strain is None or not len(grains):
        return grains
    largest = np.abs(grains.strain).max(axis=1)
    if np.median(largest) > _LARGEST_STRAIN:
        raise InputError(
            f"{grains.path}: most grains have elastic strains above {_LARGEST_STRAIN:.0%}; "
            "check grains.cell, grains.phase and grains.strain_unit"
        )
    reason = f"with an elastic strain above {_LARGEST_STRAIN:.0%}"
    return grains.select(largest <= _LARGEST_STRAIN, reason=reason)
