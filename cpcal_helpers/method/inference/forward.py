"""A problem's model on the workers, behind the run store: normal scores in, data out."""

from functools import cached_property

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.models.fast import Runs
from cpcal_helpers.method.models.model import Model
from cpcal_helpers.method.runs.runner import Runner

# Of the runs that other problems left in the store, so many are read, and the best fitting kept.
# A Gaussian process costs the cube of its runs.
MOST_READ = 2000
MOST_KEPT = 100
_FEATURE_DRAWS = 500  # give each input's spread over the prior to 3%


class Forward:
    """`model` is the problem's own, or one of its low-fidelity models."""

    def __init__(self, problem: Problem, model: Model, runner: Runner) -> None:
        self.problem = problem
        self.model = model
        self.runner = runner
        self.solver = model.solver(problem.model_names, problem.shapes)

    def __call__(self, scores: Floats, label: str) -> Floats:
        """(n, data) predictions, with a row of NaN for a failed run. `label` is for the bar."""
        values = self.problem.numbers | self.problem.inputs.values(scores)
        columns = [np.broadcast_to(values[name], len(scores)) for name in self.problem.model_names]
        return self._at(np.reshape(columns, (len(columns), len(scores))).T, label)

    def narrow(self, scores: Floats) -> None:
        """From now on, run `Model.near` these (n, inputs) scores."""
        problem = self.problem
        values = self.problem.inputs.values(scores)
        rows = [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]
        self.model = self.model.near([problem.numbers | row for row in rows or [{}]])
        self.solver = self.model.solver(problem.model_names, problem.shapes)

    def inherited(self, key: str) -> Runs:
        """The runs within the priors that the store held when the work with this key began."""
        problem = self.problem
        names = self.problem.model_names
        vectors = self.runner.earlier_points(self.solver, key).reshape(-1, len(names))
        values = dict(zip(names, vectors.T, strict=True))
        scores = problem.inputs.scores(values)
        usable = np.isfinite(scores).all(axis=1)
        for name in values.keys() & problem.numbers.keys():
            usable &= values[name] == problem.numbers[name]
        rows = np.flatnonzero(usable)[:: usable.sum() // MOST_READ + 1]
        runs = Runs(scores[rows], self._at(vectors[rows], "Stored runs"))
        target = problem.target()
        noise = target.scatter(target.noise(np.zeros((1, target.prior.dim))), 1)
        misfit = np.linalg.norm((runs.outputs - target.likelihood.data) / noise, axis=1)
        return runs[np.argsort(misfit, kind="stable")[:MOST_KEPT]]

    def features(self, scores: Floats) -> Floats:
        """(n, k): the model's `features`, at unit spread over the prior."""
        centre, spread = self._feature_units
        return (np.hstack(self._feature_groups(scores)) - centre) / spread

    @cached_property
    def _feature_units(self) -> tuple[Floats, Floats]:
        design = self.problem.inputs.latin_hypercube(_FEATURE_DRAWS, np.random.default_rng(0))
        groups = self._feature_groups(design)
        spreads = [np.full(g.shape[1], _spread(g)) for g in groups]
        return np.hstack(groups).mean(axis=0), np.concatenate(spreads)

    def _feature_groups(self, scores: Floats) -> list[Floats]:
        space = self.problem.inputs
        return self.model.features(self.problem.numbers | space.values(scores), space.priors)

    def _at(self, vectors: Floats, label: str) -> Floats:
        def observed(result: Floats, vector: Floats) -> Floats:
            values = dict(zip(self.problem.model_names, vector, strict=True))
            return self.problem.flattened(self.model.outputs(self.solver, result, values))

        outputs = np.full((len(vectors), len(self.problem.table)), np.nan)
        for n, row in enumerate(
            self.runner.run(self.solver, vectors, select=observed, label=label)
        ):
            if row is not None and np.isfinite(row).all():
                outputs[n] = row
        return outputs


def _spread(group: Floats) -> float:
    """The rms standard deviation of a group of inputs, with a floor for a constant group."""
    spread = float(np.sqrt(group.var(axis=0).mean()))
    return spread + 1e-12 * min(1.0, float(np.abs(group).max()) or 1.0)
