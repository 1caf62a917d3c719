"""`cpcal reproduce`: all notebooks through papermill, and an index of what they leave."""

import logging
import sys
import time
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jinja2
import nbformat
import pandas as pd
import papermill
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager

from cpcal_helpers.common.errors import CpcalError, InputError
from cpcal_helpers.common.files import bundled, explaining_write_errors, write_text
from cpcal_helpers.method.runs.workers import open_workers, usable_cores
from cpcal_helpers.reproduction.presets import preset_named
from cpcal_helpers.reproduction.published import ONE_STAGE, STAGE_TWO

INDEX = "index.html"
VARIANTS = {"06_stage_two": STAGE_TWO, "07_one_stage": ONE_STAGE}
# Sampling and drawing leave cores idle, so notebooks that share no unfinished result run at once.
_GROUPS = (
    ("01_solver_validation", "02_synthetic_data", "03_sensitivity"),
    ("04_surrogate_search", "05_stage_one"),
    ("06_stage_two-all", "06_stage_two-reduced"),
    ("06_stage_two-noisy", "07_one_stage-mean", "07_one_stage-all"),
    ("09_fast_calibration", "07_one_stage-surrogate"),
)

log = logging.getLogger("cpcal")


def reproduce(
    *,
    out: Path,
    preset: str = "laptop",
    seed: int = 0,
    workers: int | None = None,
    cluster: str | None = None,
) -> Path:
    """Run notebooks 01 to 09 in all variants, and return the index page.

    Calling again resumes: the notebooks run again, on the results and solves that are stored.
    """
    from cpcal_helpers.reproduction.cases import Cases  # which `_run`'s processes can do without

    options: dict[str, Any] = {"seed": seed, "workers": workers, "cluster": cluster}
    results = Cases(out, preset_named(preset), **options)
    folder = results.out.resolve() / "notebooks"
    runs = _runs()
    if folder == bundled("notebooks").resolve():
        raise InputError(f"{out}: this holds the notebooks themselves; expected another folder")
    with explaining_write_errors(folder):
        folder.mkdir(exist_ok=True)
    # A cluster is one notebook's at a time, and so is a single worker.
    lanes = 2 if cluster is None and (workers or usable_cores()) > 1 else 1
    questions: dict[str, str] = {}
    # A relative `out` keeps this machine's paths out of the executed notebooks.
    shared = folder, {"preset": preset, "out": "..", **options}
    with open_workers(workers=lanes) as pool:
        for names in _in_turn(runs):
            start = time.perf_counter()
            log.info(f"[{len(questions) + len(names)}/{len(runs)}] {', '.join(names)}")
            tasks = [(name, *runs[name]) for name in names]
            titles = dict(pool.map(_run, shared, tasks))
            questions |= {name: titles[n] for n, name in enumerate(names)}
            log.info(f"    done in {time.perf_counter() - start:.0f} s")
    write_text(results.out / INDEX, _index(results, {n: questions[n] for n in runs}))
    return results.out / INDEX


def _in_turn(runs: Collection[str]) -> list[list[str]]:
    """The groups, and then each other notebook alone."""
    groups = [[name for name in group if name in runs] for group in _GROUPS]
    return [*filter(None, groups), *([n] for n in runs if not any(n in g for g in groups))]


def _run(shared: tuple[Path, dict[str, Any]], task: tuple[str, Path, dict[str, str]]) -> str:
    """Execute one notebook, write its page beside it, and return its title."""
    from nbconvert import HTMLExporter

    folder, parameters = shared
    name, source, variant = task
    title = execute(source, path := folder / f"{name}.ipynb", parameters | variant)
    page, _ = HTMLExporter(exclude_anchor_links=True).from_filename(str(path))
    write_text(path.with_suffix(".html"), page)
    return title


def _runs() -> dict[str, tuple[Path, dict[str, str]]]:
    """The source and the further parameters of each notebook to execute, by name."""
    runs: dict[str, tuple[Path, dict[str, str]]] = {}
    for source in sorted(bundled("notebooks").resolve().glob("0[1-9]_*.ipynb")):
        variants = VARIANTS.get(source.stem, ())
        named = {f"{source.stem}-{variant}": (source, {"variant": variant}) for variant in variants}
        runs |= named or {source.stem: (source, {})}
    return runs


class _ThisPython(AsyncKernelManager):
    """With no folder to search, the kernel "python3" is the running interpreter's own."""

    def __init__(self, **options: Any) -> None:
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)
        if self.has_trait("transport_encryption"):  # where it can be had, a kernel warns without it
            self.transport_encryption = "auto"


def execute(source: Path, target: Path, parameters: dict[str, Any]) -> str:
    """Run a notebook in the folder of `target`, an absolute path, and return its title."""
    try:
        notebook = papermill.execute_notebook(
            # Papermill takes its paths for format strings.
            *(str(path).replace("{", "{{").replace("}", "}}") for path in (source, target)),
            parameters,
            cwd=target.parent,
            kernel_name="python3",
            kernel_manager_class=_ThisPython,
            # A kernel is interrupted as it is shut down, and at times logs that as an error.
            extra_arguments=["--IPKernelApp.log_level=CRITICAL"],
            progress_bar=False,
            request_save_on_cell_execute=False,
            stderr_file=sys.stderr if sys.stderr.isatty() else None,  # the notebook's own bars
        )
    except papermill.PapermillExecutionError as error:
        kind = InputError if error.ename == "InputError" else CpcalError
        raise kind(f"{target} stopped with {error.ename}: {error.evalue}") from None
    # Papermill's record holds paths, and the error stream holds spent progress bars.
    del notebook.metadata["papermill"]
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    write_text(target, nbformat.writes(notebook) + "\n")
    return str(notebook.cells[0].source.splitlines()[0].lstrip("# "))


def _index(results: Any, questions: dict[str, str]) -> str:
    template = Path(__file__).with_name("index.html.jinja").read_text(encoding="utf-8")
    tables = results.out / "tables"
    return jinja2.Template(template, autoescape=True).render(
        results=results,
        questions=questions,
        findings=pd.read_csv(tables / "findings.csv"),
        costs=pd.read_csv(tables / "costs.csv"),
        tables=sorted(path.stem for path in tables.glob("*.csv")),
        figures=sorted(path.stem for path in (results.out / "figures").glob("*.png")),
    )
