"""The solver side by side with Materialite, and against its own targets. Needs an idle machine.

    python benchmarks/solver.py [--only table own tenfold latent law]

Every row is a fresh process on one thread. cpcal first solves a tiny cell, so that loading the
compiled code is not timed; each timed solve starts cold, and the median of three is given.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import numpy as np
import scipy.fft
from common import in_fresh_process, print_header, print_row, timed
from studies import CRYSTAL, REFERENCE, published

from cpcal_helpers import simulate
from cpcal_helpers.crystal.solver import planning

SMALL, MEDIUM, PAPER = (16, 2, 40), (32, 3, 300), (64, 6, 300)  # size, buffer, grains
TENFOLD = (138, 13, 300)  # 138×164×164 has 10.04 times the voxels of 64×76×76


def measure(cell, solver="cpcal", threads=1, repeats=3, step_error=None, **sections):
    """One row: the seconds, peak memory, FFT round trips and grain stresses."""
    if "latent" in sections:
        sections["crystal"] = CRYSTAL | {"latent": sections.pop("latent")}
    if "settings" in sections:
        sections["solver"] = sections.pop("settings")
    study = published(*cell, **sections)
    if solver != "cpcal":
        from outside_solver import materialite_stresses

        seconds, (stress, trips) = timed(materialite_stresses, study, operator=solver)
    else:
        planning.STEP_ERROR = step_error or planning.STEP_ERROR
        simulate(published(4, 1, 4, **sections))
        runs = [timed(simulate, study, threads=threads) for _ in range(repeats)]
        seconds, result = statistics.median(run[0] for run in runs), runs[0][1]
        stress, trips = result.grain_stress, result.cost.round_trips
    return {
        "shape": study.cell.shape,
        "seconds": seconds,
        "megabytes": common.peak_megabytes(),
        "trips": trips,
        "stress": stress.tolist(),
    }


def run(cell, **options):
    return in_fresh_process(__file__, cell=cell, **options)


def difference(first, second):
    return np.abs(np.subtract(first["stress"], second["stress"])).max()


def bare_round_trip(shape, dtype):
    """The seconds that scipy.fft takes to transform six real fields forth and back."""
    fields = np.random.default_rng(0).random((6, *shape)).astype(dtype)

    def round_trip():
        for field in fields:
            scipy.fft.irfftn(scipy.fft.rfftn(field), shape)

    return min(timed(round_trip)[0] for _ in range(7))


def side_by_side(cell):
    """Print three rows; return cpcal's and the continuum operator's."""
    rows = {solver: run(cell, solver=solver) for solver in ("cpcal", "continuum", "staggered")}
    for solver, row in rows.items():
        bare = bare_round_trip(row["shape"], "f4" if solver == "cpcal" else "f8") * row["trips"]
        print_row(
            "×".join(map(str, row["shape"])),
            solver if solver == "cpcal" else f"Materialite, {solver}",
            f"{row['seconds']:.3g}",
            f"{row['seconds'] / rows['cpcal']['seconds']:.0f}",
            f"{row['megabytes']:.0f}",
            f"{difference(row, rows['continuum']):.2f}",
            f"{row['trips']:g}",
            f"{bare / row['seconds']:.0%}",
        )
    return rows["cpcal"], rows["continuum"]


def second_start():
    with tempfile.TemporaryDirectory() as folder:
        command = [*common.CPCAL, "simulate", REFERENCE / "buffered.toml"]
        command += ["--out", Path(folder) / "out.csv"]
        return statistics.median(timed(subprocess.run, command, check=True)[0] for _ in range(4))


def whole_calibration():
    """The seconds that `cpcal calibrate` takes on two workers for the published cell and data."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        text = (REFERENCE / "posterior.toml").read_text().replace("[0, 3, 3]", "[0, 6, 6]")
        generator = "shape = [64, 64, 64]\ngrains = 300\nspread = 0.35"
        (folder / "study.toml").write_text(text.replace('file = "cell-24.txt"', generator))
        selection = {"min_voxels": 20, "min_edge_distance": 5, "count": 32}
        data = simulate(published(*PAPER, selection=selection), threads=2).with_noise(5).to_frame()
        data[["time", "grain", "s11"]].to_csv(folder / "posterior.data.csv", index=False)

        command = [*common.CPCAL, "calibrate", "study.toml", "--out", ".", "--workers", "2"]
        seconds, _ = timed(subprocess.run, command, cwd=folder, check=True)
        run = json.loads((folder / "run.json").read_text())
    runs = f"{run['full_field_runs']} full and {run['coarse_runs']} coarse runs"
    solving = f"of which solves take {run['solver_seconds'] / 2:.0f} s on each core"
    print(f"{len(data)} data: {runs}, trusted {run['trusted']}, {seconds:.0f} s, {solving}.")
    return seconds


def in_turn(calls, rounds):
    """The median seconds of each call. Taking turns spreads a drift of the machine over all."""
    return np.median([[timed(call)[0] for call in calls] for _ in range(rounds)], axis=0)


def own_targets(targets):
    """cpcal against itself, at the published size."""
    alone = run(PAPER, repeats=1)
    targets.at_most("Peak memory, MB", alone["megabytes"], 500)

    euler, accurate = published(*PAPER), published(*PAPER, solver={})
    stress = simulate(euler, threads=2).grain_stress
    targets.at_most("Two threads: difference, MPa", np.abs(stress - alone["stress"]).max(), 0.5)
    simulate(published(4, 1, 4, solver={}))
    calls = [lambda: simulate(euler), lambda: simulate(euler, threads=2)]
    one, two = in_turn(calls, 7)
    print(f"\nOne thread {one:.2f} s, two threads {two:.2f} s.")
    targets.at_least("Two threads against one", one / two, 1.6)

    before, slower = in_turn([calls[0], lambda: simulate(accurate)], 2)
    targets.at_most("`accurate` against `euler`: time", slower / before, 2)
    converged = run(PAPER, settings={"tolerance": 5e-5}, step_error=2e-5, repeats=1, threads=2)
    error = np.abs(simulate(accurate, threads=2).grain_stress - converged["stress"]).max()
    targets.at_most("`accurate`: error, MPa", error, 1.5)
    targets.at_most("A second start on a small cell, s", second_start(), 3)


def tenfold(targets):
    """The large cell, between two measurements of the published one."""
    before, large, after = run(PAPER), run(TENFOLD, repeats=1), run(PAPER)
    usual = (before["seconds"] + after["seconds"]) / 2
    print(
        f"\nTenfold: {large['seconds']:.1f} s, {large['megabytes']:.0f} MB; usual: {usual:.2f} s."
    )
    targets.at_most("Ten times the voxels: time", large["seconds"] / usual, 14)
    targets.at_most("Ten times the voxels: memory", large["megabytes"] / before["megabytes"], 11)


def table(targets):
    names = ["Time, s", "× cpcal", "Memory, MB", "Difference, MPa", "Round trips", "Bare FFTs"]
    print_header("Grid", "Solver", *names)
    for cell, wanted in [(SMALL, 20), (MEDIUM, 20), (PAPER, 50)]:
        ours, theirs = side_by_side(cell)
        against_materialite(targets, "×".join(map(str, ours["shape"])), ours, theirs, wanted)


def latent(targets):
    """A resistance for each slip system."""
    ours, theirs = (run(MEDIUM, solver=solver, latent=1.4) for solver in ("cpcal", "continuum"))
    print(f"\nLatent hardening: {ours['seconds']:.2f} s against {theirs['seconds']:.1f} s.")
    against_materialite(targets, "32×38×38, latent hardening", ours, theirs, 25)


def own_law(targets, rounds=7):
    """Each built-in law against the same written by a user. The two take turns in this process."""
    sys.path.append(str(common.ROOT / "tests" / "materials"))
    import test_own_law as laws

    plain = {k: v for k, v in CRYSTAL.items() if k not in ("g0", "H", "ratio")}
    print_header("Law", "Latent", "Built in, s", "Own, s")
    for crystal in (CRYSTAL, plain | laws.VOCE, plain | laws.PHENO):
        for ratio in (1.0, 1.4):
            name = crystal["hardening"]
            studies = [
                published(*MEDIUM, crystal=crystal | {"hardening": law, "latent": ratio})
                for law in (name, getattr(laws, name))
            ]
            seconds = [[timed(simulate, each)[0] for each in studies] for _ in range(1 + rounds)]
            built_in, own = np.median(seconds[1:], axis=0)
            print_row(name, ratio, f"{built_in:.2f}", f"{own:.2f}")
            targets.at_most(f"Own {name}, latent {ratio}: time", own / built_in, 1.5)


def against_materialite(targets, name, ours, theirs, wanted):
    targets.at_least(f"{name}: times Materialite", theirs["seconds"] / ours["seconds"], wanted)
    targets.at_most(f"{name}: difference, MPa", difference(ours, theirs), 0.5)


if __name__ == "__main__":
    parts = {
        "table": table,
        "own": own_targets,
        "tenfold": tenfold,
        "latent": latent,
        "law": own_law,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--task", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.task:
        print(json.dumps(measure(**options.task)))
    else:
        common.print_machine()
        collected = common.Targets()
        for part in options.only:
            parts[part](collected)
        collected.finish()
