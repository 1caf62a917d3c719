"""From a finished job to a `Posterior`: the draws, the fit, and the record of the run."""

import hashlib
import platform
from dataclasses import asdict, replace
from importlib.metadata import version
from os.path import commonpath
from typing import Any

import numpy as np
import pandas as pd

from cpcal_helpers.arrays import Floats
from cpcal_helpers.calibration.forward import Observer
from cpcal_helpers.calibration.job import PLAN_CANDIDATES, Job
from cpcal_helpers.calibration.methods import Stage
from cpcal_helpers.calibration.noise import calibrated_noise, deviations, likelihood_of
from cpcal_helpers.calibration.posterior import FORMAT_VERSION, Posterior
from cpcal_helpers.calibration.space import Space
from cpcal_helpers.errors import InputError
from cpcal_helpers.runs.model import FullField, fingerprint
from cpcal_helpers.runs.runner import Runner
from cpcal_helpers.solver.solve import NUMERICS_VERSION
from cpcal_helpers.solver.stepping import Numerics
from cpcal_helpers.study.study import Study

PREDICTIVE_DRAWS = 1000
# On the published study's five parameters, 48 particles put a mean up to 1.8 deviations off, 80 up
# to 0.8, and 128 up to 0.2.
PARTICLES_PER_PARAMETER = 25
# A biased stage one can leave part of the posterior in its far tail. With five parameters and 28%
# of the mass there, 300 particles found under half of it in 16 of 20 runs, 750 in 2, 1000 in none.
PARTICLES_PER_PARAMETER_IN_STAGE_TWO = 200
_LIBRARIES = ("cpcal", "numpy", "scipy", "numba", "scikit-learn", "smcpy")


def posterior_of(
    job: Job, runner: Runner, first: Stage | None, final: Stage, earlier: pd.DataFrame | None
) -> Posterior:
    """`earlier` holds the draws of a stage one that was done before."""
    scores = final.scores(job.settings.sampler.particles)
    if first is not None:
        earlier = _values(
            job, job.first_noise_space, first.scores(job.settings.first_sampler.particles)
        )
    fit = _fit(job, final, scores)  # before the runs are counted
    return Posterior(
        samples=_values(job, job.noise_space, scores),
        fit=fit,
        stage_one=earlier,
        run=_record(job, runner, first, final),
    )


def _values(job: Job, noise: Space, scores: Floats) -> pd.DataFrame:
    inputs = job.problem.inputs
    return pd.DataFrame(job.space.values(scores[:, :inputs]) | noise.values(scores[:, inputs:]))


def _fit(job: Job, stage: Stage, scores: Floats) -> pd.DataFrame:
    problem, scores = job.problem, np.resize(scores, (PREDICTIVE_DRAWS, scores.shape[1]))
    outputs = stage.predict(scores[:, : problem.inputs])
    spread = deviations(problem.likelihood, problem.noise(scores[:, problem.inputs :]), len(scores))
    return _beside_data(job.study, outputs, spread, job.settings.seed)


def predict(study: Study, samples: pd.DataFrame, *, draws: int = 20) -> pd.DataFrame:
    """A table like `Posterior.fit`, for data that need not have been fitted.

    It takes one solve for each of `draws` rows of a posterior's `samples`. These give values to the
    study's priors.
    """
    if missing := [n for n in study.priors if n in study.material_names and n not in samples]:
        raise InputError(f"samples: expected draws of {', '.join(missing)} too")
    if not draws >= 1:
        raise InputError(f"draws: expected at least 1, got {draws!r}")
    data, samples = study.measurements, samples.filter(items=list(study.priors))
    chosen = samples.sample(min(draws, len(samples)), random_state=0)
    points = [study.values(dict(row)) for _, row in chosen.iterrows()]
    with study.named_in_errors():
        likelihood = likelihood_of(study, np.ones(len(data), bool))
    if missing := [name for name in calibrated_noise(study, likelihood) if name not in samples]:
        raise InputError(f"samples: expected draws of {', '.join(missing)} too")

    model = FullField.of(study, points[:PLAN_CANDIDATES], tolerance=Numerics().tolerance)
    observe = Observer(model, data)
    outputs = [observe(data.tensors(model.result(model.solutions(p))), p) for p in points]
    noise = {name: np.resize(chosen[name], PREDICTIVE_DRAWS) for name in chosen}
    spread = deviations(likelihood, {**study.fixed, **noise}, PREDICTIVE_DRAWS)
    return _beside_data(study, np.resize(outputs, spread.shape), spread, seed=0)


def _beside_data(study: Study, outputs: Floats, spread: Floats, seed: int) -> pd.DataFrame:
    """The data beside the predictions, given their (draws, data) means and deviations."""
    data, rng = study.measurements, np.random.default_rng(seed)
    low, high = np.nanquantile(rng.normal(outputs, spread), [0.025, 0.975], axis=0)
    applied = np.array([e.applied_strain(time) for e in study.experiments for time in e.times])
    return pd.DataFrame(
        {
            "experiment": data.experiment,
            "time": data.time,
            "strain": applied[data.step],
            "grain": np.where(data.source == "grain", data.grain.astype(str), "mean"),
            "quantity": data.quantity,
            "measured": data.value,
            "predicted": np.nanmedian(outputs, axis=0),
            "low": low,
            "high": high,
        }
    )


def _record(job: Job, runner: Runner, first: Stage | None, final: Stage) -> dict[str, Any]:
    study, settings = job.study, job.settings
    checks = [replace(c, name=f"stage one: {c.name}") for c in first.checks] if first else []
    checks += final.checks
    passed, caveat = all(check.passed for check in checks), _caveat(job)
    full = [runner.counts(model) for model in {m.key: m for m in (job.full, job.training)}.values()]
    coarse = [runner.counts(job.coarse)] if job.coarse else []
    return {
        "format_version": FORMAT_VERSION,
        "trusted": None if passed and caveat else passed,
        "caveat": caveat,
        "checks": [asdict(check) for check in checks],
        "model": settings.model,
        "two_stage": job.two_stage,
        "seed": settings.seed,
        **asdict(settings.sampler),
        "full_field_runs": sum(counts.computed for counts in full),
        "coarse_runs": sum(counts.computed for counts in coarse),
        "reused_runs": sum(counts.reused for counts in full + coarse),
        "reused_coarse_runs": sum(counts.reused for counts in coarse),
        "failed_runs": sum(counts.failed for counts in full + coarse),
        "solver_seconds": round(sum(counts.seconds for counts in full + coarse), 2),
        "cell": {"shape": list(study.cell.shape), "grains": len(job.full.grain_ids)},
        "priors": {name: {prior.kind: [prior.a, prior.b]} for name, prior in study.priors.items()},
        "fixed": study.fixed,
        "relative": bool((study.measurements.reference >= 0).any()),
        **_stage_record(final),
        "stage_one": _stage_record(first) if first else None,
        "study_key": job.key,
        "input_hashes": {"model": job.full.key, "data": fingerprint(study.measurements.value)}
        | _file_hashes(job),
        "versions": {"python": platform.python_version(), "numerics": NUMERICS_VERSION}
        | {name: version(name) for name in _LIBRARIES},
    }


def _caveat(job: Job) -> str | None:
    """What no check has looked at, where that is enough to withhold trust."""
    each = PARTICLES_PER_PARAMETER_IN_STAGE_TWO if job.two_stage else PARTICLES_PER_PARAMETER
    settings, needed = job.settings, each * job.problem.prior.dim
    if settings.model == "surrogate":
        return (
            "This posterior comes from a surrogate, and its bias is not checked: the intervals can "
            "be narrow and wrong. For a checked posterior, run again with --model emulated."
        )
    if settings.model == "direct" and settings.sampler.particles < needed:
        return (
            f"{settings.sampler.particles} particles can collapse onto one part of the posterior, "
            f"which no check would show. For a trusted posterior, run again with at least {needed}."
        )
    return None


def _stage_record(stage: Stage) -> dict[str, Any]:
    steps = [
        {"phi": each.phi, "mutation_ratio": each.mutation_ratio, "log_evidence": each.log_evidence}
        for each in stage.repeats
    ]
    return {"steps": steps, **stage.facts}


def _file_hashes(job: Job) -> dict[str, str]:
    """The SHA-256 of each input file, by name: a path would tie the record to one machine.

    Files of one name, such as each step's grains.out, keep the folders that tell them apart.
    """
    hashes, paths = {}, dict.fromkeys(path.absolute() for path in job.study.files if path.is_file())
    for path in paths:
        shared = commonpath([other.parent for other in paths if other.name == path.name])
        with path.open("rb") as file:
            hashes[path.relative_to(shared).as_posix()] = hashlib.file_digest(
                file, "sha256"
            ).hexdigest()
    return hashes
