"""What every notebook of the published study starts with."""

import ast
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from matplotlib.figure import Figure

from cpcal_helpers import notebook
from cpcal_helpers.common.errors import InputError, one_of
from cpcal_helpers.common.files import bundled, explaining_write_errors, write_text
from cpcal_helpers.common.validation import number
from cpcal_helpers.legacy.stored import migrate
from cpcal_helpers.method.runs.workers import usable_cores
from cpcal_helpers.reproduction import published
from cpcal_helpers.reproduction.cases import MODELS, Cases
from cpcal_helpers.reproduction.presets import preset_named
from cpcal_helpers.reproduction.stored import provenance_of
from cpcal_helpers.study.sections.noise import NOISE_KEYS
from cpcal_helpers.study.sections.priors import number_or_prior


class Lab(Cases):
    """A notebook's parameters, checked, and the folder in which notebooks share their results.

    Args:
        preset: "smoke", "laptop" or "paper".
        seed: of the noise, the design and the samplers.
        out: by default results/PRESET, which starts from the repository's data/PRESET.
        workers: as for `calibrate`, and so is `cluster`.
        variants: the calibration that each value of the notebook's `variant` stands for.
        choices: those that the notebook has of `noise` (MPa), `observed` (the number of grains),
            `truth` (some parameters' values), `bounds` (some parameters' low and high), `model`
            and `variant`. None is the paper's.

    Raises:
        InputError: for a wrong or unknown parameter, before any work.

    Examples:
        >>> from cpcal_helpers.reproduction import Lab
        >>> lab = Lab("smoke", 0, folder, 1, None, noise=20, bounds={"m": [5, 15]})
        <IPython.core.display.Markdown object>
        >>> lab.true_values["sigma"], lab.bounds["m"], len(lab.measured("mean"))
        (20.0, (5.0, 15.0), 13)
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
        notebook.refuse_unknown_parameters(
            ["preset", "seed", "out", "workers", "cluster", *choices]
        )
        given = {name: value for name, value in choices.items() if value is not None}
        one_of("model", given.get("model", MODELS[0]), MODELS)
        if variants is not None:
            one_of("variant", choices["variant"], list(variants))
        sizes = preset_named(preset)
        changes = _changes(given)
        if type(observed := given.get("observed", sizes.observed)) is not int or observed < 1:
            raise InputError(f"observed: expected a whole number of at least 1, got {observed!r}")
        out = _default_folder(preset, seed) if out is None else out
        options: dict[str, Any] = {"seed": seed, "workers": workers, "cluster": cluster}
        migrate(Cases(out, sizes, **options))
        super().__init__(out, replace(sizes, observed=observed), changes=changes, **options)
        edge = sizes.size + 2 * sizes.buffer
        notebook.say(
            f"*cpcal {version('cpcal')}, preset `{preset}`, seed {seed}: "
            f"{sizes.size}×{edge}×{edge} voxels with {sizes.grains} synthetic grains, "
            f"of which {observed} are observed.*"
        )

    def show(self, figure: Figure, name: str) -> None:
        """Display a figure, and keep it as figures/NAME.png."""
        notebook.show(figure, self.out / "figures" / f"{name}.png")

    def keep(self, table: pd.DataFrame, name: str) -> None:
        """Write a table as tables/NAME.csv and, for LaTeX with booktabs, tables/NAME.tex."""
        folder = self.out / "tables"
        write_text(folder / f"{name}.csv", table.to_csv(float_format="%.6g", lineterminator="\n"))
        latex = table.reset_index().to_latex(
            index=False, escape=True, float_format=notebook.rounded
        )
        write_text(folder / f"{name}.tex", latex)

    def cluster_options(self, most: int) -> dict[str, Any]:
        """For `ipyparallel.Cluster`: up to `most` engines here, under MPI if there is one."""
        from cpcal_helpers.method.runs.mpi import cluster_options

        return cluster_options(min(most, self.workers or most, usable_cores()))


def _changes(given: Mapping[str, Any]) -> dict[str, Any]:
    """`noise`, `truth` and `bounds`, checked."""
    stated = published.study_of(preset_named("smoke"), published.BOUNDS).parameters
    domains = {name: stated[name].domain for name in published.MATERIAL}
    changes: dict[str, Any] = {"truth": {}, "bounds": {}}
    where = "noise"
    try:
        if "noise" in given:
            changes["noise"] = number(given["noise"], NOISE_KEYS["sigma"])
        for name, value in _table("truth", given, domains).items():
            where = f"truth: {name}"
            changes["truth"][name] = number(value, domains[name])
        domains["sigma"] = NOISE_KEYS["sigma"]
        for name, pair in _table("bounds", given, domains).items():
            where = f"bounds: {name}"
            prior: Any = number_or_prior({"uniform": pair}, domains[name])
            changes["bounds"][name] = prior.a, prior.b
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None
    return changes


def _table(parameter: str, given: Mapping[str, Any], known: Mapping[str, Any]) -> Mapping[str, Any]:
    """`papermill -p` passes a dict as text."""
    table = given.get(parameter, {})
    for parse in (ast.literal_eval, yaml.safe_load):
        with suppress(ValueError, SyntaxError, yaml.YAMLError):
            table = parse(table) if isinstance(table, str) else table
    if not isinstance(table, Mapping):
        raise InputError(f"{parameter}: expected a dict with some of {', '.join(known)}")
    return {one_of(parameter, name, list(known)): value for name, value in table.items()}


def _default_folder(preset: str, seed: int) -> Path:
    """results/PRESET. A new one gets the repository's results."""
    out = notebook.results_folder() / preset
    committed = bundled("data") / preset
    if (
        committed.is_dir()
        and not out.exists()
        and provenance_of(committed)["settings"]["seed"] == seed
    ):
        with explaining_write_errors(out):
            out.parent.mkdir(exist_ok=True)
            with tempfile.TemporaryDirectory(dir=out.parent) as draft:
                shutil.copytree(committed, Path(draft, preset, "stored"))
                if not out.exists():  # another notebook may have started meanwhile
                    Path(draft, preset).rename(out)
    return out
