"""Findings on identifiability and on bounds. Names and keys in a text stand between backticks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc
from scipy.stats import truncnorm

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.method.diagnostics.labels import labels_of
from cpcal_helpers.method.diagnostics.ridges import Ridge, ridges

# Fractions of the prior's standard deviation. Below the first a parameter is identified; above the
# second the data have removed less than half of its variance.
PINNED = 0.25
OPEN = 0.7
FEW_DRAWS = 100  # distinct ones; they give a standard deviation to 7%
# A posterior presses against a bound if the strip beside it, so many standard deviations wide,
# holds this fraction of what the fullest such strip holds, and clearly more than in the prior.
_STRIP = 0.3
_PRESSING = 0.25
_GROWTH = 1.25
_CHANCE = 1e-3
_NEAREST = 20  # draws that the very edge of the strip holds, if the strip is filled evenly
WARNINGS = ("offsets", "excess", "drift", "bound", "open", "few draws")  # kinds of finding
_TAIL = 2.5  # standard deviations of a normal prior, beyond which it pulls against the data


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One statement.

    Attributes:
        kind: of a parameter, "pinned", "combination", "narrowed" or "open", and besides "bound" or
            "zero"; of the residuals, "offsets", "excess" or "drift"; or "few draws".
        parameter: the one that it is about, if any.
    """

    kind: str
    text: str
    parameter: str | None = None


def findings(samples: pd.DataFrame, fit: pd.DataFrame, run: Mapping[str, Any]) -> list[Finding]:
    """The findings on the parameters and the residuals, from these parts of a `Posterior`."""
    labels = labels_of(fit, run)
    of_residuals = [Finding(kind=kind, text=text) for kind, text in labels.residual_faults()]
    return [*of_parameters(samples, run["priors"], positive=labels.truncates_priors), *of_residuals]


def of_parameters(
    samples: pd.DataFrame,
    priors: Mapping[str, Mapping[str, Sequence[float]]],
    *,
    positive: bool = True,
) -> Iterator[Finding]:
    """`priors` are written as in a study: {"g0": {"uniform": [300, 700]}}.

    A study cuts a normal prior to the possible values, which for most are `positive`.
    """
    if (distinct := len(samples.drop_duplicates())) < FEW_DRAWS:
        yield Finding(
            kind="few draws",
            text=f"With only {distinct} distinct draws, these findings are rough, and may miss a "
            "ridge or a bound. Run again with more `--particles`.",
        )
    found = ridges(samples)
    for name in samples:
        ((kind, (a, b)),) = priors[name].items()
        values = samples[name].to_numpy()
        if kind == "normal":
            cut = -a / b if positive and values.min() >= 0 else -np.inf
            prior = truncnorm(cut, np.inf, loc=a, scale=b)
            yield _spread(name, values.std() / prior.std(), found)
            yield from _tail(name, (np.median(values) - a) / b)
        elif kind not in ("uniform", "log_uniform"):  # a and b are its central 95%
            yield _spread(name, np.ptp(np.quantile(values, [0.025, 0.975])) / (b - a), found)
        else:
            scale = np.log if kind == "log_uniform" else np.asarray
            quantiles = (scale(values) - scale(a)) / (scale(b) - scale(a))
            yield _spread(name, quantiles.std() * np.sqrt(12), found)
            yield from _bounds(name, quantiles, a, b)


def _spread(name: str, fraction: float, found: Mapping[str, Ridge]) -> Finding:
    """`fraction` is the posterior's standard deviation over the prior's."""
    spread = f"its spread is {_percent(fraction)} of the prior's"
    trade = _trade(name, found)
    if fraction <= PINNED:
        kind = "pinned"
        text = f"The data pin down `{name}`: {spread}."
        text += f" What remains trades {trade}." if name in found else ""
    elif trade:
        kind = "combination"
        text = f"The data fix `{name}` only in combination. Alone, {spread}. It trades {trade}."
    elif fraction < OPEN:
        kind = "narrowed"
        text = f"The data narrow `{name}` in part: {spread}."
    else:
        kind = "open"
        text = (
            f"The data say little about `{name}`: {spread}, so it reflects the prior. Fix it at a "
            "known value, or add a test that is sensitive to it."
        )
    return Finding(kind=kind, text=text, parameter=name)


def _trade(name: str, found: Mapping[str, Ridge]) -> str:
    """The end of a sentence on a parameter's ridge, or nothing."""
    if ridge := found.get(name):
        return (
            f"against {listed(ridge.partners)}{' along a curved ridge' if ridge.curved else ''}, "
            f"and is {ridge.narrowing:.{int(ridge.narrowing < 10)}f} times narrower once "
            f"{'that is' if len(ridge.partners) == 1 else 'those are'} known"
        )
    # Along an arch, the height is fixed by the position but not the position by the height.
    others = [other for other, ridge in found.items() if name in ridge.partners]
    return f"against {listed(others)}" if others else ""


def _bounds(name: str, quantiles: Floats, low: float, high: float) -> Iterator[Finding]:
    """`quantiles` are the draws' places between the bounds, in which the prior is flat."""
    strip = _STRIP * quantiles.std()
    ordered = np.unique(quantiles)  # copies from resampling would pass for a crowd
    fullest = (ordered.searchsorted(ordered + strip, "right") - np.arange(len(ordered))).max()
    for side, bound, distance in (("lower", low, ordered), ("upper", high, 1 - ordered)):
        beside = int((distance <= strip).sum())
        if (
            beside < _PRESSING * fullest
            or bdtrc(beside - 1, len(ordered), _GROWTH * strip) > _CHANCE
        ):
            continue
        # A ridge can end short of the bound, at that of another parameter.
        if (distance <= strip * min(_NEAREST / beside, 1)).sum() < _PRESSING * min(
            _NEAREST, beside
        ):
            continue
        if side == "lower" and bound == 0:
            kind = "zero"
            text = (
                f"`{name}` reaches its lower bound, 0: the data allow it to vanish. Quote an upper "
                "limit for it, or widen the prior if it can be negative."
            )
        else:
            kind = "bound"
            text = (
                f"`{name}` presses against the {side} bound of its prior, {bound:g}, so the bound "
                "and not the data ends its credible interval. Unless that is a physical limit, "
                "widen the prior and run again."
            )
        yield Finding(kind=kind, text=text, parameter=name)


def _tail(name: str, score: float) -> Iterator[Finding]:
    if abs(score) > _TAIL:
        text = (
            f"`{name}` lies {abs(score):.1f} standard deviations "
            f"{'above' if score > 0 else 'below'} the mean of its normal prior, which pulls "
            "against the data. Check the prior, or widen it."
        )
        yield Finding(kind="bound", text=text, parameter=name)


def _percent(fraction: float) -> str:
    return f"{fraction:.0%}" if fraction >= 0.01 else "under 1%"


def listed(names: Sequence[str]) -> str:
    *first, last = (f"`{name}`" for name in names)
    return f"{', '.join(first)} and {last}" if first else last
