"""A study's lattice strains as an observation, and what to tell of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.reflections import spelled
from cpcal_helpers.crystal.materials.specs import youngs_modulus
from cpcal_helpers.method.inference.observation import Observation
from cpcal_helpers.method.inference.priors import Prior
from cpcal_helpers.study.model.cell_result import CellResult
from cpcal_helpers.study.model.lattice_strains import KIND, QUANTITY, Crystals, LatticeStrains
from cpcal_helpers.study.observations.curve_errors import CORRELATION_LENGTH, MISFIT, distances
from cpcal_helpers.study.setup import Setup

# Fewer grains of a family are refused, and fewer than the second are a warning.
_FEWEST_GRAINS = 5
_FEW_GRAINS = 30
_LONG_SERIES = 20
# The largest lattice strain lies within these multiples of the stress over the modulus.
_PLAUSIBLE = 0.1, 5


def measured(study: Setup) -> pd.DataFrame:
    """The rows of `LatticeRows` of all experiments."""
    own = [(each.name, each.lattice.rows) for each in study.experiments if each.lattice]
    parts = [rows.assign(experiment=name) for name, rows in own if len(rows)]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def planned(study: Setup) -> pd.DataFrame:
    """The same for every family at every time, with the value 0.

    Its error tells as much as its measured rows' do, or else as those of all families.
    """
    rows = [
        (test.name, name, time)
        for test in study.experiments
        for name in study.families
        for time in test.times[test.times > 0]
    ]
    table = pd.DataFrame(rows, columns=["experiment", "family", "time"])
    known = measured(study).reindex(columns=["family", "error"])
    weights = known["error"] ** -2.0
    own = table["family"].map(weights.groupby(known["family"]).mean()).fillna(weights.mean())
    return table.assign(value=0.0, error=own**-0.5, stress=np.nan, is_relative=False)


def reading_of(study: Setup, rows: pd.DataFrame) -> LatticeStrains:
    diffracting_grains(study)
    steps = np.zeros((2, len(rows)), int)
    share = np.zeros(len(rows))
    first = 0
    for test in study.experiments:
        own = (rows["experiment"] == test.name).to_numpy()
        times = np.append(0, test.times)
        after = times.searchsorted(rows["time"][own]).clip(1, len(test.times))
        spans = np.maximum(times[after] - times[after - 1], 1e-300)
        share[own] = (rows["time"][own] - times[after - 1]) / spans
        steps[:, own] = np.where(after > 1, first + after - 2, -1), first + after - 1
        first += len(test.times)
    family, names = pd.factorize(rows["family"])
    families = tuple(study.families[name] for name in names)
    return LatticeStrains(families=families, family=family, steps=steps, share=share)


def labels_of(study: Setup, rows: pd.DataFrame) -> pd.DataFrame:
    """A family's name stands where a grain's id would."""
    tests = {test.name: test for test in study.experiments}
    pairs = [(tests[name], time) for name, time in rows[["experiment", "time"]].to_numpy()]
    applied = [
        test.load.at(time)[test.component] if test.load.stress_controlled[test.component] else known
        for (test, time), known in zip(pairs, rows["stress"], strict=True)
    ]
    return rows[["experiment", "time"]].assign(
        strain=[test.applied_strain(time) for test, time in pairs],
        grain=rows["family"],
        quantity=QUANTITY,
        stress=applied,
    )


def simulated(study: Setup, solved: CellResult) -> pd.DataFrame:
    """Every family at every time, in the long form."""
    rows = planned(study)
    reading = reading_of(study, rows)
    along = {e.name: e.component for e in study.experiments}
    place = reading.steps[1], rows["experiment"].map(along)
    families = [study.families[name] for name in rows["family"]]
    table = rows[["experiment", "time"]].assign(
        strain=solved.strain[place],
        stress=solved.mean_stress[place],
        phase=[family.crystal for family in families],
        hkl=[spelled(family.plane) for family in families],
        direction=[family.along for family in families],
        lattice_strain=reading(solved),
    )
    return table.drop(columns=[key for key in ("experiment", "phase") if not any(table[key])])


def observation_of(study: Setup, rows: pd.DataFrame, values: Floats) -> Observation:
    """Each family has a smooth misfit, and an offset if its stress-free spacing is in doubt."""
    stated = study.parameters
    sigma: Any = "sigma_lattice" if "sigma_lattice" in stated else rows["error"].to_numpy()
    series = rows.groupby(["experiment", "family"], sort=False).ngroup().to_numpy()
    peak = np.abs(values).max() or 1
    errors = dict[str, Any]()
    if "sigma_lattice" in study.priors:
        errors["scale"] = rows["family"].map(_relative_noise(study)).fillna(1.0).to_numpy(float)
    if "offset_lattice" in stated:
        errors["offset"] = "offset_lattice" if stated["offset_lattice"].stated else None
    elif rows["is_relative"].any():  # The noise of the unloaded row is in all the others.
        errors["offset"] = sigma if isinstance(sigma, str) else float(np.median(sigma))
    if "misfit_lattice" not in stated or stated["misfit_lattice"].stated:
        tests = {test.name: test for test in study.experiments}
        along = np.zeros(len(rows))
        for own in (series == label for label in np.unique(series)):
            test = tests[rows["experiment"][own].iloc[0]]
            times = rows["time"][own].to_numpy()
            along[own] = distances(test, times, values[own] / peak) / CORRELATION_LENGTH
        usual = Prior("log_uniform", peak * MISFIT[0], peak * MISFIT[1])
        misfit = "misfit_lattice" if "misfit_lattice" in stated else usual
        errors |= {"discrepancy": misfit, "along": along}
    return Observation(KIND, values, sigma, groups=series, labels=labels_of(study, rows), **errors)


def _relative_noise(study: Setup) -> dict[str, float]:
    """A weak peak is noisier. Each long series shows that by its scatter about its neighbours."""
    found = {}
    rows = measured(study)
    for name, own in rows.groupby("family") if len(rows) else ():
        time = own["time"].to_numpy()
        value = own["value"].to_numpy()
        share = np.diff(time)[:-1] / np.maximum(time[2:] - time[:-2], 1e-300)
        misses = value[1:-1] - (1 - share) * value[:-2] - share * value[2:]
        if len(own) >= _LONG_SERIES and (usual := np.quantile(np.abs(misses), 0.7)) > 0:
            found[str(name)] = float(usual)
    return {name: own / float(np.median([*found.values()])) for name, own in found.items()}


def diffracting_grains(study: Setup) -> dict[str, int]:
    """How many grains of the cell each family has. Raises InputError if one has too few."""
    phases = {n: Crystals.of(study.cell.microstructure, n) for n in study.crystals}
    counts = {}
    for name, family in study.families.items():
        crystals = phases[family.phase(study.crystals)]
        angles = family.angles(crystals.rotations, family.normals(study.typical_values))
        count = len(np.unique(crystals.grain[angles.min(axis=1) <= family.half_angle]))
        if count < min(_FEWEST_GRAINS, total := len(np.unique(crystals.grain))):
            raise InputError(
                f"lattice_strains: too few grains reach the reflection {name}: {count} of the "
                f"cell's {total}, within {family.half_angle:g}°; expected {_FEWEST_GRAINS}, and "
                "better 100. Take more grains or a wider half_angle, or leave it out of "
                "`reflections`. Without [microstructure], cpcal chooses a cell for it"
            )
        counts[name] = count
    return counts


def doubts(study: Setup) -> Iterator[str]:
    counts = diffracting_grains(study)
    if few := [f"{name} ({count})" for name, count in counts.items() if count < _FEW_GRAINS]:
        is_counted = study.textures_of_cell_error() is not None
        yield (
            f"Few grains of the cell diffract at {', '.join(few)}. "
            + ("That widens the intervals" if is_counted else "The intervals omit that error")
            + "; take more grains or a wider half_angle"
            + ("." if is_counted else ", or set noise.cell_error = true.")
        )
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
