import numpy as np
import pytest
from grain_maps import GRAIN, ROTATIONS, cell_of, rotations_of

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.regrid import crop, resample


def test_crop_keeps_each_voxel_whole():
    cell = crop(cell_of(GRAIN, spacing=(1, 2, 3)), (1, 0, 2), (3, 1, 5))
    np.testing.assert_array_equal(cell.grain, GRAIN[1:3, :1, 2:5])
    np.testing.assert_array_equal(rotations_of(cell), ROTATIONS[cell.grain % 4])
    assert cell.spacing == (1, 2, 3)


def test_a_phase_that_is_cropped_away_is_forgotten():
    cell = cell_of([[[1, 2]]], symmetry={1: "cubic", 2: "hexagonal"})
    assert crop(cell, (0, 0, 0), (1, 1, 1)).symmetry == {1: "cubic"}


@pytest.mark.parametrize("stop", [(4, 4, 5), (0, 4, 5)])
def test_crop_stays_within_the_grid(stop):
    with pytest.raises(InputError, match=r"microstructure\.crop"):
        crop(cell_of(GRAIN), (0, 0, 0), stop)


def test_the_majority_wins_even_without_the_centre():
    fine = np.kron(GRAIN, np.ones((3, 3, 1), dtype=int))
    fine[1::3, :, :] = 0
    cell = resample(cell_of(fine), GRAIN.shape)
    np.testing.assert_array_equal(cell.grain, GRAIN)
    np.testing.assert_array_equal(cell.phase, GRAIN % 4)
    np.testing.assert_array_equal(rotations_of(cell), ROTATIONS[GRAIN % 4])
    assert cell.spacing == (3, 3, 1)


def test_any_smaller_shape_keeps_the_size_and_the_layout():
    fine = np.zeros((11, 9, 10), dtype=int)
    fine[:, :, 5:] = 7
    cell = resample(cell_of(fine, spacing=(1, 2, 3)), (4, 7, 4))
    np.testing.assert_allclose(np.multiply(cell.spacing, cell.shape), [11, 18, 30])
    assert (cell.grain == [0, 0, 7, 7]).all()


def test_ties_favour_no_id_and_no_side():
    fine = np.indices((40, 40, 40))[0] % 2
    coarse = resample(cell_of(fine), (20, 20, 20)).grain
    assert coarse.mean() == pytest.approx(0.5, abs=0.025)  # 4.5 standard errors
    np.testing.assert_array_equal(resample(cell_of(1 - fine), (20, 20, 20)).grain, 1 - coarse)
