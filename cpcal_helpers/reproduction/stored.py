"""Small results that notebooks share. A file's name holds a hash of all that went into it."""

import json
import logging
import platform
from collections.abc import Callable
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache, cached_property
from importlib.metadata import version
from io import StringIO
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from cpcal_helpers.common import versions
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.files import write_text
from cpcal_helpers.common.versions import NUMERICS_VERSION, source_digest
from cpcal_helpers.method.calibration.posterior import Posterior, read_fit
from cpcal_helpers.method.calibration.result import LIBRARIES
from cpcal_helpers.method.runs.content import Content, fingerprint
from cpcal_helpers.reproduction import regression
from cpcal_helpers.reproduction.presets import Preset

PROVENANCE = "provenance.json"
LAYOUT = 2  # In layout 1 a file was known by its name alone.

log = logging.getLogger("cpcal")


class Stored:
    """A folder of results, each read if it is there and else computed. It has one preset and seed.

    A result is always read back, so that both ways agree to the last digit. One that involves the
    user's own code is computed every time.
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
            write_provenance(folder, {"settings": settings, "origin": origin, "source": _source()})
        theirs = provenance_of(folder)["settings"]
        for key, what, value in (("name", "preset", preset.name), ("seed", "seed", seed)):
            if theirs.get(key) != value:
                raise InputError(
                    f"{folder.parent} holds results with {what} = {theirs.get(key)}; expected "
                    f"{value}. Choose another folder"
                )

    @cached_property
    def edited(self) -> str:
        """The digest of today's source if the folder's results are not this code's; else nothing.

        A folder notes the source that first used it. Results of another release, or of the
        repository, are taken over if the regression calculations give their recorded numbers.
        """
        record = provenance_of(self.folder)
        first = record.get("source", {})
        if first.get("cpcal") == version("cpcal"):
            is_same = first.get("text") == versions.LOADED or first.get("code") == source_digest()
            why = "" if is_same else "its source was edited"
        elif moved := regression.moved():
            why = f"it gives other {' and '.join(moved)}"
        else:
            write_provenance(self.folder, record | {"source": _source()})
            why = ""
        if why:
            log.warning(
                f"{self.folder} holds results of another solver or method than this cpcal's: "
                f"{why}. They are kept, and new ones are computed beside them."
            )
        return source_digest() if why else ""

    def table(self, name: str, inputs: Any, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """`inputs` are all that the table depends on."""
        if (key := self._key(inputs)) is None:
            return pd.read_csv(StringIO(as_csv(compute())), dtype={"grain": str})
        path = self._file(name, key, "csv", lambda: as_csv(compute()))
        return _read(path, lambda: pd.read_csv(path, dtype={"grain": str}))

    def posterior(self, name: str, inputs: Any, compute: Callable[[], Posterior]) -> Posterior:
        if (key := self._key(inputs)) is None:
            return compute()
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

    def _key(self, inputs: Any) -> str | None:
        for part in versions.LOADED:
            versions.require_unedited(part)
        content = Content(inputs)
        if content.has_own_code:
            log.info("This result involves your own functions, so only its runs are kept.")
            return None
        later = str(versions.METHOD_VERSION) if versions.METHOD_VERSION > 1 else ""
        return fingerprint(content.key, [], later + self.edited)[:12]


def _source() -> dict[str, Any]:
    """The digests of the text spare most processes the slower one of the code."""
    return {"cpcal": version("cpcal"), "text": versions.LOADED, "code": source_digest()}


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
    write_text(folder / PROVENANCE, json.dumps({"layout": LAYOUT} | record, indent=1) + "\n")
