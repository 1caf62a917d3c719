"""The versions of the solver and of the method, which are part of every stored result's key.

Raise one with any change that moves its results. Regression tests on numbers fail until you do.
"""

import ast
import hashlib
from functools import cache
from pathlib import Path

from cpcal_helpers.common.errors import CpcalError

NUMERICS_VERSION = 2
METHOD_VERSION = 1

_SOURCES = {
    "solver": ("common/compiled.py", "crystal/**/*.py", "study/model/full_field.py"),
    "method": (
        *(f"method/{part}/*.py" for part in ("inference", "models", "calibration", "diagnostics")),
        *(f"study/{part}/*.py" for part in ("model", "diagnostics")),
        *(f"reproduction/{name}.py" for name in ("cases", "what_if")),
    ),
}


def _source_files(part: str) -> list[Path]:
    package = Path(__file__).parents[1]
    return sorted(path for pattern in _SOURCES[part] for path in package.glob(pattern))


def _digest(part: str) -> str:
    text = b"".join(path.read_bytes() for path in _source_files(part))
    return hashlib.sha256(text).hexdigest()[:16]


#: Digests of the text that this process runs. They name caches whose loss only costs time.
LOADED = {part: _digest(part) for part in _SOURCES}
_MODIFIED = {part: {p: p.stat().st_mtime_ns for p in _source_files(part)} for part in _SOURCES}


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


@cache
def source_digest() -> str:
    """Of what the source does, blind to how it is explained. It takes a second."""
    paths = [path for part in LOADED for path in _source_files(part)]
    code = "".join(normalised(path.read_text(encoding="utf-8")) for path in paths)
    return hashlib.sha256(code.encode()).hexdigest()[:16]


def normalised(source: str) -> str:
    """The source without comments, docstrings and layout, and with numbered local variables."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            node.body = node.body[ast.get_docstring(node) is not None :]
        if isinstance(node, ast.FunctionDef):
            names = [name for name in ast.walk(node) if isinstance(name, ast.Name)]
            arguments = {inner.arg for inner in ast.walk(node) if isinstance(inner, ast.arg)}
            assigned = [name.id for name in names if isinstance(name.ctx, ast.Store)]
            numbers = {local: f"#{n}" for n, local in enumerate(assigned) if local not in arguments}
            for name in names:
                if not name.id.startswith("#"):  # An outer function has numbered it.
                    name.id = numbers.get(name.id, name.id)
    return ast.unparse(tree)
