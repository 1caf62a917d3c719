"""The solver as a function from scores to the study's measured quantities."""

from dataclasses import dataclass

import numpy as np

from cpcal_helpers.arrays import Floats
from cpcal_helpers.calibration.space import MaterialSpace
from cpcal_helpers.inference.emulator import Runs
from cpcal_helpers.runs.model import FullField
from cpcal_helpers.runs.runner import Runner
from cpcal_helpers.study.measurements import Measurements

# Of the runs that other studies left in the store, so many are read, and the best fitting are kept.
# A Gaussian process costs the cube of its runs.
MOST_READ, MOST_KEPT = 2000, 100


@dataclass(frozen=True, kw_only=True, eq=False)
class Forward:
    """A full-field model on the workers, behind the run store."""

    model: FullField
    runner: Runner
    space: MaterialSpace
    measurements: Measurements

    def __call__(self, scores: Floats, label: str) -> Floats:
        """(n, data) predictions, with a row of NaN for a failed solve."""
        return self._at(self.space.vectors(scores), label)

    def inherited(self, key: str) -> Runs:
        """The runs within the priors that the store held when the work with this key began."""
        vectors = self.runner.earlier_points(self.model, key).reshape(-1, len(self.model.names))
        vectors = vectors[np.isfinite(self.space.from_vectors(vectors)).all(axis=1)]
        vectors = vectors[:: len(vectors) // MOST_READ + 1]
        runs = Runs(self.space.from_vectors(vectors), self._at(vectors, "Stored runs"))
        misfit = np.linalg.norm(runs.outputs - self.measurements.value, axis=1)
        return runs[np.argsort(misfit, kind="stable")[:MOST_KEPT]]

    def _at(self, vectors: Floats, label: str) -> Floats:
        outputs = np.full((len(vectors), len(self.measurements)), np.nan)
        results = self.runner.run(self.model, vectors, select=self.measurements.select, label=label)
        for row, result in zip(outputs, results, strict=True):
            if result is not None:
                row[:] = result
        return outputs
