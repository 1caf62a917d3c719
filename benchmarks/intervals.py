"""Do the intervals hold for a specimen, and do the tests of adequacy tell when they do not?

python benchmarks/intervals.py reference    # two large specimens, timed; needs an idle machine
python benchmarks/intervals.py coverage     # do 95% intervals hold 95% of 40 truths?
python benchmarks/intervals.py faults       # planted faults, and sound studies
"""

import argparse
import json
import logging
import re
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import common
import numpy as np
import pandas as pd
from common import print_header, print_row, side_by_side
from faulty_studies import FAULTS, sound
from scipy.stats import binom
from specimens import NOISE, STEEL, WIDE, pull, rolled, stresses, write_curve, write_texture
from studies import REFERENCE

from cpcal_helpers import Posterior, Study, calibrate

LARGE = {"shape": [41, 41, 41], "grains": 1500}
QUIET = {"particles": 2000, "workers": 1, "progress": False}


def reference(targets):
    names = ["Found, MPa", "Truth", "Noise, cell, misfit", "Ranks of the truths"]
    print_header("Specimen", "Time, s", "Trusted, adequate", *names)
    # The parameter to pin down, its largest width, and the central share that must hold each truth.
    wanted = {"random": ("g0", 0.006, 0.996), "rolled": ("g0", 0.015, 0.996)}
    for name, (key, width, share) in (wanted | {"random-lattice": ("C44", 0.02, 0.998)}).items():
        study = REFERENCE / f"specimen-{name}.toml"
        truth = json.loads((REFERENCE / f"specimen-{name[:6]}.truth.json").read_text())
        with tempfile.TemporaryDirectory() as out:
            command = [*common.CPCAL, "calibrate", study, "--out", out, "--workers", "2"]
            seconds, _ = common.timed(subprocess.run, command, capture_output=True)
            posterior = Posterior.load(out)
        draws, shares = posterior.samples[key], posterior.run["interval_shares"][key]
        ranks = (
            (posterior.samples.drop(columns="sigma") - pd.Series(truth)).dropna(axis=1).lt(0).mean()
        )
        print_row(
            name,
            f"{seconds:.0f}",
            f"{posterior.trusted}, {posterior.adequate}",
            f"{key} = {draws.mean():.2f} ± {draws.std():.2f}",
            truth[key],
            ", ".join(f"{shares[cause]:.0%}" for cause in ("noise", "cell", "misfit")),
            ", ".join(f"{rank:.2f}" for rank in ranks),
        )
        targets.at_least(f"{name}: both verdicts", posterior.trusted and posterior.adequate, 1)
        targets.at_most(f"{name}: central share to a truth", abs(2 * ranks - 1).max(), share)
        targets.at_most(f"{name}: width of {key}", draws.std() / truth[key], width)


def ranks_of_specimen(seed):
    """The fraction of the posterior below each truth. Every other specimen is a rolled sheet.

    The large cell matches the whole texture, and the calibration knows 300 of its grains.
    """
    logging.disable()
    rng, loading = np.random.default_rng(seed), pull("xyz"[seed % 3])
    truth = {"g0": rng.uniform(30, 300), "H": 200 * 100 ** rng.random(), "ratio": rng.random()}
    with tempfile.TemporaryDirectory() as name:
        folder, whole, seen = Path(name), {}, None
        if seed % 2:
            whole = {"file": write_texture(folder / "whole.csv", rolled(6000, rng))}
            seen = {"file": write_texture(folder / "seen.csv", rolled(300, rng))}
        cell = LARGE | {"seed": 1 + seed}
        record = stresses(STEEL | truth, loading, microstructure=cell, texture=whole)
        curve = write_curve(folder / "curve.csv", loading, record, seed=1000 + seed)
        study = Study(crystal=STEEL | WIDE, curve=curve, texture=seen, noise=NOISE)
        posterior = calibrate(study, seed=seed, **QUIET)
    verdicts = {"trusted": posterior.trusted, "adequate": posterior.adequate}
    ranks = {key: (posterior.samples[key] < value).mean() for key, value in truth.items()}
    return ranks | verdicts | {"runs": posterior.run["full_field_runs"], "true g0": truth["g0"]}


def coverage(targets, count=40):
    rows = []
    for row in side_by_side(ranks_of_specimen, range(count)):
        if not rows:
            print_header("Seed", *row)
        print_row(len(rows), *(f"{value:.3g}" for value in row.values()))
        rows.append(row)
    table = pd.DataFrame(rows)
    for level in (0.95, 0.5):
        low, high = binom.interval(0.985, count, level)  # 95% for the three together
        for name in WIDE:
            held = (abs(2 * table[name] - 1) <= level).sum()
            what = f"{name}: truths in the central {level:.0%}"
            targets.rows.append((what, held, f"{low:g} to {high:g}", low <= held <= high))
    targets.at_least("Trusted", table["trusted"].sum(), count)
    targets.at_least("Adequate", table["adequate"].sum(), 0.95 * count)


def verdict_of(make, seed):
    logging.disable()
    posterior = calibrate(make(seed), seed=seed, **QUIET)
    return posterior.adequate, " ".join(posterior.warnings)


def faults(targets, seeds=4, sound_ones=40):
    print_header("Study", "Declared", "Named rightly")
    for fault, words in FAULTS.items():
        found = list(side_by_side(partial(verdict_of, fault), range(seeds)))
        declared = sum(not adequate for adequate, _ in found)
        print_row(fault.__name__, declared, sum(bool(re.search(words, t)) for _, t in found))
        targets.at_least(f"{fault.__name__}: declared, of {seeds}", declared, seeds)
    found = list(side_by_side(partial(verdict_of, sound), range(sound_ones)))
    alarms = sum(not adequate or bool(text) for adequate, text in found)
    targets.at_most(f"Sound studies with any warning, of {sound_ones}", alarms, sound_ones / 20)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (reference, coverage, faults)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=parts)
    chosen, collected = parser.parse_args().check, common.Targets()
    common.print_machine()
    parts[chosen](collected)
    collected.finish()
