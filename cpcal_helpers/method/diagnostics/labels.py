"""What the labels of a fit mean: the one place where the diagnostics can be specialised."""

from collections.abc import Iterator, Mapping
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import pandas as pd

from cpcal_helpers.common import LABEL_READERS
from cpcal_helpers.method.diagnostics import residuals
from cpcal_helpers.method.diagnostics.adequacy import Adequacy
from cpcal_helpers.method.diagnostics.linearised import Linearised
from cpcal_helpers.method.models.model import Model

if TYPE_CHECKING:
    from cpcal_helpers.method.report.page import Plate


class Labels:
    """For any model: each observation is one series, in the order of its data.

    Args:
        fit, run: those parts of a `Posterior`.
    """

    #: Whether a parameter's name, such as `sigma`, implies its unit.
    implies_units = False
    #: Whether a normal prior is truncated at zero, if its draws are all positive.
    truncates_priors = False
    #: What the first of two stages fits.
    first_stage = "part of the data"

    def __init__(self, fit: pd.DataFrame, run: Mapping[str, Any]) -> None:
        self.fit = fit
        self.run = run

    def series(self) -> pd.DataFrame:
        """For each datum, the `experiment`, `quantity` and `group` of its series, and a `time`."""
        time = self.fit.groupby("observation").cumcount()
        return pd.DataFrame(dict.fromkeys(residuals.SERIES, "") | {"time": time})

    def residual_faults(self) -> Iterator[tuple[str, str]]:
        """The kind of each way in which the residuals depart from the noise model, and a text."""
        for name, rows in residuals.by_observation(self.fit, self.series()).items():
            noise = self.run["observations"][name]
            if not noise.get("is_smooth"):  # That discrepancy absorbs what these tests could find.
                yield from self._observation_faults(name, rows, noise)

    def _observation_faults(
        self, name: str, rows: pd.DataFrame, noise: Mapping[str, Any]
    ) -> Iterator[tuple[str, str]]:
        yield from residuals.excess_variance(name, rows, noise)
        yield from residuals.drift(name, rows, noise)

    def inadequacies(self, linear: Linearised, model: Model) -> list[str]:
        """Why the model does not suit the data; nothing if it does."""
        return Adequacy(linear, self.fit, self.series()).faults()

    def cross_validated(self, linear: Linearised) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The fit with predictions for data that were left out, and entries for the record."""
        return self.fit, {}

    def plates(self) -> "Iterator[Plate]":
        """Figures that rely on the labels."""
        return iter(())

    def undrawn(self) -> pd.DataFrame:
        """The rows of the fit that those figures do not show."""
        return self.fit


def labels_of(fit: pd.DataFrame, run: Mapping[str, Any]) -> Labels:
    """The most specific reading of a fit's labels."""
    for key, name in LABEL_READERS.items():
        if key in fit or key in run:
            return resolve_name(name)(fit, run)
    return Labels(fit, run)
