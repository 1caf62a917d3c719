"""Other people's files, which their licences keep out of this repository."""

import os
from pathlib import Path

import pytest

_BESIDE_CHECKOUT = next(Path(__file__).resolve().parents[2].glob("*/real-files"), None)
_FOLDER = os.environ.get("CPCAL_REAL_FILES", _BESIDE_CHECKOUT)


def real_file(name):
    """The path of a real file. The calling test is skipped where it is absent."""
    if _FOLDER is None or not (Path(_FOLDER) / name).exists():
        pytest.skip(f"{name} is absent; set CPCAL_REAL_FILES to the folder that holds it")
    return Path(_FOLDER) / name
