"""File formats that laboratories have and cpcal does not read, with what to supply instead."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.readers.text import read_bytes

_TEXT = "export the record as text or xlsx"
_MAP = "export the map as .ang or .ctf"
_GRID = "bring EVPFFT text, DREAM.3D, DAMASK's .vti or Neper's .tesr"
_GRAINS = "bring the table of fitted grains"
_TEXTURE = "a list of orientations (VPSC's texture format)", "name it under [texture]"
_BY_SUFFIX = {
    ".cpr .crc .h5oina .oip .oipx": ("an EBSD project of Oxford Instruments", _MAP),
    ".osc .oh5 .edaxh5": ("an EBSD project of EDAX", _MAP),
    ".h5ebsd .bcf .mic": ("an orientation map in its program's own format", _MAP),
    ".zs2 .zse .is_tens .is_comp .id_tens .tdms .mat .npy .npz": ("a program's own data", _TEXT),
    ".ods .xlsb .numbers .opju .opj": ("a workbook of another kind than xlsx or xls", _TEXT),
    ".tess": ("a Neper tessellation", "write a raster with `neper -format tesr`"),
    ".geom": ("a DAMASK 2 geometry", "convert it to DAMASK 3's .vti"),
    ".inp .msh .vtk .vtu .vtr .stl .odb .xdmf .exo": ("a mesh", _GRID),
    ".flt .gve .ge2 .ge3 .edf .cbf": ("raw diffraction data", _GRAINS),
    ".par .cif": ("a file of lattice or instrument parameters", _GRAINS),
    ".tex": _TEXTURE,
    ".pdf .doc .docx .png .jpg .jpeg .tif .tiff .bmp": ("a document or a picture", _TEXT),
    ".zip .gz .bz2 .xz .7z .rar .tar": ("an archive", "unpack it"),
    ".toml .json .ipynb .py": ("no instrument's file", "a study goes to `cpcal check`"),
}
_BY_START = {
    rb"([^\n]*\n){3}[ \t]*[BKRbkr][ \t]+\d+\b": _TEXTURE,
    rb"(#\s+)+ID\s+PID\s+H\s+K\s+L\s": ("hexrd's list of one grain's spots", "bring grains.out"),
}


def refuse_foreign(path: Path) -> None:
    """Raise InputError if the file's first bytes or its suffix show an unsupported format."""
    matches = []
    with suppress(InputError):
        start = read_bytes(path, first=2**12)
        matches += [kind for pattern, kind in _BY_START.items() if re.match(pattern, start)]
    matches += [kind for names, kind in _BY_SUFFIX.items() if path.suffix.lower() in names.split()]
    if matches and path.is_file():
        description, advice = matches[0]
        here = " here" if matches[0] is _TEXTURE else ""
        raise InputError(
            f"{path}: this is {description}, which cpcal does not read{here}; {advice}"
        )


@contextmanager
def naming_foreign(path: str | Path) -> Iterator[None]:
    """If reading fails and the file is in an unsupported format, say that instead."""
    try:
        yield
    except InputError:
        refuse_foreign(Path(path))
        raise
