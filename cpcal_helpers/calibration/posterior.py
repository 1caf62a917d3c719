"""The result of a calibration, and its files."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from cpcal_helpers.errors import InputError
from cpcal_helpers.inference.summary import summarise
from cpcal_helpers.runs.atomic import Writer

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior:
    """A posterior, with the evidence for it.

    Attributes:
        samples: equally weighted draws, a column per parameter.
        fit: a row per datum: experiment, time, strain, grain, quantity and measured; then the
            model's `predicted` median, and the central 95% `low` to `high` of a new measurement.
        stage_one: the draws of stage one, if there was one.
        run: the record that run.json holds.
    """

    samples: pd.DataFrame
    fit: pd.DataFrame
    stage_one: pd.DataFrame | None
    run: Mapping[str, Any]

    @property
    def trusted(self) -> bool | None:
        """Whether all checks passed. None if they cannot tell: `run["caveat"]` says why."""
        return self.run["trusted"]

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row per parameter: map, median, mean, sd, q2.5, q97.5 and interval_length."""
        return summarise(self.samples)

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Posterior":
        """Read what `calibrate` wrote."""
        folder = Path(folder)

        def table(name: str) -> pd.DataFrame:
            text = {"experiment": str, "grain": str}
            return pd.read_csv(
                folder / name,
                dtype=text,
                keep_default_na=False,
                na_values={"strain": [""]},
            )

        try:
            run = json.loads((folder / "run.json").read_text(encoding="utf-8"))
            if run["format_version"] > FORMAT_VERSION:
                raise ValueError(f"format {run['format_version']} needs a newer cpcal")
            return cls(
                samples=table("samples.csv"),
                fit=table("fit.csv"),
                stage_one=table("stage_one.csv") if run["two_stage"] else None,
                run=run,
            )
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{folder}: expected the result of a finished calibration ({error})"
            ) from None


def writers(posterior: Posterior) -> dict[str, Writer]:
    """The final files by name."""
    from cpcal_helpers.plots.report import write_figures, write_report

    def csv(table: pd.DataFrame) -> Writer:
        return lambda path: table.to_csv(path, index=False, lineterminator="\n")

    record = json.dumps(posterior.run, indent=1, allow_nan=False) + "\n"
    return {
        "samples.csv": csv(posterior.samples),
        "summary.csv": csv(posterior.summary.reset_index()),
        "fit.csv": csv(posterior.fit),
        **({} if posterior.stage_one is None else {"stage_one.csv": csv(posterior.stage_one)}),
        "posterior.nc": lambda path: _write_netcdf(posterior, path),
        "figures": lambda path: write_figures(posterior, path),
        "report.html": lambda path: write_report(posterior, path.with_name("figures"), path),
        "run.json": lambda path: path.write_text(record, encoding="utf-8"),
    }


def _write_netcdf(posterior: Posterior, path: Path) -> None:
    """ArviZ's layout. Each independent run of the sampler is a chain, if they are equally long."""
    import xarray as xr

    samples, repeats = posterior.samples, len(posterior.run["steps"])
    chains = 1 if len(samples) % repeats else repeats
    draws = xr.Dataset(
        {
            name: (("chain", "draw"), samples[name].to_numpy().reshape(chains, -1))
            for name in samples
        },
        coords={"chain": range(chains), "draw": range(len(samples) // chains)},
        attrs={"inference_library": "cpcal", "trusted": json.dumps(posterior.trusted)},
    )
    data = xr.Dataset({"measured": ("datum", posterior.fit["measured"].to_numpy())})
    xr.DataTree.from_dict({"posterior": draws, "observed_data": data}).to_netcdf(
        path, engine="h5netcdf"
    )
