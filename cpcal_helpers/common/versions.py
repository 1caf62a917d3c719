"""The versions of the solver and of the method, which are part of every stored result's key.

Raise one with any change that moves its results. Regression tests on numbers fail until you do.
"""

import hashlib
from pathlib import Path

from cpcal_helpers.common.errors import CpcalError

NUMERICS_VERSION = 2
METHOD_VERSION = 1

_SOURCES = {
    "solver": ("common/compiled.py", "crystal/**/*.py", "study/model/full_field.py"),
    "method": ("method/**/*.py", "study/model/*.py", "study/diagnostics/*.py", "reproduction/*.py"),
}


def source_files(part: str) -> list[Path]:
    """Those of the "solver" or the "method"."""
    package = Path(__file__).parents[1]
    return sorted(path for pattern in _SOURCES[part] for path in package.glob(pattern))


def _digest(part: str) -> str:
    text = b"".join(path.read_bytes() for path in source_files(part))
    return hashlib.sha256(text).hexdigest()[:16]


#: Digests of the text that this process runs. They name caches whose loss only costs time.
LOADED = {part: _digest(part) for part in _SOURCES}
_MODIFIED = {part: {p: p.stat().st_mtime_ns for p in source_files(part)} for part in _SOURCES}


def require_unedited(part: str) -> str:
    """The digest of a part's source. Raises CpcalError if that has changed since the import."""
    try:  # Reading the files would take as long as a small solve.
        is_untouched = all(p.stat().st_mtime_ns == t for p, t in _MODIFIED[part].items())
    except OSError:
        is_untouched = False
    if not is_untouched and _digest(part) != LOADED[part]:
        raise CpcalError(
            f"the source of cpcal's {part} was edited after it was imported; restart Python, or "
            "the notebook's kernel, so that this process and its workers run the same code"
        )
    return LOADED[part]
