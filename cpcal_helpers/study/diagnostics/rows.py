"""Which rows of a table like `Posterior.fit` hold which of a study's kinds of data."""

import pandas as pd

from cpcal_helpers.legacy.results import completed_fit
from cpcal_helpers.method.diagnostics import residuals

SERIES = ["experiment", "grain", "quantity"]  # the columns that name one curve


def has_grains(table: pd.DataFrame) -> pd.Series:
    """The stresses, strains and lattice rotations, of grains or of the whole sample."""
    if not {*SERIES, "time", "strain"} <= {*table}:
        return pd.Series(False, table.index)
    return table["quantity"].astype(str).str.fullmatch("[se](11|22|33|23|13|12)|r[123]")


def is_lattice_strain(table: pd.DataFrame) -> pd.Series:
    if not {*SERIES, "time", "strain", "stress"} <= {*table}:
        return pd.Series(False, table.index)
    return table["quantity"] == "lattice"


def series_of(fit: pd.DataFrame) -> pd.DataFrame:
    """`Labels.series`, with each grain as a group. Any other observation is one series."""
    labels = fit.reindex(columns=[*SERIES, "time"]).astype(object).where(has_grains(fit), axis=0)
    time = labels.pop("time").astype(float).fillna(fit.groupby("observation").cumcount())
    return labels.fillna("").rename(columns={"grain": "group"}).assign(time=time)


def by_observation(fit: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of each observation, with their `residual`."""
    fit = completed_fit(fit)
    return residuals.by_observation(fit, series_of(fit))
