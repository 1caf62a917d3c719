"""Checkpoints of a calibration, kept with its runs. Losing one only costs time."""

import json
import zlib
from base64 import b64decode, b64encode
from typing import Any

import numpy as np

from cpcal_helpers.common import versions
from cpcal_helpers.common.files import write_atomically
from cpcal_helpers.method.runs.content import fingerprint
from cpcal_helpers.method.runs.store import RunStore


class Notes:
    """Records of numbers and float arrays, found again only for the same `inputs` and code."""

    def __init__(self, store: RunStore | None, *inputs: Any) -> None:
        self._folder = None if store is None else store.notes
        self._key = fingerprint(versions.LOADED, *inputs)[:24]

    def write(self, name: str, record: dict[str, Any]) -> None:
        if self._folder:
            packed = zlib.compress(json.dumps(record, default=_as_text).encode(), level=0)
            path = self._folder / f"{self._key}.{name}"
            write_atomically(path, lambda draft: draft.write_bytes(packed))

    def read(self, name: str) -> dict[str, Any]:
        """Empty if the note is absent, or fails zlib's checksum."""
        if not self._folder:
            return {}
        try:
            text = zlib.decompress((self._folder / f"{self._key}.{name}").read_bytes())
        except (OSError, zlib.error):
            return {}
        return dict(json.loads(text, object_hook=_as_array))


def _as_text(array: Any) -> dict[str, Any]:
    return {"shape": array.shape, "float64": b64encode(array.astype("<f8").tobytes()).decode()}


def _as_array(record: dict[str, Any]) -> Any:
    if "float64" not in record:
        return record
    return np.frombuffer(b64decode(record["float64"]), "<f8").reshape(record["shape"]).copy()
