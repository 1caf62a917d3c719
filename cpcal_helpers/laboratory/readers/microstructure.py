"""Read a grain map in any supported format."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry import regrid
from cpcal_helpers.crystal.geometry.microstructure import Microstructure
from cpcal_helpers.laboratory.readers.evpfft import looks_like_evpfft, read_evpfft
from cpcal_helpers.laboratory.readers.foreign import naming_foreign
from cpcal_helpers.laboratory.readers.text import decode, read_bytes
from cpcal_helpers.laboratory.readers.voxels import A_FROM_A_STAR, Voxels

# A sound scan has fewer unindexed points than this. A round specimen in its box has 21% void.
MAX_BAD_FRACTION = 0.1
_START_BYTES = 2**14
# Each format's usual suffix, and a pattern that the start of such a file has.
_FORMATS = {
    "DREAM.3D": (".dream3d", r"\A\x89HDF"),
    "DAMASK": (".vti", "<VTKFile"),
    "Neper": (".tesr", r"\*\*\*tes"),
    "ctf": (".ctf", r"(?s)Channel Text File|\bXCells\b.*\bEuler1\b"),
    "ang": (".ang", r"#[ \t,;]*(TEM_PIXperUM|MaterialName|NCOLS_ODD|GRID:[ \t,;]*(Sqr|Hex))"),
}
# The options that apply to some formats only.
_FORMATS_OF_OPTION = {
    "angle_unit": ("EVPFFT", "DREAM.3D", "ang", "ctf"),
    "grain_angle": ("Neper", "ang", "ctf"),
    "euler_frame": ("Neper", "ang", "ctf"),
    "material_file": ("DAMASK",),
    "cell_data": ("DREAM.3D",),
    "grain_array": ("DREAM.3D", "DAMASK"),
    "orientation_array": ("DREAM.3D",),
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
    voxels = read_voxels(path, **options)
    bad = voxels.bad
    if bad.mean() > max_bad_fraction:
        raise InputError(
            f"{path}: {bad.mean():.1%} of the voxels are void or unindexed; expected at most "
            f"{max_bad_fraction:.1%}. Raise microstructure.max_bad_fraction to fill them from "
            "their neighbours, and cut away empty margins with microstructure.crop"
        )
    if bad.any():
        voxels.notes.append(
            f"{bad.sum()} of {bad.size} voxels ({bad.mean():.1%}) were void or unindexed; "
            "each now belongs to the nearest grain."
        )
    # A single slice often has no thickness.
    axes = zip(voxels.spacing, bad.shape, strict=True)
    spacing = tuple(float(voxels.spacing[0] if edge == 0 and n == 1 else edge) for edge, n in axes)
    try:
        microstructure = Microstructure(
            grain=voxels.grain,
            phase=voxels.phase,
            orientation=voxels.orientation * ~bad,
            crystal_to_sample=voxels.crystal_to_sample,
            spacing=spacing,
            symmetry=voxels.symmetry,
            notes=tuple(voxels.notes),
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return regrid.take(microstructure, regrid.nearest_good_voxels(bad, spacing))


@np.errstate(all="ignore")
def read_voxels(
    path: Path, *, orientation_seed: int | None = None, hexagonal_x: str = "", **options: Any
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
    kind = _format(path)
    for key in options:
        if kind not in _FORMATS_OF_OPTION[key]:
            raise InputError(f"{path}: microstructure.{key} does not apply to {kind} files")
    grain_angle = options.pop("grain_angle", None)
    euler_frame = options.pop("euler_frame", None)

    read: Callable[..., Voxels] = read_evpfft  # The others import large libraries.
    if kind == "DREAM.3D":
        from cpcal_helpers.laboratory.readers.dream3d import read_dream3d as read
    elif kind == "DAMASK":
        from cpcal_helpers.laboratory.readers.damask import read_damask as read
    elif kind == "Neper":
        from cpcal_helpers.laboratory.readers.neper import read_neper as read
    elif kind == "ang":
        from cpcal_helpers.laboratory.readers.ebsd import read_ang as read
    elif kind == "ctf":
        from cpcal_helpers.laboratory.readers.ebsd import read_ctf as read
    with naming_foreign(path):
        voxels = read(path, **options)
    if voxels.bad.all():
        raise InputError(f"{path}: every voxel is void or unindexed; expected at least one grain")

    if euler_frame is not None:
        voxels.crystal_to_sample = euler_frame @ voxels.crystal_to_sample
    elif kind in ("ang", "ctf"):
        voxels.notes.append(_SAME_FRAME)
    if not hexagonal_x and kind == "ctf" and "hexagonal" in voxels.symmetry.values():
        hexagonal_x = "a*"
        voxels.notes.append(_OXFORD_AXES)
    if voxels.unoriented:
        _draw_orientations(path, voxels, orientation_seed)
    elif hexagonal_x == "a*":
        _put_a_along_x(path, voxels)
    if not voxels.has_grains:
        from cpcal_helpers.laboratory.readers.ebsd import GRAIN_ANGLE, segment

        segment(voxels, grain_angle or GRAIN_ANGLE)
    elif grain_angle is not None:
        raise InputError(f"{path}: microstructure.grain_angle is set, but the file has its grains")
    return voxels


def is_microstructure(path: Path) -> bool:
    """Whether the start of the file shows a grain map. An unreadable file raises InputError."""
    return _format_by_content(path) is not None or path.suffix.lower() in (".ang", ".ctf")


def _format_by_content(path: Path) -> str | None:
    start = read_bytes(path, first=_START_BYTES)
    # Binary data may follow a short header, and would hide its encoding.
    for text in (start.decode("latin-1"), decode(start)):
        for kind, (_, signature) in _FORMATS.items():
            if re.search(signature, text):
                return kind
    return "EVPFFT" if looks_like_evpfft(decode(start)) else None


def _format(path: Path) -> str:
    """The content decides. The suffix only picks the reader that reports on a damaged file."""
    if kind := _format_by_content(path):
        return kind
    suffix = path.suffix.lower()
    if suffix in (".yaml", ".yml"):
        raise InputError(f"{path}: expected DAMASK's .vti grid, which is read with its YAML file")
    return next((kind for kind, (usual, _) in _FORMATS.items() if suffix == usual), "EVPFFT")


def _draw_orientations(path: Path, voxels: Voxels, seed: int | None) -> None:
    if seed is None:
        raise InputError(
            f"{path} gives no orientations: {voxels.unoriented}. "
            "To draw them at random instead, set microstructure.orientation_seed"
        )
    from scipy.spatial.transform import Rotation

    ids, voxels.orientation = np.unique(voxels.grain, return_inverse=True)
    quaternions = np.random.default_rng(seed).normal(size=(len(ids), 4))
    voxels.crystal_to_sample = Rotation.from_quat(quaternions).as_matrix()
    voxels.notes.append("The file gives no orientations, so they were drawn at random.")


def _put_a_along_x(path: Path, voxels: Voxels) -> None:
    """Convert hexagonal phases, and those of unknown symmetry, from a* along x to a along x."""
    others = [phase for phase, name in voxels.symmetry.items() if name != "hexagonal"]
    hexagonal = ~np.isin(voxels.phase, others)
    if not hexagonal.any():
        raise InputError(f"{path}: microstructure.hexagonal_x is set, but no phase is hexagonal")
    table = voxels.crystal_to_sample
    voxels.orientation = voxels.orientation + len(table) * hexagonal
    voxels.crystal_to_sample = np.concatenate([table, table @ A_FROM_A_STAR])
