"""The full-field solver as a model: its outputs are what instruments would read off the cell."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.texture import Texture
from cpcal_helpers.crystal.materials.cell_grains import CellGrains
from cpcal_helpers.crystal.materials.hardening.law import Law
from cpcal_helpers.crystal.materials.specs import CrystalSpec, PhaseSpec, law_of
from cpcal_helpers.method.inference.priors import Prior
from cpcal_helpers.method.models.model import Model, Outputs, Shapes
from cpcal_helpers.method.runs.content import Content, fingerprint
from cpcal_helpers.study.model.cell_result import CellResult
from cpcal_helpers.study.model.full_field import FullField
from cpcal_helpers.study.model.realisations import FINER, Textures, other_realisations

if TYPE_CHECKING:
    from cpcal_helpers.method.report.page import Plate

Reading = Callable[[CellResult], Floats]

# Coarse runs are cheap, and the emulator takes its slopes from them.
COARSE_TOLERANCE = 3e-5
# Their planned steps are so many times as long. That error is as smooth as the coarse grid's.
COARSE_STEP = 4.0
# A smaller cell is no longer like itself at half the resolution. A third level keeps this size.
LEAST_VOXELS_TO_COARSEN = 4000
# A polycrystal slips about three times as much as it strains.
_TAYLOR_FACTOR = 3.0
_USUAL_STRAIN = 0.01  # stands in where a load controls stresses alone
# The fractions of the final slip at which a hardening curve is read. It bends most at first.
_STATIONS = (0.0, 0.003, 0.012, 0.04, 0.12, 0.35, 1.0)
_FIRST_SLIP = 6e-4  # A long test gets earlier stations, down to this.


@dataclass(frozen=True, kw_only=True, eq=False)
class CellModel(Model):
    """What `Study.model` returns.

    Attributes:
        readings: how each output follows from a solve.
        typical: a value for every parameter.
        loose_tolerance: that of a surrogate's training runs.
        is_low_fidelity: whether this is a coarsened copy of another.
        textures: what the cell stands for, if its error is to count for the `uncertain` outputs.
        measured: the phase, symmetry and measured texture that the cell was made to match, if any.
    """

    full_field: FullField
    readings: Mapping[str, Reading]
    fixed: Mapping[str, float] = field(default_factory=dict)
    typical: Mapping[str, float]
    loose_tolerance: float
    record: Mapping[str, Any] = field(default_factory=dict)
    is_low_fidelity: bool = False
    textures: Textures | None = None
    uncertain: Collection[str] = ()
    measured: tuple[int, str, Texture] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameters", self.full_field.names)

    def __call__(self, values: Mapping[str, float]) -> Outputs:
        values = {**self.fixed, **values}
        solver = self.full_field.frozen()
        if missing := [name for name in solver.names if name not in values]:
            raise InputError(f"the model needs a value for {', '.join(missing)} too")
        result = solver.solve(np.array([values[name] for name in solver.names], float))
        return self.outputs(solver, result, values)

    def solver(self, names: Sequence[str], shapes: Shapes) -> FullField:
        return self.full_field.frozen()

    def outputs(self, solver: Any, result: Floats, values: Mapping[str, float]) -> Outputs:
        solved = CellResult(solver, result, values)
        return {name: read(solved) for name, read in self.readings.items()}

    @cached_property
    def coarse(self) -> Model | None:
        least = LEAST_VOXELS_TO_COARSEN * (8 if self.is_low_fidelity else 1)
        if np.prod(self.full_field.cell.shape) < least:
            return None
        halved = self.full_field.coarsened(tolerance=COARSE_TOLERANCE)
        if halved.cell.shape == self.full_field.cell.shape:
            return None
        cheaper = halved if self.is_low_fidelity else halved.thinned(COARSE_STEP)
        return replace(self, full_field=cheaper, is_low_fidelity=True)

    def near(self, candidates: Sequence[Mapping[str, float]]) -> Model:
        solver = self.full_field.frozen()
        solver = solver if self.is_low_fidelity else solver.replanned(candidates)
        return replace(self, full_field=solver.warm_started(candidates[0]))

    def realisations(self, values: Mapping[str, float]) -> tuple[list[Model], list[float]]:
        solver = self.full_field.frozen().replanned([values])
        cells, factors = (
            other_realisations(solver.cell, self.textures) if self.textures else ([], [])
        )
        solvers = [solver, *(replace(solver, cell=cell) for cell in cells)]
        return [replace(self, full_field=each) for each in solvers], factors

    def stronger(self, values: Mapping[str, float], fraction: float) -> Mapping[str, float]:
        """Each initial slip resistance grows. It is the parameter that a law starts from."""
        starts = {
            name: values[name] * (1 + fraction)
            for spec in self._specs.values()
            if isinstance(spec, CrystalSpec)
            for family in spec.families
            for name in values
            if spec.law({**values, name: 2 * values[name]}, family)[0]
            > 1.5 * spec.law(values, family)[0]
        }
        return {**values, **starts}

    def halves(self) -> Mapping[str, Collection[str]]:
        """For each axis, the ids of the grains in the first half of the cell."""
        grain_map = self.full_field.cell.microstructure
        places = CellGrains(grain_map).centroids(np.array([[0, 0, 0], [1, 1, 1]]))
        ids = grain_map.grain_ids.astype(str)
        return {
            f"along {axis}": ids[place < 0.5] for axis, place in zip("xyz", places.T, strict=True)
        }

    def plates(self) -> "list[Plate]":
        from cpcal_helpers.method.report.page import Plate
        from cpcal_helpers.study.figures.pole_figures import pole_figures

        if not self.measured:
            return []
        caption = (
            "Equal-area pole figures along z, in multiples of random. The rows should look alike; "
            "check that x and y are the axes that you meant."
        )
        draw = partial(pole_figures, *self.measured, self.full_field.cell.microstructure)
        return [Plate("texture", "The measured texture and the cell's", caption, draw)]

    @property
    def for_training(self) -> Model:
        numerics = replace(self.full_field.numerics, tolerance=self.loose_tolerance)
        return replace(self, full_field=replace(self.full_field, numerics=numerics))

    @property
    def facts(self) -> Mapping[str, Any]:
        solver = self.full_field
        cell = {"shape": list(solver.cell.shape), "grains": len(solver.grain_ids)}
        return {"cell": cell, "crystals": crystals_record(solver.specs), **self.record}

    def content(self) -> Any:
        return (dict(self.readings), self.textures) if self.uncertain else dict(self.readings)

    def __getstate__(self) -> dict[str, Any]:
        """What is not used leaves a key as it was."""
        rare = ("textures", "uncertain", "measured")
        return {k: v for k, v in vars(self).items() if k not in rare or v}

    def memory(self) -> int:
        growth = FINER**3 if self.uncertain else 1
        return int(growth * self.full_field.memory(self.typical)) + self.full_field.warm_start_bytes

    def features(self, values: Mapping[str, Any], priors: Mapping[str, Prior]) -> list[Floats]:
        """A hardening law acts only through its curve, so the curve's heights replace the law's
        parameters. That straightens the ridges along which they trade against each other.
        """
        laws = self._laws(priors)
        count = len(values[next(iter(priors))])
        groups = []
        in_laws = frozenset[str]().union(*laws)
        for spec, family in laws.values():
            heights = _curve(spec.law(values, family), self._final_slip)
            groups.append(np.column_stack([np.broadcast_to(h, count) for h in heights]))
        for name, prior in priors.items():
            if name not in in_laws:
                low, high = prior.extent
                # Stresses follow ratios of a parameter, unless it can come near zero.
                shifted = np.asarray(values[name]) + max(0.01 * high - low, 0)
                groups.append(np.log(np.maximum(shifted, 1e-6 * high))[:, None])
        return groups

    def _laws(self, priors: Mapping[str, Prior]) -> dict[frozenset[str], tuple[CrystalSpec, str]]:
        """A slip family for each set of calibrated parameters that enters a law."""
        laws = {}
        for spec in self._specs.values():
            if isinstance(spec, CrystalSpec):
                keys = [spec.prefix + key for key in law_of(spec.hardening).KEYS]
                for family in spec.families:
                    calibrated = {*keys, *(f"{key}.{family}" for key in keys)} & set(priors)
                    laws[frozenset(calibrated)] = (spec, family)
        return {names: law for names, law in laws.items() if names}

    @cached_property
    def _specs(self) -> Mapping[int, PhaseSpec]:
        return self.full_field.frozen().specs

    @cached_property
    def _final_slip(self) -> float:
        strains = [t.load.values[:, ~t.load.stress_controlled] for t in self.full_field.tests]
        travel = max(np.linalg.norm(np.diff(s, axis=0, prepend=0), axis=1).sum() for s in strains)
        return float(_TAYLOR_FACTOR * (travel or _USUAL_STRAIN))


def crystals_record(specs: Mapping[int, PhaseSpec]) -> dict[str, dict[str, Any]]:
    """All that gives each crystal's parameters their meaning, by the prefix of their names."""
    return {
        spec.prefix: {
            "lattice": spec.lattice,
            "hardening": _law_name(spec),
            "slip families": ", ".join(sorted(spec.families)),
            "interaction": spec.matrix and f"the matrix {fingerprint(spec.matrix)[:8]}",
        }
        for spec in specs.values()
        if isinstance(spec, CrystalSpec)
    }


def _law_name(spec: CrystalSpec) -> str:
    """A user's law is known by its arithmetic."""
    law = spec.frozen().hardening
    return law if isinstance(law, str) else f"your own law {Content(law).key[:8]}"


def _curve(law: Law, final_slip: float) -> list[Floats]:
    """The log of the slip resistance at each station."""
    heights = []
    rise = 0.0
    total = 0.0
    stations = list(_STATIONS)
    while stations[1] * final_slip > _FIRST_SLIP:
        stations.insert(1, stations[1] / 4)
    for station in stations:
        slip = (station * final_slip - total) / 2
        for _ in range(2):
            resistance, rise, _ = law.harden(rise, total, slip, slip)
            total += slip
        heights.append(np.log(np.fmin(np.fmax(resistance, 0.01 * law[0]), 1e6 * law[0])))
    return heights
