"""A toy model and tasks that workers can import, and ways to watch real processes."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_info

from cpcal_helpers.common.errors import ConvergenceError
from cpcal_helpers.method.runs.interface import Solver
from cpcal_helpers.method.runs.task import worker_environment

PATIENCE = 120  # seconds; only a hang takes this long


@dataclass(frozen=True)
class Toy(Solver):
    """Fails for a negative first value. Notes each solve that it starts in `diary`."""

    key: str = "ab12"
    diary: Path | None = None
    seconds: float = 0.0

    def solve(self, values):
        if self.diary:
            note(self.diary, values[0])
        time.sleep(self.seconds)
        if values[0] < 0:
            raise ConvergenceError("no equilibrium")
        return np.float32(np.outer(np.arange(1, 51), values) / 3)


@dataclass
class Parcel:
    """Notes in `diary` each process that unpacks it."""

    diary: Path
    name: str

    def __setstate__(self, state):
        self.__dict__.update(state)
        note(self.diary, f"{self.name}:{os.getpid()}")


def flat(result, point):
    return result.ravel()


def note(diary, word):
    with diary.open("a") as file:
        file.write(f"{word}\n")


def notes(diary):
    return diary.read_text().split() if diary.exists() else []


def long_sum(size, seed):
    """A float64 dot product, whose last bits depend on BLAS's threads, and the thread counts."""
    a, b = np.random.default_rng(seed).normal(size=(2, size))
    return (a @ b).hex(), {pool["num_threads"] for pool in threadpool_info()}


def meet(diary, company):
    """Return only once `company` processes have been here."""
    note(diary, os.getpid())
    wait_until(lambda: len(set(notes(diary))) >= company)
    return os.getpid()


def name_of(parcel, task):
    print("a task may print")
    return parcel.name


def first_waits_for_the_rest(shared, task):
    diary, others = shared
    if task == 0:
        wait_until(lambda: len(notes(diary)) == others)
    else:
        note(diary, task)
    return os.getpid()


def die_once(flag, task):
    if task == 2 and not flag.exists():
        flag.touch()
        psutil.Process().kill()
    return task * task


def die(shared, task):
    psutil.Process().kill()


def linger(diary, task):
    note(diary, os.getpid())
    time.sleep(2 * PATIENCE)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


@contextmanager
def script(folder, text):
    """A user's script, without a main guard, running in a process group of its own."""
    path = folder / "script.py"
    path.write_text(text)
    environment = {**worker_environment(), "TMPDIR": str(folder)}
    process = subprocess.Popen(
        [sys.executable, path], cwd=folder, env=environment, start_new_session=True
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def no_room_beyond(size):
    """The system refuses to let any file grow past `size` bytes, in mid-write like a full disk."""
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
