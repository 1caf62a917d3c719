"""The grains of a specimen carry its load. If their mean stress does not, something is misread."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.crystal.geometry.tensors import COMPONENTS

# Beyond this share of the applied stress, a unit, an axis or a sign is wrong.
_MISREAD = 0.2
# Handbook elastic constants, and grains that go unseen, put the mean off by up to this share of the
# largest stress. More is as large as what hardening adds.
_ALLOWED = 0.08
# Grains scatter by about this share of the largest stress, though a few of them may not show it.
_SCATTER = 0.2
_STANDARD_ERRORS = 3
_LEAST_LOAD = 10.0  # MPa. Diffraction resolves no less.

# What to try, for [data] and for [grains].
_AXIAL = (
    "Check the specimen's area, and whether these grains are a fair sample of it.",
    "Check the specimen's area, the elastic constants, and the step's place: a table that was "
    "taken after an unload needs unload_to. If it is there without load, set grains.relative.",
)
_LATERAL = (
    "Check [loading], and the stress-free cell and elastic constants behind these stresses.",
    "If both lateral stresses are off alike, check C12 and the stress-free cell, or set "
    "grains.deviatoric. If not, check grains.load_axis and the detector's calibration.",
)
_SHEAR = (
    "Check [loading], and the frame of these stresses.",
    "Check grains.frame and the specimen's alignment. If it is there without load, set "
    "grains.relative.",
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Balance:
    """The volume-weighted mean stress of the measured grains at n steps, in MPa.

    Attributes:
        name, axis: the experiment's name and loaded component.
        from_tables: whether the stresses come from diffraction tables.
        relative, deviatoric: whether the fit removes the first step, and the pressure.
        stiffness_range: the share by which the priors let an elastic constant move.
        time, applied, grains: (n,). The applied stress is NaN where unknown.
        expected: (n, 6), the mean that the load demands; NaN where it demands none.
        mean, error: (n, 6), NaN without data; the mean and its standard error.
    """

    name: str
    axis: int
    from_tables: bool = False
    relative: bool = False
    deviatoric: bool = False
    stiffness_range: float = 0.0
    time: Floats
    applied: Floats
    grains: Integers
    expected: Floats
    mean: Floats
    error: Floats

    def faults(self) -> Iterator[str]:
        """What the disagreement, if any, points to."""
        misread, pressure = self._along_the_load()
        found = [misread] if misread else [*self._departures(pressure)]
        if pressure:
            found.append(
                f"Without load the grains' mean normal stress is {pressure:.3g} MPa, as from an "
                "error in the stress-free cell. It adds to the axial and the lateral stresses. "
                "Correct the cell, or set grains.relative or grains.deviatoric."
            )
        yield from (f"{self.name}: {text}" if self.name else text for text in found)

    def _chance(self, peak: float) -> Floats:
        """(n, 6): how far the mean of so few grains may lie from the specimen's."""
        least = _SCATTER * peak / np.sqrt(self.grains)[:, None]
        return _STANDARD_ERRORS * np.fmax(self.error, least)

    def _along_the_load(self) -> tuple[str, float]:
        """By a line against the applied stress: any gross fault, and any pressure to correct."""
        axis = self.axis
        known = np.isfinite(self.applied + self.mean[:, axis])
        applied = self.applied[known]
        mean = self.mean[known]
        if (peak := np.abs(applied).max(initial=0)) < _LEAST_LOAD:
            return "", 0
        # An offset cannot be told from a factor unless the load varies.
        lever = applied - applied.mean() if np.ptp(applied) > peak / 2 else applied
        slopes = lever @ mean / (lever @ lever)
        # A grain's departure from the mean persists, so more steps do not average it out.
        chance = self._chance(peak)[known, axis].max()
        misread = ""
        if abs(slopes[axis] - 1) > _MISREAD + chance / peak:
            cause = _cause(slopes, axis, from_tables=self.from_tables)
            misread = f"The grains carry {slopes[axis]:.3g} times the applied stress. {cause}"
        # What other components of the load add is no offset.
        lateral = np.where(np.arange(6) == axis, 0, self.expected[known])
        rest = np.where(np.isnan(lateral), 0, mean - lateral)
        offset = (rest - np.outer(applied, lever @ rest / (lever @ lever))).mean(axis=0)[:3].mean()
        is_fitted = self.from_tables and not (self.relative or self.deviatoric)
        return misread, offset if is_fitted and abs(offset) > _ALLOWED * peak + chance else 0

    def _departures(self, pressure: float) -> Iterator[str]:
        """The worst step along the load, and across it, in what would reach the fit."""
        borne = np.where(np.isnan(self.expected), self.mean, self.expected)
        peak = np.nan_to_num(np.abs(borne)).max()
        if peak < _LEAST_LOAD:
            return
        along = np.arange(6) == self.axis
        normal = np.arange(6) < 3
        off = self.mean - self.expected - pressure * normal
        if self.relative:
            off = off - off[0]
        if self.deviatoric:
            off[:, normal] -= off[:, normal & ~along].mean(axis=1, keepdims=True)
        allowed = max(np.clip(self.stiffness_range, _ALLOWED, _MISREAD) * peak, _LEAST_LOAD)
        excess = np.where(np.abs(off) > allowed + self._chance(peak), np.abs(off), 0)
        rest = "That"
        if pressure or self.relative or self.deviatoric:
            rest = (
                "Without the "
                + ("first step's offset" if self.relative else "pressure")
                + ", there"
            )
        for kind, own, remedy in (
            ("axial", along, _AXIAL[self.from_tables]),
            ("lateral", normal & ~along, _LATERAL[self.from_tables]),
            ("shear", ~normal & ~along, _SHEAR[self.from_tables]),
        ):
            if (worst := excess * own).any():
                step, part = divmod(int(worst.argmax()), 6)
                yield (
                    f"The grains' mean {kind} stress s{COMPONENTS[part]} is "
                    f"{self.mean[step, part]:.0f} MPa at step {step + 1}, where the load gives "
                    f"{self.expected[step, part]:z.0f}. {rest} is an error of "
                    f"{off[step, part] / peak:+.0%} of the peak stress. {remedy}"
                )


def _cause(slopes: Floats, axis: int, *, from_tables: bool) -> str:
    largest = int(np.nan_to_num(np.abs(slopes[:3])).argmax())
    if largest != axis and abs(abs(slopes[largest]) - 1) < 2 * _MISREAD:
        keys = "grains.load_axis and grains.frame" if from_tables else "the columns' order"
        return f"They are loaded along the cell's {'xyz'[largest]}: check {keys}."
    if abs(slopes[axis] + 1) < 2 * _MISREAD:
        return "Check the signs: compression is negative."
    keys = "grains.strain_unit, the steps' places, the elastic constants, " if from_tables else ""
    return f"Check {keys}the specimen's area and the unit of stress."


def balance_of(
    name: str,
    axis: int,
    time: Floats,
    applied: Floats,
    expected: Floats,
    steps: list[tuple[Integers, Floats]],
) -> Balance:
    """Each step has its grains' (k,) volumes and (k, 6) stresses, with gaps."""
    means = []
    errors = []
    for volumes, stress in steps:
        weights = volumes[:, None] * np.isfinite(stress)
        with np.errstate(invalid="ignore"):
            weights = weights / weights.sum(axis=0)
        means.append((weights * np.nan_to_num(stress)).sum(axis=0))
        errors.append(np.linalg.norm(weights * np.nan_to_num(stress - means[-1]), axis=0))
    return Balance(
        name=name,
        axis=axis,
        time=time,
        applied=applied,
        expected=expected,
        grains=np.array([len(volumes) for volumes, _ in steps]),
        mean=np.array(means),
        error=np.array(errors),
    )
