"""From a finished job to a `Posterior`: the draws, the fit, and the record of the run."""

import platform
from dataclasses import asdict, replace
from importlib.metadata import version
from typing import Any

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.versions import METHOD_VERSION, NUMERICS_VERSION
from cpcal_helpers.method.calibration.job import Job
from cpcal_helpers.method.calibration.posterior import FORMAT_VERSION, Posterior, error_name
from cpcal_helpers.method.calibration.predictive import (
    PREDICTIVE_DRAWS,
    Columns,
    beside_data,
    columns_of,
    in_blocks,
)
from cpcal_helpers.method.diagnostics.findings import WARNINGS, findings
from cpcal_helpers.method.diagnostics.labels import labels_of
from cpcal_helpers.method.diagnostics.linearised import Linearised, interval_shares
from cpcal_helpers.method.inference.methods import least_particles
from cpcal_helpers.method.inference.observation import Observation
from cpcal_helpers.method.inference.priors import Prior
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.inference.smc import Stage
from cpcal_helpers.method.inference.target import unnamed
from cpcal_helpers.method.models.fast import FastModel, LinearModel
from cpcal_helpers.method.runs.content import fingerprint

LIBRARIES = ("cpcal", "numpy", "scipy", "numba", "scikit-learn", "smcpy")


def posterior_of(job: Job) -> Posterior:
    problem = job.problem
    target = job.target
    scores = job.final.scores(job.settings.sampler.particles)
    earlier = getattr(problem.priors, "draws", None)
    if job.first and job.first_target:
        earlier = job.first_target.samples(job.first.scores(job.settings.first_sampler.particles))
    emulator = None
    if job.settings.model == "emulated" and isinstance(job.final.predict, LinearModel):
        places = problem.split(np.arange(len(problem.table)))
        emulator = FastModel(problem.inputs, places, job.final.predict)
    some = np.resize(scores, (PREDICTIVE_DRAWS, scores.shape[1]))
    # A direct method solves here, before the runs are counted.
    columns = columns_of(job.final, some[: len(scores), : target.inputs])
    posterior = Posterior(
        samples=target.samples(scores),
        fit=beside_data(problem, target, columns, target.noise(some), job.settings.seed),
        stage_one=earlier,
        run=_record(job) | {"errors": _errors(job, scores)},
        emulator=emulator,
    )
    return _assessed(posterior, job, some[: len(scores)], columns)


def _errors(job: Job, scores: Floats) -> dict[str, list[float]]:
    """The median and the 95% interval of each noise parameter that was integrated out."""
    values = job.target.space.values(scores)
    return {
        error_name(key, title): np.quantile(values[name], [0.5, 0.025, 0.975]).tolist()
        for n, title in enumerate(job.problem.titles)
        for key in ("discrepancy", "scatter")
        if (name := unnamed(key, n)) in values
    }


def _record(job: Job) -> dict[str, Any]:
    problem = job.problem
    sampler = job.settings.sampler
    checks = (
        [replace(c, name=f"stage one: {c.name}") for c in job.first.checks] if job.first else []
    )
    checks += job.final.checks
    passed = all(check.passed for check in checks)
    caveat = _caveat(job)
    facts = dict(problem.model.facts)
    observed = zip(problem.titles, problem.observations, strict=True)
    hashes = {"model": job.solver_key, "data": fingerprint(job.target.likelihood.data)}
    return {
        "format_version": FORMAT_VERSION,
        "trusted": None if passed and caveat else passed,
        "caveat": caveat,
        "checks": [asdict(check) for check in checks],
        "model": job.settings.model,
        "two_stage": job.two_stage,
        "seed": job.settings.seed,
        "particles": sampler.particles,
        "moves": sampler.moves,
        "target_ess": sampler.target_ess,
        "polish": sampler.final_rounds,
        **_counts(job),
        **facts,
        "priors": {
            name: {prior.kind: [float(f"{end:.15g}") for end in (prior.a, prior.b)]}
            for name, prior in problem.marginals.items()
        },
        "fixed": problem.numbers,
        "observations": {title: _noise_record(each, problem) for title, each in observed},
        **_stage_record(job.final),
        "stage_one": _stage_record(job.first) if job.first else None,
        "study_key": job.key,
        "input_hashes": hashes | facts.get("input_hashes", {}),
        "versions": {"python": platform.python_version()}
        | {"numerics": NUMERICS_VERSION, "method": METHOD_VERSION}
        | {name: version(name) for name in LIBRARIES},
    }


def _counts(job: Job) -> dict[str, float]:
    """Two roles may have one solver, whose runs then count once."""
    roles = {forward.solver.key: role for role, forward in job.forwards.items()}
    fine = [job.runner.counts[key] for key, role in roles.items() if "coarse" not in role]
    coarse = [job.runner.counts[key] for key, role in roles.items() if "coarse" in role]
    realisations = [job.runner.counts[job.realisations.key]] if job.realisations else []
    every = fine + coarse + realisations
    return {
        "full_field_runs": sum(counts.computed for counts in fine),
        "sibling_runs": sum(counts.computed for counts in realisations),
        "coarse_runs": sum(counts.computed for counts in coarse),
        "reused_runs": sum(counts.reused for counts in every),
        "reused_coarse_runs": sum(counts.reused for counts in coarse),
        "verification_runs": job.runner.verification_runs,
        "failed_runs": sum(len(counts.failed) for counts in every),
        "solver_seconds": round(sum(counts.seconds for counts in every), 2),
    }


def _noise_record(observation: Observation, problem: Problem) -> dict[str, Any]:
    """`fixed_sigma` is the root mean square of a noise that is not calibrated."""
    sigma = observation.sigma
    discrepancy = observation.discrepancy
    is_named = isinstance(sigma, str)
    if isinstance(discrepancy, Prior):
        discrepancy = {discrepancy.kind: [discrepancy.a, discrepancy.b]}
    return {
        "unit": observation.unit,
        "sigma": sigma if is_named else None,
        "fixed_sigma": problem.numbers.get(sigma) if is_named else float(np.mean(sigma**2) ** 0.5),
        "discrepancy": float(discrepancy) if isinstance(discrepancy, np.ndarray) else discrepancy,
        "is_smooth": observation.along is not None,
    }


def _caveat(job: Job) -> str | None:
    """The reason to withhold trust even though every check passed, if there is one."""
    settings = job.settings
    needed = least_particles(job.target.prior.dim, second_stage=job.two_stage)
    if settings.model == "surrogate":
        return (
            "This posterior comes from a surrogate, and its bias is not checked: the credible "
            "intervals can be narrow and wrong. For a checked posterior, run the model itself with "
            "--model emulated."
        )
    if settings.model == "direct" and settings.sampler.particles < needed:
        return (
            f"{settings.sampler.particles} particles can collapse onto one part of the posterior, "
            f"which the checks can miss. For a trusted posterior, run again with at least {needed}."
        )
    return None


def _stage_record(stage: Stage) -> dict[str, Any]:
    names = ("phi", "mutation_ratio", "log_evidence", "evidence_error")
    steps = [
        {name: getattr(repeat, name) for name in names}
        | {"best_log_likelihood": float(repeat.log_likelihood.max())}
        for repeat in stage.repeats
    ]
    return {"steps": steps, **stage.facts}


def _assessed(posterior: Posterior, job: Job, scores: Floats, columns: Columns) -> Posterior:
    """With the tests of adequacy. `columns` are the predictions at the (n, dim) `scores`."""
    target = job.target
    fit = posterior.fit
    samples = posterior.samples.iloc[: len(scores), : target.inputs]
    steps = np.linalg.svd(_centred(scores[:, : target.inputs]), full_matrices=False)[0].T
    factors = np.vstack([steps * np.sqrt(len(scores)), _centred(samples.to_numpy()).T])
    covariances = np.hstack([factors @ _centred(columns(block)) for block in in_blocks(len(fit))])
    slopes, covariances = np.split(np.nan_to_num(covariances) / len(scores), [len(steps)])
    noise = {name: np.sqrt(np.mean(np.square(size))) for name, size in target.noise(scores).items()}
    linear = Linearised(
        likelihood=target.likelihood,
        residuals=np.nan_to_num(fit["measured"] - fit["predicted"]),
        slopes=slopes,
        noise=noise,
    )

    with_scores = samples.T.sub(samples.mean(), axis=0) @ scores[:, : target.inputs] / len(scores)
    labels = labels_of(fit, posterior.run)
    faults = labels.inadequacies(linear, job.problem.model)
    found = findings(posterior.samples, fit, posterior.run)
    record: dict[str, Any] = {
        "adequate": not faults,
        "warnings": faults + posterior.warnings + [f.text for f in found if f.kind in WARNINGS],
        "interval_shares": interval_shares(target.likelihood, covariances, with_scores, noise),
    }
    fit, skill = labels.cross_validated(linear)
    run = {"trusted": None, "adequate": None, "warnings": None, **posterior.run, **record, **skill}
    return replace(posterior, fit=fit, run=run)


def _centred(values: Floats) -> Floats:
    return values - values.mean(axis=0)
