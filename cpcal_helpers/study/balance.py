"""The grains of a specimen carry its load. If their mean stress does not, something is misread."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cpcal_helpers.arrays import Floats, Integers
from cpcal_helpers.study.experiment import FIRST_GRAIN_ROW, Experiment
from cpcal_helpers.study.loading import AXES

if TYPE_CHECKING:
    from cpcal_helpers.study.measurements import Measurements
    from cpcal_helpers.study.study import Study

# Handbook elastic constants, and grains that go unseen, put the mean off by up to this share.
_ALLOWED = 0.2
# An offset of this share of the largest stress is as large as what hardening adds.
_ALLOWED_OFFSET = 0.1
_DEVIATIONS = 3
_LEAST_LOAD = 10.0  # MPa. Diffraction resolves no less.


@dataclass(frozen=True, kw_only=True, eq=False)
class Balance:
    """The volume-weighted mean stress of the measured grains at n steps, in MPa.

    Attributes:
        time, applied, grains: (n,). The applied stress is NaN where unknown.
        mean, error: (n, 6), NaN without data; the mean and its standard error.
    """

    experiment: Experiment
    time: Floats
    applied: Floats
    grains: Integers
    mean: Floats
    error: Floats

    def faults(self) -> Iterator[str]:
        """What the disagreement, if any, points to."""
        axis, name = self.experiment.component, self.experiment.name
        where = name and f"{name}: "
        known = np.isfinite(self.applied + self.mean[:, axis])
        applied, mean, error = self.applied[known], self.mean[known], self.error[known]
        if (peak := np.abs(applied).max(initial=0)) < _LEAST_LOAD:
            return
        # An offset cannot be told from a factor unless the load varies.
        lever = applied - applied.mean() if np.ptp(applied) > peak / 2 else applied
        slopes = lever @ mean / (lever @ lever)
        # A grain's departure from the mean persists, so more steps do not average it out.
        chance = _DEVIATIONS * error[:, axis].max()
        if abs(slopes[axis] - 1) > _ALLOWED + chance / peak:
            yield (
                f"{where}The grains carry {slopes[axis]:.3g} times the applied stress. "
                + _cause(slopes, axis, from_tables=self.experiment.grains is not None)
            )
        offset = (mean - np.outer(applied, slopes)).mean(axis=0)[:3].mean()
        section = self.experiment.grains and self.experiment.grains.section
        immune = not section or section.relative or section.deviatoric
        if not immune and abs(offset) > _ALLOWED_OFFSET * peak + chance:
            yield (
                f"{where}Without load the grains' mean normal stress is {offset:.3g} MPa, as from "
                "an error in the stress-free cell. Correct it, or set grains.relative or "
                "grains.deviatoric."
            )


def _cause(slopes: Floats, axis: int, *, from_tables: bool) -> str:
    largest = int(np.nan_to_num(np.abs(slopes[:3])).argmax())
    if largest != axis and abs(abs(slopes[largest]) - 1) < 2 * _ALLOWED:
        keys = "grains.load_axis and grains.frame" if from_tables else "the columns' order"
        return f"They are loaded along the cell's {AXES[largest]}: check {keys}."
    if abs(slopes[axis] + 1) < 2 * _ALLOWED:
        return "Check the signs: compression is negative."
    keys = "grains.strain_unit, the steps' places, the elastic constants, " if from_tables else ""
    return f"Check {keys}the specimen's area and the unit of stress."


def of_tables(study: "Study") -> list[Balance]:
    """For each experiment with [grains]: all matched grains, whichever of them are fitted."""
    return [
        _balance(
            experiment,
            experiment.grains.time,
            experiment.grains.applied,
            [(study.cell.grain_voxels[s.place], s.stress) for s in study.scans[experiment.name]],
        )
        for experiment in study.experiments
        if experiment.grains is not None
    ]


def of_data(study: "Study", data: "Measurements") -> Iterator[Balance]:
    """For each other experiment with grain stresses."""
    for experiment in study.experiments:
        own = data.where(data.experiment == experiment.name)
        times = np.unique(own.time[own.source == "grain"])
        if experiment.grains is not None or not len(times):
            continue
        axis, applied, steps = experiment.component, [], []
        for time in times:
            rows = own.where((own.time == time) & (own.source == "grain"))
            places, place = np.unique(rows.row - FIRST_GRAIN_ROW, return_inverse=True)
            stress = np.full((len(places), 6), np.nan)
            stress[place, rows.component] = rows.value
            steps.append((study.cell.grain_voxels[places], stress))
            stated = own.value[
                (own.time == time) & (own.source == "mean") & (own.component == axis)
            ]
            is_set = experiment.load.stress_controlled[axis]
            applied.append([*stated, experiment.load.at(time)[axis] if is_set else np.nan][0])
        yield _balance(experiment, times, np.array(applied), steps)


def _balance(
    experiment: Experiment, time: Floats, applied: Floats, steps: list[tuple[Integers, Floats]]
) -> Balance:
    """Each step has its grains' (k,) volumes and (k, 6) stresses, with gaps."""
    means, errors = [], []
    for volumes, stress in steps:
        weights = volumes[:, None] * np.isfinite(stress)
        with np.errstate(invalid="ignore"):
            weights = weights / weights.sum(axis=0)
        means.append((weights * np.nan_to_num(stress)).sum(axis=0))
        errors.append(np.linalg.norm(weights * np.nan_to_num(stress - means[-1]), axis=0))
    return Balance(
        experiment=experiment,
        time=time,
        applied=applied,
        grains=np.array([len(volumes) for volumes, _ in steps]),
        mean=np.array(means),
        error=np.array(errors),
    )
