"""Copy a finished reproduction's results, and its executed notebooks, into the repository.

    python -m cpcal_helpers.reproduction.export results/new data/paper --notebooks notebooks

Put back as OUT/stored, the results let all notebooks run without a calibration or a training run.
"""

import argparse
import re
import shutil
import sys
from pathlib import Path

import nbformat

from cpcal_helpers.common.errors import CpcalError, InputError
from cpcal_helpers.common.files import explaining_write_errors, write_text
from cpcal_helpers.reproduction.run import INDEX, execute
from cpcal_helpers.reproduction.stored import PROVENANCE, provenance_of, write_provenance

MOST_BYTES = 15_000_000


def export(out: Path, target: Path, notebooks: Path | None = None) -> int:
    """Write the stored tables, their provenance and posteriors.csv. Returns the size in bytes.

    The executed notebooks replace those in `notebooks`; further variants go to its variants/.
    """
    stored = out / "stored"
    posteriors = out / "tables" / "posteriors.csv"
    provenance_of(stored)
    if not (out / INDEX).is_file() or not posteriors.is_file():
        raise InputError(f"{out}: expected a finished reproduction; run `cpcal reproduce` again")
    if target.exists():
        raise InputError(f"{target} exists already; expected the name of a new folder")
    files = {
        path.relative_to(stored): path
        for path in stored.rglob("*")
        if path.suffix in (".csv", ".json") and not path.parent.name.startswith(".")
    } | {Path(posteriors.name): posteriors}
    size = sum(path.stat().st_size for path in files.values())
    if size > MOST_BYTES:
        raise CpcalError(f"{stored} holds {size / 1e6:.1f} MB; at most {MOST_BYTES / 1e6:g} fit")
    with explaining_write_errors(target):
        for name, path in files.items():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target / name)
    for path in target.rglob(PROVENANCE):  # Whoever takes these results checks them by outcome.
        record = provenance_of(path.parent)
        record.pop("source", None)
        write_provenance(path.parent, record)
    if notebooks is not None:
        for path in sorted((out / "notebooks").glob("0[1-9]_*.ipynb")):
            file = path.name.replace("-all.", ".")
            write_text(notebooks / ("variants" if "-" in file else "") / file, _standalone(path))
    return size


def execute_the_rest(notebooks: Path) -> None:
    """Run those that stand apart from the published study, in place and on their defaults."""
    for path in sorted(notebooks.resolve().glob("[1-9]*.ipynb")):
        execute(path, path, {})
        write_text(path, _standalone(path))


def _standalone(path: Path) -> str:
    """An executed notebook without papermill's traces, whose own parameters give its outputs."""
    notebook = nbformat.read(path, as_version=4)
    tagged = {tag: cell for cell in notebook.cells for tag in cell.metadata.get("tags", [])}
    defaults = tagged["parameters"]
    if injected := tagged.get("injected-parameters"):
        for name, value in re.findall(r"(?m)^(preset|seed|variant) = (.*)$", injected.source):
            defaults.source = re.sub(rf"(?m)^{name} = \S+", f"{name} = {value}", defaults.source)
        notebook.cells.remove(injected)
    for cell in notebook.cells:
        cell.metadata = {"tags": ["parameters"]} if cell is defaults else {}
    for count, cell in enumerate((each for each in notebook.cells if "outputs" in each), start=1):
        for counted in (cell, *(output for output in cell.outputs if "execution_count" in output)):
            counted.execution_count = count
    return str(nbformat.writes(notebook)) + "\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path, help="the folder that `cpcal reproduce` wrote")
    parser.add_argument("target", type=Path, help="a new folder")
    parser.add_argument("--notebooks", type=Path, help="the folder for the executed notebooks")
    try:
        options = parser.parse_args()
        print(f"Exported {export(**vars(options)) / 1e6:.1f} MB.")
        if options.notebooks:
            execute_the_rest(options.notebooks)
    except CpcalError as error:
        print(f"cpcal: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
