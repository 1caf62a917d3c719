"""`simulate`: one solve of a study."""

import csv
import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cpcal_helpers.common.arrays import Floats, Integers
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.files import write_atomically
from cpcal_helpers.common.limits import require_memory
from cpcal_helpers.common.progress import progress_bar
from cpcal_helpers.crystal.geometry.tensors import COMPONENTS, as_bunge, from_rotation_vector
from cpcal_helpers.crystal.materials.phases import Crystal
from cpcal_helpers.crystal.solver.solve import Cost, Solution
from cpcal_helpers.crystal.solver.stepping import Numerics
from cpcal_helpers.study.model.measurements import FIRST_GRAIN_ROW, MEAN_ROW, STRAIN_ROW
from cpcal_helpers.study.study import Study

if TYPE_CHECKING:
    import pandas as pd

# Lattice rotation and the change of section are left out, and begin to matter here.
SMALL_STRAIN = 0.05
_FIELD_BYTES = 2 * 14 * 4  # per voxel and time: 14 numbers, held twice while they are stacked

log = logging.getLogger("cpcal")


@dataclass(frozen=True, kw_only=True, eq=False)
class Simulation:
    """Stresses in MPa, with the components 11, 22, 33, 23, 13, 12.

    Attributes:
        values: the material parameters that were used.
        experiment: (n,), each time's experiment; empty if the study has only [loading].
        time: (n,), in s.
        strain: (n,), the cell's strain along the load.
        cell_strain: (n, 6), all its components.
        mean_stress: (n, 6), the volume average over the polycrystal, without the buffer.
        grain_ids: (grains,): all, or those that [selection] picks.
        grain_stress: (n, grains, 6).
        grain_orientation: at finite strain, (n, grains, 3): Bunge's angles of each grain's mean
            lattice, in degrees. Strain is then logarithmic, and stress is Cauchy's.
        lattice_strains: if the study has that section, a table in its long form, with each grain
            family at each time.
        fields: if asked for, `stress` and `strain` (n, nx, ny, nz, 6), and `total_slip` and
            `slip_resistance` (n, nx, ny, nz), without the buffer.
        cost: the solver's counts of work.

    Examples:
        >>> from cpcal_helpers import simulate
        >>> noisy = simulate(study, {"g0": 400.0}).with_noise(5.0, seed=1)
        >>> list(noisy.to_frame())[:4]
        ['time', 'strain', 'grain', 's11']
    """

    values: Mapping[str, float]
    experiment: NDArray[np.str_]
    time: Floats
    strain: Floats
    cell_strain: Floats
    mean_stress: Floats
    grain_ids: Integers
    grain_stress: Floats
    fields: Mapping[str, Floats]
    cost: Cost
    grain_orientation: Floats | None = None
    lattice_strains: "pd.DataFrame | None" = None

    def with_noise(
        self,
        sigma: float,
        *,
        sigma_grain: float | None = None,
        sigma_rotation: float = 0,
        seed: int = 0,
    ) -> "Simulation":
        """Synthetic data: add Gaussian noise of `sigma` MPa, or of `sigma_grain` to grains.

        Orientations get a random rotation, with `sigma_rotation` degrees about each axis.
        """
        sizes = {"sigma": sigma, "sigma_grain": sigma_grain, "sigma_rotation": sigma_rotation}
        for name, value in sizes.items():
            if value is not None and not 0 <= value < math.inf:
                raise InputError(f"{name}: expected a standard deviation of 0 or more, got {value}")
        rng = np.random.default_rng(seed)
        angles = self.grain_orientation
        if angles is not None and sigma_rotation:
            from cpcal_helpers.laboratory.readers.voxels import from_bunge

            vectors = np.random.default_rng([seed, 1]).normal(0, sigma_rotation, angles.shape)
            orientations = from_bunge(angles.reshape(-1, 3), "degrees").reshape(*angles.shape, 3)
            angles = as_bunge(from_rotation_vector(vectors) @ orientations)
        return replace(
            self,
            grain_orientation=angles,
            mean_stress=rng.normal(self.mean_stress, sigma),
            grain_stress=rng.normal(
                self.grain_stress, sigma if sigma_grain is None else sigma_grain
            ),
        )

    def to_frame(self) -> "pd.DataFrame":
        """The rows that `to_csv` writes. Any subset of them is valid data for a study."""
        import pandas as pd

        columns, *rows = self._rows(decimals=9)
        return pd.DataFrame(rows, columns=columns)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write time, strain, grain and the six stresses: the mean's row, then each grain's."""

        def write(draft: Path) -> None:
            with draft.open("w", newline="", encoding="utf-8") as file:
                writer = csv.writer(file, lineterminator="\n")
                for row in self._rows(decimals=4):
                    writer.writerow("" if value != value else value for value in row)  # NaN

        write_atomically(Path(path), write)

    def _rows(self, decimals: int) -> Iterator[list[Any]]:
        """The names of the columns, and then the rows."""
        columns = ["time", "strain", "grain", *(f"s{component}" for component in COMPONENTS)]
        grains = ["mean", *map(str, self.grain_ids)]
        values = np.concatenate([self.mean_stress[:, None], self.grain_stress], axis=1)
        if (angles := self.grain_orientation) is not None:
            columns += ["phi1", "Phi", "phi2"]
            values = np.concatenate([values, np.insert(angles, 0, np.nan, axis=1)], axis=2)
        yield [*columns, "experiment"] if self.experiment[0] else columns
        values = values.round(decimals) + 0.0  # no negative zeros
        for step, name in enumerate(self.experiment):
            label = [str(name)] if name else []
            for grain, row in zip(grains, values[step].tolist(), strict=True):
                yield [float(self.time[step]), float(self.strain[step]), grain, *row, *label]


def simulate(
    study: Study,
    values: Mapping[str, float] | None = None,
    *,
    threads: int = 1,
    fields: bool = False,
    progress: bool = False,
) -> Simulation:
    """Solve a study. Nothing is stored or reused.

    Args:
        study: the cell, materials and loads.
        values: parameters to set. One that has only a prior takes the prior's median.
        threads: the number of threads for the solve.
        fields: also return the voxel fields.
        progress: show a bar if the solve takes long.

    Returns:
        The stresses, in MPa, at each time of each experiment.

    Raises:
        InputError: for bad input.
        ConvergenceError: if no equilibrium is found, even in shorter steps.

    Examples:
        >>> from cpcal_helpers import simulate
        >>> simulate(study, {"g0": 400.0}).grain_stress.shape
        (2, 8, 6)
    """
    if not isinstance(threads, Integral) or not 1 <= threads <= 1024:
        raise InputError(f"threads: expected a whole number of 1 to 1024, got {threads!r}")
    used = study.values(values or {})
    model = study.full_field([used], tolerance=Numerics().tolerance).frozen()
    times = np.concatenate([experiment.times for experiment in study.experiments])
    if fields:
        kept = _FIELD_BYTES * len(times) * math.prod(study.cell.microstructure.shape)
        require_memory(model.memory(used) + kept, f"keeping the voxel fields at {len(times)} times")

    with progress_bar("Solving", total=model.steps, unit="step", shown=progress) as bar:
        solutions = model.solutions(used, threads=threads, fields=fields, on_step=bar.update)
    result = model.result(solutions)
    largest = np.abs(result[:, STRAIN_ROW]).max()
    if largest > SMALL_STRAIN and not study.is_finite:
        log.warning(
            f"The strain reaches {largest:.1%}; the model holds to a few percent without "
            'kinematics = "finite" under [solver]'
        )

    counts = [len(experiment.times) for experiment in study.experiments]
    loaded_component = np.repeat([experiment.component for experiment in study.experiments], counts)
    grain_rows = FIRST_GRAIN_ROW + np.searchsorted(model.grain_ids, study.selected_grains)
    angles = None
    if study.is_finite:
        initial = study.initial_orientations[grain_rows - FIRST_GRAIN_ROW]
        angles = as_bunge(from_rotation_vector(result[:, grain_rows, 6:]) @ initial)
    lattice = None
    if study.families:
        from cpcal_helpers.study.model.cell_result import CellResult
        from cpcal_helpers.study.observations.lattice_data import simulated

        with study.named_in_errors():
            lattice = simulated(study, CellResult(model, result, used))
    return Simulation(
        lattice_strains=lattice,
        grain_orientation=angles,
        values=used,
        experiment=np.repeat([experiment.name for experiment in study.experiments], counts),
        time=times,
        strain=result[np.arange(len(times)), STRAIN_ROW, loaded_component],
        cell_strain=result[:, STRAIN_ROW, :6],
        mean_stress=result[:, MEAN_ROW, :6],
        grain_ids=study.selected_grains,
        grain_stress=result[:, grain_rows, :6],
        fields=_joined_fields(study, used, solutions) if fields else {},
        cost=Cost(*map(sum, zip(*(solution.cost for solution in solutions), strict=True))),
    )


def _joined_fields(
    study: Study, values: Mapping[str, float], solutions: list[Solution]
) -> dict[str, Floats]:
    """The fields of all experiments, with the virgin state wherever one lists time 0."""
    virgin = {name: np.zeros_like(field[:1]) for name, field in solutions[0].fields.items()}
    for phase, spec in study.specs.items():
        crystal = spec.build(values)
        if isinstance(crystal, Crystal):
            initial = np.mean([crystal.families[family].law[0] for family in crystal.family_of])
            virgin["slip_resistance"][0, study.cell.microstructure.phase == phase] = initial
    parts: list[Mapping[str, Floats]] = []
    for experiment, solution in zip(study.experiments, solutions, strict=True):
        parts += [virgin, solution.fields] if experiment.times[0] == 0 else [solution.fields]
    return {name: np.concatenate([part[name] for part in parts]) for name in virgin}
