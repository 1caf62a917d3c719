"""The result of a calibration, and its files."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.stats import gaussian_kde

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.method.diagnostics.findings import findings
from cpcal_helpers.method.models.model import Model

FORMAT_VERSION = 1
# A spreadsheet would run text that starts so as a formula. An apostrophe before it prevents that.
_FORMULA = r"(?!-?\d+$)'*[-=+@\t\r]"
# The search for the mode starts from the best of so many draws.
_STARTS = 200


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior:
    """A posterior, with the evidence for it.

    Attributes:
        samples: (draws, parameters), equally weighted.
        fit: a row per datum: its labels, and `measured`; the model's `predicted` median; the 95%
            posterior predictive interval, `low` to `high`; and its `observation`. A study's labels
            are experiment, time (s), strain, grain and quantity, and its grains have `left_out`:
            the prediction without that grain's data.
        stage_one: the draws of stage one, if there was one.
        run: the record that run.json holds.
        emulator: the fitted emulator, as a fast model for another `Problem` near this one. It is
            not stored.

    Examples:
        >>> from cpcal_helpers import Posterior, calibrate
        >>> _ = calibrate(study, folder, particles=200, workers=1)
        >>> posterior = Posterior.load(folder)
        >>> posterior.trusted, posterior.samples.shape
        (True, (200, 2))
    """

    samples: pd.DataFrame
    fit: pd.DataFrame
    stage_one: pd.DataFrame | None
    run: Mapping[str, Any]
    emulator: Model | None = None

    @property
    def trusted(self) -> bool | None:
        """Whether all checks passed. None if they cannot tell: `run["caveat"]` says why."""
        return self.run["trusted"]

    @property
    def adequate(self) -> bool | None:
        """Whether the model suits the data. None for a result that was not tested for it."""
        return self.run.get("adequate")

    @property
    def warnings(self) -> list[str]:
        """Why it does not, and what else to know before using the intervals."""
        return list(self.run.get("warnings", ()))

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row per parameter: map, median, mean, sd, q2.5, q97.5 and interval_length."""
        return summarise(self.samples)

    @property
    def findings(self) -> list[str]:
        """What the report says of each parameter's identifiability, and of the residuals."""
        return [each.text for each in findings(self.samples, self.fit, self.run)]

    def integrated_out(self, key: str, observation: str) -> float:
        """The median of an observation's "discrepancy" or "scatter" that has no name; or 0."""
        return float(self.run.get("errors", {}).get(error_name(key, observation), [0])[0])

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Posterior":
        """Read the folder that `calibrate` wrote. Raises InputError if it holds no result."""
        folder = Path(folder)

        try:
            run = json.loads((folder / "run.json").read_text(encoding="utf-8"))
            if "kind" in run:
                raise ValueError(f"it holds a {run['kind']}")
            if run["format_version"] > FORMAT_VERSION:
                raise ValueError(f"format {run['format_version']} needs a newer cpcal")
            return cls(
                samples=pd.read_csv(folder / "samples.csv"),
                fit=read_fit(folder / "fit.csv"),
                stage_one=pd.read_csv(folder / "stage_one.csv") if run["two_stage"] else None,
                run=run,
            )
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{folder}: expected the result of a finished calibration ({error})"
            ) from None


def error_name(key: str, observation: str) -> str:
    """As it stands under `errors` in the record."""
    return f"{'misfit' if key == 'discrepancy' else key} of the {observation}"


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file in which text stays text."""
    escaped = table.replace(rf"^({_FORMULA})", r"'\1", regex=True)
    header = pd.Index(map(str, table.columns)).str.replace(rf"^({_FORMULA})", r"'\1", regex=True)
    escaped.to_csv(path, index=False, header=list(header), lineterminator="\n")


def read_fit(path: Path) -> pd.DataFrame:
    """Words such as NA stay words."""
    text = dict.fromkeys(("experiment", "grain", "quantity", "observation"), str)
    blanks = {name: [""] for name in pd.read_csv(path, nrows=0) if name not in text}
    table = pd.read_csv(path, dtype=text, keep_default_na=False, na_values=blanks)
    table.columns = table.columns.str.replace(rf"^'({_FORMULA})", r"\1", regex=True)
    return table.replace(rf"^'({_FORMULA})", r"\1", regex=True)


def summarise(samples: pd.DataFrame) -> pd.DataFrame:
    """The statistics of the published appendix, a row per parameter."""
    low = samples.quantile(0.025)
    high = samples.quantile(0.975)
    columns = {
        "map": joint_mode(samples.to_numpy()),
        "median": samples.median(),
        "mean": samples.mean(),
        "sd": samples.std(),
        "q2.5": low,
        "q97.5": high,
        "interval_length": high - low,
    }
    return pd.DataFrame(columns, index=samples.columns).rename_axis("parameter")


def joint_mode(draws: Floats) -> Floats:
    """The highest point of a Gaussian kernel density of (n, d) draws."""
    centre = draws.mean(axis=0)
    spread = draws.std(axis=0) + 1e-300
    standard = (draws - centre) / spread
    if np.linalg.matrix_rank(standard, tol=1e-6) < draws.shape[1]:  # too few differ for a density
        return np.median(draws, axis=0)
    density = gaussian_kde(standard.T)
    start = standard[density(standard[:_STARTS].T).argmax()]
    return centre + spread * minimize(lambda point: -density.logpdf(point)[0], start).x
