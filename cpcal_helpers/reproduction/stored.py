"""Small results that notebooks share. A file's name holds a hash of all that went into it."""

import json
import logging
import platform
import uuid
from collections.abc import Callable
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from cpcal_helpers.common import versions
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.files import write_text
from cpcal_helpers.common.versions import NUMERICS_VERSION
from cpcal_helpers.method.calibration.posterior import Posterior, read_fit
from cpcal_helpers.method.calibration.result import LIBRARIES
from cpcal_helpers.method.runs.content import Content, fingerprint
from cpcal_helpers.method.runs.reads import digest_of
from cpcal_helpers.reproduction.presets import Preset

PROVENANCE = "provenance.json"
LAYOUT = 2  # In layout 1 a file was known by its name alone.

log = logging.getLogger("cpcal")


class Stored:
    """A folder of results, each read if it is there and else computed. It has one preset and seed.

    A result is always read back, so that both ways agree to the last digit.
    """

    def __init__(self, folder: Path, preset: Preset, seed: int) -> None:
        self.folder = folder
        if not (folder / PROVENANCE).exists():
            origin = {
                "started": datetime.now(UTC).date().isoformat(),
                "platform": f"{platform.system()} {platform.machine()}",
                "python": platform.python_version(),
                **{name: version(name) for name in LIBRARIES},
            }
            settings = {"seed": seed, "numerics": NUMERICS_VERSION, **asdict(preset)}
            write_provenance(folder, {"settings": settings, "origin": origin})
        theirs = provenance_of(folder)["settings"]
        for key, what, value in (("name", "preset", preset.name), ("seed", "seed", seed)):
            if theirs.get(key) != value:
                raise InputError(
                    f"{folder.parent} holds results with {what} = {theirs.get(key)}; expected "
                    f"{value}. Choose another folder"
                )

    def table(self, name: str, inputs: Any, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """`inputs` are all that the table depends on."""
        path = self._file(name, _key(inputs), "csv", lambda: as_csv(compute()))
        return _read(path, lambda: pd.read_csv(path, dtype={"grain": str}))

    def posterior(self, name: str, inputs: Any, compute: Callable[[], Posterior]) -> Posterior:
        key = _key(inputs)
        found = cache(compute)
        samples = self._file(name, key, "samples.csv", lambda: as_csv(found().samples))
        fit = self._file(name, key, "fit.csv", lambda: as_csv(found().fit))
        run = self._file(name, key, "run.json", lambda: json.dumps(found().run, indent=1) + "\n")
        return Posterior(
            samples=_read(samples, lambda: pd.read_csv(samples)),
            fit=_read(fit, lambda: read_fit(fit)),
            stage_one=None,
            run=_read(run, lambda: json.loads(run.read_text(encoding="utf-8"))),
        )

    def _file(self, name: str, key: str, ending: str, text: Callable[[], str]) -> Path:
        path = self.folder / f"{name}.{key}.{ending}"
        if not path.exists():
            with threadpool_limits(1):
                write_text(path, text())
        return path


def _key(inputs: Any) -> str:
    content = Content(inputs)
    if content.unknown:
        log.warning(f"A result is computed again, since {content.unknown}.")
        return uuid.uuid4().hex[:12]
    files = [digest_of(word) for word in sorted(content.words)] if content.has_own_code else []
    return fingerprint(content.key, files, versions.edits("method"))[:12]


def as_csv(table: pd.DataFrame) -> str:
    return str(table.to_csv(index=False, float_format="%.9g", lineterminator="\n"))


def _read(path: Path, read: Callable[[], Any]) -> Any:
    try:
        return read()
    except ValueError as error:
        raise InputError(f"{path}: expected a stored result; delete it ({error})") from None


def provenance_of(folder: Path) -> dict[str, Any]:
    """The `layout`, the `settings` (seed and preset) and the `origin` of a folder of results."""
    try:
        record = json.loads((folder / PROVENANCE).read_text(encoding="utf-8"))
        return {"layout": 1, **record, "settings": dict(record["settings"])}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder / PROVENANCE}: expected the record that `cpcal reproduce` writes ({error})"
        ) from None


def write_provenance(folder: Path, record: dict[str, Any]) -> None:
    write_text(folder / PROVENANCE, json.dumps(record | {"layout": LAYOUT}, indent=1) + "\n")
