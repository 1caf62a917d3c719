"""The files that `cpcal check` leaves: its plots, the data to fit, and its warnings."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from cpcal_helpers.common.files import (
    digest_of,
    explaining_write_errors,
    write_atomically,
    write_text,
)
from cpcal_helpers.method.calibration.posterior import write_table
from cpcal_helpers.study.model.measurements import QUANTITIES, Measurements
from cpcal_helpers.study.observations.outputs import labels_of
from cpcal_helpers.study.study import Study


def write_check(
    folder: Path,
    study: Study,
    data: Measurements | None,
    figures: Mapping[str, Figure],
    warnings: list[str],
) -> Iterator[str]:
    """Write them, and yield their paths. A data.csv of the user's own stays, with a warning."""
    for name, figure in figures.items():
        path = folder / f"{name}.png"
        write_atomically(path, partial(figure.savefig, dpi=110))
        yield str(path)
    table = folder / "data.csv"
    record = folder / "check.json"
    digest = None
    if table.exists() and not _is_ours(table, record, study):
        warnings.append(f"{table} is your own, so the data to fit are not written; give --out.")
    elif not data:
        with explaining_write_errors(table):
            table.unlink(missing_ok=True)
    else:
        write_atomically(table, partial(write_table, _as_data_file(study, data)))
        digest = digest_of(table)
        yield str(table)
    write_text(record, json.dumps({"warnings": warnings, "data_sha256": digest}, indent=1) + "\n")
    yield str(record)


def _is_ours(table: Path, record: Path, study: Study) -> bool:
    """Whether an earlier check wrote the table, and nobody has changed or used it since."""
    if not study.reads(table):
        with suppress(OSError, ValueError, KeyError, TypeError):
            return bool(json.loads(record.read_text("utf-8"))["data_sha256"] == digest_of(table))
    return False


def _as_data_file(study: Study, data: Measurements) -> pd.DataFrame:
    """The form of [data]. Grains' elastic strains, which that lacks, get columns e11 to e12."""
    rows = labels_of(study, data).assign(value=data.value)
    rows.loc[data.source == "strain", "quantity"] = "strain"
    keys = ["experiment", "time", "grain"]
    rows["repeat"] = rows.groupby([*keys, "quantity"]).cumcount()  # as from [data] and [curve] both
    keys.append("repeat")
    applied = rows.groupby(keys, sort=False)["strain"].first()
    table = rows.pivot(index=keys, columns="quantity", values="value").reindex(applied.index)
    if "strain" not in table:
        table["strain"] = applied
    names = ["time", "strain", "grain", *QUANTITIES]
    if rows["experiment"].any():
        names.insert(0, "experiment")
    return table.reset_index().filter(names)
