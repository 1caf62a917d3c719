"""`cpcal check`: validate a study, and estimate its cost, before a calibration."""

import json
import logging
import math
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cpcal_helpers.common import files
from cpcal_helpers.common.errors import ConvergenceError, InputError
from cpcal_helpers.common.limits import GIB, available_memory
from cpcal_helpers.crystal.geometry.tensors import COMPONENTS
from cpcal_helpers.crystal.solver.planning import euler_plan
from cpcal_helpers.laboratory.measurements.balance import Balance
from cpcal_helpers.method.calibration.job import Job
from cpcal_helpers.method.calibration.posterior import write_table
from cpcal_helpers.method.calibration.settings import Settings
from cpcal_helpers.method.runs.workers import usable_cores
from cpcal_helpers.study.as_problem import TOLERANCE
from cpcal_helpers.study.figures import inputs
from cpcal_helpers.study.figures.fit import lattice_strains
from cpcal_helpers.study.figures.pole_figures import pole_figures
from cpcal_helpers.study.model.full_field import FullField
from cpcal_helpers.study.model.measurements import QUANTITIES, Measurements
from cpcal_helpers.study.observations import instrument_data, lattice_data
from cpcal_helpers.study.observations.outputs import labels_of
from cpcal_helpers.study.study import Study

# A larger cell is timed at a lower resolution, so that a check takes seconds.
_TIMED_VOXELS = 30_000
_NO_APPLIED_STRESS = "The grains' stresses are not checked: the applied stress is given nowhere."

log = logging.getLogger("cpcal")


def check(study: Study, out: Path | None = None) -> str:
    """Validate a study as `calibrate` would, plot its inputs, and return what there is to say.

    Args:
        study: with or without data.
        out: the folder for the plots, data.csv and check.json. By default NAME-check, beside the
            study's file NAME.toml.

    Returns:
        The text that `cpcal check` prints.

    Examples:
        >>> from cpcal_helpers import check
        >>> print(check(study, folder).splitlines()[1])
          Cell: 4×5×6 voxels, 8 grains with a median of ... voxels.
    """
    with _gathering_warnings() as warnings:
        data = _measurements(study)
        balances = _balances(study, data)
        warnings += instrument_data.doubts(study)
        for balance in balances:
            warnings += balance.faults()
            if np.isnan(balance.applied).all():
                warnings.append(_NO_APPLIED_STRESS)
        job = None
        if data is not None and study.priors:
            problem = study.problem()
            with study.named_in_errors():
                job = Job(problem, Settings.of(problem, "emulated", 0), two_stage=False)
        cost = [*_cost(study, job, warnings)]
    warnings = [*dict.fromkeys(warnings)]
    folder = out or (study.path and study.path.with_name(f"{study.path.stem}-check"))
    written: list[str] = []
    try:
        if folder is not None:
            written += _write(Path(folder), study, data, warnings)
    except InputError as error:
        if out is not None:
            raise
        written.append(f"{error}. Give --out.")  # A study in a read-only folder is still valid.
    parts = {
        "Study": [*_contents(study, data)],
        "Files": [*instrument_data.notes(study)],
        "Mean stress of the grains (MPa)": [row for balance in balances for row in _table(balance)],
        "Cost": cost,
        "Written": written,
        "Warnings": warnings,
    }
    text = ["\n  ".join([name, *lines]) for name, lines in parts.items() if lines]
    outcome = "calibrated" if job else "simulated; calibration needs data and priors"
    advice = " Read the warnings first." if warnings else ""
    return "\n\n".join([*text, f"The study can be {outcome}.{advice}"])


def check_figures(study: Study) -> dict[str, Figure]:
    """The plots of `check` by name: "cell", "load", and others if the study has their data.

    Those are "texture", "record", "balance" and "lattice_strains".

    Examples:
        >>> from cpcal_helpers import check_figures
        >>> list(check_figures(study))
        ['cell', 'load', 'balance']
    """
    data = _measurements(study)
    figures = {"cell": inputs.sections(study.cell.microstructure)}
    if texture := study.source.measured:
        figures["texture"] = pole_figures(*texture, study.cell.microstructure)
    figures["load"] = inputs.loads(study.experiments, data)
    if with_curves := [test for test in study.experiments if test.curve]:
        figures["record"] = inputs.records(with_curves)
    if balances := _balances(study, data):
        figures["balance"] = inputs.balances(balances)
    if len(rows := lattice_data.measured(study)):
        table = lattice_data.labels_of(study, rows).assign(measured=rows["value"])
        figures["lattice_strains"] = lattice_strains(table)
    return figures


@contextmanager
def _gathering_warnings() -> Iterator[list[str]]:
    """Collect the log's warnings and silence it, since the returned text has them all."""
    warnings: list[str] = []

    def gather(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            warnings.append(record.getMessage())
        return False

    log.addFilter(gather)
    try:
        yield warnings
    finally:
        log.removeFilter(gather)


def _measurements(study: Study) -> Measurements | None:
    """The data to fit, or None for a study without any."""
    for test in study.experiments:
        fits_grains = test.grains and test.grains.section.fit
        has_lattice_strains = test.lattice and test.lattice.files
        if test.data is not None or test.curve or fits_grains or has_lattice_strains:
            return study.measurements
    return None


def _balances(study: Study, data: Measurements | None) -> list[Balance]:
    balances = [*instrument_data.balances_of_tables(study)]
    if data:
        balances += instrument_data.balances_of_data(study, data)
    return [balance for balance in balances if np.isfinite(balance.mean).any()]


def _contents(study: Study, data: Measurements | None) -> Iterator[str]:
    yield (
        f"Cell: {'×'.join(map(str, study.cell.shape))} voxels, {len(study.cell.grain_voxels)} "
        f"grains with a median of {np.median(study.cell.grain_voxels):.0f} voxels."
    )
    if study.texture:
        yield f"Texture: an effective sample size of {study.texture.grains:.0f} grains."
    for test in study.experiments:
        peak = max(test.load.values[:, test.component], key=abs)
        kind, size = ("s", f"{peak:.4g} MPa") if test.is_stress_controlled else ("e", f"{peak:.2%}")
        title = f"Load {test.name}" if test.name else "Load"
        yield (
            f"{title}: {kind}{COMPONENTS[test.component]} up to {size}, over "
            f"{test.load.times[-1]:.4g} s, with results at {len(test.times)} times."
        )
    if data is not None:
        for source in np.unique(data.source):
            rows = data.where(data.source == source)
            whose = f"{len(np.unique(rows.grain))} grains" if source == "grain" else "the specimen"
            yield f"Data: {len(rows)} values of {', '.join(np.unique(rows.quantity))} of {whose}."
    if study.families:
        counts = Counter(lattice_data.measured(study).get("family", ()))
        for name, n in lattice_data.diffracting_grains(study).items():
            yield f"Lattice strain {name}: {counts[name]} values; {n} grains of the cell diffract."
    yield f"Priors: {', '.join(study.priors) or 'none'}."


def _table(balance: Balance) -> Iterator[str]:
    def line(*cells: object) -> str:
        return "".join(f"{cell:>9}" for cell in cells)

    if balance.name:
        yield f"{balance.name}:"
    yield line("time (s)", "grains", "applied", *(f"s{component}" for component in COMPONENTS))
    rows = np.c_[balance.time, balance.grains, balance.applied, balance.mean]
    for when, grains, *stresses in rows:
        yield line(f"{when:.4g}", int(grains), *("" if np.isnan(s) else round(s) for s in stresses))


def _cost(study: Study, job: Job | None, warnings: list[str]) -> Iterator[str]:
    values = study.typical_values
    model = job.problem.model.full_field if job else study.full_field([values], tolerance=TOLERANCE)
    memory = model.memory(values)
    cores = usable_cores()
    solves_in_memory = available_memory() // memory
    size = f"{memory / GIB:.1f} GiB" if memory > GIB else f"{math.ceil(memory / 2**20)} MiB"
    yield f"A solve has {model.steps} steps, and takes {size} besides Python's own memory."
    if job and solves_in_memory < cores:
        warnings.append(f"The free memory holds {solves_in_memory} solves at once: set --workers.")
    try:
        seconds = _solve_seconds(model, values)
    except ConvergenceError as error:
        warnings.append(f"A trial solve failed, with each prior at its median: {error}")
        return
    yield f"It takes about {_duration(seconds)} on one core."
    if job and job.target.inputs:
        runs = job.budget
        workers = max(min(cores, solves_in_memory), 1)
        # The low-fidelity runs are left out: they cost about what `Model.near` saves.
        total = runs * seconds / workers
        yield (
            f"The emulator's whole budget of {runs} solves would take about {_duration(total)} on "
            f"{workers} cores, besides the sampling. It stops when its checks pass."
        )


def _solve_seconds(model: FullField, values: dict[str, float]) -> float:
    """Time a solve, on a smaller grid if need be, and scale the time as N log N for N voxels."""
    small = model
    for _ in range(math.ceil(math.log2(_voxels(model) / _TIMED_VOXELS))):
        if _voxels(small) > _TIMED_VOXELS:
            small = small.coarsened(tolerance=model.numerics.tolerance)
    # One short step first, so that loading the compiled kernels is not counted.
    test = small.tests[0]
    start = replace(test.load, times=test.load.times[:1] / 100, values=test.load.values[:1] / 100)
    warm_up = replace(test, load=start, plan=euler_plan(start))
    replace(small, tests=(warm_up,)).solutions(values)

    began = time.perf_counter()
    small.solutions(values)
    work = [voxels * math.log(voxels + 1) for voxels in (_voxels(model), _voxels(small))]
    return (time.perf_counter() - began) * work[0] / work[1]


def _voxels(model: FullField) -> int:
    return math.prod(model.cell.shape)


def _duration(seconds: float) -> str:
    """To two significant digits, without an exponent."""
    rounded = partial(np.format_float_positional, precision=2, fractional=False, trim="-")
    if seconds > 5400:
        return f"{rounded(seconds / 3600)} h"
    return f"{rounded(seconds / 60)} min" if seconds > 90 else f"{rounded(seconds)} s"


def _write(
    folder: Path, study: Study, data: Measurements | None, warnings: list[str]
) -> Iterator[str]:
    """Write the plots, the data to fit and the warnings, and yield their paths."""
    for name, figure in check_figures(study).items():
        path = folder / f"{name}.png"
        files.write_atomically(path, partial(figure.savefig, dpi=110))
        yield str(path)
    table = folder / "data.csv"
    record = folder / "check.json"
    digest = None
    if table.exists() and not _is_ours(table, record, study):
        warnings.append(f"{table} is your own, so the data to fit are not written; give --out.")
    elif not data:
        with files.explaining_write_errors(table):
            table.unlink(missing_ok=True)
    else:
        files.write_atomically(table, partial(write_table, _as_data_file(study, data)))
        digest = files.digest_of(table)
        yield str(table)
    text = json.dumps({"warnings": warnings, "data_sha256": digest}, indent=1)
    files.write_text(record, text + "\n")
    yield str(record)


def _is_ours(table: Path, record: Path, study: Study) -> bool:
    """Whether an earlier check wrote the table, and nobody has changed or used it since."""
    if not study.reads(table):
        with suppress(OSError, ValueError, KeyError, TypeError):
            return json.loads(record.read_text("utf-8"))["data_sha256"] == files.digest_of(table)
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
