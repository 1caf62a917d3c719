"""`compare`: which of several calibrated models the data favour."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.method.calibration.calibrate import Folder
from cpcal_helpers.method.calibration.posterior import Posterior
from cpcal_helpers.method.diagnostics.findings import listed
from cpcal_helpers.method.report.page import Page, PageSection
from cpcal_helpers.method.runs.folder import RunFolder
from cpcal_helpers.study.analysis import folder
from cpcal_helpers.study.diagnostics.rows import by_observation
from cpcal_helpers.study.figures.fit import side_by_side

_ERROR_OF_SMC = 1.0  # in log evidence, for a result that records no error
_DATA_TOLERANCE = 1e-9  # relative; a stored table keeps more digits than this


def compare(
    results: Sequence[folder.Result] | Mapping[str, folder.Result], out: Folder = None
) -> pd.DataFrame:
    """Bayesian model comparison, by each result's evidence (its marginal likelihood).

    A difference in log evidence is the logarithm of a Bayes factor. The posterior probabilities of
    the models take their prior probabilities to be equal.

    Args:
        results: two or more posteriors on the same data, or their folders. A dict names them.
        out: the folder for the table and the report.

    Returns:
        A row for each `result`, with its natural `log_evidence`, the standard `error` of that, and
        its `probability`.

    Raises:
        InputError: for results on different data, or of two stages.

    Examples:
        >>> from cpcal_helpers import calibrate, compare
        >>> noisy = study.replace(noise={"sigma": {"uniform": [50, 100]}})
        >>> both = {"stated": study, "noisy": noisy}
        >>> table = compare({name: calibrate(both[name], workers=1) for name in both})
        >>> table["probability"].round(2).tolist()
        [1.0, 0.0]
    """
    folder.require_no_calibration(out)
    named = _named(results)
    rows = [(name, *_evidence(posterior)) for name, posterior in named.items()]
    table = pd.DataFrame(rows, columns=["result", "log_evidence", "error"])
    table["probability"] = softmax(table["log_evidence"])
    page = _page(named, table)
    with RunFolder(Path(out)) if out else nullcontext() as run_folder:
        folder.publish(run_folder, "comparison", {"comparison": table}, page)
    return table


def _named(results: Sequence[folder.Result] | Mapping[str, folder.Result]) -> dict[str, Posterior]:
    """The posteriors by name. Raises InputError unless their evidences can be compared."""
    if isinstance(results, str | PathLike | Posterior) or len(results) < 2:
        raise InputError("expected two or more results to compare")
    if isinstance(results, Mapping):
        pairs = [(str(name), result) for name, result in results.items()]
    else:
        pairs = [
            (f"result {n}" if isinstance(result, Posterior) else str(result), result)
            for n, result in enumerate(results, 1)
        ]
    first = pairs[0][0]
    named: dict[str, Posterior] = {}
    for name, result in pairs:
        if name in named:
            raise InputError(f"{name}: it is given twice; expected each result once")
        named[name] = folder.loaded(result)
        if named[name].run["two_stage"]:
            raise InputError(
                f"{name}: it had two stages, which count some data twice, so its marginal "
                "likelihood means nothing; expected a calibration in one stage"
            )
        expected = np.sort(named[first].fit["measured"])
        data = np.sort(named[name].fit["measured"])
        same_count = len(data) == len(expected)
        if not same_count or not np.allclose(expected, data, rtol=_DATA_TOLERANCE, atol=0):
            how = "other values" if same_count else f"{len(expected)} and {len(data)} data"
            raise InputError(
                f"{first} and {name} were fitted to different data ({how}); expected the same. "
                "A curve is prepared by its keys and the elastic constants, so keep those alike"
            )
    return named


def _evidence(posterior: Posterior) -> tuple[float, float]:
    """The log evidence and its standard error.

    The error combines the sampler's with the emulator's, which is measured at its validation runs.
    """
    repeats = posterior.run["steps"]
    logs = np.array([repeat["log_evidence"] for repeat in repeats])
    # Repeats can agree by chance, so the variance within them is a lower bound.
    within = np.mean([repeat.get("evidence_error", _ERROR_OF_SMC) ** 2 for repeat in repeats])
    between = logs.var(ddof=1) if len(logs) > 1 else 0
    variance = max(between, within) / len(logs)
    validation = posterior.run.get("fresh_runs")
    if validation and validation["solved"]:
        weights = softmax(np.minimum(validation["solved"], 0))
        variance += weights @ np.subtract(validation["emulated"], validation["solved"]) ** 2
    return float(logsumexp(logs) - np.log(len(logs))), float(np.sqrt(variance))


def _page(named: Mapping[str, Posterior], table: pd.DataFrame) -> Page:
    best, second = table.nlargest(2, "log_evidence").itertuples()
    log_bayes_factor = best.log_evidence - second.log_evidence
    error = np.hypot(best.error, second.error)
    conclusion = "The data cannot tell them apart"
    if log_bayes_factor > max(1, 2 * error):
        conclusion = "That is weak evidence" if log_bayes_factor < 3 else "That is strong evidence"
    probability = "over 0.999" if best.probability > 0.999 else f"{best.probability:.3f}"
    lines = [
        f"`{best.result}` has the probability {probability}. Its log Bayes factor over "
        f"`{second.result}` is {log_bayes_factor:.2f} ± {error:.2f}. {conclusion}.",
        " ".join(_on_priors(named, best.result, second.result, log_bayes_factor)),
    ]
    errors = {}
    warnings = []
    for name, posterior in named.items():
        fits = by_observation(posterior.fit)
        errors[name] = {key: rows["residual"].pow(2).mean() ** 0.5 for key, rows in fits.items()}
        warnings += folder.doubts_of(posterior, f"`{name}`")
    parts = [
        PageSection(
            "The evidence",
            "The probabilities take the models to be equally likely beforehand, and one of them to "
            "be right. The error is the sampler's and the emulator's, and not that of a surrogate.",
            table=table,
        ),
        PageSection(
            "The fits",
            "The table has the root mean square of the residuals. A model with more parameters "
            "nearly always fits better; the evidence penalises it for them.",
            table=pd.DataFrame(errors).T.rename_axis("result").reset_index(),
            figure=side_by_side({name: posterior.fit for name, posterior in named.items()}),
        ),
    ]
    return Page("Comparison of models", lines, warnings, parts)


def _on_priors(
    named: Mapping[str, Posterior], best: str, second: str, log_bayes_factor: float
) -> Iterator[str]:
    """The sensitivity of the Bayes factor to the widths of the priors.

    Widening the prior of a well-identified parameter divides the evidence by the same factor.
    """
    priors = named[best].run["priors"]
    others = named[second].run["priors"]
    differing = [name for name, prior in priors.items() if others.get(name) != prior]
    if not differing:
        yield f"`{best}` has no prior that the other lacks, so widening them moves both alike."
    elif (factor := np.exp(min(log_bayes_factor / len(differing), 20))) > 1000:
        yield f"The lead stays even if the priors of {listed(differing)} are 1000 times as wide."
    else:
        names = f"each of {listed(differing)}" if len(differing) > 1 else listed(differing)
        yield (
            f"The lead rests on the priors' widths: it can vanish if, in `{best}`, {names} gets a "
            f"prior {factor:.2g} times as wide."
        )
    repeats = named[second].run["steps"]
    if "best_log_likelihood" not in repeats[0]:
        return
    max_log_likelihood = max(repeat["best_log_likelihood"] for repeat in repeats)
    occam_penalty = max_log_likelihood - _evidence(named[second])[0]
    if occam_penalty > log_bayes_factor:
        yield (
            f"`{second}` could win with priors drawn tightly round its best fit, which would raise "
            f"its log evidence by up to {occam_penalty:.1f}."
        )
    else:
        yield f"No narrowing of its priors could make `{second}` win: its best fit is too poor."
