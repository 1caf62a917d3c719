"""From a finished job to a `Posterior`: the draws, the fit, and the record of the run."""

import platform
from dataclasses import asdict, replace
from importlib.metadata import version
from typing import Any

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.common.versions import METHOD_VERSION, NUMERICS_VERSION
from cpcal_helpers.method.calibration.assessment import assessed
from cpcal_helpers.method.calibration.job import Job
from cpcal_helpers.method.calibration.posterior import FORMAT_VERSION, Posterior, error_name
from cpcal_helpers.method.calibration.predictive import PREDICTIVE_DRAWS, beside_data, columns_of
from cpcal_helpers.method.inference.methods import Stage, least_particles
from cpcal_helpers.method.inference.observation import Observation
from cpcal_helpers.method.inference.priors import Prior
from cpcal_helpers.method.inference.problem import Problem
from cpcal_helpers.method.inference.target import unnamed
from cpcal_helpers.method.models.fast import FittedEmulator, LinearModel
from cpcal_helpers.method.runs.content import fingerprint
from cpcal_helpers.method.runs.runner import Runner

LIBRARIES = ("cpcal", "numpy", "scipy", "numba", "scikit-learn", "smcpy")


def posterior_of(
    job: Job, runner: Runner, key: str, first: Stage | None, final: Stage
) -> Posterior:
    problem = job.problem
    target = job.target
    settings = job.settings
    scores = final.scores(settings.sampler.particles)
    earlier = getattr(problem.priors, "draws", None)
    if first and job.first_target:
        draws = first.scores(settings.first_sampler.particles)
        earlier = job.first_target.samples(draws)
    some = np.resize(scores, (PREDICTIVE_DRAWS, scores.shape[1]))
    columns = columns_of(final, some[: len(scores), : target.inputs])  # before the runs are counted
    posterior = Posterior(
        samples=target.samples(scores),
        fit=beside_data(problem, target, columns, target.noise(some), settings.seed),
        stage_one=earlier,
        run=_record(job, runner, key, first, final) | {"errors": _errors(job, scores)},
        emulator=_emulator(problem, final) if settings.model == "emulated" else None,
    )
    return assessed(posterior, job, some[: len(scores)], columns)


def _errors(job: Job, scores: Floats) -> dict[str, list[float]]:
    """The median and the 95% interval of each size that was integrated out."""
    values = job.target.space.values(scores)
    return {
        error_name(key, title): np.quantile(values[name], [0.5, 0.025, 0.975]).tolist()
        for n, title in enumerate(job.problem.titles)
        for key in ("discrepancy", "scatter")
        if (name := unnamed(key, n)) in values
    }


def _emulator(problem: Problem, stage: Stage) -> FittedEmulator:
    assert isinstance(stage.predict, LinearModel)
    pairs = zip(problem.observations, problem.places, strict=True)
    places = {observed.name: rows.reshape(observed.measured.shape) for observed, rows in pairs}
    return FittedEmulator(stage.predict, problem.inputs, places)


def _record(
    job: Job, runner: Runner, key: str, first: Stage | None, final: Stage
) -> dict[str, Any]:
    problem = job.problem
    settings = job.settings
    sampler = job.settings.sampler
    checks = [replace(c, name=f"stage one: {c.name}") for c in first.checks] if first else []
    checks += final.checks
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
        "model": settings.model,
        "two_stage": job.two_stage,
        "seed": settings.seed,
        "particles": sampler.particles,
        "moves": sampler.moves,
        "target_ess": sampler.target_ess,
        "polish": sampler.final_rounds,
        **_counts(job, runner),
        **facts,
        "priors": {
            name: {prior.kind: [float(f"{end:.15g}") for end in (prior.a, prior.b)]}
            for name, prior in problem.marginals.items()
        },
        "fixed": problem.numbers,
        "observations": {title: _noise_record(each, problem) for title, each in observed},
        **_stage_record(final),
        "stage_one": _stage_record(first) if first else None,
        "study_key": key,
        "input_hashes": hashes | facts.get("input_hashes", {}),
        "versions": {"python": platform.python_version()}
        | {"numerics": NUMERICS_VERSION, "method": METHOD_VERSION}
        | {name: version(name) for name in LIBRARIES},
    }


def _counts(job: Job, runner: Runner) -> dict[str, float]:
    """Two roles may have one solver, whose runs then count once."""
    roles = {forward.solver.key: (role, forward) for role, forward in job.forwards.items()}
    every = [(role, runner.counts(forward.solver)) for role, forward in roles.values()]
    fine = [counts for role, counts in every if "coarse" not in role]
    realisations = [runner.counts(job.realisations)] if job.realisations else []
    every += [("realisations", counts) for counts in realisations]
    coarse = [counts for role, counts in every if "coarse" in role]
    return {
        "full_field_runs": sum(counts.computed for counts in fine),
        "sibling_runs": sum(counts.computed for counts in realisations),
        "coarse_runs": sum(counts.computed for counts in coarse),
        "reused_runs": sum(counts.reused for _, counts in every),
        "reused_coarse_runs": sum(counts.reused for counts in coarse),
        "verification_runs": runner.verification_runs,
        "failed_runs": sum(counts.failed for _, counts in every),
        "solver_seconds": round(sum(counts.seconds for _, counts in every), 2),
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
    """What no check has looked at, where that is enough to withhold trust."""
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
    steps = [
        {
            "phi": repeat.phi,
            "mutation_ratio": repeat.mutation_ratio,
            "log_evidence": repeat.log_evidence,
        }
        | {"evidence_error": repeat.evidence_error}
        | {"best_log_likelihood": float(repeat.log_likelihood.max())}
        for repeat in stage.repeats
    ]
    return {"steps": steps, **stage.facts}
