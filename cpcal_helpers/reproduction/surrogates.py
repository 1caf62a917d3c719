"""The training runs, and what is learnt from them alone: the best networks and Sobol indices."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.model_selection import KFold

from cpcal_helpers.calibration.forward import Forward
from cpcal_helpers.calibration.methods import solved_design
from cpcal_helpers.calibration.space import MaterialSpace
from cpcal_helpers.inference.emulator import Runs
from cpcal_helpers.inference.surrogate import Network, Surrogate, divided, fit_surrogate
from cpcal_helpers.reproduction.published import MATERIAL, STRAINS, Case
from cpcal_helpers.reproduction.results import Results

DESIGN_STORE = "design"
FOLDS = 5
SOBOL_POINTS = 2**14  # the indices then scatter by about 0.001


def training_runs(results: Results) -> pd.DataFrame:
    """A row per converged run: the four parameters, then a column per row of `results.truth`."""

    def solved() -> pd.DataFrame:
        study = results.study_with(Case(data="all"))
        job = results.job(study, "surrogate")
        with results.runner(DESIGN_STORE) as runner:
            forward = Forward(
                model=job.training, runner=runner, space=job.space, measurements=study.measurements
            )
            runs = solved_design(forward, results.preset.training_runs, results.seed)
        names = [f"{row.grain} at {row.strain:g}" for row in results.truth.itertuples()]
        stresses = pd.DataFrame(runs.outputs.round(3), columns=names)
        return pd.DataFrame(job.space.values(runs.scores)).join(stresses).dropna()

    return results.table("training-runs", solved)


def design(results: Results, data: str) -> Runs:
    """The training runs' "mean" stress, or "all" their data. Failed runs come last, as NaN."""
    table = training_runs(results).reindex(range(results.preset.training_runs))
    outputs = table.drop(columns=list(MATERIAL)).to_numpy()[:, Case(data=data).rows(results.truth)]
    return Runs(MaterialSpace(results.study).scores(table), outputs)


def train_and_test(results: Results, data: str) -> tuple[Runs, Runs]:
    """The runs as a surrogate divides them."""
    return divided(design(results, data).solved)


def grid_search(results: Results, data: str) -> pd.DataFrame:
    """Layers, alpha, learning_rate and the cross-validated rmse in MPa, best first."""
    preset = results.preset

    def searched(layers: tuple[int, ...]) -> pd.DataFrame:
        table = pd.DataFrame(
            product(preset.alphas, preset.learning_rates), columns=["alpha", "learning_rate"]
        )
        networks = [Network(layers=layers, **row) for row in table.to_dict("records")]
        shared = train_and_test(results, data)[0], results.seed
        errors = results.map(_cross_validated, shared, networks, f"Networks {layers}")
        return table.assign(rmse=errors)

    # A table per shape, so that an interrupted search loses little.
    parts = {"x".join(map(str, layers)): partial(searched, layers) for layers in preset.layers}
    tables = {name: results.table(f"search-{data}-{name}", part) for name, part in parts.items()}
    table = pd.concat(tables, names=["layers"]).reset_index("layers")
    return table.sort_values("rmse", kind="stable", ignore_index=True)


def _cross_validated(shared: tuple[Runs, int], network: Network) -> float:
    runs, seed = shared
    errors = []
    for fitted, held_out in KFold(FOLDS).split(runs.scores):
        surrogate = fit_surrogate(runs.scores[fitted], runs.outputs[fitted], network, seed)
        errors.append(surrogate.error(runs.scores[held_out], runs.outputs[held_out]))
    return float(np.sqrt(np.mean(np.square(errors))))


def best_network(results: Results, data: str) -> Network:
    """The winner of the grid search."""
    best = grid_search(results, data).iloc[0]
    layers = tuple(map(int, best.layers.split("x")))
    return Network(layers=layers, alpha=float(best.alpha), learning_rate=float(best.learning_rate))


def trained(results: Results, data: str, network: Network) -> Surrogate:
    """A surrogate fitted to all training runs."""
    train, _ = train_and_test(results, data)
    return fit_surrogate(train.scores, train.outputs, network, results.seed)


def sobol_indices(results: Results) -> pd.DataFrame:
    """The `first` and `total` index of each parameter for the mean stress at each strain.

    They are the surrogate's: they take a hundred times as many runs as the design has.
    """

    def estimated() -> pd.DataFrame:
        surrogate = trained(results, "mean", best_network(results, "mean"))
        indices = stats.sobol_indices(
            func=lambda scores: surrogate(scores.T).T,
            n=SOBOL_POINTS,
            dists=[stats.norm()] * len(MATERIAL),
            rng=results.seed,
        )
        table = pd.DataFrame(product(STRAINS, MATERIAL), columns=["strain", "parameter"])
        return table.assign(first=indices.first_order.ravel(), total=indices.total_order.ravel())

    return results.table("sobol", estimated)
