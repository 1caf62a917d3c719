import numpy as np
import pytest
from grain_maps import GRAIN, ROTATIONS, cell_of

from cpcal_helpers.common.errors import InputError


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"phase": GRAIN.T}, "shapes"),
        ({"orientation": GRAIN}, "rows of crystal_to_sample"),
        ({"crystal_to_sample": -ROTATIONS}, "not a rotation"),
        ({"spacing": (1, np.nan, 1)}, "three positive lengths"),
    ],
)
def test_inconsistent_fields_are_refused(fields, message):
    with pytest.raises(InputError, match=message):
        cell_of(GRAIN, **fields)
