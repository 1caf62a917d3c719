"""Long checks that the posterior is right. They measure no times, and may share the machine.

python benchmarks/posterior.py exact        # ten seeds against a posterior known exactly
python benchmarks/posterior.py direct       # `emulated` against a long `direct` run
python benchmarks/posterior.py coverage     # do 90% intervals hold 90% of 60 truths?
python benchmarks/posterior.py eight        # eight material parameters
python benchmarks/posterior.py hexagonal    # titanium's three strengths, with grains and without
python benchmarks/posterior.py map FILE     # two stages, `direct`, on your own grain map
"""

import argparse
import logging

import common
import numpy as np
import pandas as pd
from agreement import misses, statistics
from common import print_header, print_row, side_by_side
from metals import TITANIUM
from scipy.stats import binom
from studies import BOUNDS, BUFFER, ELASTIC, PRIORS, REFERENCE, TRUTH, published, with_data

from cpcal_helpers import Study, calibrate, simulate


def reference_posterior(seed):
    return calibrate(Study.load(REFERENCE / "posterior.toml"), seed=seed, workers=1, progress=False)


def exact(targets):
    known = pd.read_csv(REFERENCE / "posterior.expected.csv", index_col=0)
    print_header("Seed", "Trusted", "Full runs", "Coarse runs", "Worst error / allowed", "At")
    matches = 0
    for seed, posterior in enumerate(side_by_side(reference_posterior, range(10))):
        errors, run = misses(posterior.samples, known).stack(), posterior.run
        worst = f"{errors.max():.2f}", " ".join(errors.idxmax())
        print_row(seed, run["trusted"], run["full_field_runs"], run["coarse_runs"], *worst)
        matches += posterior.trusted and errors.max() <= 1 and run["full_field_runs"] <= 48
    targets.at_least("Seeds that match, trusted, within 48 runs", matches, 10)


def direct(targets):
    loading = {"axis": "x", "time": [1.0, 1.25, 1.75, 2.5], "strain": [0.004, 0.005, 0.007, 0.01]}
    study = with_data(published(5, 0, 20, loading=loading))
    emulated = calibrate(study)
    long_run = calibrate(study, model="direct", particles=800)
    for posterior in (emulated, long_run):
        print(f"\n{posterior.run['model']}: {posterior.run['full_field_runs']} runs")
        print(statistics(posterior.samples).to_string(float_format="{:.5g}".format))
    errors = misses(long_run.samples, statistics(emulated.samples))
    targets.at_least("Both trusted", emulated.trusted and long_run.trusted, 1)
    targets.at_most("Worst difference / allowed", errors.max(axis=None), 1)


def rank_of_truth(seed):
    """The fraction of the posterior below the truth, with every parameter drawn from its prior."""
    rng = np.random.default_rng(seed)
    truth = {name: rng.uniform(*bounds) for name, bounds in BOUNDS.items()}
    sigma = rng.uniform(1, 20)
    study = with_data(published(8, 1, 12), truth, sigma=sigma, seed=1000 + seed)
    study = study.replace(noise={"sigma": {"uniform": [1, 20]}})
    posterior = calibrate(study, particles=2000, seed=seed, workers=1, progress=False)
    ranks = (posterior.samples < pd.Series(truth | {"sigma": sigma})).mean()
    return {**ranks, "trusted": posterior.trusted, "runs": posterior.run["full_field_runs"]}


def coverage(targets, truths=60):
    table = pd.DataFrame(side_by_side(rank_of_truth, range(truths)))
    runs = table.pop("runs")
    print(f"{table.pop('trusted').sum()} of {truths} trusted, in {runs.min()} to {runs.max()} runs")
    low, high = binom.interval(0.99, truths, 0.9)  # 99% for each of five makes 95% for all
    for name, ranks in table.items():
        covered = ranks.between(0.05, 0.95).sum()
        targets.rows.append(
            (f"{name}: truths covered", covered, f"{low:g} to {high:g}", low <= covered <= high)
        )


def against_truth(posterior, truth):
    """Print the posterior beside the truth; return how many truths its 95% intervals miss."""
    table = posterior.summary[["mean", "sd", "q2.5", "q97.5"]].assign(truth=pd.Series(truth))
    print(table.to_string(float_format="{:.5g}".format))
    print(
        {
            key: posterior.run[key]
            for key in ("trusted", "full_field_runs", "coarse_runs", "failed_runs")
        }
    )
    return int((~table["truth"].between(table["q2.5"], table["q97.5"])).sum())


def eight(targets):
    elastic = {name: {"uniform": [0.8 * value, 1.2 * value]} for name, value in ELASTIC.items()}
    study = published(24, 3, 120, selection={"min_voxels": 20, "min_edge_distance": 1, "count": 32})
    study = with_data(study, priors=PRIORS | elastic).replace(
        buffer={"voxels": [0, 3, 3], **BUFFER, "yield_stress": {"uniform": [100, 600]}}
    )
    posterior = calibrate(study, max_runs=150)
    against_truth(posterior, TRUTH | ELASTIC | {"yield_stress": 300, "sigma": 5})
    targets.at_least("Trusted", posterior.trusted, 1)
    targets.at_most("Full-resolution runs", posterior.run["full_field_runs"], 150)


def hexagonal(targets):
    """The same cell, priors and noisy curve, with and without 40 grains."""
    strengths = {"basal": 210.0, "prismatic": 180.0, "pyramidal_ca": 400.0}
    truth = {f"g0.{family}": value for family, value in strengths.items()} | {"H": 1000.0}
    priors = {family: {"uniform": [100, 350]} for family in strengths}
    priors["pyramidal_ca"] = {"uniform": [200, 800]}
    strain = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20]) / 1000
    study = Study(
        microstructure={"shape": [20] * 3, "grains": 100, "spread": 0.35},
        crystal=TITANIUM | {"slip": list(strengths), "g0": priors, "H": {"uniform": [0, 3000]}},
        loading={"axis": "x", "time": strain / 0.004, "strain": strain},
        selection={"min_voxels": 20, "count": 40},
    )
    solved = simulate(study.replace(solver={"tolerance": 2e-5}), truth)
    data = solved.with_noise(3, sigma_grain=15).to_frame()[["time", "grain", "s11"]]
    curve, noise = data[data["grain"] == "mean"], {"sigma_mean": {"uniform": [0, 50]}}
    cases = {
        "with grains": study.replace(data=data, noise=noise | {"sigma_grain": noise["sigma_mean"]}),
        "curve alone": study.replace(data=curve, noise=noise),
    }
    widths = {}
    for name, case in cases.items():
        posterior = calibrate(case, particles=4000, max_runs=300)  # a wide posterior needs many
        missed = against_truth(posterior, truth | {"sigma_mean": 3, "sigma_grain": 15})
        targets.at_least(f"{name}: trusted", posterior.trusted, 1)
        targets.at_most(f"{name}: truths outside the 95% interval", missed, 1)
        widths[name] = posterior.summary["interval_length"]
    for name in list(truth)[:3]:
        narrowing = widths["curve alone"][name] / widths["with grains"][name]
        targets.at_least(f"{name}: times narrower with grains", narrowing, 2)


def own_map(targets, file):
    selection = {"min_voxels": 20, "min_edge_distance": 2, "count": 32}
    study = with_data(published(0, 0, 0, microstructure={"file": file}, selection=selection))
    study = study.replace(calibration={"target_ess": 0.5, "training_runs": 150})
    posterior = calibrate(study, model="direct", two_stage=True, particles=40)
    targets.at_most(
        "Truths outside the 95% interval", against_truth(posterior, TRUTH | {"sigma": 5}), 0
    )


if __name__ == "__main__":
    checks = {
        "exact": exact,
        "direct": direct,
        "coverage": coverage,
        "eight": eight,
        "hexagonal": hexagonal,
        "map": own_map,
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("check", choices=checks)
    parser.add_argument("file", nargs="*")
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    collected = common.Targets()
    checks[options.check](collected, *options.file)
    collected.finish()
