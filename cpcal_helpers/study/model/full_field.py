"""The full-field solver on a vector of material parameters, as workers run it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cpcal_helpers.common import versions
from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import ConvergenceError, CpcalError, InputError
from cpcal_helpers.common.limits import require_memory
from cpcal_helpers.common.versions import NUMERICS_VERSION
from cpcal_helpers.crystal.geometry.cell import Cell
from cpcal_helpers.crystal.materials.phases import Material
from cpcal_helpers.crystal.materials.specs import BufferSpec, PhaseSpec
from cpcal_helpers.crystal.solver.load import Load
from cpcal_helpers.crystal.solver.planning import Plan, accurate_plan, euler_plan, thinned_plan
from cpcal_helpers.crystal.solver.solve import Solution, memory_needed, solve
from cpcal_helpers.crystal.solver.stepping import Numerics, WarmStart
from cpcal_helpers.method.runs.content import Content, fingerprint
from cpcal_helpers.method.runs.interface import Solver
from cpcal_helpers.study.model.measurements import FIRST_GRAIN_ROW, MEAN_ROW, STRAIN_ROW

if TYPE_CHECKING:
    from cpcal_helpers.crystal.materials.cell_grains import CellGrains

# In tolerances, of the peak. Cold and warm starts were seen to differ by a third of this.
_REPEATABILITY = 4
_LARGEST_WARM_START = 150e6  # bytes


@dataclass(frozen=True, kw_only=True, eq=False)
class Test:
    """An experiment as the solver takes it. `times` may start with 0."""

    load: Load
    plan: Plan
    times: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class FullField(Solver):
    """All that a worker needs to solve a study.

    Attributes:
        names: the parameters in a vector: all of the materials', calibrated or not.
        grain_ids: the grains of a result. One that the cell lacks gets the mean stress.
        code: the digest of the solver's source, which a worker must share.
        warm_start_at: values whose solve, made once on each worker, gives the others their start.
    """

    cell: Cell
    specs: Mapping[int, PhaseSpec]
    names: tuple[str, ...]
    tests: tuple[Test, ...]
    numerics: Numerics
    grain_ids: Integers
    code: str = field(default_factory=lambda: versions.require_unedited("solver"))
    warm_start_at: Mapping[str, float] | None = None

    @classmethod
    def planned(
        cls,
        cell: Cell,
        specs: Mapping[int, PhaseSpec],
        loads: Iterable[tuple[Load, Floats]],
        candidates: list[Mapping[str, float]],
        numerics: Numerics,
        *,
        integration: str,
    ) -> "FullField":
        """The solver of loads with their output times, in steps that suit the candidate values."""
        materials = [_materials(specs, values) for values in candidates]
        loads = list(loads)
        needed = memory_needed(math.prod(cell.shape), materials[0], is_finite=loads[0][0].is_finite)
        require_memory(needed, f"a cell of {'×'.join(map(str, cell.shape))} voxels")

        def plan(load: Load) -> Plan:
            euler = integration == "euler"
            return euler_plan(load) if euler else accurate_plan(cell, materials, load)

        return cls(
            cell=cell,
            specs=specs,
            names=tuple(candidates[0]),
            tests=tuple(Test(load=load, plan=plan(load), times=times) for load, times in loads),
            numerics=numerics,
            grain_ids=cell.microstructure.grain_ids,
        )

    def frozen(self) -> "FullField":
        """The same, with a user's laws as they are at this moment."""
        specs = {phase: spec.frozen() for phase, spec in self.specs.items()}
        return self if specs == self.specs else replace(self, specs=specs)

    @cached_property
    def key(self) -> str:
        """A hash of all that determines a result, besides the vector.

        For a built-in law it is the hash of run store version 1, which spells some names its way.
        """
        grain_map = self.cell.microstructure
        return fingerprint(
            NUMERICS_VERSION,
            *(
                np.asarray(labels, np.int64)
                for labels in (
                    grain_map.grain,
                    grain_map.phase,
                    grain_map.orientation,
                    self.grain_ids,
                )
            ),
            self.cell.rotations,
            np.array([*grain_map.spacing, *self.cell.gap], float),
            [(phase, _Spelled(spec)) for phase, spec in sorted(self.specs.items())],
            self.names,
            self.numerics,
            *(
                part
                for t in self.tests
                for part in (
                    t.times,
                    t.load.values,
                    t.load.stress_controlled,
                    t.plan.times,
                    t.plan.order,
                )
            ),
            *(["finite"] if self.is_finite else []),
        )

    @property
    def is_finite(self) -> bool:
        return self.tests[0].load.is_finite

    @property
    def steps(self) -> int:
        return sum(len(test.plan.times) for test in self.tests)

    def coarsened(self, *, tolerance: float) -> "FullField":
        """The same model on a grid of half the resolution."""
        numerics = replace(self.numerics, tolerance=min(tolerance, self.numerics.tolerance))
        return replace(self, cell=self.cell.coarsened(), numerics=numerics)

    def replanned(self, candidates: Sequence[Mapping[str, float]]) -> "FullField":
        """The same model, in steps that suit other values."""
        materials = [_materials(self.specs, values) for values in candidates]
        return self._with_plans(lambda test: accurate_plan(self.cell, materials, test.load))

    def warm_started(self, values: Mapping[str, float]) -> "FullField":
        """The same model, and faster near these values if its steps are long enough to gain."""
        return replace(self, warm_start_at=values) if self.warm_start_bytes else self

    @property
    def warm_start_bytes(self) -> int:
        """What a warm start would add to the memory; 0 if there is to be none."""
        needed = (9 if self.is_finite else 6) * 4 * self.steps * math.prod(self.cell.shape)
        return needed * (
            needed <= _LARGEST_WARM_START and all(t.plan.order == 1 for t in self.tests)
        )

    @cached_property
    def _warm_starts(self) -> Sequence[WarmStart | None]:
        if self.warm_start_at is None:
            return [None] * len(self.tests)
        materials = _materials(self.specs, self.warm_start_at)
        warm_starts = [WarmStart() for _ in self.tests]
        for test, warm_start in zip(self.tests, warm_starts, strict=True):
            with suppress(ConvergenceError):
                solve(
                    self.cell, materials, test.load, test.plan, self.numerics, warm_start=warm_start
                )
            warm_start.is_recording = False
        return warm_starts

    def thinned(self, factor: float) -> "FullField":
        """The same model, in steps that are longer by a factor."""
        return self._with_plans(lambda test: thinned_plan(test.plan, test.load, factor))

    def _with_plans(self, plan: Callable[[Test], Plan]) -> "FullField":
        """Euler steps are the user's own, and stay."""
        tests = (replace(t, plan=plan(t)) if t.plan.order > 1 else t for t in self.tests)
        return replace(self, tests=tuple(tests))

    def memory(self, values: Mapping[str, float]) -> int:
        """The bytes that one solve takes."""
        return memory_needed(
            math.prod(self.cell.shape), _materials(self.specs, values), is_finite=self.is_finite
        )

    def solutions(
        self,
        values: Mapping[str, float],
        *,
        threads: int = 1,
        fields: bool = False,
        on_step: Callable[[], object] = lambda: None,
    ) -> list[Solution]:
        """Solve every experiment."""
        materials = _materials(self.specs, values)
        return [
            solve(
                self.cell,
                materials,
                test.load,
                test.plan,
                self.numerics,
                threads=threads,
                fields=fields,
                on_step=on_step,
                warm_start=warm_start,
            )
            for test, warm_start in zip(self.tests, self._warm_starts, strict=True)
        ]

    def solve(self, values: Floats) -> Floats:
        """The float32 result (see `measurements`) for a vector."""
        if self.code != versions.LOADED["solver"]:
            raise CpcalError("a worker has another version of the solver's source; restart Python")
        named = dict(zip(self.names, values.tolist(), strict=True))
        try:
            for spec in self.specs.values():
                spec.check(named)
        except InputError as error:  # the far tail of a normal prior
            raise ConvergenceError(str(error)) from None
        return self.result(self.solutions(named)).astype(np.float32)

    def rounding(self, results: Floats) -> Floats:
        """Other rounding, or a warm start, ends the iterations elsewhere within the tolerance."""
        peaks = np.empty_like(results)
        strains = np.s_[:, :, :MEAN_ROW]
        stresses = np.s_[:, :, MEAN_ROW:, :6]
        rotations = np.s_[:, :, MEAN_ROW:, 6:]
        for kind in (strains, stresses, rotations):
            peaks[kind] = np.abs(results[kind]).max(axis=(1, 2, 3), keepdims=True, initial=0)
        return _REPEATABILITY * self.numerics.tolerance * peaks

    def result(self, solutions: list[Solution]) -> Floats:
        """Solutions as one array."""
        rows = FIRST_GRAIN_ROW + np.searchsorted(self.grain_ids, self.cell.microstructure.grain_ids)
        parts = []
        width = 9 if self.is_finite else 6
        for test, solution in zip(self.tests, solutions, strict=True):
            part = np.zeros((len(test.times), FIRST_GRAIN_ROW + len(self.grain_ids), width))
            loaded, turns = np.split(part[-len(test.load.times) :], [6], axis=2)
            if solution.grain_turn is not None:
                turns[:, rows] = solution.grain_turn
            loaded[:, STRAIN_ROW] = solution.strain
            loaded[:, MEAN_ROW:] = solution.mean_stress[:, None]
            loaded[:, rows] = solution.grain_stress
            parts.append(part)
        return np.concatenate(parts)

    def compliance(self, values: Mapping[str, float]) -> Floats:
        """(grains, 6, 6). A grain that a coarse cell has lost gets the mean, as with stress."""
        present = self._grains.compliance(self.specs, values)
        compliance = np.tile(present.mean(axis=0), (len(self.grain_ids), 1, 1))
        compliance[self.grain_ids.searchsorted(self.cell.microstructure.grain_ids)] = present
        return compliance

    @cached_property
    def _grains(self) -> "CellGrains":
        from cpcal_helpers.crystal.materials.cell_grains import CellGrains

        return CellGrains(self.cell.microstructure)

    def __getstate__(self) -> dict[str, object]:
        """Workers need nothing that was derived, and know a solver again by its pickle."""
        return {each.name: getattr(self, each.name) for each in fields(self)}


def _materials(specs: Mapping[int, PhaseSpec], values: Mapping[str, float]) -> dict[int, Material]:
    return {phase: spec.build(values) for phase, spec in specs.items()}


@dataclass(repr=False)
class _Spelled:
    """A phase as the key spells it."""

    spec: PhaseSpec

    def __repr__(self) -> str:
        if isinstance(self.spec, BufferSpec):
            return "BufferRecipe()"
        spec = self.spec.frozen()
        law = spec.hardening if isinstance(spec.hardening, str) else Content(spec.hardening).key
        return (
            f"CrystalRecipe(prefix={spec.prefix!r}, phase={spec.phase}, lattice={spec.lattice!r}, "
            f"hardening={law!r}, families={spec.families}, matrix={spec.matrix})"
        )
