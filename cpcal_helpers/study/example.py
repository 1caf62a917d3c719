"""`cpcal init`: a small study that runs as it is."""

from functools import partial
from pathlib import Path

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.files import bundled, write_atomically

# For each template, the names of its files, and their sources under data/.
_TEMPLATES = {
    "example": {name: f"example/{name}" for name in ("study.toml", "data.csv")},
    "curve": {"study.toml": "example/curve.toml", "tensile.csv": "experiment/tensile.csv"},
    "lattice-strains": {
        name: f"powder/{name}"
        for name in ("study.toml", "tensile.csv", "axial.csv", "transverse.csv")
    },
    "grains": {
        name: f"experiment/{name}"
        for name in ("study.toml", "tensile.csv", *(f"step_{n}/Grains.csv" for n in range(5)))
    },
}


def write_example(folder: Path, template: str = "example") -> Path:
    """Copy a study and its data, and return the study's path."""
    contents = {
        folder / name: (bundled("data") / source).read_bytes()
        for name, source in _TEMPLATES[template].items()
    }
    for path, content in contents.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise InputError(f"{path} exists already; expected a folder without it")
    for path, content in contents.items():
        write_atomically(path, partial(Path.write_bytes, data=content))
    return folder / "study.toml"
