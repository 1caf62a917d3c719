"""Calibrations on other people's measurements: curves, textures, grains and lattice strains.

    python benchmarks/real_data.py FOLDER [CASE...] [--seeds N] [--max-runs N] [--out DIR]

docs/real-data.md lists the files that FOLDER holds and their sources, and discusses the results.
"""

import argparse
import logging
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path

import common
import numpy as np
import pandas as pd
from metals import TITANIUM
from scipy.spatial.transform import Rotation

from cpcal_helpers import Study, calibrate, predict, simulate
from cpcal_helpers.crystal.geometry.tessellation import generate
from cpcal_helpers.laboratory.measurements.rotations import rotation_vectors
from cpcal_helpers.plots import lattice_strains
from cpcal_helpers.study.figures.predictions import against_measured
from cpcal_helpers.study.preflight import check

# One rate cannot tell m from the strength, so m is fixed, and the strengths go with it.
FCC = {"lattice": "fcc", "reference_rate": 1e-3, "m": 20.0}
# Assumed, not measured: values usual for an austenitic steel, and ones that give Invar 140 GPa.
STEEL = {"C11": 205e3, "C12": 138e3, "C44": 126e3}
INVAR = {"C11": 136e3, "C12": 79e3, "C44": 86e3}
SIGMA = {"sigma": {"log_uniform": [0.1, 100]}}
IRON = {"lattice": "bcc", "C11": 231400, "C12": 134700, "C44": 116400}
VOCE = {"hardening": "voce", "tau0": {"uniform": [10, 500]}, "tau1": {"uniform": [0, 500]}}
VOCE |= {"theta0": {"uniform": [0, 50000]}, "theta1": {"uniform": [0, 5000]}}
# Of the two-phase alloy: the reflections to fit, and C11, C12 and C44 in its makers' own model.
FITTED = ["fcc 111", "fcc 200", "bcc 110", "bcc 200"]
PUBLISHED = {"fcc": (243.5, 170.3, 124.2), "bcc": (285.3, 262.1, 131.8)}
BAND = ["predicted", "low", "high"]
RATE_617 = 5.4e-5  # as recorded after yield
FINITE = {"kinematics": "finite"}
STRESSES = [0, 50, 100, 175, 200, 225, 230, 235, 250]


def s355(folder):
    curve = {"file": folder / "curves/s355_semicolon_decimal_comma.csv", "area": 120.636}
    cell = {"shape": [12, 12, 12], "grains": 50}
    return Study(microstructure=cell, crystal=FCC | IRON | VOCE, curve=curve, noise=SIGMA)


def steel_304l(folder):
    file = folder / "curves/sandia_304L_R1S1.dat"
    curve = {"file": file, "stress_unit": "ksi", "time_unit": "s"}
    return Study(crystal=FCC | STEEL | VOCE, curve=curve, noise=SIGMA)


def necking_304l(folder):
    """The same up to the peak load. The test was stopped several times, which tells m."""
    crystal = FCC | STEEL | VOCE | {"m": {"log_uniform": [10, 200]}}
    return steel_304l(folder).replace(solver=FINITE, crystal=crystal)


def invar(folder):
    curve = {"file": folder / "curves/zwick_invar.TRA", "modulus": 140e3}
    return Study(crystal=FCC | INVAR | VOCE, curve=curve, noise=SIGMA)


def titanium(folder, axes="xy"):
    """Compression along two axes of a plate. The files have no times, and soft elastic slopes."""
    crystal = {key: value for key, value in TITANIUM.items() if key not in ("g0", "H", "Hd")}
    families = ["basal", "prismatic", "pyramidal_ca"]
    crystal |= {"reference_rate": 1e-3, "m": 20.0, "slip": families, "Hd": 0}
    crystal["g0"] = {family: {"uniform": [10, 400]} for family in families}
    crystal["H"] = {"uniform": [0, 3000]}
    columns = {"strain_column": 1, "stress_column": 2, "strain_unit": "ratio", "stress_unit": "MPa"}
    keys = columns | {"measure": "true", "strain_rate": 1e-3, "modulus": 110e3, "points": 20}
    files = {axis: folder / f"titanium/Ti_800_C{n}.SS" for n, axis in enumerate("xyz", 1)}
    tests = [{"name": f"along_{a}", "curve": keys | {"file": files[a], "axis": a}} for a in axes]
    texture = {"file": folder / "titanium/Ti_800_0.TEX"}
    return Study(texture=texture, crystal=crystal, experiment=tests, noise=SIGMA)


def graintrace(folder):
    """The material is unnamed, and the tables end near yield: they mostly tell its stiffness."""
    steps = [{"file": folder / f"grains/graintrace_ff/{s}.csv", "stress": s} for s in STRESSES]
    crystal = {"C11": {"uniform": [160e3, 320e3]}, "C44": {"uniform": [50e3, 170e3]}}
    crystal |= {"hardening": "recovery", "g0": {"uniform": [70, 200]}, "H": 2000, "Hd": 0}
    strain = {"log_uniform": [1e-5, 1e-3]}
    return Study(
        crystal=FCC | STEEL | crystal,
        grains={
            "steps": steps,
            "load_axis": "z",
            "stress_rate": 1.0,
            "shape": [16, 16, 24],
            "deviatoric": True,
        },
        selection={"count": 250},
        noise={"sigma_grain_strain": strain, "discrepancy_strain": strain},
    )


def alloy_617(folder):
    """The cell has the mapped grains' orientations, but not their sizes or neighbours."""
    cell = generate([15, 15, 15], len(first := mapped_617(folder)[1][0]))
    columns = {"strain_column": 2, "stress_column": 3, "strain_unit": "ratio", "stress_unit": "MPa"}
    keys = {"measure": "true", "strain_rate": RATE_617, "max_strain": 0.35, "axis": "x"}
    keys |= {"time_column": 1, "time_unit": "s", "remove_toe": True}
    return Study(
        microstructure=replace(cell, crystal_to_sample=first.as_matrix()),
        crystal=FCC | STEEL | VOCE,
        curve={"file": folder / "617_s3_exp.csv", **columns, **keys},
        solver=FINITE,
        noise=SIGMA,
    )


def mapped_617(folder):
    """The strain at each map, and the grains' orientations in it."""
    table = pd.read_csv(folder / "617_s3_exp.csv").dropna(subset="strain_intervals")
    angles = table.filter(regex=r"^g\d").to_numpy().reshape(len(table), -1, 3)
    return table["strain_intervals"].to_numpy(), [Rotation.from_euler("ZXZ", e) for e in angles]


def compare_rotations(study, posterior, folder):
    """Against the guess that no lattice turns. No rotation was fitted."""
    strains, maps = mapped_617(folder)
    steps = [11, 15, 19, 23]
    loading = {"axis": "x", "strain": strains[steps], "time": strains[steps] / RATE_617}
    values = posterior.summary["map"].to_dict()
    solved = simulate(study.replace(curve=None, loading=loading), values).grain_orientation
    names = ["Measured turn", "Predicted turn", "Model's error", "Correlation", "Nearer than none"]
    print("\nMedians over the grains, in degrees:")
    common.print_header("Strain", *names)
    for step, angles in zip(steps, solved, strict=True):
        ends = maps[step], Rotation.from_euler("ZXZ", angles, degrees=True)
        real, ours = (
            rotation_vectors(maps[0].as_matrix(), end.as_matrix(), ["cubic"] * len(end))
            for end in ends
        )
        sizes = np.linalg.norm([real, ours, real - ours], axis=2)
        skill = np.corrcoef(real.ravel(), ours.ravel())[0, 1], (sizes[2] < sizes[0]).mean()
        common.print_row(f"{strains[step]:.0%}", *np.round([*np.median(sizes, axis=1), *skill], 2))


def two_phases(folder, files=("LD",), reflections=FITTED):
    """The files have no strain of the specimen. The rate and the half angle are assumed."""
    moduli = {"C_bulk": [100e3, 350e3], "C_prime": [8e3, 100e3], "C44": [50e3, 200e3]}
    crystal = FCC | {key: {"log_uniform": ends} for key, ends in moduli.items()}
    crystal |= {"hardening": "recovery", "g0": {"uniform": [100, 2000]}, "Hd": 0}
    crystal |= {"H": {"log_uniform": [100, 50000]}}
    keys = {"half_angle": 12.5, "stress_rate": 1.0, "max_stress": 1480, "reflections": reflections}
    directions = {"LD": "axial", "TD": "transverse"}
    return Study(
        microstructure={"phases": [{"fraction": 2 / 3}, {"fraction": 1 / 3}]},
        crystal=[
            crystal | {"name": n, "lattice": n, "phase": p} for p, n in enumerate(PUBLISHED, 1)
        ],
        lattice_strains=[
            keys | {"file": folder / f"{name}_exp.dat", "direction": directions[name]}
            for name in files
        ],
    )


def compare_reflections(folder, posterior, out):
    """Against whichever fitted reflection of its phase comes nearer, times −0.3 across the load."""
    study = two_phases(folder, ("LD", "TD"), None)
    bands, rows = predict(study, posterior, progress=False), study.problem().table
    fitted = posterior.fit.assign(phase=posterior.fit["grain"].str[:3])
    common.print_header("Reflection", "Fitted", "Model's error, µε", "Baseline's", "In the band")
    parts = []
    for name, own in rows.groupby("grain"):
        band = bands[bands["grain"] == name]
        own = own.assign(**{k: np.interp(own["time"], band["time"], band[k]) for k in BAND})
        copies = [
            np.interp(own["time"], alike["time"], alike["measured"])
            * (1 if name[-1] == "z" else -0.3)
            for _, alike in fitted[fitted["phase"] == name[:3]].groupby("grain")
        ]
        plain = min(copies, key=lambda guess: rms(own["measured"] - guess))
        kind = "fitted" if name in set(fitted["grain"]) else f"left out, along {name[-1]}"
        parts.append(own.assign(plain=plain, kind=kind))
    table = pd.concat(parts, ignore_index=True)
    for name, own in [*table.groupby("grain"), *table.groupby("kind")]:
        errors = (f"{1e6 * rms(own['measured'] - own[key]):.0f}" for key in ("predicted", "plain"))
        common.print_row(name, own["kind"].iloc[0] == "fitted", *errors, covered(own))
    lattice_strains(table).savefig(out / "all-reflections.png", dpi=110)
    common.print_header("Constant, GPa", "Median", "95% interval", "Published")
    for (name, theirs), spec in zip(PUBLISHED.items(), study.crystals.values(), strict=True):
        ours = pd.DataFrame(spec.constants(posterior.samples)) / 1e3
        ours["C′"] = (ours["C11"] - ours["C12"]) / 2
        for key, value in zip(ours, [*theirs, (theirs[0] - theirs[1]) / 2], strict=True):
            median, low, high = ours[key].quantile([0.5, 0.025, 0.975])
            common.print_row(
                f"{name} {key}", f"{median:.0f}", f"{low:.0f} to {high:.0f}", round(value)
            )


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def covered(rows):
    return f"{rows['measured'].between(rows['low'], rows['high']).mean():.0%}"


def compare_left_out(study, posterior, out):
    """Against the guess that all grains strain alike, as the fitted ones do on average."""
    fit = predict(study.replace(selection=None), posterior.samples, draws=8)
    left_out = fit[~fit["grain"].isin(study.selected_grains.astype(str))]
    usual = posterior.fit.groupby(["time", "quantity"])["measured"].mean().rename("usual")
    left_out = left_out.join(usual, on=["time", "quantity"])
    # The change since zero load is free of each grain's residual strain.
    columns, keys = ["measured", "predicted", "usual"], ["grain", "quantity"]
    start = left_out[left_out["time"] == 0].set_index(keys)[columns]
    loaded = left_out[left_out["time"] > 0]
    change = (
        loaded.set_index(keys)[columns] - start.reindex(loaded.set_index(keys).index)
    ).dropna()

    print(f"\nLeft out: {loaded['grain'].nunique()} grains seen under load. Microstrain:")
    common.print_header(
        "Strain", "Values", "In the 95% band", "Model's error", "If all alike", "Correlation"
    )
    groups = [*loaded.groupby("quantity"), ("all", loaded), ("all, from zero load", change)]
    for name, rows in groups:
        measured, predicted = (rows[key] - rows["usual"] for key in ("measured", "predicted"))
        common.print_row(
            name,
            len(rows),
            covered(rows) if "low" in rows else "",
            f"{1e6 * rms(measured - predicted):.0f}",
            f"{1e6 * rms(measured):.0f}",
            f"{measured.corr(predicted):.2f}",
        )
    against_measured(loaded).savefig(out / "left-out.png", dpi=110)


def compare_third_axis(study, posterior):
    last = predict(study, posterior.samples, draws=40).iloc[[5, 10, 15, -1]]
    common.print_header("Strain along z", "Measured", "Predicted", "95% interval")
    for row in last.itertuples():
        stresses = f"{row.measured:.0f}", f"{row.predicted:.0f}", f"{row.low:.0f} to {row.high:.0f}"
        common.print_row(f"{row.strain:.2%}", *stresses)


def run(study, out, **options):
    print(check(study, out / "check"))
    seconds, posterior = common.timed(
        calibrate, study, out / "posterior", progress=False, **options
    )
    common.print_header("Parameter", "Median", "95% interval")
    for name, row in posterior.summary.iterrows():
        common.print_row(name, f"{row['median']:.4g}", f"{row['q2.5']:.4g} to {row['q97.5']:.4g}")
    fit, record = posterior.fit, posterior.run
    print(
        f"\n{len(fit)} data, rms residual {rms(fit['measured'] - fit['predicted']):.3g}, "
        f"{covered(fit)} in the band. Trusted: {posterior.trusted}. "
        f"Adequate: {posterior.adequate}. Integrated out: {record['errors']}. "
        f"{record['full_field_runs']} full and {record['coarse_runs']} coarse solves, "
        f"{record['reused_runs']} reused, {seconds:.0f} s."
    )
    if study.settings.selection:
        compare_left_out(study, posterior, out)
    return posterior


CASES = {"s355": s355, "304L": steel_304l, "invar": invar}
CASES |= {"titanium": titanium, "graintrace": graintrace}
CASES |= {"304L-necking": necking_304l, "617": alloy_617, "two-phases": two_phases}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--out", type=Path, help="keep the reports and figures here")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--max-runs", type=int)
    parser.add_argument("--seeds", type=int, default=1, help="how many")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()}; expected {', '.join(CASES)}")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("cpcal").setLevel(logging.INFO)
    common.print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        for seed, case in product(range(options.seeds), options.cases):
            print(f"\n## {case}, seed {seed}\n", flush=True)
            out = (options.out or Path(scratch)) / f"{case}-{seed}"
            study = CASES[case](options.folder)
            found = run(study, out, seed=seed, workers=options.workers, max_runs=options.max_runs)
            if case == "617":
                compare_rotations(study, found, options.folder)
            if case == "two-phases":
                compare_reflections(options.folder, found, out)
            if case == "titanium":
                compare_third_axis(titanium(options.folder, "z"), found)
