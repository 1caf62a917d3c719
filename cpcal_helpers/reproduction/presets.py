"""The three sizes at which the published study can be run."""

from dataclasses import dataclass, replace

from cpcal_helpers.common.errors import one_of


@dataclass(frozen=True, kw_only=True)
class Preset:
    """The defaults are the published sizes.

    Attributes:
        size, buffer: the voxels along the crystal's edge, and on each of its y and z faces.
        observed: how many grains give data, of those that meet the next two limits.
        layers, alphas, learning_rates: the axes of the grid search.
        particles: of an emulated calibration, and of the surrogate of all data.
        target_ess: one value for all calibrations, so that their numbers of steps compare.
        direct: the calibrations that call the solver itself unless told otherwise.
        noise_draws: how many data sets test whether a bias is more than chance.
        grids: the edges, in voxels, at which the solver's convergence is shown.
    """

    name: str
    size: int = 64
    buffer: int = 6
    grains: int = 300
    observed: int = 32
    min_voxels: int = 20
    min_edge_distance: int = 5
    training_runs: int = 1000
    layers: tuple[tuple[int, ...], ...] = ((50,), (100,), (50, 50), (100, 50), (100, 100))
    alphas: tuple[float, ...] = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
    learning_rates: tuple[float, ...] = (1e-1, 1e-2, 1e-3, 1e-4)
    stage_one_particles: int = 40_000
    particles: int = 8000
    direct_particles: int = 1288
    direct_moves: int = 5
    target_ess: float = 0.8
    direct: tuple[str, ...] = ()
    noise_draws: int = 100
    grids: tuple[int, ...] = (8, 12, 16, 24, 32, 48, 64, 96)


SMOKE = Preset(
    name="smoke",
    size=6,
    buffer=1,
    grains=10,
    observed=8,
    min_voxels=4,
    min_edge_distance=0,
    training_runs=100,
    layers=((50,),),
    alphas=(1e-2,),
    learning_rates=(1e-1, 1e-2),
    stage_one_particles=1000,
    particles=2000,
    direct_particles=24,  # enough to run, too few to converge
    direct_moves=3,
    target_ess=0.5,
    direct=("stage-two",),
    noise_draws=3,
    grids=(6, 8, 12, 16),
)
# The published grain map and selection rules at half the resolution.
LAPTOP = Preset(
    name="laptop",
    size=32,
    buffer=3,
    min_voxels=3,
    min_edge_distance=3,
    training_runs=250,
    layers=((100,), (100, 100)),
    alphas=(1e-1, 1e-3),
    learning_rates=(1e-2, 1e-3),
    stage_one_particles=10_000,
    particles=4000,
    # For the same solves, more particles hold the ridge better than more moves do.
    direct_particles=150,
    direct_moves=3,
    noise_draws=20,
    grids=(8, 12, 16, 24, 32, 48),
)
PRESETS = {preset.name: preset for preset in (SMOKE, LAPTOP, Preset(name="paper"))}


def on_small_cell(preset: Preset) -> Preset:
    """The cell of `smoke`, where the solver itself is affordable, with samplers that suit it.

    The surrogate of `smoke` is so poor that stage one can leave a gap in its draws. A direct stage
    two of a few hundred particles then loses the mass beyond the gap.
    """
    return replace(
        SMOKE,
        training_runs=500,
        layers=((100, 100),),
        alphas=(1e-3,),
        learning_rates=(1e-2,),
        stage_one_particles=4000,
        direct_particles=max(preset.direct_particles, 200),
        direct_moves=preset.direct_moves,
        target_ess=preset.target_ess,
    )


def preset_named(name: str) -> Preset:
    return PRESETS[one_of("preset", name, list(PRESETS))]
