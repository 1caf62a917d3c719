"""The names that the notebooks of release 1cdb2b9 call, in terms of `Lab`."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.method.calibration.posterior import Posterior
from cpcal_helpers.method.models.fast import LinearModel, Runs
from cpcal_helpers.method.models.surrogate import Surrogate
from cpcal_helpers.notebook import say, tabulate
from cpcal_helpers.reproduction import published, solver_checks
from cpcal_helpers.reproduction.cases import Cases
from cpcal_helpers.reproduction.lab import Lab
from cpcal_helpers.reproduction.solver_checks import GRID_GRAINS, reference, single_crystal
from cpcal_helpers.study.figures.diagram import two_stage_diagram as workflow
from cpcal_helpers.study.preflight import check
from cpcal_helpers.study.preflight import check_figures as figures

__all__ = [
    "GRID_GRAINS",
    "check",
    "figures",
    "reference",
    "say",
    "single_crystal",
    "tabulate",
    "workflow",
]

_OUTPUTS = {"mean": ["mean stress"], "all": ["mean stress", "grain stress"]}


class Notebook(Lab):
    @property
    def truth(self) -> pd.DataFrame:
        return _wide(self.true_stresses(), "true")

    def data(self, case: published.Case) -> pd.DataFrame:
        return _wide(self.measured(case.data), "measured")


def _wide(table: pd.DataFrame, column: str) -> pd.DataFrame:
    return table[["time", "strain", "grain"]].assign(s11=table[column])


def posterior(results: Cases, name: str, model: str | None = None) -> Posterior:
    return results.posterior(name, model)


def mutation_ratios(results: Cases, moves: Sequence[int]) -> pd.DataFrame:
    problem = results.problem(published.CASES["stage-one"])
    options = results.sampler("stage-one")
    runs = {
        n: results.calibrate(f"moves-{n}", problem, **options | {"moves": n, "particles": 1000}).run
        for n in moves
    }
    tables = [pd.DataFrame(run["steps"][0]).assign(moves=n) for n, run in runs.items()]
    return pd.concat(tables, ignore_index=True)[["phi", "mutation_ratio", "moves"]]


def step_errors(results: Cases) -> pd.DataFrame:
    return solver_checks.step_errors()


def grid_errors(results: Cases) -> pd.DataFrame:
    edges = results.preset.grids
    solved = results.map(lambda _, edge: solver_checks.on_grid(edge), None, edges, "Grids")
    return solver_checks.grid_errors(edges, solved)


def training_runs(results: Cases) -> pd.DataFrame:
    runs = results.training_runs()
    rows = results.true_stresses()
    is_mean = rows["grain"] == "mean"
    data = np.empty((len(runs.values), len(rows)))
    data[:, is_mean], data[:, ~is_mean] = runs.outputs.values()
    names = [f"{row.grain} at {row.strain:g}" for row in rows.itertuples()]
    return runs.values.join(pd.DataFrame(data, columns=names)).dropna()


def train_and_test(results: Cases, data: str) -> tuple[Runs, Runs]:
    return results.training_runs().only(*_OUTPUTS[data]).divided


def grid_search(results: Cases, data: str) -> pd.DataFrame:
    found = results.search(
        results.published_search(), results.training_runs().only(*_OUTPUTS[data])
    )
    table = pd.DataFrame([*found["params"]]).set_axis(["alpha", "layers", "learning_rate"], axis=1)
    table.insert(0, "layers", ["x".join(map(str, each)) for each in table.pop("layers")])
    return table.assign(rmse=np.sqrt(-found["mean_test_score"]))


def best_network(results: Cases, data: str) -> Any:
    return results.surrogate(*_OUTPUTS[data]).regressor


@dataclass(frozen=True, kw_only=True, eq=False)
class _Trained(LinearModel):
    explained: Floats


def trained(results: Cases, data: str, network: Any) -> _Trained:
    surrogate = Surrogate(network, results.training_runs().only(*_OUTPUTS[data]))
    outputs = surrogate.runs.train[1]
    variances = np.linalg.svd(stats.zscore(outputs), compute_uv=False) ** 2
    return _Trained(**vars(surrogate.linear), explained=variances / variances.sum())


def sobol_indices(results: Cases) -> pd.DataFrame:
    linear = results.surrogate("mean stress").linear
    names = list(published.MATERIAL)
    indices = stats.sobol_indices(
        func=lambda scores: linear(scores.T).T,
        n=2**14,
        dists=[stats.norm()] * len(names),
        rng=results.seed,
    )
    table = pd.DataFrame(product(published.STRAINS, names), columns=["strain", "parameter"])
    return table.assign(first=indices.first_order.ravel(), total=indices.total_order.ravel())
