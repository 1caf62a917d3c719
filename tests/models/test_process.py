import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

from cpcal_helpers.method.models.gaussian_process import Process


@pytest.mark.parametrize("is_gaussian", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_likelihood_slopes_and_predictions_are_scikit_learns(seed, is_gaussian):
    rng = np.random.default_rng(seed)
    inputs, new = rng.normal(size=(40, 3)), rng.normal(0, 30 ** rng.random((600, 1)), (600, 3))
    outputs, nugget = np.sin(inputs @ rng.normal(size=(3, 4))), rng.uniform(0, 0.01, 40)
    signal, noise, *lengths = sizes = np.array([3, 1e-3, *rng.uniform(0.5, 3, 3)])
    process = Process(inputs, outputs, nugget)
    process.solve(np.log(sizes), is_gaussian)

    centred = outputs - outputs.mean(axis=0)
    size = np.sqrt(np.square(centred).sum(axis=1).mean())
    shape = RBF(lengths) if is_gaussian else Matern(lengths, nu=2.5)
    kernel = ConstantKernel(signal) * shape + WhiteKernel(noise)
    theirs = GaussianProcessRegressor(kernel, alpha=(nugget / size) ** 2, optimizer=None)
    theirs.fit(inputs, 2 * centred / size)
    np.testing.assert_allclose(
        process.weights(new) @ process.basis, theirs.predict(new) * size / 2, atol=1e-8
    )
    likelihood, slopes = theirs.log_marginal_likelihood(kernel.theta, eval_gradient=True)
    cost, own = process._cost(np.log(sizes), is_gaussian)
    assert cost + 80 * np.log(2 * np.pi) == pytest.approx(-likelihood)
    np.testing.assert_allclose(own, -slopes[[0, 4, 1, 2, 3]], rtol=1e-6)
