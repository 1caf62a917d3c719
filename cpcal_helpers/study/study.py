"""A study: a cell, its materials, loads and data. It is one way to build a `Problem`."""

import tomllib
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.readers.text import read_text
from cpcal_helpers.study.model.measurements import Measurements
from cpcal_helpers.study.setup import Setup

if TYPE_CHECKING:
    from cpcal_helpers.method.inference.problem import Problem
    from cpcal_helpers.method.models.model import Model


class Study(Setup):
    """A grain map, materials and loads, and for a calibration, priors and data.

    `Study.load` reads a TOML file. In Python, give each section as a dict. There `microstructure`
    may also be a `Microstructure`, `data` a data frame in the form that `simulate` writes, and a
    crystal's `hardening` a `hardening_law`. Units are MPa and seconds.

    Attributes:
        cell: the representative volume element: the grain map with its buffer.
        texture: what `[texture]` measured, if anything.
        parameters: what is stated of each material and noise parameter, by name.
        experiments: the loads, with their data.
        selected_grains: (grains,), the ids that `[selection]` picks.

    Raises:
        InputError: for bad input. The data are read, and checked, when first needed.

    Examples:
        >>> from cpcal_helpers import Study
        >>> study = Study(
        ...     microstructure={"shape": [4, 5, 6], "grains": 8},
        ...     crystal={
        ...         "lattice": "fcc", "C11": 242200, "C12": 138900, "C44": 104200,
        ...         "reference_rate": 0.004, "m": 10, "hardening": "recovery",
        ...         "g0": {"uniform": [300, 700]}, "H": 10000, "ratio": 0.8,
        ...     },
        ...     loading={"axis": "x", "time": [1, 2], "strain": [0.004, 0.008]},
        ... )
        >>> study.cell.shape, list(study.priors)
        ((4, 5, 6), ['g0'])
    """

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Study":
        """Read a study file. Paths within it are relative to it."""
        path = Path(path)
        text = read_text(path)
        try:
            sections = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: expected a study in TOML: {error}") from None
        return cls(path, **sections)

    def replace(self, **sections: Any) -> "Study":
        """A study with whole sections exchanged. None removes one.

        Examples:
            >>> study.replace(selection={"count": 3}).selected_grains.shape
            (3,)
        """
        changed = {key: v for key, v in (self._sections | sections).items() if v is not None}
        keeps_cell = sections.keys().isdisjoint(["microstructure", "texture"])
        return Study(self.path, self if keeps_cell else None, **changed)

    @cached_property
    def measurements(self) -> Measurements:
        """The data, matched to the loads and the grains."""
        from cpcal_helpers.study.observations.data_table import read_measurements

        with self.named_in_errors():
            return read_measurements(self)

    def problem(self) -> "Problem":
        """The calibration that the study states.

        Returns:
            A `Problem` with an observation for each kind of data: "mean stress", "grain stress",
            "lattice strain" and so on. `[calibration]` becomes its `settings`.

        Examples:
            >>> problem = study.problem()
            >>> [each.name for each in problem.observations], list(problem.priors)
            (['mean stress', 'grain stress'], ['g0', 'sigma'])
        """
        from cpcal_helpers.study.as_problem import problem_of

        data = self.measurements
        with self.named_in_errors():
            return problem_of(self, data)

    def model(self, outputs: Mapping[str, Any]) -> "Model":
        """The full-field solver as a model, with time steps that suit the study's priors.

        Args:
            outputs: for each name, a table or a function. A table has a row for each number: its
                `time` in s, `grain` (an id or "mean"), `quantity` ("s11" in MPa, or the strain
                "e11", which for a grain is elastic), and `experiment` if there are several. A
                function takes a `CellResult` and returns an array: that is a new kind of datum.

        Returns:
            A model that takes the parameters which have priors. The others keep their values.

        Examples:
            >>> model = study.model({"spread": lambda solved: solved.grain_stress[..., 0].std(1)})
            >>> model({"g0": 400.0})["spread"].shape
            (2,)
        """
        from cpcal_helpers.study.as_problem import model_of
        from cpcal_helpers.study.observations.outputs import reading_of

        with self.named_in_errors():
            readings = {name: reading_of(self, name, output) for name, output in outputs.items()}
            return model_of(self, readings)
