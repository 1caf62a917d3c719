"""A model's sampling error, from other realisations of it; and its sensitivity to scatter."""

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import AllFailedError
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.models.model import Model
from cpcal_helpers.method.runs.content import fingerprint
from cpcal_helpers.method.runs.interface import Solver
from cpcal_helpers.method.runs.runner import Runner

# A pattern below this fraction of the peak is below any noise. Each one slows the likelihood.
_NEGLIGIBLE = 1e-4
_MOST_PATTERNS = 12
_STRONGER = 0.02

log = logging.getLogger("cpcal")


@dataclass(frozen=True, eq=False)
class _Several(Solver):
    """Several solvers as one, so that a batch keeps all workers busy. The last entry picks one."""

    solvers: list[Solver]

    @property
    def key(self) -> str:
        return fingerprint([solver.key for solver in self.solvers])

    def solve(self, values: Floats) -> Floats:
        return self.solvers[int(values[-1])].solve(values[:-1])

    def rounding(self, results: Floats) -> Floats:
        return self.solvers[0].rounding(results)


class ModelErrors(NamedTuple):
    """The arguments of `Target.with_model_errors`, and the solver whose runs gave them."""

    cell: Floats | None
    gain: Floats | None
    solver: Solver


def has_model_errors(problem: Problem) -> bool:
    knows_strength = type(problem.model).stronger is not Model.stronger
    has_scatter = any(observation.scatter is not None for observation in problem.observations)
    return bool(problem.model.uncertain) or (has_scatter and knows_strength)


def model_errors(problem: Problem, scores: Floats, runner: Runner) -> ModelErrors:
    """Estimate both at one point, given by its (inputs,) scores."""
    calibrated = {name: value.item() for name, value in problem.inputs.values(scores[None]).items()}
    values = {name: (problem.numbers | calibrated)[name] for name in problem.model_names}
    models, factors = problem.model.realisations(values)
    solvers = [model.solver(problem.model_names, problem.shapes) for model in models]

    def observed(result: Floats, vector: Floats) -> Floats:
        n = int(vector[-1])
        named = dict(zip(values, vector[:-1], strict=True))
        return problem.flattened(models[n].outputs(solvers[n], result, named))

    # The last realisation is the slowest, and so starts first.
    vectors = [[*values.values(), n] for n in reversed(range(len(models)))]
    stronger = problem.model.stronger(values, _STRONGER) or values
    several = _Several(solvers)
    vectors.append([*(stronger[name] for name in values), 0])
    solved = runner.run(several, np.array(vectors), select=observed, label="Realisations")
    strengthened, base, *others = reversed(solved)
    if (
        base is None
        or strengthened is None
        or 4 * sum(other is None for other in others) > len(others)
    ):
        raise AllFailedError("the solves that measure the cell's error or the scatter failed")
    gaps = [f * (each - base) for f, each in zip(factors, others, strict=True) if each is not None]
    cell = (
        _leading(problem, np.sqrt(len(others) / len(gaps)) * np.array(gaps), base) if gaps else None
    )
    return ModelErrors(
        cell, None if stronger is values else (strengthened - base) / _STRONGER, several
    )


def _leading(problem: Problem, gaps: Floats, outputs: Floats) -> Floats:
    """The leading principal components of the differences, on the uncertain outputs alone."""
    peaks = np.full(len(outputs), np.inf)
    for observation, places in zip(problem.observations, problem.places, strict=True):
        if observation.name in problem.model.uncertain:
            peaks[places] = np.abs(outputs[places]).max() or 1
    mixtures, lengths, _ = np.linalg.svd(gaps / peaks, full_matrices=False)
    count = (lengths > _NEGLIGIBLE * np.sqrt(np.isfinite(peaks).sum())).sum()
    largest = np.linalg.norm(gaps / peaks, axis=0).max()
    log.info(
        f"The cell's sampling error is up to {largest:.2%} of the peak (one standard deviation)."
    )
    return mixtures.T[: np.clip(count, 1, _MOST_PATTERNS)] @ gaps * np.isfinite(peaks)
