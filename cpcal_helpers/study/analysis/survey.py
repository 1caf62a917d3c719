"""An emulator over a given cloud of parameters, such as a prior or a finished posterior."""

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.errors import CpcalError
from cpcal_helpers.method.inference.adaptive import output_scale
from cpcal_helpers.method.inference.design import spread_over
from cpcal_helpers.method.inference.forward import Forward
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.models.emulator import Emulator
from cpcal_helpers.method.models.fast import LinearModel, Runs
from cpcal_helpers.method.runs.runner import Runner


def survey(
    problem: Problem, runner: Runner, cloud: Floats, *, cheap: int, fine: int
) -> tuple[LinearModel, Floats, list[str]]:
    """From so many runs of the cheapest level and of the model, at (n, inputs) scores.

    Also returned are its (data,) root mean square error at unseen fine runs, and warnings.
    """
    models = (*problem.model.low_fidelity, problem.model)
    levels = [Forward(problem, model, runner) for model in models]
    counts = [*(max(cheap, fine), 2 * fine)[: len(levels) - 1], fine]
    features = levels[-1].features(cloud)
    centre = np.linalg.norm(features - features.mean(axis=0), axis=1).argmin(keepdims=True)
    rows = [*centre, *spread_over(features, features[centre], max(counts) - 1)]
    points = cloud[list(dict.fromkeys(rows))]
    for level in levels[1:]:
        level.narrow(points[:12])
    runs = [
        Runs(points[:count], level(points[:count], "Solving"))
        for level, count in zip(levels, counts, strict=True)
    ]
    made = sum(map(len, runs))
    solved = [of_level.solved for of_level in runs]
    failed = made - sum(map(len, solved))
    if 2 * failed > made or min(map(len, solved)) < min(2, len(points)):
        raise CpcalError(f"{failed} of {made} solves failed. The last: {runner.last_failure}")

    emulator = Emulator(levels[-1].features, output_scale(solved[0].outputs, problem.target()))
    kept = max(len(solved[-1]) * 5 // 6, 1)
    unseen = solved[-1][min(kept, len(solved[-1]) - 1) :]
    misses = emulator.fit([*solved[:-1], solved[-1][:kept]])(unseen.scores) - unseen.outputs
    error = np.sqrt(np.square(misses).mean(axis=0))
    warning = (
        f"{failed} of {made} solves failed, and their outputs are guessed from the others. The "
        f"last failure: {runner.last_failure}."
    )
    return emulator.fit(solved, tune=False), error, [warning] if failed else []
