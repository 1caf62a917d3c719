"""The seven calibrations, each computed once and stored."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cache, partial
from typing import Any

import pandas as pd

from cpcal_helpers.calibration.calibrate import calibrate
from cpcal_helpers.calibration.methods import ThroughSurrogate
from cpcal_helpers.calibration.posterior import Posterior
from cpcal_helpers.calibration.record import posterior_of
from cpcal_helpers.errors import InputError
from cpcal_helpers.inference.emulator import Runs
from cpcal_helpers.reproduction.published import CASES
from cpcal_helpers.reproduction.results import Results, one_of, write_text
from cpcal_helpers.reproduction.surrogates import DESIGN_STORE, best_network, design
from cpcal_helpers.study.study import Study

MODELS = ("emulated", "direct")
_MUTATION_PARTICLES = 1000  # enough to give a share within two percent


def posterior(results: Results, name: str, model: str | None = None) -> Posterior:
    """One of `CASES`. `model` overrides the preset's way to evaluate a full-field likelihood."""
    if CASES[one_of("calibration", name, list(CASES))].surrogate:
        model = "surrogate"
    elif model is None:
        model = "direct" if name in results.preset.direct else "emulated"
    else:
        one_of("model", model, MODELS)
    stem = f"{name}.{model}"
    record = results.stored / f"{stem}.run.json"
    computed = cache(lambda: _calibrated(results, name, model))
    samples = results.table(f"{stem}.samples", lambda: computed().samples)
    fit = results.table(f"{stem}.fit", lambda: computed().fit).assign(experiment="")
    if not record.exists():
        write_text(record, json.dumps(computed().run, indent=1) + "\n")
    try:
        run = json.loads(record.read_text(encoding="utf-8"))
    except ValueError as error:
        raise InputError(f"{record}: expected JSON; delete it ({error})") from None
    return Posterior(samples=samples, fit=fit, stage_one=None, run=run)


def study_and_store(results: Results, name: str, model: str, **keys: Any) -> tuple[Study, str]:
    """A calibration's study, with further [calibration] keys, and the name of its run store.

    An emulator would inherit the runs of a shared store. With a store to itself, a result does not
    depend on the order of the notebooks, and its count of runs is its whole cost.
    """
    case, preset = CASES[name], results.preset
    sizes: dict[str, Any] = {"particles": preset.particles}
    if name == "stage-one":
        sizes["particles"] = preset.stage_one_particles
    if model == "direct":
        sizes = {"particles": preset.direct_particles, "moves": preset.direct_moves}
    if case.surrogate:
        sizes |= {"training_runs": preset.training_runs, **asdict(best_network(results, case.data))}
    return results.study_with(case, **(sizes | keys)), f"{name}.{model}"


def _calibrated(results: Results, name: str, model: str, **keys: Any) -> Posterior:
    study, store = study_and_store(results, name, model, **keys)
    if model == "surrogate":
        return _through_surrogate(results, study, design(results, CASES[name].data))
    return calibrate(
        study,
        model=model,
        stage_one=posterior(results, "stage-one") if CASES[name].second_stage else None,
        seed=results.seed,
        workers=results.workers,
        cluster=results.cluster,
        store=results.solves / store,
    )


def _through_surrogate(results: Results, study: Study, runs: Runs) -> Posterior:
    """As `calibrate` does it, but on the table of training runs, which outlasts their solves."""
    job = results.job(study, "surrogate")
    method = ThroughSurrogate(runs, job.settings.network, results.seed, progress=True)
    with results.runner(DESIGN_STORE) as runner:
        found = posterior_of(job, runner, None, method(job.problem, job.settings.sampler), None)
    counts = {"reused_runs": len(runs), "failed_runs": len(runs) - len(runs.solved)}
    return replace(found, run={**found.run, **counts})


def mutation_ratios(results: Results, moves: Sequence[int]) -> pd.DataFrame:
    """Stage one again with each number of moves: `moves`, `phi` and `mutation_ratio` per step."""

    def sampled(count: int) -> pd.DataFrame:
        again = _calibrated(
            results, "stage-one", "surrogate", moves=count, particles=_MUTATION_PARTICLES
        )
        return pd.DataFrame(again.run["steps"][0])[["phi", "mutation_ratio"]].assign(moves=count)

    tables = [results.table(f"mutation-{n}", partial(sampled, n)) for n in moves]
    return pd.concat(tables, ignore_index=True)
