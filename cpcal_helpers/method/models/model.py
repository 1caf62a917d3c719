"""What a calibration needs of a model."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError, suggestion
from cpcal_helpers.method.inference.priors import Prior
from cpcal_helpers.method.runs.interface import Solver

if TYPE_CHECKING:
    from cpcal_helpers.method.report.page import Plate

Outputs = Mapping[str, Any]  # an array for each name
Shapes = Mapping[str, tuple[int, ...]]


class Model(ABC):
    """Called with a number for each parameter, a model returns an array for each output.

    Wrap a function in `FunctionModel`, or ask `Study.model` for the crystal plasticity solver.
    """

    #: The names that it takes, in order. None if it takes whatever it is given.
    parameters: Sequence[str] | None = None
    #: Values of the parameters that need no prior.
    fixed: Mapping[str, float] = {}
    #: The outputs whose error its `realisations` measure.
    uncertain: Collection[str] = ()

    @abstractmethod
    def __call__(self, values: Mapping[str, float]) -> Outputs: ...

    @abstractmethod
    def solver(self, names: Sequence[str], shapes: Shapes) -> Solver:
        """The expensive part of the model, whose runs are stored, for vectors of `names`."""

    @abstractmethod
    def outputs(self, solver: Any, result: Floats, values: Mapping[str, float]) -> Outputs:
        """The outputs in a result of that solver."""

    def frozen(self) -> "Model":
        """The model with the key that it has now, even if running it changes what it refers to."""
        return self

    @property
    def coarse(self) -> "Model | None":
        """A low-fidelity model with the same outputs, which lets the emulator be multi-fidelity."""
        return None

    @property
    def low_fidelity(self) -> "list[Model]":
        """The cheaper models, the cheapest first."""
        return [model for model in (self.coarse and self.coarse.coarse, self.coarse) if model]

    def near(self, candidates: Sequence[Mapping[str, float]]) -> "Model":
        """A model that is as accurate near these values, and may be cheaper and worse elsewhere."""
        return self

    def realisations(self, values: Mapping[str, float]) -> "tuple[list[Model], list[float]]":
        """This model and other realisations of it, and a factor for each of the others.

        Each difference from the first, times its factor, is one independent part of the error.
        """
        return [self], []

    def stronger(self, values: Mapping[str, float], fraction: float) -> Mapping[str, float] | None:
        """The values of a specimen that is stronger by a fraction, if the model has a strength."""
        return None

    def plates(self) -> "list[Plate]":
        """Figures of the model itself, for the report."""
        return []

    @property
    def for_training(self) -> "Model":
        """The model that a surrogate learns from. It need be no more exact than the surrogate."""
        return self

    @property
    def facts(self) -> Mapping[str, Any]:
        """Entries for the record of a calibration."""
        return {}

    def content(self) -> Any:
        """All that the outputs depend on, besides the solver's key."""
        return None

    def memory(self) -> int:
        """The bytes that one solve takes, if that is known."""
        return 0

    def features(self, values: Mapping[str, Any], priors: Mapping[str, Prior]) -> list[Floats]:
        """The emulator's inputs for (n,) values: groups (n, k), each of one unit.

        The nearer to linear the outputs are in them, the fewer runs it takes.
        """
        return [_feature(values[name], prior)[:, None] for name, prior in priors.items()]


def _feature(values: Floats, prior: Prior) -> Floats:
    if prior.kind == "log_uniform":
        return np.log(values)
    return values if prior.other is None else prior.as_score(values)


def checked(outputs: Any, shapes: Shapes) -> dict[str, Floats]:
    """The observed outputs as flat arrays. Raises InputError unless they have these shapes."""
    if not hasattr(outputs, "keys"):
        raise InputError(
            f"the model returned {type(outputs).__name__}; expected a dict of arrays, such as "
            f"{{'{next(iter(shapes))}': ...}}"
        )
    flat = {}
    for name, shape in shapes.items():
        if name not in outputs:
            hint = suggestion(name, map(str, outputs.keys()))
            raise InputError(f"the model has no output '{name}'; {hint}")
        try:
            array = np.asarray(outputs[name]).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(f"the model's output '{name}': expected real numbers") from None
        if array.shape != shape and not array.size == np.prod(shape) == 1:
            raise InputError(
                f"the model's output '{name}' has the shape {array.shape}; expected {shape}, as "
                "its observation has"
            )
        flat[name] = array.ravel()
    return flat
