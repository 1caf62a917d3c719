"""Figures of a study's inputs, to be looked at before a calibration."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpcal_helpers.common import style
from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.crystal.geometry.microstructure import Microstructure
from cpcal_helpers.crystal.geometry.tensors import COMPONENTS
from cpcal_helpers.laboratory.measurements.balance import Balance
from cpcal_helpers.study.experiment import Experiment
from cpcal_helpers.study.model.measurements import MEAN_ROW, Measurements
from cpcal_helpers.study.sections.keys import AXES

_GRAIN_TABLE: dict[str, Any] = {"color": style.RED, "mfc": "none", "label": "grain table"}


def sections(grain_map: Microstructure) -> Figure:
    """The three middle sections of a cell. The colours only tell grains apart."""
    figure, panels = style.panels(3, columns=3, height=3.2)
    shades = np.random.default_rng(0).permutation(np.linspace(0, 1, len(grain_map.grain_ids)))
    for normal, axes in enumerate(panels):
        across, up = (axis for axis in range(3) if axis != normal)
        middle = grain_map.shape[normal] // 2
        grain_index = grain_map.grain_ids.searchsorted(grain_map.grain.take(middle, normal))
        aspect = grain_map.spacing[up] / grain_map.spacing[across]
        axes.imshow(colormaps["viridis"](shades[grain_index.T]), origin="lower", aspect=aspect)
        axes.set(xlabel=f"{AXES[across]} (voxels)", ylabel=f"{AXES[up]} (voxels)")
        style.title(axes, f"{AXES[normal]} = {middle}")
    return figure


def loads(experiments: Sequence[Experiment], data: Measurements | None) -> Figure:
    """Each experiment's load path, and its mean stress if that was measured."""
    means = {}
    if data is not None:
        for test in experiments:
            along_load = (data.row == MEAN_ROW) & (data.component == test.component)
            if len(rows := data.where(along_load & (data.experiment == test.name))):
                means[test.name] = rows
    figure, panels = style.panels(len(experiments) + len(means), columns=2, height=3.2, widest=6)
    unused = iter(panels)
    for test in experiments:
        _path(next(unused), test)
        if test.name in means:
            _mean_stress(next(unused), test, means[test.name])
    style.legend(figure)
    return figure


def _path(axes: Axes, experiment: Experiment) -> None:
    load = experiment.load
    component = experiment.component
    kind, unit, scale = ("s", "MPa", 1) if experiment.is_stress_controlled else ("e", "%", 100)
    time = np.append(0, load.times)
    value = scale * np.append(0, load.values[:, component])
    axes.plot(time, value, color=style.BLUE, label="load path")
    if steps := experiment.grains:
        axes.plot(steps.time, np.interp(steps.time, time, value), "s", **_GRAIN_TABLE)
    axes.set(xlabel="time (s)", ylabel=f"{kind}{COMPONENTS[component]} ({unit})")
    style.title(axes, style.plain(experiment.name))


def _mean_stress(axes: Axes, experiment: Experiment, data: Measurements) -> None:
    by_time = experiment.is_stress_controlled

    def across(times: Floats) -> Floats:
        return times if by_time else 100 * experiment.applied_strain(times)

    if curve := experiment.curve:
        strain = curve.record.strain[curve.used_rows] + curve.prepared.strain_shift
        stress = curve.record.stress[curve.used_rows]
        axes.plot(100 * strain, stress, color=style.GREY, lw=1, label="file (engineering)")
    axes.plot(across(data.time), data.value, "o", color=style.INK, ms=3, label="to fit")
    if steps := experiment.grains:
        axes.plot(across(steps.time), steps.applied, "s", **_GRAIN_TABLE)
    axes.set_xlabel("time (s)" if by_time else "strain (%)")
    axes.set_ylabel(f"mean s{COMPONENTS[experiment.component]} (MPa)")
    style.title(axes, style.plain(experiment.name))


def records(experiments: Sequence[Experiment]) -> Figure:
    """Each curve's whole record as the file has it, with the part that is used."""
    figure, panels = style.panels(3 * len(experiments), columns=3, height=3.2, widest=6)
    unused = iter(panels)
    for experiment in experiments:
        assert experiment.curve is not None
        record = experiment.curve.record
        prepared = experiment.curve.prepared
        used = experiment.curve.used_rows
        stress = "engineering stress (MPa)", record.stress
        strain = "engineering strain (%)", 100 * record.strain
        clock: tuple[str, Any] = "time (s)", record.time
        if record.time is None:
            clock = "line of the file", record.line
        for (x_label, x), (y_label, y) in [(strain, stress), (clock, stress), (clock, strain)]:
            axes = next(unused)
            axes.plot(x, y, color=style.GREY, lw=1, label="record")
            axes.plot(x[used], y[used], color=style.BLUE, lw=2, label="used")
            axes.plot(x[prepared.row], y[prepared.row], "o", color=style.INK, ms=2.5, label="kept")
            axes.set(xlabel=x_label, ylabel=y_label)
            style.title(axes, style.plain(experiment.name))
    style.legend(figure)
    return figure


def balances(force_balances: Sequence[Balance]) -> Figure:
    """The grains' mean stress, with two standard errors, beside the applied stress."""
    figure, panels = style.panels(len(force_balances), columns=2, height=3.6, widest=7)
    for axes, balance in zip(panels, force_balances, strict=True):
        step = np.arange(1, len(balance.time) + 1)
        axes.axhline(0, color=style.GREY, linewidth=0.8)
        axes.hlines(balance.applied, step - 0.4, step + 0.4, color=style.INK, label="applied")
        for component in np.flatnonzero(np.isfinite(balance.mean).any(axis=0)):
            x = step + 0.1 * (component - 2.5)
            look: Any = {
                "color": style.colour(int(component)),
                "label": f"s{COMPONENTS[component]}",
            }
            error = 2 * balance.error[:, component]
            axes.errorbar(x, balance.mean[:, component], error, fmt="o", ms=4, **look)
        axes.locator_params("x", integer=True, min_n_ticks=1)
        axes.set(xlabel="step", ylabel="mean stress of the grains (MPa)")
        style.title(axes, style.plain(balance.name))
    style.legend(figure)
    return figure
