import numpy as np
import pytest

from cpcal_helpers.crystal.geometry.lattices import LATTICES, schmid_vectors, slip_systems
from cpcal_helpers.crystal.geometry.tensors import as_vector, from_matrix

R = 1.587  # c/a


def systems(lattice, family):
    return slip_systems(*LATTICES[lattice].families[family], R)


@pytest.mark.parametrize(
    ("lattice", "family", "count", "axis", "active", "largest"),
    [
        ("fcc", "111", 12, [1, 0, 0], 8, 0.4082),
        ("fcc", "111", 12, [1, 1, 1], 6, 0.2722),
        ("fcc", "111", 12, [1, 2, 3], 1, 0.4666),
        ("bcc", "110", 12, [1, 1, 0], 4, 0.4082),
        ("bcc", "112", 12, [1, 0, 0], 4, 0.4714),
        ("bcc", "112", 12, [1, 1, 1], 3, 0.3143),
        ("hcp", "basal", 3, [0, 0, 1], 3, 0),
        ("hcp", "basal", 3, [1, 0, 1], 1, 0.5),
        ("hcp", "prismatic", 3, [1, 0, 0], 2, 0.4330),
        ("hcp", "pyramidal_a", 6, [1, 0, 0], 4, 0.4330 * 2 * R / np.sqrt(4 * R**2 + 3)),
        ("hcp", "pyramidal_ca", 12, [0, 0, 1], 12, R * np.sqrt(3 / (4 * R**2 + 3) / (1 + R**2))),
        ("hcp", "pyramidal_ca2", 6, [0, 0, 1], 6, R / (1 + R**2)),
    ],
)
def test_counts_and_schmid_factors(lattice, family, count, axis, active, largest):
    normals, directions = systems(lattice, family)
    schmid = schmid_vectors(normals, directions)
    assert len(schmid) == count
    np.testing.assert_allclose(np.sum(normals * directions, axis=1), 0, atol=1e-12)
    assert np.sum(np.abs(schmid @ schmid.T) > 0.5 - 1e-9) == count, "a system is listed twice"

    tension = as_vector(from_matrix(np.outer(axis, axis) / np.dot(axis, axis)))
    factors = np.abs(schmid @ tension[:5])
    assert factors.max() == pytest.approx(largest, abs=1e-4)
    assert np.sum(factors > factors.max() - 1e-9) == active
