"""hexrd's grains.out."""

import re
from dataclasses import replace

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
_OWN_NAME = re.compile(
    r"grainid|completeness|chi2|sumresd2nrefl|(expmapc|xi|tvecc)\d|(invvs|vinvs|lnvs?)\d\d?(sqrt2)?"
)
_INVERSE_STRETCH_DIAGONAL = slice(9, 12)
# hexrd does not reduce rotation vectors, but no fit strays by this many radians.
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
    rows = [
        row
        for row in table.rows
        if (header is None or row.line > header.line) and not row.is_comment
    ]
    # Users append columns of their own. Without names, nothing shows that the rest is in place.
    width = max(rows[0].width, len(_COLUMNS)) if header and rows else len(_COLUMNS)
    check_grain_rows(table, header, rows, width)
    places = _places(table, header, width)
    values = np.column_stack(
        [
            table.numbers(rows, place, name, infinite=True)
            for place, name in zip(places, _COLUMNS, strict=True)
        ]
    )
    # A grain that could not be fitted has an infinite chi², and made-up values elsewhere.
    fitted = np.isfinite(values[:, 2]) & (np.abs(values[:, 3:6]) < _LARGEST_ANGLE).all(axis=1)
    rotation_vectors = np.where(fitted[:, None], values[:, 3:6], 0.0)
    grains = GrainTable(
        path=table.path,
        format="hexrd",
        up_axis="y",
        listed=len(rows),
        line=np.array([row.line for row in rows]),
        ids=np.array([table.integer(row, places[0], _COLUMNS[0]) for row in rows]),
        completeness=values[:, 1],
        chi2=values[:, 2],
        crystal_to_sample=Rotation.from_rotvec(rotation_vectors).as_matrix(),
        centroid=values[:, 6:9] * options.micrometres(usual_unit="mm"),
        strain=values[:, 15:21],
    )
    if not values[fitted, 6:9].any() and not values[fitted, 15:21].any():
        note = "All strains and centroids are exactly 0, as find-orientations leaves them."
        grains = replace(grains, notes=(f"{note} Run fit-grains.",))
    return grains.select(fitted, reason="that hexrd could not fit")


def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())


def _header(table: Table) -> Row | None:
    for row in table.rows[:100]:
        text = _letters("".join(row.cells))
        is_named = "completeness" in text and ("chi" in text or "resd" in text)
        if is_named and not any(map(is_number, row.cells[:3])):
            return row
    return None


def _places(table: Table, header: Row | None, width: int) -> list[int]:
    """Each column's place. Older versions use other names, in the usual order."""
    if header is None:
        return list(range(width))
    if width > len(_COLUMNS):
        return _places_among_others(table, header, width)
    text = _letters("".join(header.cells))
    starts = [text.find(_letters(name)) for name in _COLUMNS]
    if min(starts) < 0:
        return list(range(width))
    return [sorted(starts).index(start) for start in starts]


def _places_among_others(table: Table, header: Row, width: int) -> list[int]:
    cells = header.cells
    if table.separator == " ":
        cells = tuple(re.sub(r"(?i)grain id", "grainID", " ".join(cells)).split())
    names = [name for name in map(_letters, cells) if name]
    places = [place for place, name in enumerate(names) if _OWN_NAME.fullmatch(name)]
    if len(names) != width or len(places) != len(_COLUMNS):
        problem = f"cannot tell hexrd's {len(_COLUMNS)} columns among these {width} by their names"
        raise table.error(header, problem)
    own = Row(header.line, tuple(names[place] for place in places))
    return [places[place] for place in _places(table, own, len(_COLUMNS))]
