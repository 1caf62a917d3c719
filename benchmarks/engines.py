"""Long checks of heavy runs.

python benchmarks/engines.py scaling    # two MPI engines against one; needs an idle machine
python benchmarks/engines.py kills      # kill -9 of a whole job at 20 random moments
"""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import common
import numpy as np
from common import print_header, print_row, timed
from jobs import Job, write_study
from studies import CRYSTAL, PRIORS, published
from toy_runs import flat

from cpcal_helpers.method.inference.priors import Space
from cpcal_helpers.method.runs.runner import Runner
from cpcal_helpers.method.runs.store import RunStore
from cpcal_helpers.method.runs.workers import open_workers

WORKERS = 2
PAUSE = 0.3  # seconds added to each tiny solve, so that many kills land in one


def scaling(targets, folder, rounds=3):
    """A design over the published prior at 32×38×38, saved as it runs. Start-up is not timed.

    Both clusters stay up and take turns, which spreads a drift of the machine over both.
    """
    study = published(32, 3, 300, crystal=CRYSTAL | PRIORS)
    model = study.full_field([study.typical_values], tolerance=1e-4)
    values = study.fixed | Space(study.priors).spanning(34)
    points = np.column_stack([np.broadcast_to(values[name], 34) for name in model.names])
    warm_up, design = np.split(points, [4])

    def seconds(workers):
        store = RunStore(Path(tempfile.mkdtemp(dir=folder)))
        runner = Runner(workers, store, progress=False)
        wall, _ = timed(runner.run, model, design, select=flat, label="")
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
            Runner(workers, None, progress=False).run(model, warm_up, select=flat, label="")
        ratios = [seconds(one) / seconds(two) for _ in range(rounds)]
    targets.at_least("Two engines against one", np.median(ratios), 1.8)


def kills(targets, folder, count=20):
    """Each kill hits a new job at a moment drawn evenly from an unbroken job's length."""
    study, options = write_study(folder), ("--workers", str(WORKERS))

    def unbroken(name):
        return timed(Job(study, folder / name, *options, pause=PAUSE).result)

    def killed(moment):
        job = Job(study, folder / f"at-{1000 * moment:.0f}", *options, pause=PAUSE)
        time.sleep(moment)
        job.kill()
        begun = len(job.begun())
        samples, run = Job(study, job.out, "--workers", "1").result()
        print_row(f"{moment:.1f}", begun, run["reused_runs"], samples == expected)
        return begun - run["reused_runs"], samples == expected

    with ThreadPoolExecutor(2) as pool:  # two jobs at a time
        (length, (expected, _)), _ = pool.map(unbroken, ["first", "second"])
        print_header("Killed at, s", "Solves begun", "Solves kept", "Same posterior")
        moments = np.sort(np.random.default_rng(0).uniform(0, length, count))
        lost, same = zip(*pool.map(killed, moments), strict=True)
    targets.at_least("Reruns with the unbroken posterior", sum(same), count)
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
