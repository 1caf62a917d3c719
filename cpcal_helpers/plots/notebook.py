"""The start of the notebook that calibrates a user's own experiment."""

from importlib.metadata import version
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any

from IPython.display import Image, display
from matplotlib.figure import Figure

from cpcal_helpers.calibration.settings import Settings
from cpcal_helpers.errors import InputError
from cpcal_helpers.example import bundled
from cpcal_helpers.reproduction.notebook import injected_names, say
from cpcal_helpers.reproduction.results import one_of
from cpcal_helpers.study.study import Study

_PARAMETERS = ("study", "seed", "out", "workers", "cluster", "particles", "draws")


def start(
    study: Any, seed: Any, out: Any, workers: Any, cluster: Any, particles: Any, draws: Any
) -> tuple[Study, Path]:
    """The study and the folder for its results. A wrong or unknown parameter raises InputError."""
    for name in injected_names():
        one_of("parameter", name, _PARAMETERS)
    for name, value in {"study": study, "out": out, "cluster": cluster}.items():
        if not isinstance(value, str | PathLike | None):
            raise InputError(f"{name}: expected a name, got {value!r}")
    for name, value in {"workers": 1 if workers is None else workers, "draws": draws}.items():
        if type(value) is not int or value < 1:
            raise InputError(f"{name}: expected a whole number of at least 1, got {value!r}")
    path = bundled("data") / "experiment" / "study.toml" if study is None else Path(study)
    loaded = Study.load(path)
    Settings.of(loaded, "emulated", seed, particles=particles)
    if out is None:
        above = "../" if Path.cwd().name == "notebooks" else ""
        out = f"{above}results/{path.resolve().parent.name}-{path.stem}"
    whose = "the bundled experiment, which is **synthetic**" if study is None else "your study"
    say(f"*cpcal {version('cpcal')}, seed {seed}, on {whose}.*")
    return loaded, Path(out)


def show(figure: Figure) -> None:
    """Display a figure, which pyplot does not know of."""
    figure.savefig(picture := BytesIO(), format="png", dpi=110)
    display(Image(picture.getvalue(), format="png"))
