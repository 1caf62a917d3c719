"""Convergence diagnostics: the checks that a posterior must pass to be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import softmax
from scipy.stats import ks_2samp

from cpcal_helpers.common.arrays import Floats

# The error allowed in a log-likelihood within the posterior, and its growth per unit below it. An
# error that grows no faster cannot shift a quantile by over a tenth of a standard deviation.
ALLOWED_ERROR = 0.2
ALLOWED_GROWTH = 0.03
# Of a run this far below the posterior, it is enough that both sides rule it out. With few data and
# an unknown noise, the widened posterior reaches such runs.
RULED_OUT = 300.0
# A shift of a tenth of a standard deviation moves a normal distribution function by this much.
ALLOWED_SHIFT = 0.04
# Two samples of sizes n and m from one distribution differ by more than this times √(1/n + 1/m)
# one time in a hundred.
_CHANCE = 1.63
ALLOWED_FAILURES = 0.02
LEAST_MUTATION = 0.5


@dataclass(frozen=True, kw_only=True)
class Check:
    """One check: what was found, in a sentence, and how to go on if it failed."""

    name: str
    passed: bool
    evidence: str
    remedy: str


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """Log-likelihoods at runs of the model, each (n,), less that of a typical posterior draw."""

    solved: Floats
    emulated: Floats

    @property
    def facts(self) -> dict[str, object]:
        names = ("solved", "emulated", "allowed")
        return {"fresh_runs": {name: getattr(self, name).tolist() for name in names}}

    @property
    def allowed(self) -> Floats:
        """A run matters if either side takes it for likely."""
        shortfall = np.maximum(-np.maximum(self.solved, self.emulated), 0)
        return ALLOWED_ERROR + ALLOWED_GROWTH * shortfall + np.maximum(shortfall - RULED_OUT, 0)


def fresh_runs_confirm(comparison: Comparison, *, needed: int, advised: int) -> Check:
    """Runs that the emulator had not seen agree with it."""
    count = len(comparison.solved)
    if count < needed:
        passed = False
        evidence = f"{count} fresh runs are too few to check the emulator; it takes {needed}."
    else:
        passed, evidence = _agreement(comparison, "fresh runs over the widened posterior")
    return Check(name="fresh runs", passed=passed, evidence=evidence, remedy=_more_runs(advised))


def fitted_runs_confirm(comparison: Comparison, *, advised: int) -> Check:
    """The emulator holds at all the runs so far, so it hides no region that one of them found."""
    passed, evidence = _agreement(comparison, "runs so far")
    return Check(name="earlier runs", passed=passed, evidence=evidence, remedy=_more_runs(advised))


def _agreement(comparison: Comparison, runs: str) -> tuple[bool, str]:
    if not len(comparison.solved):
        return False, f"There are no {runs}."
    error = np.abs(comparison.emulated - comparison.solved)
    allowed = comparison.allowed
    worst = (error / allowed).argmax()
    return bool(error[worst] <= allowed[worst]), (
        f"At the worst of {len(error)} {runs}, the emulator's log-likelihood is off by "
        f"{error[worst]:.2f}, where {allowed[worst]:.2f} is allowed."
    )


def has_settled(samples: Sequence[tuple[Floats, Floats]], *, advised: int) -> Check:
    """The last runs did not move the posterior.

    Each sample, from before those runs or after, comes with the log of the weights that carry it to
    the other side. The same draws stand on both sides, so the sampler's noise cancels.
    """
    shift = 0.0
    for scores, log_weights in samples:
        excess = softmax(log_weights) - 1 / len(scores)
        shift = max(shift, np.abs(excess[scores.argsort(axis=0)].cumsum(axis=0)).max())
    return Check(
        name="settled",
        passed=bool(shift <= ALLOWED_SHIFT),
        evidence=f"Refitting changed the marginal CDFs by at most {shift:.3f}, "
        f"where {ALLOWED_SHIFT} is allowed.",
        remedy=_more_runs(advised),
    )


def repeats_agree(repeats: list[Floats]) -> Check:
    """Independent runs of the sampler give the same marginals."""
    shift, allowed = max(_shift(*pair) for pair in combinations(repeats, 2))
    return Check(
        name="sampler repeats",
        passed=shift <= allowed,
        evidence=f"{len(repeats)} independent runs of the sampler differ in the marginal "
        f"CDFs by at most {shift:.3f}, where {allowed:.3f} is allowed.",
        remedy="Run again with more --particles.",
    )


def few_failures(failed: int, total: int) -> Check:
    """Failed solves count as impossible, so many of them would cut the posterior."""
    return Check(
        name="failed solves",
        passed=failed <= ALLOWED_FAILURES * total,
        evidence=f"{failed} of {total} solves failed, where {ALLOWED_FAILURES:.0%} is allowed.",
        remedy="Narrow the priors to where the model has a solution.",
    )


def particles_moved(mutation_ratio: float) -> Check:
    """The last moves parted the copies that resampling made."""
    return Check(
        name="moves",
        passed=mutation_ratio >= LEAST_MUTATION,
        evidence=f"{mutation_ratio:.0%} of the particles moved in the last step, where "
        f"{LEAST_MUTATION:.0%} is needed.",
        remedy="Run again with more --particles, or more `moves` under [calibration].",
    )


def _shift(first: Floats, second: Floats) -> tuple[float, float]:
    """The largest Kolmogorov-Smirnov distance between two samples' marginals, and its allowance."""
    shift = ks_2samp(first, second, axis=0, method="asymp").statistic.max()
    return float(shift), float(ALLOWED_SHIFT + _CHANCE * np.sqrt(1 / len(first) + 1 / len(second)))


def _more_runs(advised: int) -> str:
    return (
        f"Run again into the same folder with --max-runs {advised} (`max_runs` in Python): it goes "
        "on from the stored runs. If the error does not fall, use --model direct, which needs no "
        "emulator. Only data with hardly any noise need a lower `tolerance` of the solver."
    )
