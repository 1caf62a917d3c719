"""Read a grain map in any supported format."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.microstructure import Microstructure
from cpcal_helpers.crystal.geometry.regrid import fill_bad_voxels
from cpcal_helpers.laboratory.readers import ebsd
from cpcal_helpers.laboratory.readers.evpfft import looks_like_evpfft, read_evpfft
from cpcal_helpers.laboratory.readers.foreign import naming_foreign
from cpcal_helpers.laboratory.readers.text import decode, read_bytes
from cpcal_helpers.laboratory.readers.voxels import A_FROM_A_STAR, AngleUnit, Voxels

# A sound scan has fewer unindexed points than this. A round specimen in its box has 21% void.
MAX_BAD_FRACTION = 0.1
_START_BYTES = 2**14
_BY_SUFFIX = {
    ".dream3d": "DREAM.3D",
    ".vti": "DAMASK",
    ".tesr": "Neper",
    ".ang": "ang",
    ".ctf": "ctf",
}
_SAME_FRAME = (
    "The Euler angles are taken to refer to the map's own x and y. Microscopes often differ in "
    "this, which rotates the texture relative to the load: see microstructure.euler_frame."
)
_OXFORD_AXES = "The file's hexagonal crystals are taken to have a* along x, as Oxford's have."


@np.errstate(all="ignore")  # Absurd numbers in a file raise an error, so they need no warning.
def read_microstructure(
    path: Path, *, max_bad_fraction: float = MAX_BAD_FRACTION, **options: Any
) -> Microstructure:
    """`read_voxels`, with bad voxels filled from their neighbours, up to `max_bad_fraction`."""
    if not 0 <= max_bad_fraction <= 1:
        raise InputError(
            f"microstructure.max_bad_fraction is {max_bad_fraction!r}; expected 0 to 1"
        )
    return _without_bad_voxels(Path(path), read_voxels(path, **options), max_bad_fraction)


@np.errstate(all="ignore")
def read_voxels(
    path: Path,
    *,
    angle_unit: AngleUnit | None = None,
    material_file: Path | None = None,
    cell_data: str | None = None,
    grain_array: str | None = None,
    orientation_array: str | None = None,
    orientation_seed: int | None = None,
    hexagonal_x: Literal["a", "a*"] | None = None,
    grain_angle: float | None = None,
    euler_frame: Floats | None = None,
) -> Voxels:
    """Read EVPFFT text, DREAM.3D, DAMASK, Neper or an EBSD map, whichever the content shows.

    Args:
        angle_unit: of the Euler angles in EVPFFT text, DREAM.3D or an EBSD map.
        material_file: DAMASK's material.yaml, if it does not lie beside the grid.
        cell_data: the DREAM.3D group with the voxels' arrays, if there are several.
        grain_array: the array of grain ids in DREAM.3D or .vti, if its name is unusual.
        orientation_array: the DREAM.3D array of Euler angles, likewise.
        orientation_seed: draws random orientations if the file gives none.
        hexagonal_x: the axis of a hexagonal lattice that the file's crystal x lies along. By
            default a* in a .ctf, and otherwise a. The result always has a along x and c along z.
        grain_angle: degrees. In a file without grain ids, neighbours misoriented by less than
            this belong to one grain.
        euler_frame: (3, 3), the rotation from the frame of an EBSD map's angles to the map's own.
    """
    path = Path(path)
    if angle_unit not in (None, "degrees", "radians"):
        raise InputError(
            f"microstructure.angle_unit is {angle_unit!r}; expected degrees or radians"
        )
    if hexagonal_x not in (None, "a", "a*"):
        raise InputError(f"microstructure.hexagonal_x is {hexagonal_x!r}; expected a or a*")
    if orientation_seed is not None and orientation_seed < 0:
        problem = f"microstructure.orientation_seed is {orientation_seed!r}"
        raise InputError(f"{problem}; expected 0 or more")
    kind = _format(path)
    options = {
        "angle_unit": (angle_unit, ("EVPFFT", "DREAM.3D", "ang", "ctf")),
        "grain_angle": (grain_angle, ("Neper", "ang", "ctf")),
        "euler_frame": (euler_frame, ("Neper", "ang", "ctf")),
        "material_file": (material_file, ("DAMASK",)),
        "cell_data": (cell_data, ("DREAM.3D",)),
        "grain_array": (grain_array, ("DREAM.3D", "DAMASK")),
        "orientation_array": (orientation_array, ("DREAM.3D",)),
    }
    for key, (value, formats) in options.items():
        if value is not None and kind not in formats:
            raise InputError(f"{path}: microstructure.{key} does not apply to {kind} files")

    if kind == "DREAM.3D":
        from cpcal_helpers.laboratory.readers.dream3d import read_dream3d

        voxels = read_dream3d(
            path,
            angle_unit=angle_unit,
            cell_data=cell_data,
            grain_array=grain_array,
            orientation_array=orientation_array,
        )
    elif kind == "DAMASK":
        from cpcal_helpers.laboratory.readers.damask import read_damask

        voxels = read_damask(path, material_file=material_file, grain_array=grain_array)
    elif kind == "Neper":
        from cpcal_helpers.laboratory.readers.neper import read_neper

        voxels = read_neper(path)
    elif kind in ebsd.SIGNATURES:
        read_map = ebsd.read_ang if kind == "ang" else ebsd.read_ctf
        voxels = read_map(path, angle_unit=angle_unit)
        if euler_frame is None:
            voxels = replace(voxels, notes=[*voxels.notes, _SAME_FRAME])
    else:
        with naming_foreign(path):
            voxels = read_evpfft(path, angle_unit=angle_unit)
    if euler_frame is not None:
        voxels = replace(voxels, crystal_to_sample=euler_frame @ voxels.crystal_to_sample)
    if voxels.unoriented:
        voxels = _with_random_orientations(path, voxels, orientation_seed)
    elif hexagonal_x == "a*":
        voxels = _with_a_along_x(path, voxels)
    elif hexagonal_x is None and kind == "ctf" and "hexagonal" in voxels.symmetry.values():
        voxels = _with_a_along_x(path, replace(voxels, notes=[*voxels.notes, _OXFORD_AXES]))
    if not voxels.has_grains:
        from cpcal_helpers.laboratory.readers.segmentation import GRAIN_ANGLE, find_grains

        voxels = find_grains(voxels, grain_angle or GRAIN_ANGLE)
    elif grain_angle is not None:
        raise InputError(f"{path}: microstructure.grain_angle is set, but the file has its grains")
    return voxels


def is_microstructure(path: Path) -> bool:
    """Whether the start of the file shows a grain map. An unreadable file raises InputError."""
    return _format_by_content(path) is not None or path.suffix.lower() in (".ang", ".ctf")


def _format_by_content(path: Path) -> str | None:
    start = read_bytes(path, first=_START_BYTES)
    if start.startswith(b"\x89HDF"):
        return "DREAM.3D"
    # Binary data may follow a short header, and would hide its encoding.
    for text in (start.decode("latin-1"), decode(start)):
        if "<VTKFile" in text:
            return "DAMASK"
        if "***tes" in text:
            return "Neper"
        for kind, signature in ebsd.SIGNATURES.items():
            if signature.search(text):
                return kind
    return "EVPFFT" if looks_like_evpfft(decode(start)) else None


def _format(path: Path) -> str:
    """The content decides. The suffix only picks the reader that reports on a damaged file."""
    if kind := _format_by_content(path):
        return kind
    suffix = path.suffix.lower()
    if suffix in (".yaml", ".yml"):
        raise InputError(f"{path}: expected DAMASK's .vti grid, which is read with its YAML file")
    return _BY_SUFFIX.get(suffix, "EVPFFT")


def _with_random_orientations(path: Path, voxels: Voxels, seed: int | None) -> Voxels:
    if seed is None:
        raise InputError(
            f"{path} gives no orientations: {voxels.unoriented}. "
            "To draw them at random instead, set microstructure.orientation_seed"
        )
    from scipy.spatial.transform import Rotation

    ids, row = np.unique(voxels.grain, return_inverse=True)
    quaternions = np.random.default_rng(seed).normal(size=(len(ids), 4))
    return replace(
        voxels,
        orientation=row,
        crystal_to_sample=Rotation.from_quat(quaternions).as_matrix(),
        notes=[*voxels.notes, "The file gives no orientations, so they were drawn at random."],
    )


def _with_a_along_x(path: Path, voxels: Voxels) -> Voxels:
    """Convert hexagonal phases, and those of unknown symmetry, from a* along x to a along x."""
    others = [phase for phase, name in voxels.symmetry.items() if name != "hexagonal"]
    hexagonal = ~np.isin(voxels.phase, others)
    if not hexagonal.any():
        raise InputError(f"{path}: microstructure.hexagonal_x is set, but no phase is hexagonal")
    table = voxels.crystal_to_sample
    return replace(
        voxels,
        orientation=voxels.orientation + len(table) * hexagonal,
        crystal_to_sample=np.concatenate([table, table @ A_FROM_A_STAR]),
    )


def _without_bad_voxels(path: Path, voxels: Voxels, max_bad_fraction: float) -> Microstructure:
    if voxels.bad.all():
        raise InputError(f"{path}: every voxel is void or unindexed; expected at least one grain")
    fraction = voxels.bad.mean()
    if fraction > max_bad_fraction:
        raise InputError(
            f"{path}: {fraction:.1%} of the voxels are void or unindexed; expected at most "
            f"{max_bad_fraction:.1%}. Raise microstructure.max_bad_fraction to fill them from "
            "their neighbours, and cut away empty margins with microstructure.crop"
        )
    # A single slice often has no thickness.
    dx, dy, dz = (
        float(voxels.spacing[0] if edge == 0 and size == 1 else edge)
        for edge, size in zip(voxels.spacing, voxels.grain.shape, strict=True)
    )
    try:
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
