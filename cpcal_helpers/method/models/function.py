"""A user's function as a model."""

import math
import pickle
import traceback
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import ConvergenceError, CpcalError, InputError
from cpcal_helpers.method.models.model import Model, Outputs, Shapes, checked
from cpcal_helpers.method.runs.content import Content, fingerprint
from cpcal_helpers.method.runs.folder import digest_of_tree
from cpcal_helpers.method.runs.interface import Solver

Function = Callable[[Mapping[str, float]], Outputs]


class FunctionModel(Model):
    """A function from a dict of parameter values to a dict of arrays.

    `Problem` wraps a plain function in this by itself. Do so yourself to give the options.

    Stored runs are reused while the function's code and the values that it names stay the same,
    and three of them give the same results when they are run again. A run that returns NaN, or
    raises `ConvergenceError`, counts as a failure. Any other exception stops the calibration.

    Args:
        function: takes `{"a": 1.0, ...}`, and returns `{"y": array, ...}`.
        coarse: a low-fidelity function with the same outputs. The emulator runs it all over the
            priors, and learns the difference from a few runs of `function`.
        depends_on: files and folders that the function reads. Any change to them starts its runs
            afresh, even one that the three runs would not show.

    Examples:
        >>> from cpcal_helpers import FunctionModel
        >>> def line(values):
        ...     return {"y": [values["a"], 2 * values["a"]]}
        >>> FunctionModel(line, depends_on=[])({"a": 3.0})
        {'y': [3.0, 6.0]}
    """

    def __init__(
        self,
        function: Function,
        *,
        coarse: Function | None = None,
        depends_on: Sequence[str | PathLike[str]] | None = None,
    ) -> None:
        for name, given in {"model": function, "coarse": coarse or function}.items():
            if not callable(given):
                raise InputError(f"{name}: expected a function, got {type(given).__name__}")
        if isinstance(depends_on, str | PathLike):
            depends_on = [depends_on]
        self.function = function
        self._coarse: Function | None = coarse
        self._depends_on = depends_on
        self._content: Content | None = None

    def __call__(self, values: Mapping[str, float]) -> Outputs:
        return self.function(values)

    def frozen(self) -> Model:
        frozen = copy(self)
        frozen._content = Content(self.function)
        frozen._coarse = self.coarse and self.coarse.frozen()
        return frozen

    @property
    def coarse(self) -> Model | None:
        if self._coarse is None or isinstance(self._coarse, Model):
            return self._coarse
        return FunctionModel(self._coarse, depends_on=self._depends_on)

    def solver(self, names: Sequence[str], shapes: Shapes) -> Solver:
        declared = [_digest(path) for path in self._depends_on or ()]
        content = self._content or Content(self.function)
        return FunctionSolver(self.function, content, names, shapes, declared)

    def outputs(self, solver: Any, result: Floats, values: Mapping[str, float]) -> Outputs:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in solver.shapes.values()])
        parts = zip(solver.shapes.items(), np.split(result, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}


def _digest(path: str | PathLike[str]) -> str:
    if not Path(path).exists():
        raise InputError(f"depends_on: {path} does not exist; expected a file or a folder")
    return digest_of_tree(Path(path))


class FunctionSolver(Solver):
    """Its result is the observed outputs end to end. `declared` are the digests of `depends_on`."""

    def __init__(
        self,
        function: Function,
        content: Content,
        names: Sequence[str],
        shapes: Shapes,
        declared: list[str],
    ) -> None:
        self._function = function
        self._names = tuple(names)
        self.shapes = dict(shapes)
        self._content = content
        self._key = fingerprint(content.key, self._names, self.shapes, declared)
        self._pickled = b""
        # Pickling drops the name of a function's file.
        self._file = getattr(getattr(function, "__code__", None), "co_filename", "its own file")

    @property
    def key(self) -> str:
        return self._key

    def solve(self, values: Floats) -> Floats:
        named = dict(zip(self._names, values.tolist(), strict=True))
        try:
            outputs = self._function(dict(named))
        except ConvergenceError:
            raise
        except Exception as error:
            where = traceback.extract_tb(error.__traceback__)[-1]
            file = self._file if where.filename == "<dynamic-code>" else where.filename
            listed = ", ".join(f"{name} = {value:g}" for name, value in named.items())
            raise CpcalError(
                f"the model raised {type(error).__name__}: {error} ({Path(file).name}, "
                f"line {where.lineno}) when given {listed}. If it has no solution there, raise "
                "ConvergenceError or return NaN, which counts as a failed run"
            ) from error
        return np.concatenate(list(checked(outputs, self.shapes).values()))

    def could_give(self, point: Floats, result: Floats) -> bool:
        size = sum(map(math.prod, self.shapes.values()))
        return (len(point), result.shape, result.dtype) == (len(self._names), (size,), np.float64)

    def __getstate__(self) -> dict[str, Any]:
        try:
            self._pickled = self._pickled or self._content.pickled()
        except Exception as error:
            raise InputError(
                f"the model cannot be sent to other processes ({error}); make that object within "
                "the function, or use workers=1"
            ) from error
        return vars(self) | {"_function": None, "_content": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        (self._function,) = pickle.loads(self._pickled)
