"""A study: everything that the user states, validated."""

import logging
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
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
from cpcal_helpers.study.recipes import BufferRecipe, CrystalRecipe, Recipe
from cpcal_helpers.study.schema import NOISE_KEYS, DataSection, StudySection
from cpcal_helpers.study.sections import validated

if TYPE_CHECKING:
    from cpcal_helpers.study.instruments import GrainSteps
    from cpcal_helpers.study.measurements import Measurements
    from cpcal_helpers.study.scans import Scan

# The cell of a study that has only curves. It has enough grains to be nearly isotropic.
_USUAL_CELL = {"shape": [16, 16, 16], "grains": 200}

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
        tessellated: the grain tables that the cell was built from, if it was.
    """

    def __init__(
        self, path: Path | None = None, parent: "Study | None" = None, /, **sections: Any
    ) -> None:
        """`load` gives the `path`, and `replace` the `parent`, whose grain map is used again."""
        self.path, self._sections = path, sections
        self._folder = path.parent if path else Path()
        self.files = [path] if path else []
        inherited = {"microstructure": None} if parent else {}
        with self.named_in_errors():
            self.settings = validated(StudySection, inherited | sections)
            crystals, self.parameters = materials.read_crystals(self.settings.crystal)
            buffer = self.settings.buffer
            if buffer is not None:
                self.parameters |= materials.parameters_of(buffer, materials.BUFFER_KEYS)
                materials.check_priors(BufferRecipe(), self.parameters)
            self.material_names = tuple(self.parameters)
            self.parameters |= materials.parameters_of(self.settings.noise, NOISE_KEYS)
            self._is_generated: bool = parent._is_generated if parent else self._asks_generator()
            self.experiments = tuple(self._experiments(crystals))
            self.tessellated = self._tessellated()

            gap = tuple(2 * n for n in buffer.voxels) if buffer else (0, 0, 0)
            self.cell = Cell(self._microstructure(parent), gap)
            self.crystals = materials.by_phase(crystals, self.cell.microstructure)
            self.recipes: dict[int, Recipe] = {**self.crystals}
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
        changed = {key: v for key, v in (self._sections | sections).items() if v is not None}
        return Study(self.path, None if "microstructure" in sections else self, **changed)

    @property
    def priors(self) -> dict[str, Prior]:
        """The parameters to calibrate: the materials' first, then the noise's."""
        return {n: p.stated for n, p in self.parameters.items() if isinstance(p.stated, Prior)}

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that are numbers."""
        return {n: p.stated for n, p in self.parameters.items() if isinstance(p.stated, float)}

    @property
    def typical_values(self) -> dict[str, float]:
        """Every material parameter: as stated, or else its prior's median."""
        fixed, priors = self.fixed, self.priors
        return {n: fixed[n] if n in fixed else priors[n].median for n in self.material_names}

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

    @cached_property
    def scans(self) -> "dict[str, list[Scan]]":
        """The grain tables of each experiment that has some, matched to the cell."""
        from cpcal_helpers.study.scans import read_scans

        with self.named_in_errors():
            return {e.name: list(read_scans(self, e.grains)) for e in self.experiments if e.grains}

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

    def _asks_generator(self) -> bool:
        stated = self.settings.microstructure
        if stated is None:
            return all(test.grains is None for test in self._tests)
        return isinstance(stated, Mapping) and "file" not in stated

    def _tessellated(self) -> "GrainSteps | None":
        tables = [experiment.grains for experiment in self.experiments if experiment.grains]
        used = tables.pop(0) if tables and self.settings.microstructure is None else None
        if any(steps.section.shape or steps.section.tessellation for steps in tables):
            raise InputError(
                "grains: shape and tessellation build a cell; expected them only with the first "
                "tables of a study that has no [microstructure]"
            )
        return used

    def _microstructure(self, parent: "Study | None") -> Microstructure:
        self._grain_map_files: list[Path] = []
        stated = self.settings.microstructure
        if steps := self.tessellated:
            self._is_generated = False
            return steps.section.build(steps.first_table)
        if parent is not None:
            self._grain_map_files += parent._grain_map_files
            self.files += self._grain_map_files
            return parent.cell.microstructure
        if isinstance(stated, Microstructure):
            return stated
        if stated is None and any(experiment.curve for experiment in self.experiments):
            stated = _USUAL_CELL
        section = validated(MicrostructureSection, stated, "microstructure")
        self._grain_map_files += section.files(self._folder).values()
        self.files += self._grain_map_files
        return section.build(self._folder)

    def _selected_grains(self) -> Integers:
        selection = self.settings.selection
        if selection is None:
            return self.cell.microstructure.grain_ids
        return select_grains(self.cell.microstructure, **dict(selection))

    @property
    def _tests(self) -> list[Any]:
        """The sections that hold `loading`, `curve` and `grains`."""
        return [*self.settings.experiment] if self.settings.experiment else [self.settings]

    def _experiments(self, crystals: list[CrystalRecipe]) -> Iterator[Experiment]:
        shared = self._data(self.settings.data, "data")
        for n, test in enumerate(self._tests, start=1):
            name, where = ("", "") if test is self.settings else (test.name, f"experiment[{n}].")
            own = self._data(test.data, where + "data") if where else None
            data = shared if own is None else own
            if test.curve is None and test.grains is None:
                yield _experiment(name, test.loading, data)
            else:
                yield replace(self._instrumented(name, test, where, crystals), data=data)

    def _instrumented(
        self, name: str, test: Any, where: str, crystals: list[CrystalRecipe]
    ) -> Experiment:
        from cpcal_helpers.study.instruments import Context, instrumented

        context = Context(
            folder=self._folder,
            crystals=crystals,
            values=self.typical_values,
            is_isotropic=self._is_generated and self.settings.buffer is None,
        )
        experiment = instrumented(name, test, where, context)
        self.files += [experiment.curve.record.path] if experiment.curve else []
        self.files += experiment.grains.section.files(self._folder) if experiment.grains else []
        return experiment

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
