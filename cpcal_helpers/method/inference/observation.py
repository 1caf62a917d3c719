"""Data, and what is assumed of their noise."""

import re
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.method.inference.priors import Prior

# Such a name is text in a spreadsheet, and is allowed in a netCDF file.
_NAME = re.compile(r"[^\W\d][^/`]*(?<!\s)")


@dataclass(frozen=True, eq=False)
class Observation:
    """Measurements of one output of a model, with Gaussian noise.

    Attributes:
        name: the output's key in what the model returns.
        measured: an array of the output's shape.
        sigma: the standard deviation of the noise, in the unit of `measured`: a number, an array of
            that shape, or the name of a parameter.
        discrepancy: that of an offset which the data of one group share: a number or a name. The
            offsets are integrated out.
        groups: a label for each datum. By default all data share one offset.
        freedom: the independent numbers per datum: 2/3 for three that must sum to zero.
        labels: a table with a row for each datum, whose columns go into `Posterior.fit`. If the
            labels of all observations are rows of one table, the fit keeps that table's order.
        unit: for figures and messages.
        along: each datum's place on its group's curve, in correlation lengths. The discrepancy is
            then a smooth function along that curve, and no constant.
        scatter: that of a factor which each group has on its values, as a fraction. In a study the
            groups are the labels' experiments, and the factor is on the initial slip resistance.
        offset: that of a constant which each group has besides a smooth discrepancy: a number or
            a name. It is for a few dozen groups at most.
        scale: a factor on `sigma` for each datum, so that a calibrated noise can be uneven.

    `discrepancy` and `scatter` also take a frozen scipy distribution. That is a prior whose
    parameter is integrated out: it stands in the record, and not among the samples.

    Examples:
        >>> from cpcal_helpers import Observation
        >>> Observation("y", [1.1, 1.9, 3.2], sigma="noise").noise_names
        ['noise']
    """

    name: str
    measured: Any
    sigma: Any
    _: KW_ONLY
    discrepancy: Any = None
    groups: Any = None
    freedom: Any = 1.0
    labels: pd.DataFrame | None = None
    unit: str = ""
    along: Any = None
    scatter: Any = None
    offset: Any = None
    scale: Any = None

    def __post_init__(self) -> None:
        require_name("an observation", self.name)
        measured = self._numbers("measured", self.measured)
        if not measured.size:
            raise self._error("measured", "at least one number")
        object.__setattr__(self, "measured", measured)
        for key in ("sigma", "discrepancy", "scatter", "offset", "scale", "freedom"):
            given = getattr(self, key)
            if key in ("discrepancy", "scatter") and hasattr(given, "ppf"):
                object.__setattr__(self, key, Prior.of(key, given))
                if given.support()[0] < 0:
                    raise self._error(key, "a prior that stays above 0")
            elif not isinstance(given, str | Prior) and (given is not None or key == "sigma"):
                if not (self._per_datum(key, self._numbers(key, given)) > 0).all():
                    raise self._error(key, "numbers above 0")
                object.__setattr__(self, key, self._numbers(key, given))
        for key in ("discrepancy", "scatter", "offset"):
            if np.ndim(getattr(self, key)):
                raise self._error(key, "one number or name")
        if isinstance(self.scale, str):
            raise self._error("scale", "numbers above 0")
        if self.groups is not None:
            self._per_datum("groups", self.groups)
        if self.along is not None:
            self._per_datum("along", self._numbers("along", self.along))
            if self.discrepancy is None:
                raise self._error("along", "a discrepancy beside it")
        if self.labels is not None and len(self.labels) != measured.size:
            raise self._error("labels", f"a table of {measured.size} rows")

    @property
    def noise_names(self) -> list[str]:
        """The parameters of its noise."""
        sizes = self.sigma, self.discrepancy, self.scatter, self.offset
        return [size for size in sizes if isinstance(size, str)]

    def __getstate__(self) -> dict[str, Any]:
        """What is not used leaves a key as it was."""
        rare = ("along", "scatter", "offset", "scale")
        return {k: v for k, v in vars(self).items() if v is not None or k not in rare}

    @property
    def specimens(self) -> Any:
        """(data,): a label for those that share a factor of `scatter`."""
        if self.labels is not None and "experiment" in self.labels:
            return np.asarray(self.labels["experiment"])
        return np.zeros(self.measured.size) if self.groups is None else self.flat("groups")

    def flat(self, key: str) -> Any:
        """(data,): an attribute for each datum."""
        return self._per_datum(key, getattr(self, key))

    def _numbers(self, key: str, given: Any) -> Floats:
        try:
            if np.ma.is_masked(given):
                raise self._error(key, "no masked entries")
            numbers = np.asarray(given).astype(float, casting="same_kind", copy=False)
        except (TypeError, ValueError):
            raise self._error(key, "an array of real numbers") from None
        if not np.isfinite(numbers).all():
            raise self._error(key, "finite numbers; leave out what was not measured")
        return numbers

    def _per_datum(self, key: str, given: Any) -> Any:
        try:
            return np.broadcast_to(given, self.measured.shape).ravel()
        except ValueError:
            shapes = f"{self.measured.shape}, not {np.shape(given)}"
            raise self._error(key, f"one value, or the shape {shapes}") from None

    def _error(self, key: str, expected: str) -> InputError:
        return InputError(f"observation '{self.name}', {key}: expected {expected}")


def require_name(what: str, name: object) -> None:
    if not isinstance(name, str) or not _NAME.fullmatch(name) or not name.isprintable():
        raise InputError(
            f"the name of {what}: expected a letter first, and no / or backtick, got {name!r}"
        )
