"""What every notebook starts with: checked parameters, and a way to show and keep its output."""

import ast
import inspect
import shutil
import tempfile
from collections.abc import Mapping
from importlib.metadata import version
from io import BytesIO
from pathlib import Path
from typing import Any

import pandas as pd
import PIL.Image
from IPython import get_ipython
from IPython.display import HTML, Image, Markdown, display
from matplotlib.figure import Figure

from cpcal_helpers.example import bundled
from cpcal_helpers.reproduction.calibrations import MODELS
from cpcal_helpers.reproduction.results import (
    Results,
    one_of,
    preset_named,
    settings_of,
    write_text,
)
from cpcal_helpers.runs.atomic import explaining_write_errors, write_atomically

# Sharp on a screen, while an executed notebook stays below 1 MB.
_DOTS_PER_INCH, _MOST_IMAGE_BYTES = 110, 120_000


class Notebook(Results):
    """The results, for a notebook's parameters. A wrong or unknown one raises InputError.

    Args:
        out: by default results/PRESET, which starts from the repository's data/PRESET.
        variants: the calibration that each value of the notebook's `variant` stands for.
        choices: `model` and `variant`, if the notebook has them.
    """

    def __init__(
        self,
        preset: str,
        seed: int,
        out: str | Path | None,
        workers: int | None,
        cluster: str | None,
        *,
        variants: Mapping[str, str] | None = None,
        **choices: Any,
    ) -> None:
        for name in injected_names():
            one_of("parameter", name, ["preset", "seed", "out", "workers", "cluster", *choices])
        if choices.get("model") is not None:
            one_of("model", choices["model"], MODELS)
        if variants is not None:
            one_of("variant", choices["variant"], list(variants))
        sizes = preset_named(preset)
        if out is None:
            out = _default_folder(preset, seed)
        super().__init__(out, sizes, seed=seed, workers=workers, cluster=cluster)
        edge = sizes.size + 2 * sizes.buffer
        say(
            f"*cpcal {version('cpcal')}, preset `{preset}`, seed {seed}: "
            f"{sizes.size}×{edge}×{edge} voxels with {sizes.grains} synthetic grains, "
            f"of which {sizes.observed} are observed.*"
        )

    def show(self, figure: Figure, name: str) -> None:
        """Display a figure, and keep it as figures/NAME.png."""
        path = self.out / "figures" / f"{name}.png"
        write_atomically(path, lambda draft: figure.savefig(draft, dpi=_DOTS_PER_INCH))
        display(Image(_compact(path), format="png", alt=name.replace("-", " ")))

    def keep(self, table: pd.DataFrame, name: str) -> None:
        """Write a table as tables/NAME.csv and, for LaTeX with booktabs, tables/NAME.tex."""
        folder = self.out / "tables"
        write_text(folder / f"{name}.csv", table.to_csv(float_format="%.6g", lineterminator="\n"))
        latex = table.reset_index().to_latex(index=False, escape=True, float_format=_rounded)
        write_text(folder / f"{name}.tex", latex)


def _default_folder(preset: str, seed: int) -> Path:
    """results/PRESET, beside the notebooks' folder. A new one gets the repository's results."""
    here = Path.cwd()
    up = ".." if here.match("notebooks") else "../.." if here.match("notebooks/variants") else "."
    out, committed = Path(up, "results", preset), bundled("data") / preset
    if committed.is_dir() and not out.exists() and settings_of(committed)["seed"] == seed:
        with explaining_write_errors(out):
            out.parent.mkdir(exist_ok=True)
            with tempfile.TemporaryDirectory(dir=out.parent) as draft:
                shutil.copytree(committed, Path(draft, preset, "stored"))
                if not out.exists():  # another notebook may have started meanwhile
                    Path(draft, preset).rename(out)
    return out


def say(text: str) -> None:
    """Display Markdown, so that prose can quote what was computed."""
    display(Markdown(inspect.cleandoc(text)))


def tabulate(table: pd.DataFrame) -> None:
    """Display a whole table, to four digits."""
    display(HTML(table.to_html(float_format=_rounded, border=0)))


def _compact(path: Path) -> bytes:
    """A PNG file's bytes; a large one, full of dots or curves, in 256 colours."""
    if path.stat().st_size <= _MOST_IMAGE_BYTES:
        return path.read_bytes()
    with PIL.Image.open(path) as image, BytesIO() as smaller:
        image.convert("RGB").quantize().save(smaller, "png")
        return smaller.getvalue()


def _rounded(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def injected_names() -> list[str]:
    """The names that papermill set. It only warns of an unknown one, and runs on the defaults."""
    shell = get_ipython()
    cells = shell.user_ns.get("In", []) if shell else []
    return [
        node.id
        for cell in cells
        if cell.startswith("# Parameters\n")
        for node in ast.walk(ast.parse(cell))
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    ]
