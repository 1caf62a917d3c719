import numpy as np
import pytest

from cpcal_helpers.laboratory.measurements.spurious_grains import grain_spacing, strays


@pytest.mark.parametrize("layers", [(3, 4, 5), (6, 7, 1)])
def test_the_spacing_of_a_regular_array_with_and_without_strays(layers):
    regular = 20.0 * np.indices(layers).reshape(3, -1).T
    assert grain_spacing(regular) == pytest.approx(20)
    spoiled = np.vstack([regular, [[0, 0, 900], [0, 10, 900], [-100, 30, 0]]])
    assert np.flatnonzero(strays(spoiled)).tolist() == [len(regular) + n for n in range(3)]
    assert grain_spacing(spoiled) == pytest.approx(20)


@pytest.mark.parametrize("count", [2, 30, 300, 3000])
def test_sound_specimens_have_no_strays(count):
    rng = np.random.default_rng(0)
    for _ in range(20):
        cube = rng.uniform(-500, 500, (count, 3))
        layer = np.column_stack([cube[:, :2], rng.normal(0, 10, count)])
        rod = np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
        for centroids in (
            cube,
            layer,
            np.column_stack([400 * rod.real, 400 * rod.imag, cube[:, 2]]),
        ):
            assert not strays(centroids).any()


def test_a_zone_of_coarse_grains_does_not_stray():
    fine, coarse = (np.indices(n).reshape(3, -1).T for n in [(9, 9, 9), (3, 3, 12)])
    assert not strays(np.vstack([fine, 4.0 * coarse + [0, 0, 11]])).any()
