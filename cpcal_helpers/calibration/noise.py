"""Which noise parameter goes with which data."""

from collections.abc import Iterator

import numpy as np

from cpcal_helpers.arrays import Floats, Mask
from cpcal_helpers.errors import InputError
from cpcal_helpers.inference.likelihood import Likelihood, Noise, Source
from cpcal_helpers.study.study import Study

# For each kind of data, the keys of [noise] that can give its deviation,
_SIGMAS = {
    "mean": ("sigma_mean", "sigma"),
    "grain": ("sigma_grain", "sigma"),
    "strain": ("sigma_strain",),
    "grain strain": ("sigma_grain_strain",),
}
# and that of the offsets which a grain keeps from step to step.
_OFFSETS = {"grain": "discrepancy", "grain strain": "discrepancy_strain"}


def likelihood_of(study: Study, used: Mask) -> Likelihood:
    """The likelihood of the `used` measurements."""
    data = study.measurements
    kinds = np.where(data.is_elastic, "grain strain", data.source)
    stated = {kind for kind, key in _OFFSETS.items() if key in study.parameters}
    present = {kind for kind in _OFFSETS if kind in kinds}
    if stated and present and stated.isdisjoint(present):
        raise InputError(
            f"noise.{_OFFSETS[stated.pop()]}: the grains' data are in another unit; expected "
            f"{_OFFSETS[present.pop()]}"
        )
    sources = [each for kind in _SIGMAS for each in _sources(study, kind, used & (kinds == kind))]
    return Likelihood(data.value, sources)


def _sources(study: Study, kind: str, used: Mask) -> Iterator[Source]:
    data, keys = study.measurements, _SIGMAS[kind]
    for is_relative in (False, True):
        members = np.flatnonzero(used & ((data.reference >= 0) == is_relative))
        if not len(members):
            continue
        sigma = next((key for key in keys if key in study.parameters), None)
        if sigma is None:
            raise InputError(
                f"noise: the data hold {kind} values; expected {' or '.join(reversed(keys))}, "
                "as a number or a prior"
            )
        # The noise of a subtracted step is itself an offset, which a discrepancy takes in.
        offset = sigma if is_relative else None
        if _OFFSETS.get(kind) in study.parameters:
            offset = _OFFSETS[kind]
        own = data.where(members)
        tests = np.unique(own.experiment, return_inverse=True)[1]
        groups = np.unique([tests, own.row, own.component], axis=1, return_inverse=True)[1]
        yield Source(members=members, sigma=sigma, offset=offset, groups=groups if offset else None)


def calibrated_noise(study: Study, likelihood: Likelihood) -> list[str]:
    """The noise parameters that have a prior and enter this likelihood."""
    used = {name for source in likelihood.sources for name in (source.sigma, source.offset)}
    return [name for name in study.priors if name in used]


def deviations(likelihood: Likelihood, noise: Noise, draws: int) -> Floats:
    """(draws, data): how far a new measurement, of a new grain, scatters round the model."""
    spread = np.zeros((draws, len(likelihood.data)))
    for source in likelihood.sources:
        deviation = np.hypot(noise[source.sigma], noise[source.offset] if source.offset else 0)
        spread[:, source.members] = np.reshape(deviation, (-1, 1))
    return spread
