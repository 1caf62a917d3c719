"""The texture of a cell before and after a finite strain."""

from matplotlib.figure import Figure

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.crystal.geometry.texture import Texture
from cpcal_helpers.crystal.materials.cell_grains import CellGrains
from cpcal_helpers.laboratory.readers.voxels import from_bunge
from cpcal_helpers.study.figures.pole_figures import compared
from cpcal_helpers.study.simulation import Simulation
from cpcal_helpers.study.study import Study


def texture_change(study: Study, simulation: Simulation, phase: int | None = None) -> Figure:
    """Pole figures of a phase's grains, by default the first's, before and after finite strain."""
    phase = min(study.crystals) if phase is None else phase
    grains = CellGrains(study.cell.microstructure)
    grain_index = study.cell.microstructure.grain_ids.searchsorted(simulation.grain_ids)
    in_phase = grains.phase[grain_index] == phase
    if simulation.grain_orientation is None or not in_phase.any():
        raise InputError(f'expected kinematics = "finite", and selected grains of phase {phase}')
    after = from_bunge(simulation.grain_orientation[-1, in_phase], "degrees")
    shown = grain_index[in_phase]
    rotations = {"before": study.initial_orientations[shown], "after": after}
    weights = grains.voxels[shown].astype(float)
    rows = {name: Texture.of(state, weights, shown) for name, state in rotations.items()}
    return compared(study.symmetries[phase], rows)
