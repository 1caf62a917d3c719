"""The adaptive emulator: fit, sample, run the solver where it matters, check, and repeat.

Every choice follows from the seed and the outputs so far. A second call therefore asks for the same
runs, and one with a larger budget asks for those and then for more.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from cpcal_helpers.arrays import Floats
from cpcal_helpers.errors import CpcalError
from cpcal_helpers.inference import verdict
from cpcal_helpers.inference.design import latin_hypercube, spread_over
from cpcal_helpers.inference.emulator import Emulator, Features, Runs
from cpcal_helpers.inference.problem import LinearModel, Model, Problem
from cpcal_helpers.inference.smc import Draws, Sampler, sample
from cpcal_helpers.inference.verdict import Check, Comparison

REPEATS = 4
SCOUT = Sampler(particles=1000, moves=3, target_ess=0.5)
LEAST_REPEAT = 500  # particles; fewer could not tell whether repeats agree
MAX_MOVES = 40
# New runs go to the posterior, to one twice as wide and to one four times as wide, in this order.
# Mass that the emulator misses shows only on the wider ones.
EXPONENTS = (0.25, 0.25, 1.0, 0.25, 0.0625, 0.25, 1.0, 0.25)
FIRST_RUNS_PER_INPUT = 12
COARSE_PER_FULL = 2  # extra coarse runs in a round, per full-resolution one
_FOCUS_POINTS = 50

log = logging.getLogger("cpcal")


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """A posterior and the evidence for it. `fresh` is the last test on runs not yet fitted."""

    repeats: list[Draws]
    model: LinearModel
    checks: list[Check]
    fresh: Comparison


class AdaptiveEmulator:
    """Keeps its runs from one problem to the next, such as the two stages of a calibration.

    Args:
        coarse: a cheaper likeness of the `full` model, if there is one.
        budget: the most runs of the full model.
        known: runs of the full and the coarse model that cost nothing.
    """

    def __init__(
        self,
        full: Model,
        coarse: Model | None,
        features: Features,
        *,
        budget: int,
        known: tuple[Runs, Runs],
        seed: int,
    ) -> None:
        self._full_model, self._coarse_model, self._features = full, coarse, features
        self._budget, self._spent = budget, 0
        self._full, self._coarse = known
        self._rng = np.random.default_rng(seed)
        self._emulator: Emulator | None = None
        self._round = 0

    def posterior(self, problem: Problem, sampler: Sampler) -> Outcome:
        """Add runs until all checks pass or the budget is spent."""
        if self._emulator is None:
            self._start(problem)
        batch = max(len(EXPONENTS), 2 * problem.inputs)
        model = self._fit(None)
        draws = self._scout(problem, model)
        while True:
            self._round += 1
            # Until the full level has been seen, its offset from the coarse one misplaces all runs.
            runs = self._add_runs(problem, draws, batch if len(self._full) else batch // 2)
            fresh = _compare(problem, model, runs, draws)
            checks = [verdict.fresh_runs_confirm(fresh, needed=batch * 3 // 4, budget=self._budget)]
            log.info(f"Round {self._round}, {self._spent} full-field runs. {checks[0].evidence}")

            old_model, old_draws = model, draws
            model = self._fit(draws)
            draws = self._scout(problem, model)
            old, new = problem.through(old_model), problem.through(model)
            samples = [
                (old_draws.scores, new(old_draws.scores) - old_draws.log_likelihood),
                (draws.scores, old(draws.scores) - draws.log_likelihood),
            ]
            fitted = _compare(problem, model, self._full, draws)
            checks += [
                verdict.fitted_runs_confirm(fitted, budget=self._budget),
                verdict.has_settled(samples, budget=self._budget),
            ]
            if all(c.passed for c in checks) or self._spent >= self._budget or self._hopeless():
                repeats, agreement = self._repeats(problem, model, sampler)
                checks += [agreement, self._failures()]
                return Outcome(repeats=repeats, model=model, checks=checks, fresh=fresh)

    def _start(self, problem: Problem) -> None:
        """Cover the prior with runs of the cheapest level."""
        count = FIRST_RUNS_PER_INPUT * problem.inputs
        design = latin_hypercube(count, problem.inputs, self._rng)
        if self._coarse_model is None:
            self._run_full(design, "First runs")
        else:
            self._run_coarse(design, "First coarse runs")
        outputs = self._base.solved.outputs
        if not len(outputs):
            raise CpcalError(
                "the solve failed for every draw from the prior; try `cpcal simulate` at a few "
                "values, and narrow the priors"
            )
        self._emulator = Emulator(self._features, _scale(outputs, problem))

    @property
    def _base(self) -> Runs:
        return self._full if self._coarse_model is None else self._coarse

    def _fit(self, draws: Draws | None) -> LinearModel:
        assert self._emulator is not None
        inputs = self._full.scores.shape[1]
        focus = None if draws is None else draws.scores[:_FOCUS_POINTS, :inputs]
        return self._emulator.fit(self._base, self._full if self._coarse_model else None, focus)

    def _scout(self, problem: Problem, model: LinearModel) -> Draws:
        wider = tuple(set(EXPONENTS) - {1.0})
        return sample(problem.through(model), problem.prior, SCOUT, self._rng, tempered=wider)

    def _repeats(
        self, problem: Problem, model: LinearModel, sampler: Sampler
    ) -> tuple[list[Draws], Check]:
        """Independent runs of the sampler, with more moves until they agree."""
        each = replace(sampler, particles=max(-(-sampler.particles // REPEATS), LEAST_REPEAT))
        log_likelihood = problem.through(model)
        while True:
            repeats = [
                sample(log_likelihood, problem.prior, each, rng) for rng in self._rng.spawn(REPEATS)
            ]
            check = verdict.repeats_agree([repeat.scores for repeat in repeats])
            if check.passed or each.moves >= MAX_MOVES:
                return repeats, check
            each = replace(each, moves=3 * each.moves)

    def _add_runs(self, problem: Problem, draws: Draws, count: int) -> Runs:
        """Run both levels in the largest gaps. Returns the new runs of the full model."""
        clouds = {1.0: draws.scores, **draws.tempered}
        clouds = {exponent: cloud[:, : problem.inputs] for exponent, cloud in clouds.items()}
        points = self._gaps(clouds, self._full.scores, count)
        if self._coarse_model is not None:
            taken = np.vstack([self._coarse.scores, points])
            more = self._gaps(clouds, taken, COARSE_PER_FULL * count)
            self._run_coarse(np.vstack([points, more]), f"Round {self._round}, coarse")
        return self._run_full(points, f"Round {self._round}")

    def _gaps(self, clouds: dict[float, Floats], taken: Floats, count: int) -> Floats:
        exponents = np.resize(EXPONENTS, count)
        points = np.empty((0, taken.shape[1]))
        for exponent, cloud in clouds.items():
            known = self._features(np.vstack([taken, points]))
            rows = spread_over(self._features(cloud), known, int((exponents == exponent).sum()))
            points = np.vstack([points, cloud[rows]])
        return points

    def _run_full(self, points: Floats, label: str) -> Runs:
        points = points[: self._budget - self._spent]
        runs = Runs(points, self._full_model(points, label))
        self._full += runs
        self._spent += len(points)
        return runs

    def _run_coarse(self, points: Floats, label: str) -> None:
        assert self._coarse_model is not None
        self._coarse += Runs(points, self._coarse_model(points, label))

    def _failures(self) -> Check:
        runs = self._full + self._coarse
        return verdict.few_failures(len(runs) - len(runs.solved), len(runs))

    def _hopeless(self) -> bool:
        """Whether so many solves have failed that the rest of the budget could not dilute them."""
        failed = len(self._full) - len(self._full.solved)
        return not verdict.few_failures(failed, (2 + COARSE_PER_FULL) * self._budget).passed


def _compare(problem: Problem, model: LinearModel, runs: Runs, draws: Draws) -> Comparison:
    """Solver against emulator, at the posterior's median noise."""
    runs = runs.solved
    noise = np.median(draws.scores[:, problem.inputs :], axis=0)

    def at(scores: Floats) -> Floats:
        return np.hstack([scores[:, : problem.inputs], np.tile(noise, (len(scores), 1))])

    emulated = problem.through(model)
    typical = np.median(emulated(at(draws.scores)))
    return Comparison(
        solved=problem.log_likelihood(at(runs.scores), runs.outputs) - typical,
        emulated=emulated(at(runs.scores)) - typical,
    )


def _scale(outputs: Floats, problem: Problem) -> Floats:
    """For each output, the spread over the prior of all those that have its noise."""
    variance = outputs.var(axis=0)
    scale = np.full(len(variance), variance.mean())
    for source in problem.likelihood.sources:
        scale[source.members] = variance[source.members].mean()
    return np.sqrt(scale) + 1e-9 * np.abs(outputs).max() + 1e-300
