import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from studies import CRYSTAL

from cpcal_helpers import Microstructure, Study
from cpcal_helpers.crystal.geometry.tensors import vector_rotations
from cpcal_helpers.crystal.materials.cell_grains import CellGrains
from cpcal_helpers.laboratory.measurements.grain_matching import Tracker
from cpcal_helpers.laboratory.symmetry import symmetries

# Written out, so that the library's groups are tested and not assumed.
SAME_CRYSTAL = {
    "cubic": Rotation.from_rotvec([[0, 0, 90], [120 / 3**0.5] * 3, [180, 0, 0]], degrees=True),
    "hexagonal": Rotation.from_rotvec([[0, 0, 60], [0, 0, -120], [180, 0, 0]], degrees=True),
}


def scattered(count, symmetry="cubic", **options):
    rng = np.random.default_rng(0)
    rotations, centroids = Rotation.random(count, rng=rng), rng.uniform(0, 1000, (count, 3))
    kinds = np.full(count, symmetry)
    return rotations, centroids, Tracker(rotations.as_matrix(), centroids, kinds, **options)


@pytest.mark.parametrize("symmetry", SAME_CRYSTAL)
def test_grains_are_followed_as_they_rotate_move_and_go_missing(symmetry):
    rotations, centroids, tracker = scattered(300, symmetry, max_angle=2)
    rng = np.random.default_rng(1)
    increment = Rotation.from_rotvec([1.5, 0, 0], degrees=True)
    for step in (1, 2, 3):  # 4.5° and 900 µm in all, far beyond the tolerances
        order = rng.permutation(300)[: 200 if step == 3 else 300]
        seen = increment**step * rotations * SAME_CRYSTAL[symmetry][rng.integers(3, size=300)]
        moved = rng.normal(centroids + np.array([300 * step, 0, 0]), 5)
        found = tracker.match(seen.as_matrix()[order], moved[order])
        assert sorted(found.row) == list(range(len(order)))
        assert (order[found.row] == found.known).all()
        assert found.angle == pytest.approx(1.5)
        assert found.shift == pytest.approx([300, 0, 0], abs=3)


def test_a_quarter_turn_about_c_is_another_hexagonal_crystal():
    rotations, _, tracker = scattered(10, "hexagonal", max_angle=2)
    assert not len(tracker.match((rotations * SAME_CRYSTAL["cubic"][0]).as_matrix(), None).row)


def test_position_separates_grains_of_one_orientation_and_ambiguous_ones_are_left_out():
    rotations, centroids, _ = scattered(20, max_angle=2)
    twice = rotations.as_matrix()[[0, *range(19)]]
    for positions, expected in ((centroids, range(20)), (None, range(2, 20))):
        tracker = Tracker(twice, centroids, np.full(20, "cubic"), max_angle=2)
        found = tracker.match(twice, positions)
        assert sorted(found.known) == list(expected)
        assert (found.known == found.row).all()


def test_an_id_is_refused_if_its_fit_has_jumped_to_another_grain():
    rotations, centroids, tracker = scattered(50, max_angle=2, ids=np.arange(100, 150))
    seen, rotation_vectors = rotations.as_matrix(), [[0, 0, 5], [0, 0, 9], [0, 0, 20]]
    seen[:3] = Rotation.from_rotvec(rotation_vectors, degrees=True).as_matrix() @ seen[:3]
    found = tracker.match(seen, centroids, {100 + row: row for row in range(50)})
    assert found.known.tolist() == found.row.tolist() == [0, 1, *range(3, 50)]
    assert found.angle[:2] == pytest.approx([5, 9])
    assert (found.agreement, found.by_id, found.refused_ids) == (1, 49, 1)


def test_a_grain_of_several_orientations_has_their_mean():
    centre = Rotation.from_rotvec([0.3, 0.5, -0.2])
    voxels = centre * Rotation.from_rotvec([[0, 1, 0], [0, -3, 0]], degrees=True)
    voxels = voxels * SAME_CRYSTAL["cubic"][:2]
    ones, orientation = np.ones((4, 1, 1), int), np.reshape([0, 0, 1, 0], (4, 1, 1))
    cell = Microstructure(
        grain=ones, phase=ones, orientation=orientation, crystal_to_sample=voxels.as_matrix()
    )
    grains = CellGrains(cell)
    mean = Rotation.from_matrix(grains.orientations({1: symmetries("cubic")})[0])
    assert (mean.inv() * centre * SAME_CRYSTAL["cubic"][0]).magnitude() < 1e-4

    loading = {"axis": "x", "time": [1], "strain": [1e-3]}
    study = Study(microstructure=cell, crystal=CRYSTAL, loading=loading)
    to_sample = vector_rotations(voxels.as_matrix())
    compliances = to_sample @ np.linalg.inv(study.crystals[1].stiffness(CRYSTAL)) @ to_sample.mT
    expected = 0.75 * compliances[0] + 0.25 * compliances[1]
    assert grains.compliance(study.specs, CRYSTAL)[0] == pytest.approx(expected, abs=1e-15)
