"""A stretch of a testing machine's record, and its elastic line."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers, Mask

# A stress below the first share of the peak is no load, and one above the second is a real one.
IDLE = 0.05
LOADED = 0.25
# The elastic slope is the steepest over windows of this share of the peak stress, from these on.
_WINDOW = 0.25
_WINDOW_STARTS = np.arange(0.0, 0.51, 0.05)


@dataclass(frozen=True)
class Record:
    """(n,) each: the index in the `Curve`, the time or row number, the strain, and MPa."""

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


def risen(stress: Floats) -> Floats:
    """(n,), the highest stress so far in the first direction of loading, as a share of its peak."""
    size = np.abs(stress)
    direction = np.sign(stress[(size >= LOADED * size.max()).argmax()])
    highest = np.maximum.accumulate(direction * stress)
    return highest / highest[-1] if highest[-1] > 0 else highest


def elastic_line(record: Record) -> ElasticLine | None:
    """The steepest part of the first loading. None if the stress does not rise with the strain."""
    share = risen(record.stress)
    lines = []
    for start in _WINDOW_STARTS:
        first = max(int(np.searchsorted(share, start, side="right")) - 1, 0)
        last = max(int(np.searchsorted(share, start + _WINDOW)), first + 1)
        part = record[first : last + 1]
        # The strain is the noisier signal, so it is the one regressed.
        stress = part.stress - part.stress.mean()
        covariance = float(stress @ (part.strain - part.strain.mean()))
        if covariance > 0 and 0 < (modulus := float(stress @ stress) / covariance) < math.inf:
            zero = float(part.strain.mean() - part.stress.mean() / modulus)
            lines.append(ElasticLine(modulus, zero, first))
    return max(lines, default=None)
