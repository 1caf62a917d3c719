"""The solver as a function from scores to the study's measured quantities."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpcal_helpers.arrays import Floats
from cpcal_helpers.calibration.space import MaterialSpace
from cpcal_helpers.inference.emulator import Runs
from cpcal_helpers.runs.model import FullField
from cpcal_helpers.runs.runner import Runner
from cpcal_helpers.study.cell_grains import CellGrains
from cpcal_helpers.study.measurements import Measurements

# Of the runs that other studies left in the store, so many are read, and the best fitting are kept.
# A Gaussian process costs the cube of its runs.
MOST_READ, MOST_KEPT = 2000, 100
# In MPa. It puts elastic strains on the scale of stresses, to rank runs by their misfit.
_USUAL_MODULUS = 1.5e5


class Observer:
    """What the instruments would read, given a run of a model."""

    def __init__(self, model: FullField, data: Measurements) -> None:
        self._model, self._data = model, data

    def __call__(self, tensors: Floats, values: Mapping[str, float]) -> Floats:
        """(data,), from `Measurements.tensors` of the run at these values."""
        compliance = self._compliance(values) if self._data.is_elastic.any() else None
        return self._data.from_tensors(tensors, compliance)

    def _compliance(self, values: Mapping[str, float]) -> Floats:
        """A grain that a coarse cell has lost gets the mean compliance, as it does the stress."""
        model = self._model
        own = self._grains.compliance(model.recipes, values)
        compliance = np.tile(own.mean(axis=0), (len(model.grain_ids), 1, 1))
        compliance[model.grain_ids.searchsorted(model.cell.microstructure.grain_ids)] = own
        return compliance

    @cached_property
    def _grains(self) -> CellGrains:
        return CellGrains(self._model.cell.microstructure)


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
        scale = np.where(self.measurements.is_elastic, _USUAL_MODULUS, 1)
        misfit = np.linalg.norm(scale * (runs.outputs - self.measurements.value), axis=1)
        return runs[np.argsort(misfit, kind="stable")[:MOST_KEPT]]

    def _at(self, vectors: Floats, label: str) -> Floats:
        outputs = np.full((len(vectors), len(self.measurements)), np.nan)
        results = self.runner.run(
            self.model, vectors, select=self.measurements.tensors, label=label
        )
        for row, vector, tensors in zip(outputs, vectors, results, strict=True):
            if tensors is not None:
                row[:] = self._observer(tensors, dict(zip(self.model.names, vector, strict=True)))
        return outputs

    @cached_property
    def _observer(self) -> Observer:
        return Observer(self.model, self.measurements)
