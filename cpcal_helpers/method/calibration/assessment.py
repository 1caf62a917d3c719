"""What a posterior is worth for the specimen: the entries of the record beyond `trusted`."""

from dataclasses import replace
from typing import Any

import numpy as np

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.method.calibration.job import Job
from cpcal_helpers.method.calibration.posterior import Posterior
from cpcal_helpers.method.calibration.predictive import Columns, in_blocks
from cpcal_helpers.method.diagnostics.findings import WARNINGS, findings
from cpcal_helpers.method.diagnostics.labels import labels_of
from cpcal_helpers.method.diagnostics.linearised import Linearised, interval_shares


def assessed(posterior: Posterior, job: Job, scores: Floats, columns: Columns) -> Posterior:
    """`columns` are the predictions of the first draws, whose (n, dim) `scores` are given."""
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
