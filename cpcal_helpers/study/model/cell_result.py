"""One solve, as instruments read it."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.crystal.geometry.tensors import (
    as_matrix,
    as_vector,
    from_matrix,
    from_rotation_vector,
    from_vector,
)
from cpcal_helpers.study.model.full_field import FullField
from cpcal_helpers.study.model.measurements import FIRST_GRAIN_ROW, MEAN_ROW, STRAIN_ROW


class CellResult:
    """One solve, as a new kind of datum reads it. Components are 11, 22, 33, 23, 13, 12.

    Attributes:
        values: the parameters of the solve.
        strain: (times, 6), the cell's. The times are those of all experiments in turn.
        mean_stress: (times, 6), over the crystal, in MPa.
        grain_ids: (grains,), ascending.
        grain_stress: (times, grains, 6), in MPa.
        grain_turn: at finite strain, (times, grains, 3): each lattice's rotation vector since the
            start, in degrees.

    Examples:
        >>> def largest_elastic_strain(solved):
        ...     return solved.grain_strain[:, :, 0].max(axis=1)
        >>> study.model({"peak": largest_elastic_strain})({"g0": 400.0})["peak"].shape
        (2,)
    """

    def __init__(self, solver: FullField, result: Floats, values: Mapping[str, float]) -> None:
        self.solver = solver
        self.array = result
        self.values = values
        self.strain = result[:, STRAIN_ROW, :6]
        self.mean_stress = result[:, MEAN_ROW, :6]
        self.grain_ids = solver.grain_ids
        self.grain_stress = result[:, FIRST_GRAIN_ROW:, :6]
        self.grain_turn = result[:, FIRST_GRAIN_ROW:, 6:] if solver.is_finite else None

    @cached_property
    def compliance(self) -> Floats:
        """(grains, 6, 6) at the start, in 1/MPa, acting on the vectors of `geometry.tensors`."""
        return self.solver.compliance(self.values)

    @property
    def grain_strain(self) -> Floats:
        """(times, grains, 6): each grain's elastic strain."""
        times, grains, _ = self.grain_stress.shape
        return self.elastic_strain(np.arange(times)[:, None], np.arange(grains))

    def elastic_strain(self, step: Integers, grain: Integers) -> Floats:
        """(..., 6): the same at some places."""

        def strain(stress: Floats) -> Floats:
            return from_vector((self.compliance[grain] @ as_vector(stress)[..., None])[..., 0])

        if self.grain_turn is None:
            return strain(self.grain_stress[step, grain])
        turn = from_rotation_vector(self.grain_turn[step, grain])
        before = from_matrix(turn.mT @ as_matrix(self.grain_stress[step, grain]) @ turn)
        return from_matrix(turn @ as_matrix(strain(before)) @ turn.mT)
