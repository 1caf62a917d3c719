"""The interface of what workers run and the run store keeps."""

from abc import ABC, abstractmethod

import numpy as np

from cpcal_helpers.common.arrays import Floats


class Solver(ABC):
    """An expensive function of a parameter vector. It is pickled for the workers."""

    @property
    @abstractmethod
    def key(self) -> str:
        """A hash of what determines a result besides the parameter vector, as far as it is seen."""

    @abstractmethod
    def solve(self, values: Floats) -> Floats:
        """The result for `values` (d,). Raises ConvergenceError if there is none."""

    def rounding(self, results: Floats) -> Floats:
        """How far another processor may move each number of (runs, ...) results.

        By default that is single precision, but never much of what the parameters do to a number.
        """
        size = np.abs(results)
        cancellation = 1e-13 * size.max(axis=tuple(range(1, size.ndim)), keepdims=True)
        return np.minimum(1e-6 * size, 1e-3 * np.ptp(results, axis=0)) + cancellation

    def could_give(self, point: Floats, result: Floats) -> bool:
        """Whether a run that an earlier release stored under another key may be this solver's."""
        return False
