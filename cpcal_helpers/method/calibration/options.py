"""The options of a calibration, as `[calibration]` or a problem's `settings` state them."""

from numbers import Integral
from typing import Annotated

from pydantic import Field, Strict

from cpcal_helpers.common.domains import NON_NEGATIVE, POSITIVE, Domain
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import Count, Section, quantity

_TARGET_ESS = Domain("a fraction of 0.1 to 0.99", 0.1, 0.99)


class CalibrationSection(Section):
    """Sizes of the work. The arguments of `calibrate` override them."""

    particles: Annotated[int, Strict(), Field(ge=8, le=1_000_000)] | None = None
    stage_one_particles: Annotated[int, Strict(), Field(ge=8, le=1_000_000)] | None = None
    moves: Count | None = None
    target_ess: Annotated[float, quantity(_TARGET_ESS)] | None = None
    training_runs: Annotated[int, Strict(), Field(ge=20)] | None = None
    layers: Annotated[tuple[Count, ...], Field(min_length=1)] | None = None
    alpha: Annotated[float, quantity(NON_NEGATIVE)] | None = None
    learning_rate: Annotated[float, quantity(POSITIVE)] | None = None
    max_runs: Count | None = None


def require_seed(seed: object) -> None:
    if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= int(seed) < 2**32:
        raise InputError(f"seed: expected a whole number from 0 to 2³² − 1, got {seed!r}")
