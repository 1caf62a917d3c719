"""A posterior carried through another load path or cell."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.method.calibration.posterior import Posterior
from cpcal_helpers.method.calibration.predictive import in_blocks
from cpcal_helpers.method.inference.model_error import model_errors
from cpcal_helpers.method.inference.observation import Observation
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.inference.survey import survey
from cpcal_helpers.method.runs.runner import Runner
from cpcal_helpers.study.analysis.folder import draws_for
from cpcal_helpers.study.as_problem import PLAN_CANDIDATES, model_of
from cpcal_helpers.study.observations.planned import planned_outputs
from cpcal_helpers.study.study import Study

_MOST_DRAWS = 4000
_FEWEST_DRAWS = 400
_MOST_NUMBERS = 40_000_000
_RUNS_PER_INPUT = 15
_FINE_RUNS_PER_INPUT = 4


class Carried:
    """The problem whose outputs are to be predicted, with the posterior's draws for its inputs."""

    def __init__(
        self,
        given: Problem | Study,
        posterior: Posterior,
        quantities: Sequence[str] | None,
        seed: int,
    ) -> None:
        self._given = given
        self._posterior = posterior
        self._rng = np.random.default_rng(seed)
        fixed = given.fixed if isinstance(given, Study) else given.numbers
        names = given.material_names if isinstance(given, Study) else given.model_names
        draws, self.warnings = draws_for(given, posterior)
        count = min(len(draws), _MOST_DRAWS)
        draws = draws.sample(count, random_state=self._rng, ignore_index=True)
        if isinstance(given, Study):
            near = list(draws.head(PLAN_CANDIDATES).to_dict("records"))
            planned = planned_outputs(given, quantities)
            model = model_of(given, {each.name: each.reading for each in planned}, near)
            outputs: list[Any] = [each[:3] for each in planned]
        else:
            model = given.model
            outputs = [(each.name, each.measured, each.labels) for each in given.observations]
        values = {name: fixed[name] for name in names if name in fixed} | dict(draws.median())
        if scatter := self._size("scatter", "mean stress"):
            factors = 1 + self._rng.normal(0, scatter, count)
            stronger = model.stronger(values, 1.0) or values
            for name in (name for name in names if stronger[name] != values[name]):
                draws[name] = draws.get(name, values[name]) * factors.clip(0.2)
        self.draws = draws
        self.problem = Problem(
            model,
            [Observation(name, data, sigma=1.0, labels=labels) for name, data, labels in outputs],
            priors={name: _round(data.to_numpy()) for name, data in draws.items()},
            fixed={name: values[name] for name in names if name not in draws},
        )

    def table(self, runner: Runner, runs: int | None) -> pd.DataFrame:
        """The labels, with `predicted`, `low` and `high`."""
        problem = self.problem
        inputs = max(self.draws.shape[1], 2)
        scores = problem.inputs.scores(self.draws)
        cheap = _RUNS_PER_INPUT * inputs
        fine = runs or (_FINE_RUNS_PER_INPUT * inputs if problem.model.low_fidelity else cheap)
        model, error, warnings = survey(problem, runner, scores, cheap=cheap, fine=fine)
        self.warnings += warnings
        sizes = {title: self._size("discrepancy", title) for title in problem.titles}
        extra = np.hypot(error, problem.table["observation"].map(sizes).to_numpy(float))
        if isinstance(self._given, Study) and problem.model.uncertain:
            patterns = model_errors(problem, np.median(scores, axis=0), runner).cell
            extra = np.hypot(extra, 0 if patterns is None else np.linalg.norm(patterns, axis=0))
        count = max(_MOST_NUMBERS // len(extra), _FEWEST_DRAWS)
        weights = model.weights(np.resize(scores, (min(count, _MOST_DRAWS), scores.shape[1])))
        parts = []
        for block in in_blocks(len(extra)):
            outputs = model.origin[block] + weights @ model.basis[:, block]
            ends = np.quantile(self._rng.normal(outputs, extra[block]), [0.025, 0.975], axis=0)
            parts.append([np.median(outputs, axis=0), *ends])
        predicted, low, high = np.hstack(parts)
        if (fraction := 4 * np.linalg.norm(error) / (np.linalg.norm(high - low) or 1)) > 0.5:
            self.warnings.append(
                f"The emulator's error makes up {min(fraction, 1):.0%} of the bands' width. More "
                f"`--draws` than {fine} would narrow them."
            )
        return problem.table.drop(columns="measured").assign(
            predicted=predicted, low=low, high=high
        )

    def _size(self, key: str, title: str) -> float:
        """The root mean square of a misfit, a discrepancy or the scatter, as it was calibrated."""
        posterior = self._posterior
        noise = posterior.run.get("observations", {}).get(title, {})
        stated = "scatter" if key == "scatter" else noise.get(key)
        if isinstance(stated, str) and stated != noise.get("sigma"):
            values = posterior.samples.get(stated, posterior.run["fixed"].get(stated, 0.0))
            stated = float(np.sqrt(np.mean(np.square(values))))
        return (stated if isinstance(stated, float) else 0) or posterior.integrated_out(key, title)


def _round(values: Floats) -> object:
    """A distribution that just holds the draws. It only gives the emulator its coordinates."""
    margin = 0.01 * (np.ptp(values) or abs(values[0]) or 1)
    return stats.uniform(values.min() - margin, np.ptp(values) + 2 * margin)
