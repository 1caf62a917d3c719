"""Read a grain map in any supported format."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

from cpcal_helpers.errors import InputError
from cpcal_helpers.materials.microstructure import Microstructure
from cpcal_helpers.materials.regrid import fill_bad_voxels
from cpcal_helpers.readers.text import decode, read_bytes

if TYPE_CHECKING:
    from cpcal_helpers.readers.voxels import Voxels

# Unindexed points of a fair scan stay below this. A round specimen in its box has 21%.
MAX_BAD_FRACTION = 0.1
_START_BYTES = 2**14


def read_microstructure(
    path: Path,
    *,
    angle_unit: Literal["degrees", "radians"] | None = None,
    material_file: Path | None = None,
    cell_data: str | None = None,
    grain_array: str | None = None,
    orientation_array: str | None = None,
    max_bad_fraction: float = MAX_BAD_FRACTION,
) -> Microstructure:
    """Read EVPFFT text, DREAM.3D, DAMASK or Neper, whichever the content shows.

    Args:
        angle_unit: of the Euler angles in EVPFFT text or DREAM.3D. Otherwise their range tells.
        material_file: DAMASK's material.yaml, if it does not lie beside the grid.
        cell_data: the DREAM.3D group with the voxels' arrays, if there are several.
        grain_array: the array of grain ids in DREAM.3D or .vti, if its name is unusual.
        orientation_array: the DREAM.3D array of Euler angles or quaternions, likewise.
        max_bad_fraction: the largest share of bad voxels that is filled from their neighbours.
    """
    path = Path(path)
    if angle_unit not in (None, "degrees", "radians"):
        raise InputError(
            f'microstructure.angle_unit is {angle_unit!r}; expected "degrees" or "radians"'
        )
    kind = _format(path)
    options = {
        "angle_unit": (angle_unit, ("EVPFFT", "DREAM.3D")),
        "material_file": (material_file, ("DAMASK",)),
        "cell_data": (cell_data, ("DREAM.3D",)),
        "grain_array": (grain_array, ("DREAM.3D", "DAMASK")),
        "orientation_array": (orientation_array, ("DREAM.3D",)),
    }
    for key, (value, formats) in options.items():
        if value is not None and kind not in formats:
            raise InputError(f"{path}: microstructure.{key} does not apply to {kind} files")

    if kind == "DREAM.3D":
        from cpcal_helpers.readers.dream3d import read_dream3d

        voxels = read_dream3d(
            path,
            angle_unit=angle_unit,
            cell_data=cell_data,
            grain_array=grain_array,
            orientation_array=orientation_array,
        )
    elif kind == "DAMASK":
        from cpcal_helpers.readers.damask import read_damask

        voxels = read_damask(path, material_file=material_file, grain_array=grain_array)
    elif kind == "Neper":
        from cpcal_helpers.readers.neper import read_neper

        voxels = read_neper(path)
    else:
        from cpcal_helpers.readers.evpfft import read_evpfft

        voxels = read_evpfft(path, angle_unit=angle_unit)
    return _without_bad_voxels(path, voxels, max_bad_fraction)


def is_microstructure(path: Path) -> bool:
    """Whether the start of the file shows a grain map. An unreadable file raises InputError."""
    from cpcal_helpers.readers.evpfft import looks_like_evpfft

    start = read_bytes(path, first=_START_BYTES)
    return _marked_format(start) is not None or looks_like_evpfft(decode(start))


def _marked_format(start: bytes) -> str | None:
    if start.startswith(b"\x89HDF"):
        return "DREAM.3D"
    # Binary data may follow a short header, and would hide its encoding.
    for text in (start.decode("latin-1"), decode(start)):
        if "<VTKFile" in text:
            return "DAMASK"
        if "***tes" in text:
            return "Neper"
    return None


def _format(path: Path) -> str:
    """EVPFFT text has no mark. The suffix only picks the reader that explains a damaged file."""
    if kind := _marked_format(read_bytes(path, first=_START_BYTES)):
        return kind
    if is_microstructure(path):
        return "EVPFFT"
    suffix = path.suffix.lower()
    if suffix in (".yaml", ".yml"):
        raise InputError(f"{path}: expected DAMASK's .vti grid, which is read with its YAML file")
    return {".dream3d": "DREAM.3D", ".vti": "DAMASK", ".tesr": "Neper"}.get(suffix, "EVPFFT")


def _without_bad_voxels(path: Path, voxels: "Voxels", max_bad_fraction: float) -> Microstructure:
    if voxels.bad.all():
        raise InputError(f"{path}: every voxel is void or unindexed; expected at least one grain")
    if (fraction := voxels.bad.mean()) > max_bad_fraction:
        raise InputError(
            f"{path}: {fraction:.1%} of the voxels are void or unindexed; expected at most "
            f"{max_bad_fraction:.1%}. Raise microstructure.max_bad_fraction to fill them from "
            "their neighbours, and cut away empty margins with microstructure.crop"
        )
    try:
        dx, dy, dz = map(float, voxels.spacing)
        microstructure = Microstructure(
            grain=voxels.grain,
            phase=voxels.phase,
            orientation=voxels.orientation * ~voxels.bad,
            crystal_to_sample=voxels.crystal_to_sample,
            spacing=(dx, dy, dz),
            symmetry=voxels.symmetry,
            notes=tuple(voxels.notes),
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return fill_bad_voxels(microstructure, voxels.bad)
