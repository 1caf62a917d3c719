"""One output folder: each result is read from it, or else computed and stored there."""

import json
import platform
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from datetime import UTC, datetime
from functools import cached_property
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from cpcal_helpers.calibration.job import Job
from cpcal_helpers.calibration.settings import Settings
from cpcal_helpers.errors import InputError, suggestion
from cpcal_helpers.progress import progress_bar
from cpcal_helpers.reproduction import published
from cpcal_helpers.reproduction.presets import PRESETS, SMOKE, Preset
from cpcal_helpers.runs.atomic import write_atomically
from cpcal_helpers.runs.folder import RunFolder
from cpcal_helpers.runs.runner import Runner
from cpcal_helpers.runs.task import R, S, T
from cpcal_helpers.runs.workers import open_workers
from cpcal_helpers.simulation import simulate
from cpcal_helpers.solver.solve import NUMERICS_VERSION
from cpcal_helpers.study.study import Study

PROVENANCE = "provenance.json"
# Tighter than any calibration's solves, so that the data owe nothing to the solver's tolerance.
TRUTH_TOLERANCE = 2e-5
_LIBRARIES = ("cpcal", "numpy", "scipy", "numba", "scikit-learn", "smcpy")


class Results:
    """The published study at one size and seed.

    `out/stored` holds small tables, which are all that the notebooks read. `out/solves` holds the
    solver's runs, from which a table that was interrupted is resumed.
    """

    def __init__(
        self,
        out: str | PathLike[str],
        preset: Preset,
        *,
        seed: int = 0,
        workers: int | None = None,
        cluster: str | None = None,
        part: str = "",
    ) -> None:
        if not isinstance(out, str | PathLike):
            raise InputError(f"out: expected the name of a folder, got {out!r}")
        if type(seed) is not int or not 0 <= seed < 2**32:
            raise InputError(f"seed: expected a whole number from 0 to 2³² − 1, got {seed!r}")
        if not isinstance(cluster, str | None):
            raise InputError(f"cluster: expected 'mpi' or the name of a profile, got {cluster!r}")
        with open_workers(workers=workers, cluster=cluster):
            pass  # refuses what it could not start or reach
        self.out, self.preset, self.seed = Path(out), preset, seed
        self.workers, self.cluster = workers, cluster
        self.stored, self.solves = self.out / "stored" / part, self.out / "solves" / part
        self._claim_folder()

    @cached_property
    def study(self) -> Study:
        """The cell, the load and the priors."""
        return published.study_of(self.preset)

    @cached_property
    def truth(self) -> pd.DataFrame:
        """Time, strain, grain and s11 at the true parameters: the mean and the observed grains."""

        def solved() -> pd.DataFrame:
            tight = self.study.replace(
                solver={"integration": "euler", "tolerance": TRUTH_TOLERANCE}
            )
            frame = simulate(tight, published.MATERIAL, progress=True).to_frame()
            return frame[["time", "strain", "grain", "s11"]]

        return self.table("truth", solved)

    def data(self, case: published.Case) -> pd.DataFrame:
        """The noisy rows that a calibration fits."""
        stress = case.measured(self.truth, seed=self.seed, draw=0)
        return self.truth[case.rows(self.truth)].assign(s11=stress)

    def study_with(self, case: published.Case, **calibration: Any) -> Study:
        """The study with a case's data and noise priors, and these [calibration] keys."""
        sigmas = ["sigma_mean", "sigma_grain"] if case.data == "noisy" else ["sigma"]
        return self.study.replace(
            data=self.data(case),
            noise={name: {"uniform": list(published.BOUNDS["sigma"])} for name in sigmas},
            calibration={"target_ess": self.preset.target_ess, **calibration},
        )

    def job(self, study: Study, model: str) -> Job:
        """A calibration of the study in one stage, with our seed."""
        return Job(study, Settings.of(study, model, self.seed), two_stage=False, earlier=None)

    def on_small_cell(self) -> "Results":
        """The smoke preset's cell, where the solver itself is affordable, with our samplers."""
        if self.preset.size == SMOKE.size:
            return self
        sampler = ("direct_particles", "direct_moves", "target_ess")
        small = replace(SMOKE, **{name: getattr(self.preset, name) for name in sampler})
        options: dict[str, Any] = {"workers": self.workers, "cluster": self.cluster}
        return Results(self.out, small, seed=self.seed, part="small", **options)

    def table(self, name: str, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """The stored table, computed first if need be. It is read back, so both ways agree."""
        path = self.stored / f"{name}.csv"
        if not path.exists():
            with threadpool_limits(1):
                text = compute().to_csv(index=False, float_format="%.9g", lineterminator="\n")
            write_text(path, text)
        try:
            return pd.read_csv(path, dtype={"grain": str, "layers": str})
        except ValueError as error:
            raise InputError(f"{path}: expected a table; delete it ({error})") from None

    def map(
        self, function: Callable[[S, T], R], shared: S, tasks: Sequence[T], label: str
    ) -> list[R]:
        """`function(shared, task)` for each task in order, computed on the workers."""
        done = {}
        with (
            open_workers(workers=self.workers, cluster=self.cluster) as pool,
            progress_bar(label, total=len(tasks), unit="task", shown=True) as bar,
        ):
            for index, result in pool.map(function, shared, tasks):
                done[index] = result
                bar.update()
        return [done[index] for index in range(len(tasks))]

    @contextmanager
    def runner(self, store: str) -> Iterator[Runner]:
        """The workers, behind the run store of this name."""
        with (
            threadpool_limits(1),
            open_workers(workers=self.workers, cluster=self.cluster) as pool,
            RunFolder(self.solves / store) as folder,
        ):
            yield Runner(pool, folder.store)

    def _claim_folder(self) -> None:
        """Record whose results these are, or refuse to mix them with others."""
        path = self.stored / PROVENANCE
        ours = {"seed": self.seed, "numerics": NUMERICS_VERSION, **asdict(self.preset)}
        if not path.exists():
            origin = {
                "started": datetime.now(UTC).date().isoformat(),
                "platform": f"{platform.system()} {platform.machine()}",
                "python": platform.python_version(),
                **{name: version(name) for name in _LIBRARIES},
            }
            write_text(path, json.dumps({"settings": ours, "origin": origin}, indent=1) + "\n")
        theirs = settings_of(self.stored)
        for key, value in json.loads(json.dumps(ours)).items():
            if theirs.get(key) != value:
                what = "preset" if key == "name" else key
                raise InputError(
                    f"{self.out} holds results with {what} = {theirs.get(key)}; expected {value}. "
                    "Choose another folder"
                )


def preset_named(name: str) -> Preset:
    return PRESETS[one_of("preset", name, list(PRESETS))]


def one_of(parameter: str, value: object, known: Sequence[str]) -> str:
    """The value, if it is known."""
    if value not in known:
        raise InputError(f"{parameter}: {value!r} is not known; {suggestion(str(value), known)}")
    return str(value)


def settings_of(stored: Path) -> dict[str, Any]:
    """The seed, the solver's version and the preset's fields that made a folder of tables."""
    try:
        return dict(json.loads((stored / PROVENANCE).read_text(encoding="utf-8"))["settings"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{stored / PROVENANCE}: expected the record that `cpcal reproduce` writes ({error})"
        ) from None


def write_text(path: Path, text: str) -> None:
    write_atomically(path, lambda draft: draft.write_bytes(text.encode()))
