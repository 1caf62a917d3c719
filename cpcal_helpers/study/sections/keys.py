"""The types of keys that several sections have, and how an error names its key."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.domains import Domain
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import number, one_of, quantity, shown, word
from cpcal_helpers.crystal.geometry.microstructure import check_rotations
from cpcal_helpers.crystal.geometry.tensors import nearest_rotations

AXES = ("x", "y", "z")
_UNIT_VECTORS = {
    sign + name: float(f"{sign}1") * axis
    for sign in ("", "-")
    for name, axis in zip(AXES, np.eye(3), strict=True)
}
_COSINE = Domain("a direction cosine", -1, 1)


def _frame(stated: Any) -> Floats:
    """The rotation from a file's frame to the cell's, from axes such as ["x", "-z", "y"]."""

    def row(axis: Any) -> Any:
        if isinstance(axis, list | tuple) and len(axis) == 3:
            return [number(cosine, _COSINE) for cosine in axis]
        return _UNIT_VECTORS[one_of(axis, _UNIT_VECTORS)]

    if not isinstance(stated, list) or len(stated) != 3:
        raise ValueError(f'expected three axes such as ["x", "-z", "y"], got {shown(stated)}')
    matrix = np.array([row(axis) for axis in stated])
    try:
        check_rotations(matrix[None])
    except InputError:
        raise ValueError(f"expected right-handed axes at right angles, got {stated}") from None
    return nearest_rotations(matrix)  # Typed cosines are rounded.


Frame = Annotated[Any, PlainValidator(_frame)]
Axis = Annotated[str, word(*AXES)]
Name = Annotated[str, Field(pattern=r"^[A-Za-z][\w-]*$")]
DecimalMark = Annotated[str, word(".", ",")]
AngleUnit = Annotated[str, word("degrees", "radians")]
HexagonalX = Annotated[str, word("a", "a*")]
GrainAngle = Annotated[float, quantity(Domain("0.1 to 30 degrees", 0.1, 30))]
Fraction = Annotated[float, quantity(Domain("a fraction of 0 to 1", 0, 1))]


@contextmanager
def errors_at(place: object, caught: type[ValueError] = InputError) -> Iterator[None]:
    """Raise a `caught` error again as InputError, with the key, file or line before its text."""
    try:
        yield
    except caught as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None
