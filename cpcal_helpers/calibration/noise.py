"""Which noise parameter goes with which data."""

import numpy as np

from cpcal_helpers.arrays import Mask
from cpcal_helpers.errors import InputError
from cpcal_helpers.inference.likelihood import Likelihood, Source
from cpcal_helpers.study.study import Study

# For each source of data, the keys of [noise] that can give its deviation.
_SIGMAS = {
    "mean": ("sigma_mean", "sigma"),
    "grain": ("sigma_grain", "sigma"),
    "strain": ("sigma_strain",),
}


def likelihood_of(study: Study, used: Mask) -> Likelihood:
    """The likelihood of the `used` measurements."""
    data, sources = study.measurements, []
    for kind, keys in _SIGMAS.items():
        members = np.flatnonzero(used & (data.source == kind))
        if not len(members):
            continue
        sigma = next((key for key in keys if key in study.parameters), None)
        if sigma is None:
            raise InputError(
                f"noise: the data hold {kind} values; expected {' or '.join(reversed(keys))}, "
                "as a number or a prior"
            )
        if kind == "grain" and "discrepancy" in study.parameters:
            own = data.where(members)
            tests = np.unique(own.experiment, return_inverse=True)[1]
            groups = np.unique([tests, own.row, own.component], axis=1, return_inverse=True)[1]
            sources.append(
                Source(members=members, sigma=sigma, offset="discrepancy", groups=groups)
            )
        else:
            sources.append(Source(members=members, sigma=sigma))
    return Likelihood(data.value, sources)


def calibrated_noise(study: Study, likelihood: Likelihood) -> list[str]:
    """The noise parameters that have a prior and enter this likelihood."""
    used = {name for source in likelihood.sources for name in (source.sigma, source.offset)}
    return [name for name in study.priors if name in used]
