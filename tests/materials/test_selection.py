import numpy as np
import pytest
from grain_maps import cell_of

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import validated
from cpcal_helpers.crystal.geometry.selection import select_grains
from cpcal_helpers.study.sections.grain_map import SelectionSection

GRAIN = np.zeros((7, 8, 9), dtype=int)
GRAIN[3, 3, 3] = 30  # Three voxels from the nearest face
GRAIN[2, 2:6, 2] = 20  # Two
GRAIN[4, 4, 6:8] = 10  # One, from the upper face only


@pytest.mark.parametrize(
    ("rule", "ids"),
    [
        ({}, [0, 10, 20, 30]),
        ({"min_edge_distance": 1}, [10, 20, 30]),
        ({"min_edge_distance": 2}, [20, 30]),
        ({"min_edge_distance": 3}, [30]),
        ({"min_voxels": 2, "min_edge_distance": 1}, [10, 20]),
    ],
)
def test_size_and_distance(rule, ids):
    assert select_grains(cell_of(GRAIN), **rule).tolist() == ids


def test_the_draw_is_seeded():
    cell = cell_of(np.arange(120).reshape(4, 5, 6))
    first, again, other = (select_grains(cell, count=9, seed=seed).tolist() for seed in (0, 0, 1))
    assert first == again != other
    assert first == sorted(set(first)) and len(first) == 9


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"count": 3, "min_edge_distance": 2}, "2 of 4 grains qualify; expected at least 3"),
        ({"min_edge_distance": 50}, "0 of 4 grains qualify"),
        ({"min_edge_distance": -1}, "min_edge_distance: expected at least 0"),
    ],
)
def test_impossible_rules(rule, message):
    with pytest.raises(InputError, match=message):
        select_grains(cell_of(GRAIN), **dict(validated(SelectionSection, rule)))
