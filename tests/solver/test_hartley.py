import numpy as np
import pytest
import scipy.fft

from cpcal_helpers.solver.hartley import Hartley, wave_numbers

# Each shear's wave vector is turned along its own two axes, and so is its sign.
TURNED_AXES = [(), (), (1, 2), (0, 2), (0, 1), ()]


@pytest.mark.parametrize(
    "shape", [(5, 7, 9), (4, 6, 8), (1, 2, 3), (48, 3, 2), (3, 96, 2), (2, 3, 192), (50, 49, 100)]
)
def test_against_the_complex_transform(shape):
    fields = np.random.default_rng(0).normal(size=(6, *shape)).astype(np.float32)
    grid = fields.reshape(6, -1).copy()
    transform = Hartley(grid, shape, slice(0, 6))
    transform.forward()
    for field, spectrum, turned in zip(fields.astype(float), grid, TURNED_AXES, strict=True):
        for axis, n in enumerate(shape):
            waves = scipy.fft.fft(field, axis=axis, norm="ortho")
            cas = waves.real + (waves.imag if axis in turned else -waves.imag)
            field = cas.take(wave_numbers(n), axis)
        np.testing.assert_allclose(spectrum, (-field if turned else field).ravel(), atol=1e-5)
    transform.inverse()
    np.testing.assert_allclose(grid, fields.reshape(6, -1), atol=1e-5)
