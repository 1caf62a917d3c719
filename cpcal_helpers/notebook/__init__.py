"""What a notebook needs besides the method: checked parameters, and ways to show its output."""

import ast
import inspect
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from io import BytesIO
from pathlib import Path
from typing import Any

import pandas as pd
import PIL.Image
from IPython import get_ipython
from IPython.display import HTML, Image, Markdown, display
from matplotlib.figure import Figure

from cpcal_helpers.common.errors import InputError, one_of
from cpcal_helpers.common.files import bundled, write_atomically
from cpcal_helpers.common.validation import validated
from cpcal_helpers.method.calibration.options import CalibrationSection, require_seed
from cpcal_helpers.study.study import Study

__all__ = ["refuse_unknown_parameters", "say", "show", "start", "tabulate"]

# Sharp on a screen, while an executed notebook stays below 1 MB.
_DOTS_PER_INCH = 110
_MOST_IMAGE_BYTES = 120_000


def say(text: str) -> None:
    """Display Markdown, so that prose can quote what was computed."""
    display(Markdown(inspect.cleandoc(text)))


def tabulate(table: pd.DataFrame) -> None:
    """Display a whole table, to four digits."""
    display(HTML(table.to_html(float_format=rounded, border=0)))


def show(figure: Figure, path: Path | None = None) -> None:
    """Display a figure once, and keep it as a PNG file if there is a `path`."""
    figure.savefig(picture := BytesIO(), format="png", dpi=_DOTS_PER_INCH)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close(figure)
    if path:
        write_atomically(path, lambda draft: draft.write_bytes(picture.getvalue()))
    shown = picture
    if len(picture.getvalue()) > _MOST_IMAGE_BYTES:  # full of dots or curves: 256 colours will do
        with PIL.Image.open(picture) as image:
            image.convert("RGB").quantize().save(shown := BytesIO(), "png")
    described = {"alt": path.stem.replace("-", " ")} if path else {}
    display(Image(shown.getvalue(), format="png", metadata=described))


def rounded(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def refuse_unknown_parameters(known: Sequence[str]) -> None:
    """Raise InputError if papermill set another name. It would only warn, and use the defaults."""
    shell = get_ipython()
    for cell in shell.user_ns.get("In", []) if shell else []:
        for node in ast.walk(ast.parse(cell)) if cell.startswith("# Parameters\n") else ():
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                one_of("parameter", node.id, known)


def results_folder() -> Path:
    """results/, beside the notebooks' folder."""
    here = Path.cwd()
    up = ".." if here.match("notebooks") else "../.." if here.match("notebooks/variants") else "."
    return Path(up, "results")


def start(
    study: Any,
    seed: Any,
    out: Any,
    workers: Any,
    cluster: Any,
    particles: Any,
    draws: Any = ...,
    *,
    example: str = "experiment",
) -> tuple[Study, Path]:
    """Check the parameters of a notebook on a user's own study, or else on a bundled `example`.

    Returns:
        The study, and the folder for its results.
    """
    counts = {} if draws is ... else {"draws": draws}
    refuse_unknown_parameters(["study", "seed", "out", "workers", "cluster", "particles", *counts])
    for name, value in {"study": study, "out": out, "cluster": cluster}.items():
        if not isinstance(value, str | os.PathLike | None):
            raise InputError(f"{name}: expected a name, got {value!r}")
    for name, value in {"workers": 1 if workers is None else workers, **counts}.items():
        if type(value) is not int or value < 1:
            raise InputError(f"{name}: expected a whole number of at least 1, got {value!r}")
    require_seed(seed)
    validated(CalibrationSection, {"particles": particles})
    path = Path(study or os.path.relpath(bundled("data") / example / "study.toml"))
    loaded = Study.load(path)
    whose = "the bundled experiment, which is **synthetic**" if study is None else "your study"
    say(f"*cpcal {version('cpcal')}, seed {seed}, on {whose}.*")
    return loaded, Path(out or results_folder() / f"{path.resolve().parent.name}-{path.stem}")
