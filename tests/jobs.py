"""`cpcal calibrate` as a job of its own, which notes each solve that a worker begins."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

from cpcal_helpers.study.model.full_field import FullField

STUDY = """
microstructure = { shape = [8, 8, 8], grains = 10 }
buffer = { voxels = [0, 1, 1], E = 140900, mu = 104200, yield_stress = 300 }
loading = { axis = "x", time = [1.0, 1.25, 1.75, 2.5], strain = [0.004, 0.005, 0.007, 0.01] }
data = { file = "data.csv" }
noise = { sigma = { uniform = [0, 100] } }
calibration = { particles = 500 }

[crystal]
lattice = "fcc"
C11 = 242200
C12 = 138900
C44 = 104200
reference_rate = 0.004
hardening = "recovery"
m = { uniform = [5, 25] }
g0 = { uniform = [300, 700] }
H = 10000
ratio = 0.8
"""


class Noting(FullField):
    """The real model. A pause in each solve widens the window for a kill to land in."""

    def solve(self, values):
        with Path(os.environ["SOLVES_BEGUN"]).open("a") as notes:
            notes.write(f"{os.getpid()}\n")
        time.sleep(float(os.environ["SOLVE_PAUSE"]))
        return super().solve(values)


def write_study(folder):
    from cpcal_helpers import Study, simulate

    path = folder / "study.toml"
    path.write_text(STUDY)
    simulate(Study.load(path), {"m": 10, "g0": 400}).with_noise(5).to_csv(folder / "data.csv")
    return path


class Job:
    def __init__(self, study, out, *options, pause=0.0):
        self.out, self._notes = out, out.with_suffix(".begun")
        self._notes.write_text("")
        variables = {
            "PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), *sys.path]),
            "SOLVES_BEGUN": str(self._notes),
            "SOLVE_PAUSE": str(pause),
        }
        self._log = out.with_suffix(".log")
        with self._log.open("w") as log:
            self.process = psutil.Popen(
                [
                    sys.executable,
                    "-c",
                    "import jobs; jobs.main()",
                    "calibrate",
                    study,
                    "--out",
                    out,
                    *options,
                ],
                env=os.environ | variables,
                stdout=log,
                stderr=subprocess.STDOUT,
            )

    def begun(self):
        """The process id of each solve so far."""
        return [int(line) for line in self._notes.read_text().split()]

    def wait_for_solves(self, count):
        deadline = time.monotonic() + 300
        while len(self.begun()) < count:
            assert self.process.poll() is None, self.output()
            assert time.monotonic() < deadline, self.output()
            time.sleep(0.005)

    def kill(self):
        """kill -9 of the job and of all that it started."""
        with suppress(psutil.NoSuchProcess):
            self.process.suspend()  # so that it starts no more
            for process in [self.process, *self.process.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(signal.SIGKILL)
        self.process.wait()

    def status(self):
        try:
            return self.process.wait(300)
        except psutil.TimeoutExpired:
            self.kill()
            raise

    def result(self):
        """The bytes of samples.csv, and run.json."""
        assert self.status() == 0, self.output()
        return (self.out / "samples.csv").read_bytes(), json.loads(
            (self.out / "run.json").read_text()
        )

    def output(self):
        return self._log.read_text()


def main():
    from cpcal_helpers import cli
    from cpcal_helpers.study import setup

    setup.FullField = Noting
    sys.exit(cli.main())
