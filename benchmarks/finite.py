"""Finite strain against DAMASK, which runs the files that `cpcal export` writes.

    python benchmarks/finite.py speed PROGRAM    # one core, 27³ voxels; needs an idle machine
    python benchmarks/finite.py circle PROGRAM   # calibrate on its output, export, and run that

PROGRAM is DAMASK_grid of version 3.1. docs/finite-strain.md says how to get it.
"""

import argparse
import logging
import os
import subprocess
import tempfile
import time
import tomllib
from pathlib import Path

import common
import h5py
import numpy as np
import pandas as pd
import psutil
import yaml
from common import print_header, print_row
from studies import REFERENCE

from cpcal_helpers import Study, calibrate, export, simulate
from cpcal_helpers.crystal.geometry.tensors import as_bunge, from_matrix
from cpcal_helpers.crystal.geometry.tessellation import generate

COPPER = tomllib.loads((REFERENCE / "finite-fcc-tension.toml").read_text())
# Its fastest solver here, at a tolerance like ours.
NUMERICS = {"eps_rel_div(P)": 5e-4, "eps_rel_P": 1e-3, "PETSc_options": "-ksp_rtol 0.02"}


def measured(command, folder):
    """The wall time in s, and the largest resident memory in MB."""
    alone = os.environ | {"OMPI_MCA_btl": "self", "OMPI_MCA_pml": "ob1"}
    start, peak = time.perf_counter(), 0
    with (folder / "log.txt").open("w") as log:
        child = psutil.Popen(command, cwd=folder, env=alone, stdout=log, stderr=subprocess.STDOUT)
        while child.poll() is None:
            peak = max(peak, child.memory_info().rss)
            time.sleep(0.02)
    if child.returncode:
        raise RuntimeError((folder / "log.txt").read_text()[-2000:])
    return time.perf_counter() - start, peak / 1e6


def damask(program, folder, steps=None):
    """Its time, memory and (times, 6) mean Cauchy stress; with `steps` an interval, tuned."""
    load = yaml.safe_load((folder / "load.yaml").read_text())
    command = [program, "-g", "grid.vti", "-l", "load.yaml", "-m", "material.yaml", "-j", "job"]
    if steps:
        for step in load["loadstep"]:
            rates, (duration, count) = (
                step["boundary_conditions"]["mechanical"]["L"],
                step["discretization"].values(),
            )
            rates[0][0] = (
                ((1 + rates[0][0] * duration / count) ** (count / steps) - 1) * steps / duration
            )
            step["discretization"]["N"] = step["f_out"] = steps
        numerics = {
            "solver": {"grid": {"mechanical": NUMERICS, "FFT": {"memory_efficient": False}}}
        }
        (folder / "load.yaml").write_text(yaml.safe_dump(load))
        (folder / "numerics.yaml").write_text(yaml.safe_dump(numerics))
        command += ["-n", "numerics.yaml"]
    cost, stresses = measured(command, folder), []
    with h5py.File(folder / "job.hdf5") as results:
        for end in np.cumsum([step["f_out"] for step in load["loadstep"]]):
            phases = results[f"increment_{end}/phase"].values()
            F, P = (
                np.concatenate([each[f"mechanical/{name}"] for each in phases]) for name in "FP"
            )
            stresses.append(from_matrix((P @ F.mT).sum(axis=0)) / np.linalg.det(F).sum() / 1e6)
    return *cost, np.array(stresses)


def write_cell(path):
    """In EVPFFT's form."""
    cell = generate([27, 27, 27], 100)
    angles = as_bunge(cell.crystal_to_sample)[cell.orientation.ravel()]
    places = np.indices(cell.shape).reshape(3, -1).T + 1
    np.savetxt(path, np.c_[angles, places, cell.grain.ravel(), cell.phase.ravel()], "%.9g")


def speed(program, targets):
    names = ["Latent", "DAMASK, s", "MB", "cpcal's solve, s", "Its command, s", "MB", "Steps"]
    print_header(*names, "Difference")
    for latent in (1.0, 1.4):
        text = (REFERENCE / "finite-fcc-tension.toml").read_text().replace("1.4", str(latent))
        with tempfile.TemporaryDirectory() as name:
            (path := Path(name) / "study.toml").write_text(text)
            write_cell(path.with_name("finite-fcc-tension.txt"))
            study = Study.load(path)
            export(study, path.parent, to="damask")
            seconds, result = common.timed(simulate, study)
            whole, memory = measured(
                [*common.CPCAL, "simulate", path, "--out", "s.csv"], path.parent
            )
            theirs, their_memory, stress = damask(program, path.parent, steps=4)
        error = np.abs(result.mean_stress[:, 0] / stress[:, 0] - 1).max()
        figures = f"{theirs:.0f} {their_memory:.0f} {seconds:.2f} {whole:.2f} {memory:.0f}".split()
        print_row(latent, *figures, result.cost.steps, f"{error:.2%}")
        if latent == 1:
            targets.at_least("Times faster", theirs / seconds, 60)
            targets.at_most("Memory over DAMASK's", memory / their_memory, 1)


def circle(program, targets):
    """The shears are free here, as in a tensile test."""
    loading = {key: COPPER["loading"][key] for key in ("axis", "time", "strain")}
    study = Study.load(REFERENCE / "finite-fcc-tension.toml").replace(loading=loading)
    priors = {"g0": [10, 150], "g_inf": [80, 400], "h0": [50, 2000]}
    crystal = COPPER["crystal"] | {name: {"uniform": ends} for name, ends in priors.items()}
    with tempfile.TemporaryDirectory() as name:
        export(study, first := Path(name) / "truth", to="damask")
        noisy = np.random.default_rng(0).normal(damask(program, first)[2][:, 0], 1.0)
        data = pd.DataFrame({"time": loading["time"], "grain": "mean", "s11": noisy})
        study = study.replace(crystal=crystal, data=data, noise={"sigma": 1.0})
        posterior = calibrate(study, progress=False)
        export(study, second := Path(name) / "found", to="damask", posterior=posterior)
        ours = pd.read_csv(second / "expected.csv").query("grain == 'mean'")["s11"]
        error = np.abs(damask(program, second)[2][:, 0] / ours - 1).max()
    print_header("Parameter", "DAMASK's", "Found")
    for name, row in posterior.summary.iterrows():
        print_row(name, truth := COPPER["crystal"][name], f"{row['mean']:.4g} ± {row.sd:.2g}")
        targets.at_most(f"{name}: deviations off", abs(row["mean"] - truth) / row.sd, 3)
    targets.at_least("Trusted", posterior.trusted, 1)
    targets.at_most("The export's curve is off by, %", 100 * error, 0.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["speed", "circle"])
    parser.add_argument("program")
    options, collected = parser.parse_args(), common.Targets()
    common.print_machine()
    logging.disable()
    {"speed": speed, "circle": circle}[options.check](options.program, collected)
    collected.finish()
