"""Gaussian process regression on principal components, with one kernel for all of them.

    k(x, x′) = signal × c(r) + noise × δ,        r² = Σ ((x − x′) / lengths)²

c is Gaussian, exp(−r²/2), or Matérn's, (1 + s + s²/3) exp(−s) with s² = 5 r². The first needs far
fewer runs of a smooth model. But it cannot follow a knee that moves past the data, and takes that
for noise, which spoils the fit everywhere.

scikit-learn's regressor is the same model, but takes ten times as long to tune and to evaluate.
"""

import math
from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.compiled import inlined, kernel, larger

MAX_COMPONENTS = 40
# The kernel is tuned on the leading components alone. The others would only cost time.
TUNING_COMPONENTS = 6
# Added to the kernel's diagonal. The kernel of a nearly linear model needs more than the first.
JITTERS = (1e-13, 1e-10, 1e-7, 1e-4)
# Tuning ends once a step gains less than this in the log marginal likelihood, per run.
_LEAST_GAIN = 1e-3
_ROWS_AT_ONCE = 256  # whose table of correlations stays in the cache


class Process:
    """Of (n, p) outputs at (n, k) inputs. `nugget` is the error allowed at each run, as a 2-norm.

    A kernel is given by its logarithms: of the signal, the noise, and the k lengths. It
    `is_gaussian`, or else Matérn's.
    """

    def __init__(self, inputs: Floats, outputs: Floats, nugget: Floats) -> None:
        self._inputs = inputs
        self.origin = outputs.mean(axis=0)
        self.basis = np.linalg.svd(outputs - self.origin, full_matrices=False)[2][:MAX_COMPONENTS]
        self._targets = (outputs - self.origin) @ self.basis.T
        size = max(np.sqrt(np.mean(np.square(self._targets).sum(axis=1))), 1e-12)  # 0 for one run
        leading = self._targets[:, :TUNING_COMPONENTS]
        self._leading = leading / size * np.sqrt(leading.shape[1])
        self._nugget = nugget / size

    def tuned(self, start: Floats, bounds: Floats, is_gaussian: bool) -> tuple[Floats, float]:
        """The kernel of the greatest marginal likelihood within (2 + k, 2) bounds, and its miss."""
        first = self._cost(start, is_gaussian)[0]
        scale = self._leading.size

        def cost(logs: Floats) -> tuple[float, Floats]:
            value, slopes = self._cost(logs, is_gaussian)
            return (value - first) / scale, slopes / scale

        options = {"ftol": _LEAST_GAIN / self._leading.shape[1], "gtol": 1e-4}
        found = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return found.x, self._miss(found.x, is_gaussian)

    def _miss(self, logs: Floats, is_gaussian: bool) -> float:
        """The mean square leave-one-out error, in units of each run's nugget.

        The likelihood would judge a kernel by the far runs as much as by those that matter.
        """
        inverse = _inverse(self._factored(logs, is_gaussian)[1])
        errors = np.linalg.norm(inverse @ self._targets, axis=1) / inverse.diagonal()
        return float(np.mean(np.square(errors / (self._nugget + np.median(self._nugget) + 1e-9))))

    def solve(self, logs: Floats, is_gaussian: bool) -> None:
        """Make `weights` ready, for this kernel."""
        self._lengths = np.exp(logs[2:])
        self._is_gaussian = is_gaussian
        self._centres = np.ascontiguousarray((self._inputs / self._lengths).T)
        factor = self._factored(logs, is_gaussian)[1]
        self._coefficients = math.exp(logs[0]) * cho_solve((factor, True), self._targets)

    def weights(self, inputs: Floats) -> Floats:
        """(n, components), the factors of `basis`."""
        scaled = np.ascontiguousarray(inputs / self._lengths)
        weights = np.empty((len(inputs), len(self.basis)))
        for first in range(0, len(inputs), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            table = _correlations(scaled[rows], self._centres, self._is_gaussian)
            np.matmul(table, self._coefficients, weights[rows])
        return weights

    def _factored(self, logs: Floats, is_gaussian: bool) -> tuple[Floats, Floats]:
        """The signal's covariance, and the Cholesky factor of the whole."""
        scaled = self._inputs / np.exp(logs[2:])
        signal = math.exp(logs[0]) * _correlations(scaled, scaled.T.copy(), is_gaussian)
        for jitter in JITTERS:
            whole = signal + np.diag(self._nugget**2 + math.exp(logs[1]) + jitter)
            with suppress(LinAlgError):
                return signal, cho_factor(whole, lower=True, check_finite=False)[0]
        raise LinAlgError("the emulator's kernel is not positive definite")

    def _cost(self, logs: Floats, is_gaussian: bool) -> tuple[float, Floats]:
        """The negative log marginal likelihood and its gradient (Rasmussen and Williams, 5.9)."""
        signal, factor = self._factored(logs, is_gaussian)
        count = self._leading.shape[1]
        solved = cho_solve((factor, True), self._leading, check_finite=False)
        value = np.vdot(solved, self._leading) / 2 + count * np.log(factor.diagonal()).sum()
        sensitivity = count * _inverse(factor) - solved @ solved.T
        scaled = (self._inputs - self._inputs.mean(axis=0)) / np.exp(logs[2:])
        weighted_kernel = sensitivity * signal
        if not is_gaussian:
            s = np.sqrt(5) * cdist(scaled, scaled)
            weighted_kernel *= 5 * (1 + s) / (3 + s * (3 + s))
        of_lengths = weighted_kernel.sum(axis=0) @ scaled**2 - (
            scaled * (weighted_kernel @ scaled)
        ).sum(axis=0)
        of_sizes = np.vdot(sensitivity, signal) / 2, sensitivity.trace() * math.exp(logs[1]) / 2
        return float(value), np.concatenate([of_sizes, of_lengths])


def _inverse(factor: Floats) -> Floats:
    """Of the matrix with this lower Cholesky factor."""
    lower = np.tril(lapack.dpotri(factor, lower=True)[0])
    return lower + np.tril(lower, -1).T


def _correlations(points: Floats, centres: Floats, is_gaussian: bool) -> Floats:
    """(n, m), between (n, k) points and (k, m) centres."""
    _correlate(table := np.zeros((len(points), centres.shape[1])), points, centres, is_gaussian)
    return table


@kernel
def _correlate(table: Floats, points: Floats, centres: Floats, is_gaussian: bool) -> None:
    for i in range(len(points)):
        row = table[i]
        for axis in range(len(centres)):
            coordinate = points[i, axis]
            others = centres[axis]
            for j in range(len(row)):
                row[j] += (coordinate - others[j]) ** 2
        if is_gaussian:
            for j in range(len(row)):
                row[j] = _exp(larger(-row[j] / 2, -300.0))
        else:
            for j in range(len(row)):
                s = math.sqrt(5 * row[j])
                row[j] = (1 + s + s * s / 3) * _exp(larger(-s, -300.0))


_SERIES = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_LOG_2 = math.log(2)


@inlined
def _exp(x: float) -> float:
    """e**x in float64, in a form that the compiler vectorises."""
    whole = np.rint(x / _LOG_2)
    rest = x - whole * _LOG_2
    series = 0.0
    for factor in _SERIES:
        series = series * rest + factor
    return series * np.int64((np.int64(np.int32(whole)) + 1023) << 52).view(np.float64)
