"""The validated sections of a study, and the cell, materials and experiments built from them."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.domains import Domain
from cpcal_helpers.common.errors import InputError, suggestion
from cpcal_helpers.common.validation import Section, number, validated
from cpcal_helpers.crystal.geometry.cell import BUFFER, Cell
from cpcal_helpers.crystal.geometry.lattices import LATTICES
from cpcal_helpers.crystal.geometry.selection import select_grains
from cpcal_helpers.crystal.geometry.texture import Texture
from cpcal_helpers.crystal.materials.specs import BufferSpec, CrystalSpec, PhaseSpec
from cpcal_helpers.crystal.solver.stepping import Numerics
from cpcal_helpers.method.inference.priors import Prior
from cpcal_helpers.study.cell_source import CellSource, cell_source, textures_stated
from cpcal_helpers.study.experiment import Experiment
from cpcal_helpers.study.model.full_field import FullField
from cpcal_helpers.study.model.realisations import Textures
from cpcal_helpers.study.sections import materials
from cpcal_helpers.study.sections.keys import errors_at
from cpcal_helpers.study.sections.loading import MAX_SMALL_STRAIN
from cpcal_helpers.study.sections.noise import NOISE_KEYS
from cpcal_helpers.study.sections.schema import DataSection, StudySection, has_instruments

if TYPE_CHECKING:
    from cpcal_helpers.laboratory.measurements.scans import Scan
    from cpcal_helpers.study.observations.records import GrainSteps

# The prior of the noise of lattice strains whose table has no errors.
_LATTICE_NOISE = Prior("log_uniform", 1e-6, 3e-3)
# In compression, a curve cut at an engineering strain has a larger true strain.
_TRUE_STRAIN_MARGIN = 1.25

log = logging.getLogger("cpcal")


class Setup:
    """A study's sections, validated and built: all of a `Study` but its data and its problem."""

    def __init__(
        self, path: Path | None = None, parent: "Setup | None" = None, /, **sections: Any
    ) -> None:
        """`load` gives the `path`, and `replace` the `parent`, whose grain map is used again."""
        self.path = path
        self._sections = sections
        self._folder = path.parent if path else Path()
        self.files = [path] if path else []
        inherited = {"microstructure": None} if parent else {}
        with self.named_in_errors():
            self.settings = validated(StudySection, inherited | sections)
            self.is_finite = self.settings.solver.kinematics == "finite"
            crystals, self.parameters = materials.read_crystals(self.settings.crystal)
            buffer = self.settings.buffer
            if buffer is not None:
                self._add_parameters(buffer, materials.BUFFER_KEYS, "buffer")
                materials.check_priors(BufferSpec(), self.parameters)
            self.material_names = tuple(self.parameters)
            self._add_parameters(self.settings.noise, NOISE_KEYS, "noise")
            for crystal in crystals:
                if not isinstance(crystal.hardening, str):
                    crystal.check_law(self.typical_values)
            self._tests: list[Any] = self.settings.experiment or [self.settings]
            self._is_generated: bool = parent._is_generated if parent else self._has_random_cell()
            self.experiments = tuple(self._experiments(crystals))
            self._require_small_strain()
            self._add_lattice_strains()
            self.tessellated = self._tessellated()

            gap = tuple(2 * n for n in buffer.voxels) if buffer else (0, 0, 0)
            self.source: CellSource = self._cell_source(parent, crystals)
            self.files += self.source.files
            self.has_matched_cell = self.source.textures is not None
            self.texture = self.source.measured[2] if self.source.measured else None
            self.cell = Cell(self.source.grain_map, gap)
            self.crystals = materials.by_phase(crystals, self.cell.microstructure)
            self.symmetries = {n: LATTICES[c.lattice].symmetry for n, c in self.crystals.items()}
            self.specs: dict[int, PhaseSpec] = {**self.crystals}
            if buffer is not None:
                self.specs[BUFFER] = BufferSpec()
            self.selected_grains = self.cell.microstructure.grain_ids
            if selection := self.settings.selection:
                self.selected_grains = select_grains(self.cell.microstructure, **dict(selection))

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
        stated = {name: self.parameters[name].stated for name in self.material_names}
        return {name: v.median if isinstance(v, Prior) else v for name, v in stated.items()}

    def values(self, given: Mapping[str, float]) -> dict[str, float]:
        """Every material parameter: as given, or else as stated, or else its prior's median."""
        with self.named_in_errors():
            values = self.fixed
            for name, value in given.items():
                if name not in self.parameters:
                    hint = suggestion(name, self.parameters)
                    raise InputError(f"there is no parameter '{name}'; {hint}")
                with errors_at(name, ValueError):
                    values[name] = number(value, self.parameters[name].domain)
            medians = {n: self.priors[n].median for n in self.material_names if n not in values}
            values |= medians
            for spec in self.specs.values():
                spec.check(values)
        if medians:
            listed = ", ".join(f"{name} = {value:g}" for name, value in medians.items())
            log.warning(f"Parameters that were given no value take their prior's median: {listed}")
        return {name: values[name] for name in self.material_names}

    @cached_property
    def scans(self) -> "dict[str, list[Scan]]":
        """The grain tables of each experiment that has some, matched to the cell."""
        with self.named_in_errors():
            return {
                test.name: test.grains.scans(
                    self.cell.microstructure,
                    self.crystals,
                    self.typical_values,
                    built_the_cell=test.grains is self.tessellated,
                )
                for test in self.experiments
                if test.grains
            }

    def full_field(
        self, candidates: Iterable[Mapping[str, float]], *, tolerance: float
    ) -> FullField:
        """The solver, with time steps that suit the candidate values.

        A tolerance that the study states overrides `tolerance`.
        """
        solver = self.settings.solver
        loads = [
            (replace(test.load, is_finite=True) if self.is_finite else test.load, test.times)
            for test in self.experiments
        ]
        with self.named_in_errors():
            return FullField.planned(
                self.cell,
                self.specs,
                loads,
                [{name: values[name] for name in self.material_names} for values in candidates],
                Numerics(tolerance=solver.tolerance or tolerance, nyquist=solver.nyquist),
                integration=solver.integration,
            )

    @cached_property
    def initial_orientations(self) -> Floats:
        """(grains, 3, 3): each grain's mean orientation before loading, from crystal to sample."""
        grain_map = self.cell.microstructure
        grain_index = grain_map.grain_ids.searchsorted(grain_map.grain)
        rows = np.zeros(len(grain_map.grain_ids), int)
        rows[grain_index] = grain_map.orientation
        if (rows[grain_index] == grain_map.orientation).all():
            return grain_map.crystal_to_sample[rows]  # Uniform grains need no slow imports.
        from cpcal_helpers.crystal.materials.cell_grains import CellGrains
        from cpcal_helpers.laboratory.symmetry import symmetries

        groups = {phase: symmetries(name) for phase, name in self.symmetries.items()}
        return CellGrains(grain_map).orientations(groups)

    def rotations_to(self, grain_index: Integers, orientations: Floats) -> Floats:
        """(n, 3) lattice rotations that take grains to `orientations`, as vectors in degrees."""
        from cpcal_helpers.crystal.materials.cell_grains import CellGrains
        from cpcal_helpers.laboratory.measurements.rotations import rotation_vectors

        phases = CellGrains(self.cell.microstructure).phase[grain_index]
        symmetry = [self.symmetries[phase] for phase in phases]
        return rotation_vectors(self.initial_orientations[grain_index], orientations, symmetry)

    def reads(self, path: Path) -> bool:
        """Whether a file is one of the study's inputs, under any name."""
        return path.exists() and any(file.exists() and file.samefile(path) for file in self.files)

    def textures_of_cell_error(self) -> Textures | None:
        """The texture that each phase samples, or None if the cell's sampling error is left out."""
        is_counted = self.settings.noise.cell_error
        if not (self.has_matched_cell if is_counted is None else is_counted):
            return None
        return self.source.textures or {
            phase: (symmetry, Texture.of_cell(self.cell.microstructure, phase))
            for phase, symmetry in self.symmetries.items()
        }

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

    def _add_parameters(self, section: Section, keys: Mapping[str, Domain], where: str) -> None:
        for name, parameter in materials.parameters_of(section, keys):
            if name in self.parameters:
                raise InputError(f"{where}.{name}: the hardening law has that name too; rename it")
            self.parameters[name] = parameter

    def _require_small_strain(self) -> None:
        if self.is_finite:
            return
        if "sigma_rotation" in self.parameters:
            raise InputError('noise.sigma_rotation: expected kinematics = "finite" under [solver]')
        for test in self.experiments:
            largest = np.abs(test.load.values[:, ~test.load.stress_controlled]).max(initial=0)
            if largest > _TRUE_STRAIN_MARGIN * MAX_SMALL_STRAIN:
                raise InputError(
                    f"loading: expected a strain as a fraction (0.01 is 1%), within ±"
                    f'{MAX_SMALL_STRAIN}, got {largest:g}; or kinematics = "finite" under [solver]'
                )

    def _has_random_cell(self) -> bool:
        """Whether the cell is generated without a measured texture, and so is isotropic."""
        stated = self.settings.microstructure
        textures = textures_stated(stated, self.settings.texture)
        if any(isinstance(table, Mapping) and table.get("file") is not None for table in textures):
            return False
        if stated is None:
            return all(test.grains is None for test in self._tests)
        return isinstance(stated, Mapping) and "file" not in stated

    def _tessellated(self) -> "GrainSteps | None":
        """The grain tables that the cell is built from: the first, if there is no grain map."""
        tables = [experiment.grains for experiment in self.experiments if experiment.grains]
        used = tables.pop(0) if tables and self.settings.microstructure is None else None
        if any(steps.section.shape or steps.section.tessellation for steps in tables):
            raise InputError(
                "grains: shape and tessellation build a cell; expected them only with the first "
                "tables of a study that has no [microstructure]"
            )
        return used

    def _cell_source(self, parent: "Setup | None", crystals: list[CrystalSpec]) -> CellSource:
        stated = self.settings.microstructure
        texture = self.settings.texture
        is_generator = stated is None or (isinstance(stated, Mapping) and "file" not in stated)
        if texture is not None and (self.tessellated or not is_generator):
            raise InputError(
                "texture: a grain map or a grain table has its own orientations; expected "
                "[texture] alone, or beside the generator's keys under [microstructure]"
            )
        if steps := self.tessellated:
            self._is_generated = False
            return CellSource(grain_map=steps.section.build(steps.first_table))
        if parent and parent.source.suits(stated, crystals, self.families.values()):
            return parent.source
        return cell_source(stated, texture, crystals, self.families.values(), self._folder)

    def _add_lattice_strains(self) -> None:
        """Collect the grain `families` by name, and give their noise a prior if it needs one."""
        records = [test.lattice for test in self.experiments if test.lattice]
        families = dict.fromkeys(family for record in records for family in record.families)
        self.families = {family.name: family for family in families}
        if len(self.families) < len(families):
            raise InputError("lattice_strains: expected one half_angle for each grain family")
        errors = np.concatenate([[], *(record.rows.get("error", []) for record in records)])
        is_stated = len(errors) > 0 and (errors > 0).all()
        if records and not is_stated and "sigma_lattice" not in self.parameters:
            if (errors > 0).any():
                raise InputError(
                    "lattice_strains: only some rows have an error above 0; expected one in all, "
                    "or noise.sigma_lattice in their place"
                )
            noise = materials.Parameter(_LATTICE_NOISE, NOISE_KEYS["sigma_lattice"])
            self.parameters["sigma_lattice"] = noise

    def _experiments(self, crystals: list[CrystalSpec]) -> Iterator[Experiment]:
        shared_data = self._data(self.settings.data, "data")
        for n, test in enumerate(self._tests, start=1):
            name = where = ""
            data = shared_data
            if test is not self.settings:
                name = test.name
                where = f"experiment[{n}]."
                if test.data is not None:
                    data = self._data(test.data, where + "data")
            if not has_instruments(dict(test)):
                yield Experiment.of(name, test.loading, data)
                continue
            from cpcal_helpers.study.observations.instruments import Context, instrumented

            context = Context(
                folder=self._folder,
                crystals=crystals,
                values=self.typical_values,
                is_finite=self.is_finite,
                is_isotropic=self._is_generated and self.settings.buffer is None,
            )
            experiment = instrumented(name, test, where, context)
            if experiment.curve:
                self.files.append(experiment.curve.record.path)
            if experiment.grains:
                self.files += experiment.grains.section.files(self._folder)
            if experiment.lattice:
                self.files += experiment.lattice.files
            yield replace(experiment, data=data)

    def _data(self, stated: Any, where: str) -> Any:
        if stated is None or hasattr(stated, "to_csv"):
            return stated
        file = self._folder / validated(DataSection, stated, where).file
        self.files.append(file)
        return file
