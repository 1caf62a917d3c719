"""The command on real workers and real MPI engines, killed and resumed."""

import importlib.util

import psutil
import pytest
from jobs import Job, write_study

pytestmark = pytest.mark.xdist_group("jobs")
needs_mpi = pytest.mark.skipif(not importlib.util.find_spec("mpi4py"), reason="needs cpcal[mpi]")
TWO_ENGINES = ("--cluster", "mpi", "--workers", "2")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("jobs"))


@pytest.fixture(scope="module")
def unbroken(study):
    """On one worker."""
    return Job(study, study.with_name("unbroken"), "--workers", "1").result()


def test_two_workers_killed_and_resumed_give_the_posterior_of_one(study, unbroken, tmp_path):
    job = Job(study, tmp_path / "out", "--workers", "2", pause=0.05)
    job.wait_for_solves(15)
    second = Job(study, tmp_path / "second", "--out", job.out)
    job.process.suspend()
    assert second.status() == 2
    assert "another cpcal run" in second.output()
    job.kill()
    begun = len(job.begun())

    samples, run = Job(study, job.out, "--workers", "2").result()
    assert samples == unbroken[0]
    assert begun - 2 <= run["reused_runs"] <= begun
    assert run["reused_runs"] + run["full_field_runs"] == unbroken[1]["full_field_runs"]


@needs_mpi
def test_two_engines_give_the_same_posterior_though_one_is_killed_in_a_solve(
    study, unbroken, tmp_path
):
    job = Job(study, tmp_path / "out", *TWO_ENGINES, pause=0.2)
    job.wait_for_solves(10)
    started = job.process.children(recursive=True)
    assert len(set(job.begun())) == 2
    psutil.Process(job.begun()[-1]).kill()

    samples, run = job.result()
    assert samples == unbroken[0]
    assert len(job.begun()) == run["full_field_runs"] + 1
    assert all(
        p.status() == psutil.STATUS_ZOMBIE for p in psutil.wait_procs(started, timeout=10)[1]
    )


@needs_mpi
def test_if_all_engines_die_the_job_stops_with_a_message(study, tmp_path):
    job = Job(study, tmp_path / "out", *TWO_ENGINES, pause=0.2)
    job.wait_for_solves(10)
    for engine in set(job.begun()):
        psutil.Process(engine).kill()
    assert job.status() == 1
    assert "again" in job.output()
    assert "Traceback" not in job.output()


def test_a_truncated_store_is_named_and_its_sound_part_is_used(study, unbroken, tmp_path):
    store = tmp_path / "out" / "runs"
    store.mkdir(parents=True)
    for file in (study.with_name("unbroken") / "runs").iterdir():
        content = file.read_bytes()
        (store / file.name).write_bytes(
            content[: len(content) // 2] if file.suffix == ".bin" else content
        )

    job = Job(study, tmp_path / "out", "--workers", "1")
    assert job.status() == 1
    assert "solves.bin" in job.output()
    samples, run = Job(study, job.out, "--workers", "1").result()
    assert samples == unbroken[0]
    assert abs(run["reused_runs"] - run["full_field_runs"]) <= 2
