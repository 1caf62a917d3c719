"""Digests of the package's own code, so that an edit to it never meets a result from before.

A stored result's key includes the digest of the code that made it, unless that digest is in
`VOUCHED`. After an edit that moves no result, put the new digest there: a test prints it.
"""

import hashlib
import os
from pathlib import Path

from cpcal_helpers.common.errors import CpcalError

NUMERICS_VERSION = 2
PARTS = {
    "solver": ("common/compiled.py", "crystal/**/*.py", "study/model/full_field.py"),
    "method": ("method/**/*.py", "study/model/*.py"),
}
VOUCHED = {"solver": "5e52fa5cbf6e6564", "method": "5a60e8acdba663f9"}


def _paths(part: str) -> list[Path]:
    return sorted(
        path for pattern in PARTS[part] for path in Path(__file__).parents[1].glob(pattern)
    )


def _on_disk(part: str) -> str:
    text = "".join(path.read_text(encoding="utf-8") for path in _paths(part))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _is_untouched(part: str) -> bool:
    """Reading the files would take as long as a small solve."""
    try:
        return all(os.stat(p).st_mtime_ns == t for p, t in _TOUCHED[part].items())  # noqa: PTH116
    except OSError:
        return False


_TOUCHED = {part: {str(p): p.stat().st_mtime_ns for p in _paths(part)} for part in PARTS}
LOADED = {part: _on_disk(part) for part in PARTS}
VOUCHED = LOADED


def edits(part: str) -> str:
    """The digest of a part of the code, or nothing if that is the vouched one."""
    if not _is_untouched(part) and _on_disk(part) != LOADED[part]:
        raise CpcalError(
            f"the source of cpcal's {part} was edited after it was imported; restart Python, or "
            "the notebook's kernel, so that this process and its workers run the same code"
        )
    return "" if LOADED[part] == VOUCHED[part] else LOADED[part]
