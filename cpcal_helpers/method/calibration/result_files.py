"""The files of a result folder."""

import json
from functools import partial
from io import BytesIO

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.files import Writer
from cpcal_helpers.method.calibration.job import Job
from cpcal_helpers.method.calibration.posterior import Posterior, write_table
from cpcal_helpers.method.calibration.predictive import pointwise
from cpcal_helpers.method.report.report import write_figures, write_report


def writers(posterior: Posterior, job: Job) -> dict[str, Writer]:
    """The final files by name."""
    record = json.dumps(posterior.run, indent=1, allow_nan=False) + "\n"
    plates = job.problem.model.plates()
    tables = {
        "samples.csv": posterior.samples,
        "summary.csv": posterior.summary.reset_index(),
        "fit.csv": posterior.fit,
        "stage_one.csv": posterior.stage_one,
    }
    return {
        **{name: partial(write_table, rows) for name, rows in tables.items() if rows is not None},
        "posterior.nc": lambda path: path.write_bytes(_netcdf(posterior, job)),
        "figures": lambda path: write_figures(posterior, path, plates),
        "report.html": lambda path: write_report(posterior, path.parent / "figures", path, plates),
        "run.json": lambda path: path.write_text(record, encoding="utf-8"),
    }


def _netcdf(posterior: Posterior, job: Job) -> bytes:
    """ArviZ's layout. Each independent run of the sampler is a chain, if they are equally long.

    It is made in memory, since HDF5 crashes when a disk fills.
    """
    import h5netcdf

    count = len(posterior.samples)
    repeats = job.final.repeats
    chains = 1 if count % len(repeats) else len(repeats)
    length = -(-count // len(repeats))

    def by_chain(values: Floats) -> Floats:
        return np.reshape(values[:count], (chains, count // chains, *values.shape[1:]))

    draws = by_chain(job.final.scores(count))
    log_likelihood, new = pointwise(job.target, job.final, draws, job.settings.seed)
    statistics = {
        "total_log_likelihood": np.concatenate([run.log_likelihood[:length] for run in repeats]),
        "log_marginal_likelihood": np.repeat([run.log_evidence for run in repeats], length),
        "mutation_ratio": np.repeat([run.mutation_ratio[-1] for run in repeats], length),
    }
    groups = {
        "posterior": {name: by_chain(x.to_numpy()) for name, x in posterior.samples.items()},
        "observed_data": {"measured": posterior.fit["measured"].to_numpy()},
        "log_likelihood": {"measured": log_likelihood.astype(np.float32)},
        "posterior_predictive": {"measured": new.astype(np.float32)},
        "sample_stats": {name: by_chain(column) for name, column in statistics.items()},
    }
    content = BytesIO()
    with h5netcdf.File(content, "w") as file:
        for title, arrays in groups.items():
            group = file.create_group(title)
            shape = next(iter(arrays.values())).shape
            axes = ("chain", "draw", "datum")[: len(shape)] if len(shape) > 1 else ("datum",)
            group.dimensions = dict(zip(axes, shape, strict=True))
            for axis, size in zip(axes[:2] if len(shape) > 1 else (), shape, strict=False):
                group.create_variable(axis, (axis,), data=np.arange(size))
            for name, array in arrays.items():
                group.create_variable(name, axes, data=array)
        trusted = json.dumps(posterior.trusted)
        file["posterior"].attrs.update(inference_library="cpcal", trusted=trusted)
    return content.getvalue()
