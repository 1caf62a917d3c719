"""`compare`: which of several calibrated models the data favour."""

from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.method.calibration.calibrate import Folder
from cpcal_helpers.method.calibration.posterior import Posterior
from cpcal_helpers.method.diagnostics.findings import listed
from cpcal_helpers.method.report.page import Page, Part
from cpcal_helpers.method.runs.folder import RunFolder
from cpcal_helpers.study.analysis import folder
from cpcal_helpers.study.diagnostics.rows import by_observation
from cpcal_helpers.study.figures.fit import side_by_side

_ERROR_OF_SMC = 1.0
_SAME = 1e-9  # relative; a table keeps more digits than this


def compare(
    results: Sequence[folder.Result] | Mapping[str, folder.Result], out: Folder = None
) -> pd.DataFrame:
    """The marginal likelihood of each result, and its probability if all were equally likely.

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
        >>> table = compare({name: calibrate(each, workers=1) for name, each in both.items()})
        >>> table["probability"].round(2).tolist()
        [1.0, 0.0]
    """
    folder.require_no_calibration(out)
    named = _named(results)
    table = pd.DataFrame(
        [(name, *_evidence(each)) for name, each in named.items()],
        columns=["result", "log_evidence", "error"],
    )
    table["probability"] = softmax(table["log_evidence"])
    page = _page(named, table)
    folder.tell(page)
    if out:
        with RunFolder(Path(out)) as kept:
            folder.publish(kept, "comparison", {"comparison": table}, page)
    return table


def _named(results: Sequence[folder.Result] | Mapping[str, folder.Result]) -> dict[str, Posterior]:
    if isinstance(results, str | PathLike | Posterior) or len(results) < 2:
        raise InputError("expected two or more results to compare")
    if isinstance(results, Mapping):
        pairs = [(str(name), each) for name, each in results.items()]
    else:
        pairs = [
            (f"result {n}" if isinstance(each, Posterior) else str(each), each)
            for n, each in enumerate(results, 1)
        ]
    named: dict[str, Posterior] = {}
    for name, result in pairs:
        if name in named:
            raise InputError(f"{name}: it is given twice; expected each result once")
        own = named[name] = folder.loaded(result)
        if own.run["two_stage"]:
            raise InputError(
                f"{name}: it had two stages, which count some data twice, so its marginal "
                "likelihood means nothing; expected a calibration in one stage"
            )
        first, other = next(iter(named.items()))
        one, two = (np.sort(each.fit["measured"]) for each in (other, own))
        if len(one) != len(two) or not np.allclose(one, two, rtol=_SAME, atol=0):
            how = "other values" if len(one) == len(two) else f"{len(one)} and {len(two)} data"
            raise InputError(
                f"{first} and {name} were fitted to different data ({how}); expected the same. "
                "A curve is prepared by its keys and the elastic constants, so keep those alike"
            )
    return named


def _evidence(posterior: Posterior) -> tuple[float, float]:
    """The error is the sampler's, and the emulator's at its fresh runs within the posterior."""
    run = posterior.run
    repeats = posterior.run["steps"]
    logs = np.array([each["log_evidence"] for each in repeats])
    # Repeats can agree by chance. A result without its own error has SMC's rougher estimate.
    least = np.mean([each.get("evidence_error", _ERROR_OF_SMC) ** 2 for each in repeats])
    variance = max(logs.var(ddof=1) if len(logs) > 1 else 0, least) / len(logs)
    if (fresh := run.get("fresh_runs")) and fresh["solved"]:
        solved = np.array(fresh["solved"])
        emulated = np.array(fresh["emulated"])
        weights = softmax(np.minimum(solved, 0))
        variance += weights @ (emulated - solved) ** 2
    return float(logsumexp(logs) - np.log(len(logs))), float(np.sqrt(variance))


def _page(named: Mapping[str, Posterior], table: pd.DataFrame) -> Page:
    best, second = table.nlargest(2, "log_evidence").itertuples()
    lead = best.log_evidence - second.log_evidence
    error = np.hypot(best.error, second.error)
    verdict = "The data cannot tell them apart"
    if lead > max(1, 2 * error):
        verdict = "That is " + ("weak" if lead < 3 else "strong") + " evidence"
    share = "over 0.999" if best.probability > 0.999 else f"{best.probability:.3f}"
    lines = [
        f"`{best.result}` has the probability {share}. It leads `{second.result}` by {lead:.2f} ± "
        f"{error:.2f} in log evidence. {verdict}.",
        " ".join(_on_priors(named, best.result, second.result, lead)),
    ]
    errors = {
        name: {
            key: rows["residual"].pow(2).mean() ** 0.5
            for key, rows in by_observation(each.fit).items()
        }
        for name, each in named.items()
    }
    parts = [
        Part(
            "The evidence",
            "The probabilities take the models to be equally likely beforehand, and one of them to "
            "be right. The error is the sampler's and the emulator's, and not that of a surrogate.",
            table=table,
        ),
        Part(
            "The fits",
            "The table has the root mean square of the residuals. A model with more parameters "
            "nearly always fits better; the evidence charges it for them.",
            table=pd.DataFrame(errors).T.rename_axis("result").reset_index(),
            figure=side_by_side({name: each.fit for name, each in named.items()}),
        ),
    ]
    warnings = [
        text for name, each in named.items() for text in folder.doubts_of(each, f"`{name}`")
    ]
    return Page("Comparison of models", lines, warnings, parts)


def _on_priors(
    named: Mapping[str, Posterior], best: str, second: str, lead: float
) -> Iterator[str]:
    """Widening a prior that the data pin down divides the evidence by the same factor."""
    priors = named[best].run["priors"]
    others = named[second].run["priors"]
    own = [name for name, prior in priors.items() if others.get(name) != prior]
    if not own:
        yield f"`{best}` has no prior that the other lacks, so widening them moves both alike."
    elif (factor := np.exp(min(lead / len(own), 20))) > 1000:
        yield f"The lead stays even if the priors of {listed(own)} are 1000 times as wide."
    else:
        yield (
            f"The lead rests on the priors' widths: it can vanish if, in `{best}`, "
            f"{'each of ' * (len(own) > 1)}{listed(own)} gets a prior {factor:.2g} times as wide."
        )
    repeats = named[second].run["steps"]
    if "best_log_likelihood" in repeats[0]:
        room = max(each["best_log_likelihood"] for each in repeats) - _evidence(named[second])[0]
        yield (
            f"`{second}` could win with priors drawn tightly round its best fit, which would raise "
            f"its log evidence by up to {room:.1f}."
            if room > lead
            else f"No narrowing of its priors could make `{second}` win: its best fit is too poor."
        )
