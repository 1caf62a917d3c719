"""The kinds of data that a study can hold, and the keys of [noise] that go with each."""

from collections.abc import Collection
from typing import Annotated, Any, NamedTuple, Self

from pydantic import StrictBool, create_model, model_validator

from cpcal_helpers.common.domains import Domain
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.validation import Section
from cpcal_helpers.study.sections.priors import parameter

_STRESS_NOISE = Domain("a standard deviation in MPa, above 0 and up to 5e4", 0, 5e4, False)
_STRAIN_NOISE = Domain("a standard deviation of strain, above 0 and up to 0.1", 0, 0.1, False)
_STRAIN_SIZE = Domain("a standard deviation of strain, 0 to 0.1", 0, 0.1)
_ANGLE_NOISE = Domain("a standard deviation in degrees, above 0 and up to 45", 0, 45, False)
NOISE_KEYS = {
    "sigma": _STRESS_NOISE,
    "sigma_mean": _STRESS_NOISE,
    "sigma_grain": _STRESS_NOISE,
    "sigma_strain": _STRAIN_NOISE,
    "discrepancy": _STRESS_NOISE,
    "sigma_grain_strain": _STRAIN_NOISE,
    "discrepancy_strain": _STRAIN_NOISE,
    "sigma_rotation": _ANGLE_NOISE,
    "discrepancy_rotation": _ANGLE_NOISE,
    "misfit": Domain("a standard deviation in MPa, 0 to 5e4", 0, 5e4),
    "misfit_strain": _STRAIN_SIZE,
    "sigma_lattice": _STRAIN_NOISE,
    "offset_lattice": _STRAIN_SIZE,
    "misfit_lattice": _STRAIN_SIZE,
    "scatter": Domain("a fraction of the strength (0.01 is 1%), 0 to 0.5", 0, 0.5),
}


class Kind(NamedTuple):
    """The keys of [noise] for one kind of data. The first of `sigmas` that is stated is its noise.

    The other two name its model discrepancy (Kennedy and O'Hagan): `discrepancy` is a constant
    offset of each grain, and `misfit` is a smooth function along the specimen's curve.
    """

    unit: str
    sigmas: tuple[str, ...]
    discrepancy: str | None = None
    misfit: str | None = None


KINDS = {
    "mean stress": Kind("MPa", ("sigma_mean", "sigma"), misfit="misfit"),
    "grain stress": Kind("MPa", ("sigma_grain", "sigma"), "discrepancy"),
    "mean strain": Kind("", ("sigma_strain",), misfit="misfit_strain"),
    "grain strain": Kind("", ("sigma_grain_strain",), "discrepancy_strain"),
    "grain rotation": Kind("degrees", ("sigma_rotation",), "discrepancy_rotation"),
}


def sigma_of(kind: str, stated: Collection[str]) -> str:
    """Which of the `stated` keys is the standard deviation of the noise of a kind of data."""
    sigmas = KINDS[kind].sigmas
    for key in sigmas:
        if key in stated:
            return key
    raise InputError(
        f"noise: the data hold {kind} values; expected {' or '.join(reversed(sigmas))}, "
        "as a number or a prior"
    )


class _NoiseBase(Section):
    cell_error: StrictBool | None = None

    @model_validator(mode="after")
    def _one_stress_noise(self) -> Self:
        stated = dict(self)
        if stated["sigma"] and (stated["sigma_mean"] or stated["sigma_grain"]):
            raise ValueError("expected either sigma, or sigma_mean and sigma_grain")
        return self


_FIELDS: Any = {key: (Annotated[Any, parameter(span)], None) for key, span in NOISE_KEYS.items()}
NoiseSection: Any = create_model(
    "NoiseSection", __base__=_NoiseBase, __module__=__name__, **_FIELDS
)
