"""A study: everything that the user states, validated."""

import logging
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cpcal_helpers.arrays import Integers
from cpcal_helpers.errors import InputError, suggestion
from cpcal_helpers.materials.cell import BUFFER, Cell
from cpcal_helpers.materials.microstructure import Microstructure
from cpcal_helpers.materials.selection import select_grains
from cpcal_helpers.readers.text import read_text
from cpcal_helpers.study import materials
from cpcal_helpers.study.experiment import Experiment
from cpcal_helpers.study.grain_map import MicrostructureSection
from cpcal_helpers.study.loading import LoadingSection
from cpcal_helpers.study.priors import Prior, number
from cpcal_helpers.study.recipes import BufferRecipe, Recipe
from cpcal_helpers.study.schema import NOISE_KEYS, DataSection, StudySection
from cpcal_helpers.study.sections import validated

if TYPE_CHECKING:
    from cpcal_helpers.study.measurements import Measurements

log = logging.getLogger("cpcal")


class Study:
    """A grain map, materials and loads, and for a calibration, priors and data.

    `Study.load` reads a TOML file. In Python, give each section as a dict:

        Study(microstructure={"shape": [16, 16, 16], "grains": 30}, crystal={...}, loading={...})

    There `microstructure` may also be a `Microstructure`, and `data` a data frame in the form that
    `simulate` writes. Bad input raises `InputError`; the data are read when first needed.

    Attributes:
        cell: the grain map with its buffer.
        parameters: what is stated of each material and noise parameter, by name.
        experiments: the loads, with their data.
    """

    def __init__(self, path: Path | None = None, /, **sections: Any) -> None:
        self.path, self._sections = path, sections
        self._folder = path.parent if path else Path()
        self.files = [path] if path else []
        with self.named_in_errors():
            self.settings = validated(StudySection, sections)
            crystals, self.parameters = materials.read_crystals(self.settings.crystal)
            buffer = self.settings.buffer
            if buffer is not None:
                self.parameters |= materials.parameters_of(buffer, materials.BUFFER_KEYS)
                materials.check_priors(BufferRecipe(), self.parameters)
            self.material_names = tuple(self.parameters)
            self.parameters |= materials.parameters_of(self.settings.noise, NOISE_KEYS)
            self.experiments = tuple(self._experiments())

            gap = tuple(2 * n for n in buffer.voxels) if buffer else (0, 0, 0)
            self.cell = Cell(self._microstructure(), gap)
            self.recipes: dict[int, Recipe] = {
                **materials.by_phase(crystals, self.cell.microstructure)
            }
            if buffer is not None:
                self.recipes[BUFFER] = BufferRecipe()
            self.selected_grains = self._selected_grains()

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Study":
        """Read a study file. Paths within it are relative to it."""
        path = Path(path)
        try:
            sections = tomllib.loads(read_text(path))
        except (ValueError, RecursionError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{path}: expected a study in TOML: {error}") from None
        return cls(path, **sections)

    def replace(self, **sections: Any) -> "Study":
        """A study with whole sections exchanged. None removes one."""
        changed = self._sections | {"microstructure": self.cell.microstructure} | sections
        study = Study(self.path, **{key: v for key, v in changed.items() if v is not None})
        if "microstructure" not in sections:
            study.files += self._grain_map_files
        return study

    @property
    def priors(self) -> dict[str, Prior]:
        """The parameters to calibrate: the materials' first, then the noise's."""
        return {n: p.stated for n, p in self.parameters.items() if isinstance(p.stated, Prior)}

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that are numbers."""
        return {n: p.stated for n, p in self.parameters.items() if isinstance(p.stated, float)}

    def values(self, given: Mapping[str, float]) -> dict[str, float]:
        """Every material parameter: as given, or else as stated, or else its prior's median."""
        with self.named_in_errors():
            values = self.fixed | {name: self._checked(name, v) for name, v in given.items()}
            medians = {n: self.priors[n].median for n in self.material_names if n not in values}
            values |= medians
            for recipe in self.recipes.values():
                recipe.check(values)
        if medians:
            listed = ", ".join(f"{name} = {value:g}" for name, value in medians.items())
            log.warning(f"Parameters that were given no value take their prior's median: {listed}")
        return {name: values[name] for name in self.material_names}

    @cached_property
    def measurements(self) -> "Measurements":
        """The data, matched to the loads and the grains."""
        from cpcal_helpers.study.measurements import read_measurements

        with self.named_in_errors():
            return read_measurements(self)

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Put the study's file before each line of an InputError."""
        try:
            yield
        except InputError as error:
            if self.path is None or str(error).startswith(f"{self.path}: "):
                raise
            lines = (f"{self.path}: {line}" for line in str(error).splitlines())
            raise InputError("\n".join(lines)) from None

    def _checked(self, name: str, value: float) -> float:
        if name not in self.parameters:
            raise InputError(f"there is no parameter '{name}'; {suggestion(name, self.parameters)}")
        try:
            return number(value, self.parameters[name].domain)
        except ValueError as error:
            raise InputError(f"{name}: {error}") from None

    def _microstructure(self) -> Microstructure:
        self._grain_map_files: list[Path] = []
        if isinstance(self.settings.microstructure, Microstructure):
            return self.settings.microstructure
        section = validated(MicrostructureSection, self.settings.microstructure, "microstructure")
        self._grain_map_files += section.files(self._folder).values()
        self.files += self._grain_map_files
        return section.build(self._folder)

    def _selected_grains(self) -> Integers:
        selection = self.settings.selection
        if selection is None:
            return self.cell.microstructure.grain_ids
        return select_grains(self.cell.microstructure, **dict(selection))

    def _experiments(self) -> Iterator[Experiment]:
        shared = self._data(self.settings.data, "data")
        if self.settings.loading is not None:
            yield _experiment("", self.settings.loading, shared)
        for n, each in enumerate(self.settings.experiment or [], start=1):
            own = self._data(each.data, f"experiment[{n}].data")
            yield _experiment(each.name, each.loading, shared if own is None else own)

    def _data(self, stated: Any, where: str) -> Any:
        if stated is None or hasattr(stated, "to_csv"):
            return stated
        file = self._folder / validated(DataSection, stated, where).file
        self.files.append(file)
        return file


def _experiment(name: str, loading: LoadingSection, data: Any) -> Experiment:
    times = np.array(loading.time)
    return Experiment(
        name=name, load=loading.load(), times=times, component=loading.component, data=data
    )
