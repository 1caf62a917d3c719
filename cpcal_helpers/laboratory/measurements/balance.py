"""Force balance: the grains' mean stress must equal the applied stress, or an input is misread."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.crystal.geometry.tensors import COMPONENTS

# Beyond this fraction of the applied stress, a unit, an axis or a sign is wrong.
_GROSS_ERROR = 0.2
# Handbook elastic constants and unindexed grains bias the mean by up to this fraction of the peak
# stress. A larger bias is comparable to the hardening.
_TOLERANCE = 0.08
# Grain stresses scatter by about this fraction of the peak stress, even if a small sample does not.
_SCATTER = 0.2
_STANDARD_ERRORS = 3
_MIN_STRESS = 10.0  # MPa, the resolution of diffraction

# Advice for stresses from [data], then for those from [grains].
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


@dataclass(frozen=True, eq=False)
class Balance:
    """The volume-weighted mean stress of the measured grains at n steps, in MPa.

    Attributes:
        name, axis: the experiment's name and loaded component.
        time, applied, grains: (n,). The applied stress is NaN where unknown.
        expected: (n, 6), the mean stress that the loading prescribes; NaN where it is free.
        mean, error: (n, 6), NaN without data; the mean and its standard error.
        from_tables: whether the stresses come from diffraction tables.
        relative, deviatoric: whether the fit removes the first step, and the pressure.
        stiffness_range: the fraction by which the priors let an elastic constant vary.
    """

    name: str
    axis: int
    time: Floats
    applied: Floats
    grains: Integers
    expected: Floats
    mean: Floats
    error: Floats
    from_tables: bool = False
    relative: bool = False
    deviatoric: bool = False
    stiffness_range: float = 0.0

    def faults(self) -> Iterator[str]:
        """A message for each disagreement with the applied stress, with its likely cause."""
        gross_fault, pressure = self._regress_on_load()
        found = [gross_fault] if gross_fault else [*self._residual_faults(pressure)]
        if pressure:
            found.append(
                f"Without load the grains' mean normal stress is {pressure:.3g} MPa, as from an "
                "error in the stress-free cell. It adds to the axial and the lateral stresses. "
                "Correct the cell, or set grains.relative or grains.deviatoric."
            )
        yield from (f"{self.name}: {text}" if self.name else text for text in found)

    def _sampling_error(self, peak: float) -> Floats:
        """(n, 6): how far the mean of this sample of grains may lie from the specimen's."""
        min_error = _SCATTER * peak / np.sqrt(self.grains)[:, None]
        return _STANDARD_ERRORS * np.fmax(self.error, min_error)

    def _regress_on_load(self) -> tuple[str, float]:
        """Regress the mean on the applied stress. Returns any gross fault and spurious pressure."""
        axis = self.axis
        known = np.isfinite(self.applied + self.mean[:, axis])
        applied = self.applied[known]
        mean = self.mean[known]
        peak = np.abs(applied).max(initial=0)
        if peak < _MIN_STRESS:
            return "", 0
        # An offset cannot be told from a factor unless the load varies.
        regressor = applied - applied.mean() if np.ptp(applied) > peak / 2 else applied
        slopes = regressor @ mean / (regressor @ regressor)
        # A grain's deviation from the mean persists, so more steps do not average it out.
        sampling_error = self._sampling_error(peak)[known, axis].max()
        gross_fault = ""
        if abs(slopes[axis] - 1) > _GROSS_ERROR + sampling_error / peak:
            cause = _cause(slopes, axis, from_tables=self.from_tables)
            gross_fault = f"The grains carry {slopes[axis]:.3g} times the applied stress. {cause}"
        # Stresses that the loading prescribes in other components are not part of the offset.
        prescribed = np.where(np.arange(6) == axis, 0, self.expected[known])
        remainder = np.where(np.isnan(prescribed), 0, mean - prescribed)
        proportional = np.outer(applied, regressor @ remainder / (regressor @ regressor))
        pressure = (remainder - proportional).mean(axis=0)[:3].mean()
        is_fitted = self.from_tables and not (self.relative or self.deviatoric)
        is_significant = abs(pressure) > _TOLERANCE * peak + sampling_error
        return gross_fault, pressure if is_fitted and is_significant else 0

    def _residual_faults(self, pressure: float) -> Iterator[str]:
        """The worst step for axial, lateral and shear stress, after the fit's own corrections."""
        carried = np.where(np.isnan(self.expected), self.mean, self.expected)
        peak = np.nan_to_num(np.abs(carried)).max()
        if peak < _MIN_STRESS:
            return
        along = np.arange(6) == self.axis
        normal = np.arange(6) < 3
        residual = self.mean - self.expected - pressure * normal
        if self.relative:
            residual = residual - residual[0]
        if self.deviatoric:
            residual[:, normal] -= residual[:, normal & ~along].mean(axis=1, keepdims=True)
        allowed = max(np.clip(self.stiffness_range, _TOLERANCE, _GROSS_ERROR) * peak, _MIN_STRESS)
        excess = np.abs(residual) > allowed + self._sampling_error(peak)
        subject = "That"
        if self.relative:
            subject = "Without the first step's offset, there"
        elif pressure or self.deviatoric:
            subject = "Without the pressure, there"
        for kind, components, remedy in (
            ("axial", along, _AXIAL[self.from_tables]),
            ("lateral", normal & ~along, _LATERAL[self.from_tables]),
            ("shear", ~normal & ~along, _SHEAR[self.from_tables]),
        ):
            worst = np.where(excess & components, np.abs(residual), 0)
            if worst.any():
                step, component = divmod(int(worst.argmax()), 6)
                yield (
                    f"The grains' mean {kind} stress s{COMPONENTS[component]} is "
                    f"{self.mean[step, component]:.0f} MPa at step {step + 1}, where the load "
                    f"gives {self.expected[step, component]:z.0f}. {subject} is an error of "
                    f"{residual[step, component] / peak:+.0%} of the peak stress. {remedy}"
                )


def _cause(slopes: Floats, axis: int, *, from_tables: bool) -> str:
    largest = int(np.nan_to_num(np.abs(slopes[:3])).argmax())
    if largest != axis and abs(abs(slopes[largest]) - 1) < 2 * _GROSS_ERROR:
        keys = "grains.load_axis and grains.frame" if from_tables else "the columns' order"
        return f"They are loaded along the cell's {'xyz'[largest]}: check {keys}."
    if abs(slopes[axis] + 1) < 2 * _GROSS_ERROR:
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
    """`steps` has each load step's (k,) grain volumes and (k, 6) stresses, NaN for gaps."""
    means = []
    errors = []
    for volumes, stress in steps:
        weights = volumes[:, None] * np.isfinite(stress)
        with np.errstate(invalid="ignore"):
            weights = weights / weights.sum(axis=0)
        means.append((weights * np.nan_to_num(stress)).sum(axis=0))
        errors.append(np.linalg.norm(weights * np.nan_to_num(stress - means[-1]), axis=0))
    grains = np.array([len(volumes) for volumes, _ in steps])
    return Balance(name, axis, time, applied, grains, expected, np.array(means), np.array(errors))
