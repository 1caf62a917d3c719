"""hexrd's grains.out."""

import re

import numpy as np

from cpcal_helpers.laboratory.readers.grains import GrainColumns, GrainOptions, GrainTable
from cpcal_helpers.laboratory.readers.numerals import is_number
from cpcal_helpers.laboratory.readers.table import Row, Table

_PAIRS = ("0,0", "1,1", "2,2", "1,2", "0,2", "0,1")
_COLUMNS = [
    "grain ID",
    "completeness",
    "chi^2",
    *(f"exp_map_c[{axis}]" for axis in range(3)),
    *(f"t_vec_c[{axis}]" for axis in range(3)),
    *(f"inv(V_s)[{pair}]" for pair in _PAIRS),
    *(f"ln(V_s)[{pair}]" for pair in _PAIRS),
]
# The letters and digits of those names, in any version.
_HEXRD_NAME = re.compile(
    r"grainid|completeness|chi2|sumresd2nrefl|(expmapc|xi|tvecc)\d|(invvs|vinvs|lnvs?)\d\d?(sqrt2)?"
)
_INVERSE_STRETCH_DIAGONAL = slice(9, 12)
# hexrd does not wrap rotation vectors, but no valid fit gives one of this many radians.
_LARGEST_ANGLE = 100.0


def read_hexrd(table: Table, options: GrainOptions) -> GrainTable | None:
    """The strain is ln V as written, since users subtract a reference state in those columns."""
    header = table.find_row(_is_header, within=100)
    if header is None and not _is_grain(table.rows[0]):
        return None
    from scipy.spatial.transform import Rotation

    if options.cell is not None or options.cell_file is not None:
        raise table.error(None, "hexrd has applied its own stress-free cell; remove grains.cell")
    rows = table.rows_below(header)
    # Users add columns. Without a header they cannot be told from hexrd's, so none are allowed.
    names = _names(table, header, rows[0].width) if header and rows else _COLUMNS
    columns = GrainColumns(table, header, names, rows)
    values = columns.required(_COLUMNS)
    # A grain that could not be fitted has an infinite chi², and placeholders elsewhere.
    fitted = np.isfinite(values[:, 2]) & (np.abs(values[:, 3:6]) < _LARGEST_ANGLE).all(axis=1)
    rotation_vectors = np.where(fitted[:, None], values[:, 3:6], 0.0)
    if not values[fitted, 6:9].any() and not values[fitted, 15:21].any():
        note = "All strains and centroids are exactly 0, as find-orientations leaves them."
        columns.notes.append(f"{note} Run fit-grains.")
    return columns.grains(
        ["grain ID"],
        format="hexrd",
        up_axis="y",
        completeness=values[:, 1],
        chi2=values[:, 2],
        crystal_to_sample=Rotation.from_rotvec(rotation_vectors).as_matrix(),
        centroid=options.micrometres(values[:, 6:9], usual_unit="mm"),
        strain=values[:, 15:21],
    ).select(fitted, reason="that hexrd could not fit")


def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())


def _is_header(row: Row) -> bool:
    text = _letters("".join(row.cells))
    is_named = "completeness" in text and ("chi" in text or "resd" in text)
    return is_named and not any(map(is_number, row.cells[:3]))


def _is_grain(row: Row) -> bool:
    """Whether it has 21 columns, of which three are stretches near 1."""
    stretches = row.cells[_INVERSE_STRETCH_DIAGONAL]
    near_one = re.compile(r"1([.,]0\d*)?(e[+-]0+)?|0[.,]9\d*|9[.,]\d*e-0*1", re.IGNORECASE)
    return row.width == len(_COLUMNS) and all(map(near_one.fullmatch, stretches))


def _names(table: Table, header: Row, width: int) -> list[str]:
    """Each column's name in `_COLUMNS`, or an empty name for one that a user added."""
    if width <= len(_COLUMNS):
        return _in_order_of(_letters("".join(header.cells)))
    cells = header.cells
    if table.separator == " ":
        cells = tuple(re.sub(r"(?i)grain id", "grainID", " ".join(cells)).split())
    names = [name for name in map(_letters, cells) if name]
    known = [name for name in names if _HEXRD_NAME.fullmatch(name)]
    if len(names) != width or len(known) != len(_COLUMNS):
        problem = f"cannot tell hexrd's {len(_COLUMNS)} columns among these {width} by their names"
        raise table.error(header, problem)
    ordered = iter(_in_order_of("".join(known)))
    return [next(ordered) if name in known else "" for name in names]


def _in_order_of(header: str) -> list[str]:
    """`_COLUMNS` as a header orders them. Older versions use other names, in the usual order."""
    start = {name: header.find(_letters(name)) for name in _COLUMNS}
    return _COLUMNS if -1 in start.values() else sorted(_COLUMNS, key=start.__getitem__)
