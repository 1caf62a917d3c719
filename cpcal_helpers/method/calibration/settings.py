"""The settings of a calibration: arguments, then the problem's settings, then defaults."""

from dataclasses import dataclass, replace
from typing import Any

from cpcal_helpers.common.errors import one_of
from cpcal_helpers.common.validation import validated
from cpcal_helpers.method.calibration.options import CalibrationSection, require_seed
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.inference.smc import Sampler
from cpcal_helpers.method.models.fast import FastModel

# A direct run solves for every move of every particle. The emulator's better moves and repeats
# allow it longer steps than the published 0.8.
_SAMPLERS = {
    "emulated": Sampler(particles=8000, target_ess=0.5, final_rounds=5),
    "surrogate": Sampler(particles=4000, final_rounds=5),
    "direct": Sampler(particles=200),
}
TRAINING_RUNS_PER_INPUT = 75


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`first_model` and `first_sampler` are stage one's. `max_runs` is None for the default."""

    model: str
    sampler: Sampler
    first_model: str
    first_sampler: Sampler
    training_runs: int
    network: dict[str, Any]  # arguments of `published_regressor`
    max_runs: int | None
    seed: int

    @classmethod
    def of(cls, problem: Problem, model: str, seed: int, **sizes: Any) -> "Settings":
        one_of("model", model, list(_SAMPLERS))
        require_seed(seed)
        chosen = validated(CalibrationSection, {**problem.settings, **_given(**sizes)})
        inputs = len(problem.inputs.names)
        if isinstance(problem.model, FastModel):
            model = "surrogate"
        elif not inputs:
            model = "direct"  # one run serves for all values of the noise

        def sampler(kind: str, particles: int | None) -> Sampler:
            changes = _given(particles=particles, moves=chosen.moves, target_ess=chosen.target_ess)
            return replace(_SAMPLERS[kind], **changes)

        first_model = "emulated" if model == "emulated" else "surrogate"
        network = _given(
            layers=chosen.layers, alpha=chosen.alpha, learning_rate=chosen.learning_rate
        )
        return cls(
            model=model,
            sampler=sampler(model, chosen.particles),
            first_model=first_model,
            first_sampler=sampler(first_model, chosen.stage_one_particles),
            training_runs=chosen.training_runs or TRAINING_RUNS_PER_INPUT * inputs,
            network=network,
            max_runs=chosen.max_runs,
            seed=int(seed),
        )


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
