"""hexrd's grains.out."""

import re

import numpy as np

from cpcal_helpers.laboratory.readers.grains import GrainOptions, GrainTable, check_grain_rows
from cpcal_helpers.laboratory.readers.numerals import is_number
from cpcal_helpers.laboratory.readers.table import Row, Table

_PAIRS = ("0,0", "1,1", "2,2", "1,2", "0,2", "0,1")
_COLUMNS = (
    "grain ID",
    "completeness",
    "chi^2",
    *(f"exp_map_c[{axis}]" for axis in range(3)),
    *(f"t_vec_c[{axis}]" for axis in range(3)),
    *(f"inv(V_s)[{pair}]" for pair in _PAIRS),
    *(f"ln(V_s)[{pair}]" for pair in _PAIRS),
)
# The letters and digits of those names, in any version.
_HEXRD_NAME = re.compile(
    r"grainid|completeness|chi2|sumresd2nrefl|(expmapc|xi|tvecc)\d|(invvs|vinvs|lnvs?)\d\d?(sqrt2)?"
)
_INVERSE_STRETCH_DIAGONAL = slice(9, 12)
# hexrd does not wrap rotation vectors, but no valid fit gives one of this many radians.
_LARGEST_ANGLE = 100.0


def is_hexrd(table: Table) -> bool:
    """By the header, or without one by 21 columns of which three are stretches near 1."""
    if _header(table) is not None:
        return True
    row = table.rows[0]
    stretches = row.cells[_INVERSE_STRETCH_DIAGONAL]
    near_one = re.compile(r"1([.,]0\d*)?(e[+-]0+)?|0[.,]9\d*|9[.,]\d*e-0*1", re.IGNORECASE)
    return row.width == len(_COLUMNS) and all(map(near_one.fullmatch, stretches))


def read_hexrd(table: Table, options: GrainOptions) -> GrainTable:
    """The strain is ln V as written, since users subtract a reference state in those columns."""
    from scipy.spatial.transform import Rotation

    if options.cell is not None or options.cell_file is not None:
        raise table.error(None, "hexrd has applied its own stress-free cell; remove grains.cell")
    header = _header(table)
    rows = table.rows_below(header)
    # Users add columns. Without a header they cannot be told from hexrd's, so none are allowed.
    width = max(rows[0].width, len(_COLUMNS)) if header and rows else len(_COLUMNS)
    check_grain_rows(table, header, rows, width)
    indices = _column_indices(table, header, width)
    values = np.column_stack(
        [
            table.numbers(rows, index, name, infinite=True)
            for index, name in zip(indices, _COLUMNS, strict=True)
        ]
    )
    # A grain that could not be fitted has an infinite chi², and placeholders elsewhere.
    fitted = np.isfinite(values[:, 2]) & (np.abs(values[:, 3:6]) < _LARGEST_ANGLE).all(axis=1)
    rotation_vectors = np.where(fitted[:, None], values[:, 3:6], 0.0)
    notes = []
    if not values[fitted, 6:9].any() and not values[fitted, 15:21].any():
        note = "All strains and centroids are exactly 0, as find-orientations leaves them."
        notes.append(f"{note} Run fit-grains.")
    grains = GrainTable.from_rows(
        table,
        rows,
        format="hexrd",
        up_axis="y",
        ids=np.array([table.integer(row, indices[0], _COLUMNS[0]) for row in rows]),
        completeness=values[:, 1],
        chi2=values[:, 2],
        crystal_to_sample=Rotation.from_rotvec(rotation_vectors).as_matrix(),
        centroid=values[:, 6:9] * options.micrometres(usual_unit="mm"),
        strain=values[:, 15:21],
        notes=tuple(notes),
    )
    return grains.select(fitted, reason="that hexrd could not fit")


def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())


def _header(table: Table) -> Row | None:
    def is_header(row: Row) -> bool:
        text = _letters("".join(row.cells))
        is_named = "completeness" in text and ("chi" in text or "resd" in text)
        return is_named and not any(map(is_number, row.cells[:3]))

    return table.find_row(is_header, within=100)


def _column_indices(table: Table, header: Row | None, width: int) -> list[int]:
    """The index of each of `_COLUMNS`. Older versions use other names, in the usual order."""
    if header is None:
        return list(range(width))
    if width > len(_COLUMNS):
        return _indices_among_extra_columns(table, header, width)
    text = _letters("".join(header.cells))
    starts = [text.find(_letters(name)) for name in _COLUMNS]
    if min(starts) < 0:
        return list(range(width))
    return [sorted(starts).index(start) for start in starts]


def _indices_among_extra_columns(table: Table, header: Row, width: int) -> list[int]:
    cells = header.cells
    if table.separator == " ":
        cells = tuple(re.sub(r"(?i)grain id", "grainID", " ".join(cells)).split())
    names = [name for name in map(_letters, cells) if name]
    indices = [index for index, name in enumerate(names) if _HEXRD_NAME.fullmatch(name)]
    if len(names) != width or len(indices) != len(_COLUMNS):
        problem = f"cannot tell hexrd's {len(_COLUMNS)} columns among these {width} by their names"
        raise table.error(header, problem)
    hexrd_header = Row(header.line, tuple(names[index] for index in indices))
    return [indices[index] for index in _column_indices(table, hexrd_header, len(_COLUMNS))]
