"""A range of rows of a testing machine's record, and its elastic line."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers, Mask

# Fractions of the peak stress: below the first the specimen is unloaded, above the second loaded.
IDLE = 0.05
LOADED = 0.25
# The elastic slope is the steepest fit over windows of stress. Their width and starts are fractions
# of the peak.
_WINDOW = 0.25
_WINDOW_STARTS = np.arange(0.0, 0.51, 0.05)


@dataclass(frozen=True)
class Record:
    """Four (n,) arrays: index in the `Curve`, time or row number, strain, and stress in MPa."""

    row: Integers
    clock: Floats
    strain: Floats
    stress: Floats

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, keep: slice | Mask) -> Self:
        return type(self)(self.row[keep], self.clock[keep], self.strain[keep], self.stress[keep])

    def until(self, stop: Mask) -> Self:
        return self[: stop.argmax()] if stop.any() else self

    def within(self, strain: float) -> Self:
        """The rows until the strain is first this far from that of the first row."""
        return self.until(np.abs(self.strain - self.strain[0]) > strain)


class ElasticLine(NamedTuple):
    modulus: float
    strain_at_zero: float
    first_row: int


def first_loaded_row(stress: Floats) -> int:
    """The first row under a real load, whose sign is the direction of the first loading."""
    return int((np.abs(stress) >= LOADED * np.abs(stress).max()).argmax())


def loading_progress(stress: Floats) -> Floats:
    """(n,), the running maximum of stress in the first loading direction, relative to its peak."""
    direction = np.sign(stress[first_loaded_row(stress)])
    highest = np.maximum.accumulate(direction * stress)
    return highest / highest[-1] if highest[-1] > 0 else highest


def elastic_line(record: Record) -> ElasticLine | None:
    """The steepest part of the first loading. None if the stress does not rise with the strain."""
    progress = loading_progress(record.stress)
    lines = []
    for start in _WINDOW_STARTS:
        first = max(int(np.searchsorted(progress, start, side="right")) - 1, 0)
        last = max(int(np.searchsorted(progress, start + _WINDOW)), first + 1)
        window = record[first : last + 1]
        # The strain is the noisier signal, so it is the one regressed.
        stress = window.stress - window.stress.mean()
        covariance = float(stress @ (window.strain - window.strain.mean()))
        modulus = float(stress @ stress) / covariance if covariance > 0 else 0.0
        if 0 < modulus < math.inf:
            zero = float(window.strain.mean() - window.stress.mean() / modulus)
            lines.append(ElasticLine(modulus, zero, first))
    return max(lines, default=None)
