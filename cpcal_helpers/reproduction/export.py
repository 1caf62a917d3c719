"""Copy a finished reproduction's results into a folder that is small enough to commit.

    python -m cpcal_helpers.reproduction.export results/paper data/paper

Put back as OUT/stored, they let all notebooks run without a calibration or a training run.
"""

import argparse
import shutil
import sys
from pathlib import Path

from cpcal_helpers.errors import CpcalError, InputError
from cpcal_helpers.reproduction.results import settings_of
from cpcal_helpers.reproduction.run import INDEX
from cpcal_helpers.runs.atomic import explaining_write_errors

MOST_BYTES = 15_000_000


def export(out: Path, target: Path) -> int:
    """Write the stored tables, their provenance and posteriors.csv. Returns the size in bytes."""
    stored, posteriors = out / "stored", out / "tables" / "posteriors.csv"
    settings_of(stored)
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
    return size


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path, help="the folder that `cpcal reproduce` wrote")
    parser.add_argument("target", type=Path, help="a new folder")
    try:
        print(f"Exported {export(**vars(parser.parse_args())) / 1e6:.1f} MB.")
    except CpcalError as error:
        print(f"cpcal: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
