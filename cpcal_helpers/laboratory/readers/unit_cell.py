"""Unit cells, and the rotation and strain that take a stress-free cell to a measured one."""

from pathlib import Path

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.tensors import from_matrix
from cpcal_helpers.laboratory.readers.grains import GrainOptions
from cpcal_helpers.laboratory.readers.numerals import Numerals
from cpcal_helpers.laboratory.readers.text import read_text

_PAR_KEYS = ("cell_a", "cell_b", "cell_c", "cell_alpha", "cell_beta", "cell_gamma")
# Bounds (Å) far outside any crystal, which keep the arithmetic finite.
_EDGE_BOUNDS = (1e-3, 1e4)


def stated_cell(options: GrainOptions) -> Floats | None:
    """(6,), the stress-free a, b, c (Å) and alpha, beta, gamma (degrees), if stated."""
    if options.cell is not None and options.cell_file is not None:
        raise InputError("give grains.cell or grains.cell_file, not both")
    numbers = options.cell if options.cell_file is None else _read_par(options.cell_file)
    match numbers:
        case None:
            return None
        case [a]:
            numbers = (a, a, a, 90, 90, 90)
        case [a, c]:
            numbers = (a, a, c, 90, 90, 120)
    cell = np.array(numbers, dtype=float)
    if cell.shape != (6,) or np.isnan(cell_vectors(cell)).any():
        raise InputError(
            f"{options.cell_file or 'grains.cell'}: expected a cell as [a], [a, c] or "
            f"[a, b, c, alpha, beta, gamma], in Å and degrees; found {cell.tolist()}"
        )
    return cell


def cell_vectors(cell: Floats) -> Floats:
    """(..., 3, 3), columns a, b, c, with a along x and b in the xy plane, of cells (..., 6).

    NaN where the six numbers describe no cell.
    """
    with np.errstate(all="ignore"):
        cos_alpha, cos_beta, cos_gamma = np.moveaxis(np.cos(np.radians(cell[..., 3:])), -1, 0)
        sin_gamma = np.sin(np.radians(cell[..., 5]))
        c_y = (cos_alpha - cos_beta * cos_gamma) / sin_gamma
        c_z = np.sqrt(1 - cos_beta**2 - c_y**2)
        zero = np.zeros_like(c_z)
        rows = [[zero + 1, cos_gamma, cos_beta], [zero, sin_gamma, c_y], [zero, zero, c_z]]
        vectors = np.moveaxis(np.array(rows), (0, 1), (-2, -1)) * cell[..., None, :3]
        edges = np.diagonal(vectors, axis1=-2, axis2=-1)
        is_cell = ((edges > _EDGE_BOUNDS[0]) & (edges < _EDGE_BOUNDS[1])).all(axis=-1)
    return np.where(np.expand_dims(is_cell, (-2, -1)), vectors, np.nan)


def to_reciprocal_setting(vectors: Floats) -> Floats:
    """(..., 3, 3), the rotation from the frame of `cell_vectors` to one with a* along x.

    In that frame b* lies in the xy plane. For a hexagonal cell the rotation is 30° about c.
    """
    x = np.cross(vectors[..., 1], vectors[..., 2])
    z = vectors[..., 2]
    axes = np.stack([x, np.cross(z, x), z], axis=-2)
    return axes / np.linalg.norm(axes, axis=-1, keepdims=True)


def rotation_and_strain(deformation: Floats) -> tuple[Floats, Floats]:
    """R (n, 3, 3) and the Hencky strain ln V (n, 6) of the polar decomposition F = V R, by SVD.

    They are NaN unless F is finite with a positive determinant.
    """
    with np.errstate(all="ignore"):
        volume = np.linalg.det(deformation)
        valid = np.isfinite(volume) & (volume > 0)
        left, stretch, right = np.linalg.svd(np.where(valid[:, None, None], deformation, np.eye(3)))
        strain = np.einsum("nik,nk,njk->nij", left, np.log(stretch), left)
    return (
        np.where(valid[:, None, None], left @ right, np.nan),
        np.where(valid[:, None], from_matrix(strain), np.nan),
    )


def _read_par(path: Path) -> list[float]:
    found = {}
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        key, *values = line.lower().replace("__", "_").split() or [""]
        if key in _PAR_KEYS:
            try:
                found[key] = Numerals().parse(values[0])
            except (ValueError, IndexError):
                raise InputError(f"{path}, line {number}: expected a number for {key}") from None
    if missing := [key for key in _PAR_KEYS if key not in found]:
        raise InputError(f"{path}: expected an ImageD11 .par file, but found no {missing[0]}")
    return [found[key] for key in _PAR_KEYS]
