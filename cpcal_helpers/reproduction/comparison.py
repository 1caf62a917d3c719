"""Our posteriors beside the published ones: the appendix tables, the costs and the findings."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.stats import ttest_1samp

from cpcal_helpers.method.calibration.posterior import Posterior
from cpcal_helpers.reproduction import published
from cpcal_helpers.reproduction.published import MATERIAL

Posteriors = Mapping[str, Posterior]
Finding = tuple[str, str]  # the verdict, and the evidence

SHARP = ["m", "g0"]  # the parameters that the grain data pin down
SIGNIFICANCE = 0.01


def appendix(posteriors: Posteriors) -> pd.DataFrame:
    """The published rows and columns. Where there are two sigmas, that of the mean stress."""
    summaries = {
        name: each.summary.rename({"sigma_mean": "sigma"}) for name, each in posteriors.items()
    }
    ours = pd.concat(summaries, names=["calibration"])
    rows = published.posteriors().index
    return ours.loc[rows[rows.isin(ours.index)]]


def beside_published(posteriors: Posteriors) -> pd.DataFrame:
    """The appendix by parameter, calibration and source: each row above the published one."""
    ours = appendix(posteriors)
    both = {"cpcal": ours, "published": published.posteriors().loc[ours.index]}
    table = pd.concat(both, names=["source"]).reorder_levels([2, 1, 0])
    return table.loc[
        [(parameter, name, source) for name, parameter in ours.index for source in both]
    ]


def steps(posterior: Posterior) -> float:
    """The number of SMC steps, averaged over the sampler's repeats."""
    return float(np.mean([len(repeat["phi"]) for repeat in posterior.run["steps"]]))


def costs(posteriors: Posteriors) -> pd.DataFrame:
    """A row per calibration. Its runs count whether it solved them or found them stored."""
    rows = {}
    for name, posterior in posteriors.items():
        run = posterior.run
        fine = run["full_field_runs"] + run["reused_runs"] - run["reused_coarse_runs"]
        rows[name] = {
            "model": run["model"],
            "particles": len(posterior.samples),
            "SMC steps": steps(posterior),
            "full runs": run.get("surrogate", {}).get("runs", fine),
            "coarse runs": run["coarse_runs"] + run["reused_coarse_runs"],
            "checks": {True: "passed", False: "FAILED", None: "bias unchecked"}[posterior.trusted],
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("calibration")


def checks(posterior: Posterior) -> str:
    """What a calibration's checks found, as a list in Markdown."""
    return "\n".join(
        f"- {'Passed' if check['passed'] else '**Failed**'}: {check['evidence']}"
        for check in posterior.run["checks"]
    )


def shifts(draws: pd.DataFrame, reference: pd.DataFrame) -> pd.DataFrame:
    """How each material parameter's mean and width differ, in the reference's widths."""
    draws = draws[list(MATERIAL)]
    reference = reference[list(MATERIAL)]
    shift = (draws.mean() - reference.mean()) / reference.std()
    return pd.DataFrame({"shift": shift, "width": draws.std() / reference.std()})


def bias(noise_draws: pd.DataFrame) -> pd.DataFrame:
    """By data and parameter, over the draws: the usual width, and whether the error averages out.

    `p` is that of Student's test of a zero mean error.
    """
    error = noise_draws["z"] * noise_draws["sd"]
    groups = noise_draws.assign(error=error).groupby(["data", "parameter"], sort=False)
    return groups.agg(
        sd=("sd", "mean"),
        bias=("error", "mean"),
        standard_error=("error", "sem"),
        p=("error", lambda errors: ttest_1samp(errors, 0).pvalue),
        covered=("covers", "mean"),
    )


def findings(posteriors: Posteriors, noise_draws: pd.DataFrame) -> pd.DataFrame:
    """Each published finding, with a verdict by a fixed rule, and the evidence."""
    draws = {name: posterior.samples for name, posterior in posteriors.items()}
    rows = {
        "Grain data narrow m and g0 six- to tenfold": _narrowing(draws),
        "H and ratio stay on a curved ridge": _ridge(draws["stage-two"]),
        "Grain data rule out softening": _softening(draws),
        "Fewer load steps bias m and g0; more noise does not": _fewer_steps(noise_draws),
        "A surrogate of all data is narrow but biased": _surrogate(draws),
        "Stage two needs fewer SMC steps than one-stage-all": _step_counts(posteriors),
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["verdict", "evidence"])
    return table.rename_axis("finding")


def _verdict(upheld: bool, *, in_part: bool = False) -> str:
    return "upheld" if upheld else "in part" if in_part else "not upheld"


def _narrowing(draws: Mapping[str, pd.DataFrame]) -> Finding:
    pairs = [("stage-one", "stage-two"), ("one-stage-mean", "one-stage-all")]
    factors = np.array([draws[a][SHARP].std() / draws[b][SHARP].std() for a, b in pairs])
    return _verdict(factors.min() >= 6, in_part=factors.min() >= 2), (
        "The standard deviations of m and g0 shrink {:.1f} and {:.1f} times from stage one to "
        "stage two, and {:.1f} and {:.1f} times from one-stage-mean to one-stage-all."
    ).format(*factors.ravel())


def _ridge(draws: pd.DataFrame) -> Finding:
    low, high = draws["H"].quantile([0.025, 0.975])
    straight, curved = (abs(draws["ratio"].corr(x)) for x in (draws["H"], 1 / draws["H"]))
    return _verdict(high > 2 * low and curved > max(straight, 0.9)), (
        f"After stage two, H spans a factor of {high / low:.1f}. The size of ratio's correlation "
        f"is {curved:.3f} with 1/H and {straight:.3f} with H."
    )


def _softening(draws: Mapping[str, pd.DataFrame]) -> Finding:
    before, after = ((draws[name]["ratio"] > 1).mean() for name in ("stage-one", "stage-two"))
    return _verdict(after < 0.001 <= before, in_part=after < 0.001), (
        f"Ratio exceeds 1 in {before:.2%} of stage one's draws and {after:.2%} of stage two's."
    )


def _fewer_steps(noise_draws: pd.DataFrame) -> Finding:
    table = bias(noise_draws)
    fewer, noisier = (table.loc[data].loc[SHARP] for data in ("reduced", "noisy"))
    biased = [(each["p"] < SIGNIFICANCE).any() for each in (fewer, noisier)]
    told = [
        " and ".join(f"{row.bias:+.2g} ± {row.standard_error:.2g}" for row in each.itertuples())
        for each in (fewer, noisier)
    ]
    return _verdict(biased[0] and not biased[1]), (
        f"Over {noise_draws['draw'].nunique()} noise draws, the mean errors of m and g0 are "
        f"{told[0]} MPa with fewer steps, and {told[1]} MPa with more noise."
    )


def _surrogate(draws: Mapping[str, pd.DataFrame]) -> Finding:
    surrogate = draws["one-stage-surrogate"]
    width = shifts(surrogate, draws["stage-one"])["width"]["m"]
    shift = shifts(surrogate, draws["one-stage-all"])["shift"].abs()
    narrow = width < 0.5
    biased = shift.max() > 2
    return _verdict(narrow and biased, in_part=narrow or biased), (
        f"Its m is {width:.2f} times as wide as stage one's. Its mean of {shift.idxmax()} lies "
        f"{shift.max():.1f} standard deviations of one-stage-all from that posterior's."
    )


def _step_counts(posteriors: Posteriors) -> Finding:
    two = steps(posteriors["stage-two"])
    one = steps(posteriors["one-stage-all"])
    return _verdict(two < one), f"{two:.3g} steps against {one:.3g}; published, 18 against 22."
