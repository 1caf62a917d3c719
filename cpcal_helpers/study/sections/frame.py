"""A key that says how a file's axes lie in the cell, such as ["x", "-z", "y"]."""

from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.domains import Domain
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import number, one_of, shown
from cpcal_helpers.crystal.geometry.microstructure import check_rotations
from cpcal_helpers.study.sections.loading import AXES

_DIRECTIONS = {
    sign + name: float(f"{sign}1") * axis
    for sign in ("", "-")
    for name, axis in zip(AXES, np.eye(3), strict=True)
}
_COSINE = Domain("a direction cosine", -1, 1)


def _frame(stated: Any) -> Floats:
    """The rotation from the file's frame to the cell's. Its rows are the cell's axes."""

    def row(axis: Any) -> Any:
        if isinstance(axis, list | tuple) and len(axis) == 3:
            return [number(cosine, _COSINE) for cosine in axis]
        return _DIRECTIONS[one_of(axis, _DIRECTIONS)]

    if not isinstance(stated, list) or len(stated) != 3:
        raise ValueError(f'expected three axes such as ["x", "-z", "y"], got {shown(stated)}')
    matrix = np.array([row(axis) for axis in stated])
    try:
        check_rotations(matrix[None])
    except InputError:
        raise ValueError(f"expected right-handed axes at right angles, got {stated}") from None
    left, _, right = np.linalg.svd(matrix)  # undo the rounding of typed cosines
    return left @ right


Frame = Annotated[Any, PlainValidator(_frame)]
