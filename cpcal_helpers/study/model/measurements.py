"""Data one number at a time, each tied to its place in a solver's result."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpcal_helpers.common.arrays import Floats, Integers, Mask
from cpcal_helpers.crystal.geometry.tensors import COMPONENTS

# A *result* is an array (steps, rows, 6): the times of all experiments in turn; then the cell's
# strain, the crystal's mean stress and each grain's stress by ascending id; then the components.
# At finite strain three more follow: the rotation vector of each grain's lattice, in degrees.
STRAIN_ROW = 0
MEAN_ROW = 1
FIRST_GRAIN_ROW = 2
ROTATIONS = ("r1", "r2", "r3")
QUANTITIES = (*(kind + component for kind in "se" for component in COMPONENTS), *ROTATIONS)
_ROWS = 2**32


@dataclass(frozen=True, kw_only=True, eq=False)
class Measurements:
    """n numbers; every attribute has the shape (n,).

    Attributes:
        source: "mean" for the mean stress in MPa, "strain" for the specimen's strain, or "grain".
        grain: the grain's id, where the source is "grain".
        step, row, component: the place in a result.
        is_elastic: whether a grain's value is its elastic strain, and not its stress in MPa.
        is_deviatoric: whether it is a component of the deviator.
        reference: the step whose value has been subtracted, or −1.
    """

    value: Floats
    source: NDArray[np.str_]
    experiment: NDArray[np.str_]
    time: Floats
    grain: Integers
    step: Integers
    row: Integers
    component: Integers
    is_elastic: Mask
    is_deviatoric: Mask
    reference: Integers

    @classmethod
    def of(cls, value: Floats, **others: Any) -> "Measurements":
        """Any attribute may be given once for all."""
        usual = {"grain": 0, "is_elastic": False, "is_deviatoric": False, "reference": -1}
        return cls(value=value, **{k: np.full(len(value), v) for k, v in (usual | others).items()})

    @property
    def quantity(self) -> NDArray[np.str_]:
        """Names such as s11, e23 and r1."""
        is_later = self.is_elastic | (self.source == "strain") | (self.component >= 6)
        return np.take(QUANTITIES, self.component + 6 * is_later)

    def __len__(self) -> int:
        return len(self.value)

    @classmethod
    def joined(cls, parts: "list[Measurements]") -> "Measurements":
        """All parts, ordered by step, row and component."""
        none = dict.fromkeys(["step", "row", "component"], 0) | {"time": 0.0}
        parts = parts or [cls.of(np.empty(0), source="mean", experiment="", **none)]
        names = [field.name for field in fields(cls)]
        whole = cls(**{name: np.concatenate([getattr(p, name) for p in parts]) for name in names})
        return whole.where(np.lexsort((whole.component, whole.row, whole.step)))

    @property
    def sums_to_zero(self) -> Mask:
        """The normal components of those deviators of which all three are data."""
        normal = self.is_deviatoric & (self.component < 3)
        tensor = np.unique([self.step, self.row], axis=1, return_inverse=True)[1]
        return normal & (np.bincount(tensor, normal)[tensor] == 3)

    def where(self, keep: Mask | Integers) -> "Measurements":
        return Measurements(**{f.name: getattr(self, f.name)[keep] for f in fields(self)})

    def __call__(self, solved: Any) -> Floats:
        """(n,): what a `CellResult` predicts of these data."""
        values = self._at(solved, self.step)
        relative = self.reference >= 0
        return values - relative * self._at(solved, self.reference) if relative.any() else values

    def _at(self, solved: Any, step: Integers) -> Floats:
        tensors = solved.array[step, self.row].astype(float)
        if (elastic := self.is_elastic).any():
            places, place = np.unique(
                step[elastic] * _ROWS + self.row[elastic], return_inverse=True
            )
            steps, rows = np.divmod(places, _ROWS)
            tensors[elastic, :6] = solved.elastic_strain(steps, rows - FIRST_GRAIN_ROW)[place]
        tensors[self.is_deviatoric, :6] = deviator(tensors[self.is_deviatoric, :6])
        return tensors[np.arange(len(tensors)), self.component]


def deviator(tensors: Floats) -> Floats:
    """Of (..., 6) components."""
    return tensors - tensors[..., :3].mean(axis=-1, keepdims=True) * (np.arange(6) < 3)
