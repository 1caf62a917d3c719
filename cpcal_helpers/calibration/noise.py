"""Which noise parameter goes with which data."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from cpcal_helpers.arrays import Floats, Mask
from cpcal_helpers.errors import InputError
from cpcal_helpers.inference.kinds import OFFSETS, SIGMAS, kinds_of
from cpcal_helpers.inference.likelihood import Likelihood, Noise, Source
from cpcal_helpers.study.measurements import Measurements
from cpcal_helpers.study.study import Study


def likelihood_of(study: Study, used: Mask) -> Likelihood:
    """The likelihood of the `used` measurements."""
    data = study.measurements
    kinds = kinds_of(data.source == "grain", data.quantity)
    stated = {kind for kind, key in OFFSETS.items() if key in study.parameters}
    present = {kind for kind in OFFSETS if kind in kinds}
    if stated and present and stated.isdisjoint(present):
        raise InputError(
            f"noise.{OFFSETS[stated.pop()]}: the grains' data are in another unit; expected "
            f"{OFFSETS[present.pop()]}"
        )
    sources = [each for kind in SIGMAS for each in _sources(study, kind, used & (kinds == kind))]
    return Likelihood(data.value, sources)


def _sources(study: Study, kind: str, used: Mask) -> Iterator[Source]:
    data, keys = study.measurements, SIGMAS[kind]
    relative, tied = data.reference >= 0, _sums_to_zero(data)
    for is_relative, is_tied in product((False, True), repeat=2):
        members = np.flatnonzero(used & (relative == is_relative) & (tied == is_tied))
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
        if OFFSETS.get(kind) in study.parameters:
            offset = OFFSETS[kind]
        own = data.where(members)
        tests = np.unique(own.experiment, return_inverse=True)[1]
        groups = np.unique([tests, own.row, own.component], axis=1, return_inverse=True)[1]
        yield Source(
            members=members,
            sigma=sigma,
            offset=offset,
            groups=groups if offset else None,
            freedom=2 / 3 if is_tied else 1,
        )


def _sums_to_zero(data: Measurements) -> Mask:
    """The normal components of those deviators of which all three are data."""
    normal = data.is_deviatoric & (data.component < 3)
    tensor = np.unique([data.step, data.row], axis=1, return_inverse=True)[1]
    return normal & (np.bincount(tensor, normal)[tensor] == 3)


def calibrated_noise(study: Study, likelihood: Likelihood) -> list[str]:
    """The noise parameters that have a prior and enter this likelihood."""
    used = {name for source in likelihood.sources for name in (source.sigma, source.offset)}
    return [name for name in study.priors if name in used]


def deviations(likelihood: Likelihood, noise: Noise, draws: int) -> Floats:
    """(draws, data): how far a new measurement, of a new grain, scatters round the model."""
    spread = np.zeros((draws, len(likelihood.data)))
    for source in likelihood.sources:
        deviation = np.hypot(noise[source.sigma], noise[source.offset] if source.offset else 0)
        spread[:, source.members] = np.reshape(deviation, (-1, 1)) * np.sqrt(source.freedom)
    return spread
