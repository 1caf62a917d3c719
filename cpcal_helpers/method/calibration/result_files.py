"""The files of a result folder."""

import json
from functools import partial
from pathlib import Path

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
    return {
        "samples.csv": partial(write_table, posterior.samples),
        "summary.csv": partial(write_table, posterior.summary.reset_index()),
        "fit.csv": partial(write_table, posterior.fit),
        **(
            {}
            if posterior.stage_one is None
            else {"stage_one.csv": partial(write_table, posterior.stage_one)}
        ),
        "posterior.nc": lambda path: _write_netcdf(posterior, job, path),
        "figures": lambda path: write_figures(posterior, path, plates),
        "report.html": lambda path: write_report(
            posterior, path.with_name("figures"), path, plates
        ),
        "run.json": lambda path: path.write_text(record, encoding="utf-8"),
    }


def _write_netcdf(posterior: Posterior, job: Job, path: Path) -> None:
    """ArviZ's layout. Each independent run of the sampler is a chain, if they are equally long."""
    import h5netcdf

    count = len(posterior.samples)
    repeats = job.final.repeats
    chains = 1 if count % len(repeats) else len(repeats)
    per_repeat = -(-count // len(repeats))

    def by_chain(values: Floats) -> Floats:
        return values[:count].reshape(chains, count // chains, *values.shape[1:])

    draws = by_chain(job.final.scores(count))
    log_likelihood, new = pointwise(job.target, job.final, draws, job.settings.seed)
    statistics = {
        "total_log_likelihood": np.concatenate(
            [run.log_likelihood[:per_repeat] for run in repeats]
        ),
        "log_marginal_likelihood": np.repeat([run.log_evidence for run in repeats], per_repeat),
        "mutation_ratio": np.repeat([run.mutation_ratio[-1] for run in repeats], per_repeat),
    }
    groups = {
        "posterior": {
            name: by_chain(column.to_numpy()) for name, column in posterior.samples.items()
        },
        "observed_data": {"measured": posterior.fit["measured"].to_numpy()},
        "log_likelihood": {"measured": log_likelihood.astype(np.float32)},
        "posterior_predictive": {"measured": new.astype(np.float32)},
        "sample_stats": {name: by_chain(column) for name, column in statistics.items()},
    }
    with h5netcdf.File(path, "w") as file:
        for title, arrays in groups.items():
            group = file.create_group(title)
            for name, array in arrays.items():
                axes = ("chain", "draw", "datum")[: array.ndim] if array.ndim > 1 else ("datum",)
                group.create_variable(name, axes, data=array)
            for axis in axes[:2] if len(axes) > 1 else ():
                group.create_variable(axis, (axis,), data=np.arange(group.dimensions[axis].size))
        trusted = json.dumps(posterior.trusted)
        file["posterior"].attrs.update(inference_library="cpcal", trusted=trusted)
