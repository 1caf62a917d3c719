"""A study's lattice strains as an observation, and the warnings about them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.reflections import miller_label
from cpcal_helpers.crystal.materials.specs import youngs_modulus
from cpcal_helpers.method.inference.observation import Observation
from cpcal_helpers.study.model.cell_result import CellResult
from cpcal_helpers.study.model.lattice_strains import KIND, QUANTITY, Crystals, LatticeStrains
from cpcal_helpers.study.observations.curve_errors import smooth_discrepancy, stated_or
from cpcal_helpers.study.setup import Setup

_FEWEST_GRAINS = 5  # A family with fewer is refused.
_FEW_GRAINS = 30  # A family with fewer gets a warning.
_LONG_SERIES = 20  # rows, from which a family's noise can be estimated
# The largest lattice strain lies within these multiples of the stress over the modulus.
_PLAUSIBLE = 0.1, 5


def measured(study: Setup) -> pd.DataFrame:
    """The rows of `LatticeRows` of all experiments."""
    parts = [
        test.lattice.rows.assign(experiment=test.name)
        for test in study.experiments
        if test.lattice and len(test.lattice.rows)
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def planned(study: Setup) -> pd.DataFrame:
    """Rows like those of `measured`, for every family at every time, with the value 0.

    A row's error gives the mean precision of its family's measured rows, or else of all rows.
    """
    rows = [
        (test.name, name, time)
        for test in study.experiments
        for name in study.families
        for time in test.times[test.times > 0]
    ]
    table = pd.DataFrame(rows, columns=["experiment", "family", "time"])
    known = measured(study).reindex(columns=["family", "error"])
    precisions = known["error"] ** -2.0
    by_family = precisions.groupby(known["family"]).mean()
    precision = table["family"].map(by_family).fillna(precisions.mean())
    return table.assign(value=0.0, error=precision**-0.5, stress=np.nan, is_relative=False)


def reading_of(study: Setup, rows: pd.DataFrame) -> LatticeStrains:
    """The model's values at the rows, interpolated linearly between the times of output."""
    diffracting_grains(study)  # raises if a family has too few
    steps = np.zeros((2, len(rows)), int)
    fraction = np.zeros(len(rows))
    first_step = 0
    for test in study.experiments:
        in_test = (rows["experiment"] == test.name).to_numpy()
        times = np.append(0, test.times)
        after = times.searchsorted(rows["time"][in_test]).clip(1, len(test.times))
        spans = np.maximum(times[after] - times[after - 1], 1e-300)
        fraction[in_test] = (rows["time"][in_test] - times[after - 1]) / spans
        steps[0, in_test] = np.where(after > 1, first_step + after - 2, -1)
        steps[1, in_test] = first_step + after - 1
        first_step += len(test.times)
    family, names = pd.factorize(rows["family"])
    families = tuple(study.families[name] for name in names)
    return LatticeStrains(families=families, family=family, steps=steps, share=fraction)


def labels_of(study: Setup, rows: pd.DataFrame) -> pd.DataFrame:
    """A family's name stands where a grain's id would."""
    labels = rows[["experiment", "time"]].assign(
        strain=np.nan, grain=rows["family"], quantity=QUANTITY, stress=rows["stress"]
    )
    for test in study.experiments:
        in_test = rows["experiment"] == test.name
        column = "stress" if test.is_stress_controlled else "strain"
        labels.loc[in_test, column] = test.prescribed(rows["time"][in_test])
    return labels


def simulated(study: Setup, solved: CellResult) -> pd.DataFrame:
    """Every family at every time, in the long form."""
    rows = planned(study)
    reading = reading_of(study, rows)
    loaded_component = {test.name: test.component for test in study.experiments}
    index = reading.steps[1], rows["experiment"].map(loaded_component)
    families = [study.families[name] for name in rows["family"]]
    table = rows[["experiment", "time"]].assign(
        strain=solved.strain[index],
        stress=solved.mean_stress[index],
        phase=[family.crystal for family in families],
        hkl=[miller_label(family.plane) for family in families],
        direction=[family.along for family in families],
        lattice_strain=reading(solved),
    )
    return table.drop(columns=[key for key in ("experiment", "phase") if not any(table[key])])


def observation_of(study: Setup, rows: pd.DataFrame, values: Floats) -> Observation:
    """Each family has a smooth discrepancy, and an offset if its stress-free spacing is noisy."""
    has_sigma = "sigma_lattice" in study.parameters
    sigma: Any = "sigma_lattice" if has_sigma else rows["error"].to_numpy()
    series = rows.groupby(["experiment", "family"], sort=False).ngroup().to_numpy()
    errors = smooth_discrepancy(study, "misfit_lattice", rows, values, series, by_default=True)
    if "sigma_lattice" in study.priors:
        errors["scale"] = rows["family"].map(_relative_noise(study)).fillna(1.0).to_numpy(float)
    offset = None
    if rows["is_relative"].any():  # The noise of the unloaded row is in all the others.
        offset = sigma if has_sigma else float(np.median(sigma))
    errors["offset"] = stated_or(study, "offset_lattice", offset)
    return Observation(KIND, values, sigma, groups=series, labels=labels_of(study, rows), **errors)


def _relative_noise(study: Setup) -> dict[str, float]:
    """Each family's noise over the median family's, since a weak peak is noisier.

    It is estimated from the residuals of linear interpolation between neighbouring rows.
    """
    rows = measured(study).reindex(columns=["family", "time", "value"])
    noise = {}
    for name, series in rows.groupby("family"):
        if len(series) < _LONG_SERIES:
            continue
        time = series["time"].to_numpy()
        value = series["value"].to_numpy()
        fraction = np.diff(time)[:-1] / np.maximum(time[2:] - time[:-2], 1e-300)
        residuals = value[1:-1] - (1 - fraction) * value[:-2] - fraction * value[2:]
        typical = np.quantile(np.abs(residuals), 0.7)
        if typical > 0:
            noise[str(name)] = float(typical)
    return {name: size / float(np.median([*noise.values()])) for name, size in noise.items()}


def diffracting_grains(study: Setup) -> dict[str, int]:
    """How many grains of the cell each family has. Raises InputError if one has too few."""
    phases = {n: Crystals.of(study.cell.microstructure, n) for n in study.crystals}
    counts = {}
    for name, family in study.families.items():
        crystals = phases[family.phase(study.crystals)]
        angles = family.angles(crystals.rotations, family.normals(study.typical_values))
        count = len(np.unique(crystals.grain[angles.min(axis=1) <= family.half_angle]))
        total = len(np.unique(crystals.grain))
        if count < min(_FEWEST_GRAINS, total):
            raise InputError(
                f"lattice_strains: too few grains reach the reflection {name}: {count} of the "
                f"cell's {total}, within {family.half_angle:g}°; expected {_FEWEST_GRAINS}, and "
                "better 100. Take more grains or a wider half_angle, or leave it out of "
                "`reflections`. Without [microstructure], cpcal chooses a cell for it"
            )
        counts[name] = count
    return counts


def doubts(study: Setup) -> Iterator[str]:
    """Warnings of too few diffracting grains, and of axial strains far from Hooke's law."""
    counts = diffracting_grains(study)
    if few := [f"{name} ({count})" for name, count in counts.items() if count < _FEW_GRAINS]:
        remedy = "take more grains or a wider half_angle"
        if study.textures_of_cell_error() is None:
            advice = f"The intervals omit that error; {remedy}, or set noise.cell_error = true."
        else:
            advice = f"That widens the intervals; {remedy}."
        yield f"Few grains of the cell diffract at {', '.join(few)}. {advice}"
    modulus = youngs_modulus(list(study.crystals.values()), study.typical_values)
    for test in study.experiments:
        if test.lattice is None or test.lattice.rows.empty:
            continue
        yield from test.lattice.doubts
        for name, rows in test.lattice.rows.groupby("family"):
            if test.component > 2 or abs(study.families[str(name)].direction[test.component]) < 0.9:
                continue
            ratio = (rows["value"] * rows["stress"]).sum() * modulus
            ratio /= np.square(rows["stress"]).sum() or np.nan
            if ratio < _PLAUSIBLE[0] or ratio > _PLAUSIBLE[1]:
                yield (
                    f"The lattice strain of {name} is {ratio:.2g} times the stress over the "
                    "modulus. Check its unit, its direction and the load's axis."
                )
