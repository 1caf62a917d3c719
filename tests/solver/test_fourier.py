import numpy as np
import pytest
import scipy.fft

from cpcal_helpers.crystal.geometry.cell import Cell
from cpcal_helpers.crystal.geometry.tensors import as_matrix, as_vector, from_matrix, from_vector
from cpcal_helpers.crystal.geometry.tessellation import generate
from cpcal_helpers.crystal.materials.phases import VonMises
from cpcal_helpers.crystal.solver.body import Body
from cpcal_helpers.crystal.solver.fourier import Fourier, new_grid, transform, wave_numbers
from cpcal_helpers.crystal.solver.projection import Projection, precondition, update_residual
from cpcal_helpers.crystal.solver.threads import Threads

# A shear component uses the quadrature partners along its two axes, and has its sign reversed.
PARTNERED_AXES = [(), (), (1, 2), (0, 2), (0, 1), ()]
SHORT = [(5, 7, 9), (4, 6, 8), (1, 2, 3), (48, 3, 2), (3, 76, 94)]
# Parts of odd and of even length are reflected, with and without the Nyquist wave.
LONG = [(3, 96, 2), (2, 3, 192), (50, 49, 100), (138, 3, 164), (1, 75, 98)]


def grid_of(fields):
    """What lies past the end of a row must not matter."""
    grid = new_grid(fields[0].size)
    grid[:] = np.nan
    grid[:, : fields[0].size] = fields.reshape(6, -1)
    return grid


@pytest.mark.parametrize("shape", SHORT + LONG + [(n, 1, 40 - n) for n in range(1, 40, 3)])
def test_against_the_complex_transform(shape):
    fields = np.random.default_rng(0).normal(size=(6, *shape)).astype(np.float32)
    grid = grid_of(fields)
    used = slice(fields[0].size)
    fourier = Fourier.of(shape, slice(0, 6))
    transform(fourier, grid, grid, False)
    for field, spectrum, partnered in zip(fields.astype(float), grid, PARTNERED_AXES, strict=True):
        for axis, n in enumerate(shape):
            k = wave_numbers(n)
            waves = np.moveaxis(scipy.fft.rfft(field, axis=axis, norm="ortho"), axis, -1)[..., k]
            cos = np.sqrt(2) * waves.real
            sin = -np.sqrt(2) * waves.imag
            first = k == np.arange(n)
            paired = np.where(first, -sin, cos) if axis in partnered else np.where(first, cos, sin)
            field = np.moveaxis(np.where(2 * k % n, paired, waves.real), -1, axis)
        np.testing.assert_allclose(
            spectrum[used], (-field if partnered else field).ravel(), atol=1e-5
        )
    transform(fourier, grid, grid, True)
    np.testing.assert_allclose(grid[:, used], fields.reshape(6, -1), atol=1e-5)


@pytest.mark.parametrize("nyquist", ["strain", "stress"])
@pytest.mark.parametrize("shape", SHORT + LONG)
def test_the_projection_is_the_published_one_by_complex_transforms(shape, nyquist):
    """With λ = 0 and 2μ = 1, the Green operator is the projection onto compatible strains."""
    stress = np.random.default_rng(0).normal(1, 1, size=(*shape, 6))
    cycles = np.stack(np.meshgrid(*map(scipy.fft.fftfreq, shape), indexing="ij"), axis=-1)
    n = (cycles / np.maximum(np.linalg.norm(cycles, axis=-1, keepdims=True), 1e-9))[..., None]
    spectrum = scipy.fft.fftn(as_matrix(from_vector(stress)), axes=(0, 1, 2))
    projected = (2 * spectrum @ n - n * (n.mT @ spectrum @ n)) * n.mT
    highest = np.isclose(cycles, -0.5).any(axis=-1)
    projected[highest] = spectrum[highest] * (nyquist == "stress")
    projected[0, 0, 0] = spectrum[0, 0, 0]
    expected = as_vector(from_matrix(scipy.fft.ifftn(projected, axes=(0, 1, 2)).real)).reshape(
        -1, 6
    )

    cell = Cell(generate(shape, 1))
    body = Body(cell, {1: VonMises(stiffness=np.eye(6), yield_stress=1)}, 1, Threads(1))
    (projection,) = Projection.for_threads(body, np.ones(6, bool), nyquist)
    _, residual = update_residual(projection, grid_of(stress.reshape(-1, 6).T), 1.0, 1.0, 1.0, True)
    precondition(projection)
    np.testing.assert_allclose(-projection.grid[:, : len(expected)].T, expected, atol=1e-5)
    assert residual == pytest.approx(np.sqrt(6 * np.mean(expected**2)), rel=1e-5)
