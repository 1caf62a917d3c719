import numpy as np
import pytest
from grain_maps import ROTATIONS, rotations_of

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import validated
from cpcal_helpers.crystal.geometry.tessellation import from_grain_table, generate
from cpcal_helpers.study.sections.grain_map import MicrostructureSection


@pytest.mark.parametrize(
    ("shape", "spread"), [((30, 32, 34), 0.0), ((30, 32, 34), 0.4), ((96, 96, 1), 0.3)]
)
def test_sizes_have_the_spread_asked_for(shape, spread):
    sizes = np.bincount(generate(shape, 60, spread=spread).grain.ravel())[1:]
    assert np.log(sizes).std() / 3 == pytest.approx(spread, abs=0.03)


@pytest.mark.parametrize("grains", [1, 20, 24])
def test_every_grain_holds_a_voxel(grains):
    assert generate((2, 3, 4), grains, spread=1.0).grain_ids.tolist() == list(range(1, grains + 1))


def test_a_seed_gives_the_same_grains_on_a_finer_grid():
    coarse = generate((8, 10, 12), 12, spread=0.3, seed=4)
    fine = generate((24, 10, 36), 12, spread=0.3, seed=4, spacing=(1, 3, 1))
    np.testing.assert_array_equal(fine.grain[1::3, :, 1::3], coarse.grain)
    np.testing.assert_array_equal(fine.crystal_to_sample, coarse.crystal_to_sample)
    assert (generate((8, 10, 12), 12, spread=0.3, seed=5).grain != coarse.grain).any()


def test_the_cell_is_periodic():
    grain = generate((24, 26, 28), 30).grain
    for axis in range(3):
        assert (grain.take(0, axis) == grain.take(-1, axis)).mean() > 0.7


def test_orientations_are_uniform():
    """Each entry of a uniformly random rotation is uniform on [-1, 1]."""
    entries = np.sort(generate((8, 8, 8), 300).crystal_to_sample.reshape(-1, 9), axis=0)
    distance = np.abs((entries + 1) / 2 - np.linspace(0, 1, 300)[:, None]).max()
    assert distance < 2.2 / np.sqrt(300)  # Kolmogorov's bound for nine tests at 0.1%


@pytest.mark.parametrize(
    "change", [{"grains": 0}, {"grains": 9}, {"spread": -1}, {"seed": -1}, {"shape": (9999,) * 3}]
)
def test_impossible_requests_name_their_key(change, tmp_path):
    stated = {"shape": (2, 2, 2), "grains": 2} | change
    with pytest.raises(InputError, match=f"microstructure.{next(iter(change))}"):
        validated(MicrostructureSection, stated, "microstructure").build(tmp_path)


@pytest.mark.parametrize(("radii", "boundary"), [(None, 4), (np.array([4, 2, 0]), 7)])
def test_a_table_puts_the_boundary_on_the_radical_plane(radii, boundary):
    """(x - 3)² - 16 = (x - 5)² - 4 at x = 7. Wrapping round would give x = 9.5 to the first."""
    centroids = [[3, 0, 0], [5, 0, 0], [99, 0, 0]]
    box = [[0, -1, -3], [10, 1, 3]]
    cell = from_grain_table(
        centroids, ROTATIONS[:3], box=box, shape=(10, 4, 3), radii=radii, ids=np.array([8, 0, 5])
    )
    assert (np.where(np.arange(10) < boundary, 8, 0) == cell.grain.T).all()
    np.testing.assert_array_equal(rotations_of(cell)[[0, -1], 0, 0], ROTATIONS[:2])
    assert cell.spacing == (1, 0.5, 2)
    assert "1 of the table's 3 grains" in cell.notes[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"radii": np.array([1, np.nan])}, "radii have gaps"),
        ({"radii": np.array([1, -1])}, "radii .* are negative"),
        ({"box": np.ones((2, 3))}, "a box of positive size"),
    ],
)
def test_a_faulty_table_is_refused(change, message):
    options = {"box": [[0, 0, 0], [1, 1, 1]], "shape": (2, 2, 2)} | change
    with pytest.raises(InputError, match=message):
        from_grain_table(np.eye(2, 3), ROTATIONS[:2], **options)
