"""The full-field model of a study: a vector of material parameters in, a result out."""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cpcal_helpers.arrays import Floats, Integers
from cpcal_helpers.errors import ConvergenceError, InputError
from cpcal_helpers.limits import require_memory
from cpcal_helpers.materials.cell import Cell
from cpcal_helpers.materials.phases import Material
from cpcal_helpers.solver.load import Load
from cpcal_helpers.solver.planning import Plan, accurate_plan, euler_plan
from cpcal_helpers.solver.solve import NUMERICS_VERSION, Solution, memory_needed, solve
from cpcal_helpers.solver.stepping import Numerics
from cpcal_helpers.study.experiment import FIRST_GRAIN_ROW, MEAN_ROW, STRAIN_ROW
from cpcal_helpers.study.recipes import Recipe
from cpcal_helpers.study.study import Study


@dataclass(frozen=True, kw_only=True, eq=False)
class Test:
    """An experiment as the solver takes it. `times` may start with 0."""

    load: Load
    plan: Plan
    times: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class FullField:
    """All that a worker needs to solve a study.

    Attributes:
        names: the parameters in a vector: all of the materials', calibrated or not.
        grain_ids: the grains of a result. One that the cell lacks gets the mean stress.
    """

    cell: Cell
    recipes: Mapping[int, Recipe]
    names: tuple[str, ...]
    tests: tuple[Test, ...]
    numerics: Numerics
    grain_ids: Integers

    @classmethod
    def of(
        cls, study: Study, candidates: Iterable[Mapping[str, float]], *, tolerance: float
    ) -> "FullField":
        """The model, with time steps that suit the candidate values.

        A tolerance that the study states overrides `tolerance`.
        """
        solver = study.settings.solver
        materials = [_materials(study.recipes, values) for values in candidates]
        with study.named_in_errors():
            shape = "×".join(map(str, study.cell.shape))
            require_memory(
                memory_needed(math.prod(study.cell.shape), materials[0]),
                f"a cell of {shape} voxels",
            )

        def plan(load: Load) -> Plan:
            euler = solver.integration == "euler"
            return euler_plan(load) if euler else accurate_plan(study.cell, materials, load)

        return cls(
            cell=study.cell,
            recipes=study.recipes,
            names=study.material_names,
            tests=tuple(
                Test(load=e.load, plan=plan(e.load), times=e.times) for e in study.experiments
            ),
            numerics=Numerics(tolerance=solver.tolerance or tolerance, nyquist=solver.nyquist),
            grain_ids=study.cell.microstructure.grain_ids,
        )

    @cached_property
    def key(self) -> str:
        """A hash of all that determines a result, besides the vector."""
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
            sorted(self.recipes.items()),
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
        )

    @property
    def steps(self) -> int:
        return sum(len(test.plan.times) for test in self.tests)

    def coarsened(self, *, tolerance: float) -> "FullField":
        """The same model on a grid of half the resolution."""
        numerics = replace(self.numerics, tolerance=min(tolerance, self.numerics.tolerance))
        return replace(self, cell=self.cell.coarsened(), numerics=numerics)

    def memory(self, values: Mapping[str, float]) -> int:
        """The bytes that one solve takes."""
        return memory_needed(math.prod(self.cell.shape), _materials(self.recipes, values))

    def solutions(
        self,
        values: Mapping[str, float],
        *,
        threads: int = 1,
        fields: bool = False,
        on_step: Callable[[], object] = lambda: None,
    ) -> list[Solution]:
        """Solve every experiment."""
        materials = _materials(self.recipes, values)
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
            )
            for test in self.tests
        ]

    def solve(self, values: Floats) -> Floats:
        """The result (see `study.experiment`) for a vector."""
        named = dict(zip(self.names, values.tolist(), strict=True))
        try:
            for recipe in self.recipes.values():
                recipe.check(named)
        except InputError as error:  # the far tail of a normal prior
            raise ConvergenceError(str(error)) from None
        return self.result(self.solutions(named))

    def result(self, solutions: list[Solution]) -> Floats:
        """Solutions as one array."""
        rows = FIRST_GRAIN_ROW + np.searchsorted(self.grain_ids, self.cell.microstructure.grain_ids)
        parts = []
        for test, solution in zip(self.tests, solutions, strict=True):
            part = np.zeros((len(test.times), FIRST_GRAIN_ROW + len(self.grain_ids), 6))
            loaded = part[-len(test.load.times) :]
            loaded[:, STRAIN_ROW] = solution.strain
            loaded[:, MEAN_ROW:] = solution.mean_stress[:, None]
            loaded[:, rows] = solution.grain_stress
            parts.append(part)
        return np.concatenate(parts)


def _materials(recipes: Mapping[int, Recipe], values: Mapping[str, float]) -> dict[int, Material]:
    return {phase: recipe.build(values) for phase, recipe in recipes.items()}


def fingerprint(*parts: Any) -> str:
    """A SHA-256 of arrays, and of anything else whose repr is complete."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype.str}{part.shape}".encode() + part.tobytes())
        else:
            digest.update(repr(part).encode())
        digest.update(b"\0")
    return digest.hexdigest()
