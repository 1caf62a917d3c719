import grain_maps as maps
import h5py
import numpy as np
import pytest

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.readers.microstructure import read_microstructure

ANGLES = np.radians(maps.BUNGE)[maps.GRAIN - 1]
PER_GRAIN = np.radians([[0, 0, 0], *maps.BUNGE])


@pytest.mark.parametrize(
    "layout",
    [
        {"version": 8},
        {"cells": {"EulerAngles": np.degrees(ANGLES)}},
        {"cells": {"FeatureIds": None, "Grain IDs": maps.GRAIN, "Phases": None}},
        {"grains": {"EulerAngles": 0 * PER_GRAIN}},
        {
            "cells": {"EulerAngles": None, "Phases": None},
            "grains": {"AvgEulerAngles": PER_GRAIN, "AxisEulerAngles": 0 * PER_GRAIN},
        },
    ],
)
def test_layouts(layout, tmp_path):
    cell = read_microstructure(maps.write_dream3d(tmp_path, **layout))
    maps.assert_is_truth(cell)
    assert cell.symmetry == {1: "cubic"}


def test_angles_per_grain_on_request(tmp_path):
    path = maps.write_dream3d(
        tmp_path, cells={"EulerAngles": 0 * ANGLES}, grains={"EulerAngles": PER_GRAIN}
    )
    maps.assert_is_truth(read_microstructure(path, orientation_array="My grains/EulerAngles"))


def test_without_ids_each_orientation_is_a_grain(tmp_path):
    cell = read_microstructure(maps.write_dream3d(tmp_path, cells={"FeatureIds": None}))
    assert len(cell.grain_ids) == len(set(zip(cell.grain.flat, maps.GRAIN.flat, strict=True))) == 4
    assert "no grain ids" in cell.notes[0]


def test_single_slice(tmp_path):
    cells = {"FeatureIds": maps.GRAIN[:, :, :1], "EulerAngles": ANGLES[:, :, :1], "Phases": None}
    cell = read_microstructure(maps.write_dream3d(tmp_path, cells=cells, shape=(3, 4, 1)))
    np.testing.assert_array_equal(cell.grain, maps.GRAIN[:, :, :1])


@pytest.mark.parametrize(
    ("name", "mark"),
    [("FeatureIds", 0), ("Phases", 0), ("EulerAngles", np.nan), ("EulerAngles", 12.56637)],
)
def test_a_bad_voxel_copies_its_nearest_neighbour(name, mark, tmp_path):
    array = {"FeatureIds": maps.GRAIN, "Phases": maps.GRAIN * 0 + 1, "EulerAngles": ANGLES}[
        name
    ].copy()
    array[0, 0, 0] = mark
    cell = read_microstructure(maps.write_dream3d(tmp_path, cells={name: array}))
    expected = maps.GRAIN.copy()
    expected[0, 0, 0] = expected[1, 0, 0]  # Voxels are shortest along x.
    assert (expected != maps.GRAIN).any()
    np.testing.assert_array_equal(cell.grain, expected)
    np.testing.assert_allclose(maps.rotations_of(cell), maps.ROTATIONS[expected - 1], atol=1e-6)


def test_two_images_need_a_choice(tmp_path):
    maps.write_dream3d(tmp_path, image="Before", cells={"FeatureIds": maps.GRAIN + 1})
    path = maps.write_dream3d(tmp_path, image="After")
    with pytest.raises(InputError, match=r"microstructure\.cell_data .*After.*Before"):
        read_microstructure(path)
    maps.assert_is_truth(read_microstructure(path, cell_data="After"))


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ({"cells": {"EulerAngles": None}, "grains": {"EulerAngles": PER_GRAIN[1:]}}, "dummy row"),
        ({"cells": {"EulerAngles": None}}, "microstructure.orientation_array"),
        (
            {"cells": {"EulerAngles": np.where(ANGLES == 0, 50, ANGLES)}},
            "microstructure.angle_unit",
        ),
        (
            {"cells": {"FeatureIds": None, "GrainIds1": maps.GRAIN, "GrainIds2": maps.GRAIN}},
            "grain_array",
        ),
        ({"cells": {"FeatureIds": 0 * maps.GRAIN}}, "every voxel is void"),
        ({"shape": (5, 4, 3)}, "no image with arrays per voxel"),
    ],
)
def test_faults_are_named(layout, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_microstructure(maps.write_dream3d(tmp_path, **layout))


def test_a_small_file_cannot_claim_a_huge_grid(tmp_path):
    with h5py.File(tmp_path / "a.dream3d", "w") as file:
        image = file.create_group("DataStructure/Image")
        image.attrs["_DIMENSIONS"], image.attrs["_SPACING"] = [5000] * 3, [1.0] * 3
        image.create_dataset("Cells/FeatureIds", (5000, 5000, 5000, 1), "i4", chunks=True)
    with pytest.raises(InputError, match="5000×5000×5000 voxels; expected at most"):
        read_microstructure(tmp_path / "a.dream3d")


def test_geometry_must_be_an_array(tmp_path):
    with h5py.File(tmp_path / "a.dream3d", "w") as file:
        for name in ("DIMENSIONS", "SPACING"):
            file.create_group(f"DataContainers/Image/_SIMPL_GEOMETRY/{name}")
    with pytest.raises(InputError, match="DIMENSIONS: expected numbers"):
        read_microstructure(tmp_path / "a.dream3d")
