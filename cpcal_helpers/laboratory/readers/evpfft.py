"""EVPFFT text. A line per voxel: phi1 Phi phi2 (Bunge, degrees), x y z (from 1), grain, phase."""

import re
from pathlib import Path

import numpy as np

from cpcal_helpers.common import limits
from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.readers import voxels
from cpcal_helpers.laboratory.readers.text import read_text
from cpcal_helpers.laboratory.readers.voxels import MAX_DEGREES, AngleUnit, Voxels, is_whole

_COLUMNS = ("phi1", "Phi", "phi2", "x", "y", "z", "grain", "phase")
_EXPECTED = f"expected 8 numbers ({' '.join(_COLUMNS)})"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_MAX_TITLE_LINES = 50
_BYTES_PER_LINE = 300  # The line as a Python string, its numbers, and the sorted copies.


def looks_like_evpfft(start: str) -> bool:
    """Whether a text's first rows have eight numbers, the last five whole and not negative."""
    lines = _plain_lines(start)
    rows = [line.split() for line in lines[_title_length(lines) :] if line.strip()]
    rows = rows[: max(1, min(len(rows) - 1, 5))]  # The last may be cut.
    return bool(rows) and all(
        len(row) == len(_COLUMNS)
        and all(map(_NUMBER.fullmatch, row))
        and all(float(word).is_integer() and float(word) >= 0 for word in row[3:])
        for row in rows
    )


def read_evpfft(path: Path, *, angle_unit: AngleUnit | None = None) -> Voxels:
    """Read the voxels in any order. Grain 0 of phase 0 is a bad voxel, as DREAM.3D exports it."""
    table, line_numbers = _read_table(path)
    _check_values(path, table, line_numbers)
    row = _row_of_each_voxel(path, table[:, 3:6].astype(np.int64), line_numbers)
    grain, phase = (table[:, column].astype(np.int64)[row] for column in (6, 7))
    angles, orientation = voxels.distinct_rows(table[:, :3])
    if angle_unit is None:
        voxels.check_angle_unit(angles, "degrees", path)
    return Voxels(
        grain=grain,
        phase=phase,
        orientation=orientation[row],
        crystal_to_sample=voxels.from_bunge(angles, angle_unit or "degrees"),
        bad=(grain == 0) & (phase == 0) & phase.any(),
    )


def _plain_lines(text: str) -> list[str]:
    """The lines, with spaces as separators and decimal points, whatever a spreadsheet wrote."""
    if "#" in text:
        text = re.sub(r"#(?![A-Z/0]+[!?]|N/A).*", "", text)  # A comment, but not #VALUE!
    text = text.replace("\u2212", "-")
    if '"' in text:
        text = re.sub(r'"([-+]?\d+),(\d[\w+-]*)"', r"\1.\2", text).replace('"', " ")
    if "," in text:
        # If anything else separates two numbers, commas are decimal marks.
        last = "\n".join(text.rstrip(" \t\n,;").rsplit("\n", 2)[1:]) or text  # One may be cut.
        is_spaced = re.search(r"\d[ \t]+[-+\d]", last) and not re.search(r",\s|\d\.\d+,", last)
        decimal = ";" in last or is_spaced
        text = text.replace(",", "." if decimal else " ")
    if "D" in text or "d" in text:
        text = re.sub(r"[dD](?<=[\d.].)(?=[-+]?\d)", "e", text)  # Fortran's exponent
    return text.replace(";", " ").split("\n")


def _title_length(lines: list[str]) -> int:
    """The number of lines above the first that is mostly numbers."""
    for count, line in enumerate(lines[:_MAX_TITLE_LINES]):
        words = line.split()
        if 2 * sum(bool(_NUMBER.fullmatch(word)) for word in words) > len(words):
            return count
    return 0


def _read_table(path: Path) -> tuple[Floats, Integers]:
    """The (voxels, 8) numbers, and the line that each row came from."""
    text = read_text(path)
    limits.require_memory(_BYTES_PER_LINE * text.count("\n"), f"{path}: reading the file")
    lines = _plain_lines(text)
    title = _title_length(lines)
    for i, line in enumerate(lines[:title]):  # Columns are read by position, whatever their names.
        names = line.lower().split()
        pairs = zip(names, _COLUMNS, strict=False)
        is_moved = any(name in _COLUMNS[3:] and name != usual for name, usual in pairs)
        if len(names) == len(_COLUMNS) and is_moved:
            raise InputError(f"{path}, line {i + 1}: {_EXPECTED} in that order, found {line!r}")
    used = [i for i in range(title, len(lines)) if lines[i] and not lines[i].isspace()]
    if not used:
        raise InputError(f"{path}: no voxels; {_EXPECTED} on each line")
    try:
        table = np.loadtxt([lines[i] for i in used], ndmin=2, comments=None)
        if table.shape[1] == len(_COLUMNS):
            return table, np.array(used) + 1
    except ValueError:
        pass  # The search below can name the line.
    for i in used:
        words = lines[i].split()
        if len(words) != len(_COLUMNS) or not all(map(_NUMBER.fullmatch, words)):
            raise InputError(f"{path}, line {i + 1}: {_EXPECTED}, found {lines[i][:100]!r}")
    raise InputError(f"{path}: {_EXPECTED} in plain digits on each line")


def _check_values(path: Path, table: Floats, line_numbers: Integers) -> None:
    is_valid = np.hstack(
        [np.abs(table[:, :3]) <= MAX_DEGREES, is_whole(table[:, 3:]) & (table[:, 3:] >= 0)]
    )
    if not is_valid.all():
        row, column = np.argwhere(~is_valid)[0]
        expected = f"an angle within ±{MAX_DEGREES}°" if column < 3 else "a whole number from 0"
        raise InputError(
            f"{path}, line {line_numbers[row]}: {_COLUMNS[column]} is {table[row, column]:g}; "
            f"expected {expected}"
        )


def _row_of_each_voxel(path: Path, position: Integers, line_numbers: Integers) -> Integers:
    """(nx, ny, nz) rows of the table, from its (voxels, 3) indices."""
    first = 1 if position.min(axis=0).any() else 0  # Scripts often count from 0.
    if position.min() < first:
        line = line_numbers[position.min(axis=1).argmin()]
        raise InputError(f"{path}, line {line}: a voxel index is 0; expected x, y and z from 1")
    shape = tuple(int(size) for size in position.max(axis=0) + 1 - first)
    limits.require_grid(shape, path)
    voxel = np.ravel_multi_index(tuple((position - first).T), shape)
    rows = np.arange(len(voxel))
    row = np.full(shape, -1)
    row.flat[voxel] = rows
    overwritten = row.ravel()[voxel] != rows
    if overwritten.any():
        repeat = overwritten.argmax()
        raise InputError(
            f"{path}, lines {line_numbers[repeat]} and {line_numbers[row.flat[voxel[repeat]]]}: "
            f"voxel {tuple(position[repeat].tolist())} is listed twice; expected each voxel once"
        )
    if row.size > len(rows):
        missing = np.array(np.unravel_index(row.argmin(), shape)) + first
        raise InputError(
            f"{path}: voxel {tuple(missing.tolist())} is missing; expected {row.size} lines for "
            f"a grid of {'×'.join(map(str, shape))}, found {len(rows)}"
        )
    return row
