"""Long checks of heavy runs.

python benchmarks/engines.py scaling    # two MPI engines against one; needs an idle machine
python benchmarks/engines.py kills      # kill -9 of a whole job at 20 random moments
"""

import argparse
import tempfile
import time
from pathlib import Path

import common
import numpy as np
from common import print_header, print_row, timed
from jobs import Job, write_study
from studies import CRYSTAL, PRIORS, published

from cpcal_helpers.calibration.space import MaterialSpace
from cpcal_helpers.inference.design import latin_hypercube
from cpcal_helpers.runs.model import FullField
from cpcal_helpers.runs.runner import Runner
from cpcal_helpers.runs.store import RunStore
from cpcal_helpers.runs.workers import open_workers

WORKERS = 2


def scaling(targets, folder, rounds=3):
    """A design over the published prior at 32×38×38, saved as it runs. Start-up is not timed.

    Both clusters stay up and take turns, which spreads a drift of the machine over both.
    """
    study = published(32, 3, 300, crystal=CRYSTAL | PRIORS)
    space = MaterialSpace(study)
    model = FullField.of(study, space.spanning(1), tolerance=1e-4)
    points = space.vectors(latin_hypercube(34, 4, np.random.default_rng(0)))
    warm_up, design = np.split(points, [4])

    def seconds(workers):
        store = RunStore(Path(tempfile.mkdtemp(dir=folder)))
        runner = Runner(workers, store, progress=False)
        wall, _ = timed(runner.run, model, design, select=np.copy, label="")
        each = [store.load(model.key, point).seconds for point in design]
        busy = sum(each) / wall / workers.count
        print_row(
            workers.count, f"{wall:.1f}", f"{min(each):.2f} to {max(each):.2f}", f"{busy:.1%}"
        )
        return wall

    print_header("Engines", "Time, s", "Solves, s", "Engines busy")
    with (
        open_workers(workers=1, cluster="mpi") as one,
        open_workers(workers=2, cluster="mpi") as two,
    ):
        for workers in (one, two):
            Runner(workers, None, progress=False).run(model, warm_up, select=np.copy, label="")
        ratios = [seconds(one) / seconds(two) for _ in range(rounds)]
    targets.at_least("Two engines against one", np.median(ratios), 1.8)


def kills(targets, folder, count=20):
    """Each kill hits a new job at a moment drawn evenly from an unbroken job's length."""
    study, options = write_study(folder), ("--workers", str(WORKERS))
    length, (expected, _) = timed(Job(study, folder / "unbroken", *options, pause=0.3).result)
    on_engines, _ = Job(study, folder / "mpi", *options, "--cluster", "mpi").result()
    on_one, _ = Job(study, folder / "one", "--workers", "1").result()
    targets.at_most(
        "Posteriors of 1 worker, 2 workers, 2 engines", len({expected, on_engines, on_one}), 1
    )

    print_header("Killed at, s", "Solves begun", "Solves kept", "Same posterior")
    lost, same = [], 0
    for n, moment in enumerate(np.sort(np.random.default_rng(0).uniform(0, length, count))):
        job = Job(study, folder / str(n), *options, pause=0.3)
        time.sleep(moment)
        job.kill()
        begun = len(job.begun())
        samples, run = Job(study, job.out, "--workers", "1").result()
        print_row(f"{moment:.1f}", begun, run["reused_runs"], samples == expected)
        lost.append(begun - run["reused_runs"])
        same += samples == expected
    targets.at_least("Reruns with the unbroken posterior", same, count)
    targets.at_most("Most solves lost in a kill", max(lost), WORKERS)


if __name__ == "__main__":
    checks = {"scaling": scaling, "kills": kills}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("check", choices=checks)
    collected = common.Targets()
    with tempfile.TemporaryDirectory() as scratch:
        checks[parser.parse_args().check](collected, Path(scratch))
    collected.finish()
