"""The adaptive emulator: fit, sample, run the solver where it matters, check, and repeat.

Every choice follows from the seed and the outputs so far. A second call therefore asks for the same
runs, and one with a larger budget asks for those and then for more. A note in the store spares it
the rounds that are done.
"""

import logging
from bisect import bisect
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import AllFailedError
from cpcal_helpers.method.inference import convergence
from cpcal_helpers.method.inference.convergence import Check, Comparison
from cpcal_helpers.method.inference.design import spread_over
from cpcal_helpers.method.inference.forward import Forward
from cpcal_helpers.method.inference.smc import Draws, Sampler, Stage, sample, side_by_side
from cpcal_helpers.method.inference.target import Target
from cpcal_helpers.method.models.emulator import Emulator, OutputGroup
from cpcal_helpers.method.models.fast import LinearModel, Runs
from cpcal_helpers.method.runs.notes import Notes

REPEATS = 4
# A round needs only to know roughly where the posterior lies.
ROUGH_SAMPLER = Sampler(particles=1000, moves=3, target_ess=0.5)
LEAST_REPEAT = 500  # particles; fewer could not tell whether repeats agree
# Repeats that disagree are run again with three times the moves, and then the particles, up to:
MAX_MOVES = 40
MAX_REPEAT = 4000
# New runs go to the posterior, to one twice as wide and to one four times as wide, in this order.
# Mass that the emulator misses shows only on the wider ones.
EXPONENTS = (0.25, 0.25, 1.0, 0.25, 0.0625, 0.25, 1.0, 0.25)
_WIDER = tuple(set(EXPONENTS) - {1.0})
FIRST_RUNS_PER_INPUT = 12
EXPLORING_ROUNDS = 2  # of the cheapest model alone, which find the posterior for the others
# From these rounds on, an emulator that fresh runs refute is divided into 2, 4 and 8 parts.
DIVIDING_ROUNDS = (4, 6, 12)
_FOCUS_POINTS = 50
_NEAR_POINTS = 3

log = logging.getLogger("cpcal")


class AdaptiveEmulator:
    """Keeps its runs from one target to the next, such as the two stages of a calibration.

    Args:
        levels: the fine model last, after its low-fidelity models, if it has any.
        budget: the most runs of the fine model.
        key: that of the calibration, which fixes the stored runs that it starts from.
    """

    def __init__(self, levels: Sequence[Forward], *, budget: int, key: str, seed: int) -> None:
        self._levels = levels
        self._budget = budget
        self._key = key
        self._seed = seed
        self._features = levels[-1].features
        self._runner = levels[-1].runner
        self._runs = [level.inherited(key) for level in levels]
        self._made = [runs.scores[:0] for runs in self._runs]  # the runs that were not inherited
        self._near = self._made[-1]  # the scores for which the finer models were made
        self._round = 0
        inputs = len(levels[-1].problem.inputs.names)
        self._advised = max(2 * budget, usual_budget(inputs, has_levels=len(levels) > 1))

    @property
    def _spent(self) -> int:
        return len(self._made[-1])

    def locate(self, target: Target) -> Floats:
        """The (inputs,) scores of a likely point, from the cheapest model. It comes first."""
        self._start(target)
        notes = self._notes()
        _, draws = self._resumed(target, notes) or self._found(target, explore=True)
        if self._spent < self._budget:
            notes.write("round", self._state(draws))
        return draws.scores[draws.log_likelihood.argmax(), : target.inputs]

    def __call__(self, target: Target, sampler: Sampler) -> Stage:
        """Add runs until all checks pass or the budget is spent."""
        batch = _batch(target)
        needed = batch * 3 // 4  # A last round of fewer runs could confirm nothing.
        explore = self._start(target) and len(self._levels) > 1
        notes = self._notes()
        model, draws = self._resumed(target, notes) or self._found(target, explore=explore)
        while True:
            notes.write("round", self._state(draws))
            self._round += 1
            # Until the fine model has been seen, its offset from the others misplaces all runs.
            runs = self._add_runs(target, draws, batch if len(self._runs[-1]) else batch // 2)
            fresh = _compare(target, model, runs, draws)
            checks = [convergence.fresh_runs_confirm(fresh, needed=needed, advised=self._advised)]

            if not checks[0].passed:
                self._divide()
            old = target.through(model)
            old_draws = draws
            model, draws = self._refitted(target, draws)
            new = target.through(model)
            samples = [
                (old_draws.scores, new(old_draws.scores) - old_draws.log_likelihood),
                (draws.scores, old(draws.scores) - draws.log_likelihood),
            ]
            fitted = _compare(target, model, self._runs[-1], draws)
            checks += [
                convergence.fitted_runs_confirm(fitted, advised=self._advised),
                convergence.has_settled(samples, advised=self._advised),
            ]
            told = [check for check in checks if not check.passed] or checks[:1]
            evidence = " ".join(check.evidence for check in told[: 1 + checks[0].passed])
            log.info(f"Round {self._round}, {self._spent} runs of the model. {evidence}")
            is_last = self._spent + needed > self._budget or self._hopeless()
            has_passed = all(check.passed for check in checks)
            if is_last or has_passed:
                repeats = self._repeats(target, model, sampler, notes, persist=has_passed)
                checks.append(convergence.repeats_agree([repeat.scores for repeat in repeats]))
                checks.append(self._failures())
                return Stage(repeats=repeats, predict=model, checks=checks, facts=fresh.facts)

    def _start(self, target: Target) -> bool:
        """Cover the prior with runs of the cheapest model. False if that was done before."""
        if len(self._made[0]):
            return False
        count = FIRST_RUNS_PER_INPUT * target.inputs
        rng = np.random.default_rng(self._seed)
        points = self._levels[0].problem.inputs.latin_hypercube(count, rng)
        stored = self._runs[0]
        if len(stored) >= count:  # They may cover other priors, so their gaps still need runs.
            known = self._features(stored.scores)
            points = points[spread_over(self._features(points), known, count // 2)]
        self._run(0, points, "First runs")
        outputs = self._runs[0].solved.outputs
        if not len(outputs):
            raise AllFailedError(
                "the model failed for every draw from the prior; try it at a few values, and "
                "narrow the priors"
            )
        self._emulator = Emulator(self._features, output_scale(outputs, target))
        return True

    def _found(self, target: Target, *, explore: bool) -> tuple[LinearModel, Draws]:
        """Where the posterior lies, before this target has had a run of the fine model."""
        model, draws = self._refitted(target, None)
        if explore:
            count = _batch(target) * min(len(self._levels), 2)
            for _ in range(EXPLORING_ROUNDS):
                points = self._gaps(target, draws, self._runs[0].scores, count)
                self._run(0, points, "Initial design")
                model, draws = self._refitted(target, draws)
            self._narrow(draws.scores[:_NEAR_POINTS, : target.inputs])
        return model, draws

    def _narrow(self, scores: Floats) -> None:
        if len(scores) and not len(self._near) and len(self._levels) > 1:
            self._near = scores
            for level in self._levels[1:]:
                level.narrow(scores)
            self._runs[-1] = self._levels[-1].inherited(self._key)

    def _divide(self) -> None:
        if len(self._emulator.parts) < 2 ** bisect(DIVIDING_ROUNDS, self._round):
            outputs = self._runs[0].solved.outputs
            self._emulator.divide(outputs[len(outputs) // 2 :])  # The later runs are the nearer.

    def _refitted(self, target: Target, draws: Draws | None) -> tuple[LinearModel, Draws]:
        """The emulator, fitted round the last draws, and rough draws through it."""
        self._focus = draws.scores[:_FOCUS_POINTS] if draws else np.empty((0, target.prior.dim))
        model = self._fitted(target, tune=True)
        rng = np.random.default_rng([self._seed, self._round, len(self._made[0])])
        draws = sample(target.through(model), target.prior, ROUGH_SAMPLER, rng, tempered=_WIDER)
        return model, draws

    def _fitted(self, target: Target, *, tune: bool) -> LinearModel:
        whitened = partial(target.whitened_fraction, self._focus)
        return self._emulator.fit(self._runs, self._focus[:, : target.inputs], whitened, tune=tune)

    def _repeats(
        self, target: Target, model: LinearModel, sampler: Sampler, notes: Notes, *, persist: bool
    ) -> list[Draws]:
        """Independent runs of the sampler, with more moves until they agree.

        If they `persist`, they go on to more particles. That is wasted on a refuted emulator.
        """
        after = [self._round, self._spent]
        if (noted := notes.read("draws")) and noted["after"] == after:
            return [Draws.of(record) for record in noted["repeats"]]
        sampler = replace(sampler, particles=max(-(-sampler.particles // REPEATS), LEAST_REPEAT))
        rng = np.random.default_rng([self._seed, self._round])
        while True:
            run = partial(sample, target.through(model), target.prior, sampler)
            repeats = side_by_side(run, rng.spawn(REPEATS), self._runner.workers.count)
            if convergence.repeats_agree([repeat.scores for repeat in repeats]).passed:
                break
            if sampler.moves < MAX_MOVES:
                sampler = replace(sampler, moves=3 * sampler.moves)
            elif persist and sampler.particles < MAX_REPEAT:
                sampler = replace(sampler, particles=3 * sampler.particles)
            else:
                break
            log.info(
                f"The sampler's repeats disagree. Sampling again, each with {sampler.particles} "
                f"particles and {sampler.moves} moves."
            )
        notes.write("draws", {"after": after, "repeats": [repeat.record for repeat in repeats]})
        return repeats

    def _add_runs(self, target: Target, draws: Draws, count: int) -> Runs:
        """Run the fine model in the largest gaps, and each cheaper one in as many more.

        Returns the new runs of the fine model.
        """
        label = f"Round {self._round}"
        shared = points = self._gaps(target, draws, self._runs[-1].scores, count)
        for level in reversed(range(len(self._levels) - 1)):
            taken = np.vstack([self._runs[level].scores, shared])
            shared = np.vstack([shared, self._gaps(target, draws, taken, count)])
            self._run(level, shared, f"{label}, coarse")
        return self._run(-1, points, label)

    def _gaps(self, target: Target, draws: Draws, taken: Floats, count: int) -> Floats:
        exponents = np.resize(EXPONENTS, count)
        points = taken[:0]
        for exponent, scores in {1.0: draws.scores, **draws.tempered}.items():
            cloud = scores[:, : target.inputs]
            known = self._features(np.vstack([taken, points]))
            rows = spread_over(self._features(cloud), known, int((exponents == exponent).sum()))
            points = np.vstack([points, cloud[rows]])
        return points

    def _run(self, level: int, points: Floats, label: str) -> Runs:
        if self._levels[level] is self._levels[-1]:
            points = points[: self._budget - self._spent]
        runs = Runs(points, self._levels[level](points, label))
        self._runs[level] += runs
        self._made[level] = np.vstack([self._made[level], points])
        return runs

    def _failures(self) -> Check:
        total = sum(map(len, self._runs))
        return convergence.few_failures(total - sum(len(runs.solved) for runs in self._runs), total)

    def _hopeless(self) -> bool:
        """Whether so many solves have failed that the rest of the budget could not dilute them."""
        failed = len(self._runs[-1]) - len(self._runs[-1].solved)
        return not convergence.few_failures(failed, 4 * self._budget).passed

    def _notes(self) -> Notes:
        """Those of this calibration, on these models, from the runs that it has now."""
        series = [self._runner.series(level.solver) for level in self._levels]
        runs = [array for runs in self._runs for array in (runs.scores, runs.outputs)]
        return Notes(self._runner.store, self._key, series, *runs)

    def _state(self, draws: Draws) -> dict[str, object]:
        return {
            "round": self._round,
            "made": self._made,
            "near": self._near,
            "focus": self._focus,
            "parts": self._emulator.parts,
            "draws": draws.record,
        }

    def _resumed(self, target: Target, notes: Notes) -> tuple[LinearModel, Draws] | None:
        """Go to the start of the last round that was begun, if that lies within the budget."""
        state = notes.read("round")
        if not state or len(state["made"][-1]) >= self._budget:
            return None
        self._narrow(state["near"])
        for level, points in enumerate(state["made"]):
            self._run(level, points[len(self._made[level]) :], "Stored runs")
        self._round = state["round"]
        self._focus = state["focus"]
        self._emulator.parts = [
            OutputGroup(columns.astype(int), kernels) for columns, kernels in state["parts"]
        ]
        if self._round:
            log.info(f"Going on from round {self._round + 1}.")
        return self._fitted(target, tune=False), Draws.of(state["draws"])


def usual_budget(inputs: int, *, has_levels: bool) -> int:
    """With a coarse level few fine runs are needed. Without, they must cover the prior too."""
    return (50 if has_levels else 80) * max(inputs, 3)


def _batch(target: Target) -> int:
    return max(len(EXPONENTS), 2 * target.inputs)


def _compare(target: Target, model: LinearModel, runs: Runs, draws: Draws) -> Comparison:
    """Solver against emulator, at the posterior's median noise."""
    runs = runs.solved
    noise = np.median(draws.scores[:, target.inputs :], axis=0)

    def at(scores: Floats) -> Floats:
        return np.hstack([scores[:, : target.inputs], np.tile(noise, (len(scores), 1))])

    emulated = target.through(model)
    typical = np.median(emulated(at(draws.scores)))
    return Comparison(
        solved=target.log_likelihood(at(runs.scores), runs.outputs) - typical,
        emulated=emulated(at(runs.scores)) - typical,
    )


def output_scale(outputs: Floats, target: Target) -> Floats:
    """For each output, the spread over the prior of all those that have its noise."""
    variance = outputs.var(axis=0)
    scale = np.full(len(variance), variance.mean())
    for source in target.likelihood.sources:
        scale[source.members] = variance[source.members].mean()
    return np.sqrt(scale) + 1e-9 * np.abs(outputs).max() + 1e-300
