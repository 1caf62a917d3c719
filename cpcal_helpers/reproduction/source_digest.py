"""A digest of what the solver's and the method's source does, blind to how it is explained."""

import ast
import hashlib
from functools import cache

from cpcal_helpers.common import versions


@cache
def source_digest() -> str:
    paths = [path for part in versions.LOADED for path in versions.source_files(part)]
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
