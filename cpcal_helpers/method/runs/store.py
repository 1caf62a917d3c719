"""Finished solves on disk, found again by model key and parameter vector."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.method.runs.journal import Journal, Payload


@dataclass(frozen=True)
class Run:
    """One finished solve: a `result`, or else None and the `failure` in words."""

    result: Floats | None
    seconds: float
    failure: str = ""


@dataclass(frozen=True, slots=True)
class _Entry:
    """What stays in memory of a run. A failed one has no shape."""

    payload: Payload
    shape: tuple[int, ...] | None
    dtype: str
    seconds: float
    failure: str
    first_saved_at: int  # A run saved again after damage keeps its place in the history.


class RunStore:
    """The solves saved in `folder`. Only an index is held in memory. `Notes` go to `notes`.

    The runs of a model form a *series*, under its key. When it no longer gives their results, a
    new series starts under that key with .1, .2 and so on.

    It expects to be the only writer, which `RunFolder` sees to. Opening a truncated store
    mends it and raises CpcalError, once.
    """

    def __init__(self, folder: Path, notes: Path | None = None) -> None:
        self.path = Path(folder) / "solves.bin"
        self.notes = notes
        self._entries: dict[str, dict[bytes, _Entry]] = defaultdict(dict)
        self._study_starts: dict[str, int] = {}
        self._series: dict[str, list[str]] = defaultdict(list)  # of each model, the latest first
        self._journal = Journal(self.path)
        for label, payload in self._journal.replay():
            self._index(label, payload)

    def __len__(self) -> int:
        return sum(map(len, self._entries.values()))

    def save(self, model_key: str, point: Floats, run: Run, *, sync: bool = True) -> None:
        """Add the run at `point` (d,). Without `sync`, call that method later."""
        label = {"model": model_key, "point": [float(x) for x in point], "seconds": run.seconds}
        if run.result is None:
            self._append({"kind": "failure", **label, "failure": run.failure}, sync=sync)
        else:
            if run.result.dtype != np.float32:
                label["dtype"] = "<f8"
            data = run.result.astype(str(label.get("dtype", "<f4"))).tobytes()
            self._append({"kind": "result", **label, "shape": run.result.shape}, data, sync=sync)

    def sync(self) -> None:
        """Make all runs survive a power cut."""
        self._journal.sync()

    def load(self, model_key: str, point: Floats) -> Run | None:
        """The run at exactly this `point` (d,), or None if it is absent or damaged."""
        entry = self._entries[model_key].get(point_key(point))
        if entry is None:
            return None
        if entry.shape is None:
            return Run(None, entry.seconds, entry.failure)
        data = self._journal.read(entry.payload)
        if data is None:
            return None
        return Run(np.frombuffer(data, entry.dtype).reshape(entry.shape).copy(), entry.seconds)

    def points(self, series: str, *, failed: bool = False) -> Floats:
        """(n, d): those of the successful runs, or the `failed` ones, in the order of saving."""
        entries = self._entries[series].items()
        return np.array([np.frombuffer(key) for key, e in entries if (e.shape is None) == failed])

    def series_of(self, model_key: str) -> list[str]:
        """Those with runs, the one used last first."""
        known = dict.fromkeys([*self._series[model_key], model_key])
        return [series for series in known if self._entries[series]]

    def unclaimed_series(self) -> list[str]:
        """Those that no model has used since an earlier release wrote them, the latest first."""
        claimed = {series for known in self._series.values() for series in known}
        return [key for key, runs in self._entries.items() if runs and key not in claimed][::-1]

    def use_series(self, model_key: str, series: str | None) -> str:
        """Note the series that a model goes on with. None starts a new one."""
        if series is None:
            names = (f"{model_key}.{n}" if n else model_key for n in count())
            series = next(name for name in names if not self._entries[name])
        if self._series[model_key][:1] != [series]:
            self._append({"kind": "series", "model": model_key, "series": series}, sync=False)
        return series

    def earlier_points(self, model_key: str, study_key: str) -> Floats:
        """Points (n, d) solved before the study first asked this of any model; (0, 0) if none.

        They are sorted, since the order in which solves finish differs from job to job.
        """
        if study_key not in self._study_starts:
            self._append({"kind": "study", "study": study_key})
        points = sorted(
            np.frombuffer(key).tolist()
            for key, entry in self._entries[model_key].items()
            if entry.shape is not None and entry.first_saved_at < self._study_starts[study_key]
        )
        return np.array(points) if points else np.empty((0, 0))

    def _append(self, label: dict[str, Any], data: bytes = b"", *, sync: bool = True) -> None:
        self._index(label, self._journal.append(label, data, sync=sync))

    def _index(self, label: dict[str, Any], payload: Payload) -> None:
        if label["kind"] == "study":
            self._study_starts.setdefault(label["study"], payload.start)
            return
        if label["kind"] == "series":
            self._series[label["model"]].insert(0, label["series"])
        if "point" not in label:
            return
        entries = self._entries[label["model"]]
        key = point_key(label["point"])
        entries[key] = _Entry(
            payload,
            shape=tuple(label["shape"]) if label["kind"] == "result" else None,
            dtype=label.get("dtype", "<f4"),
            seconds=label["seconds"],
            failure=label.get("failure", ""),
            first_saved_at=entries[key].first_saved_at if key in entries else payload.start,
        )


def point_key(point: Floats) -> bytes:
    """A parameter vector's identity: its float64 bits."""
    return np.asarray(point, dtype=np.float64).tobytes()
