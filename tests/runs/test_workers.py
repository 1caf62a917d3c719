"""What every backend promises, on real processes and real MPI engines."""

import operator
import os
import shutil
import signal
import sys
import sysconfig
from contextlib import ExitStack, closing

import ipyparallel
import numpy as np
import psutil
import pytest
import toy_runs as toy

from cpcal_helpers.common.errors import CpcalError, InputError
from cpcal_helpers.method.runs import engines
from cpcal_helpers.method.runs.keeper import Supervised
from cpcal_helpers.method.runs.runner import Runner
from cpcal_helpers.method.runs.task import worker_environment
from cpcal_helpers.method.runs.workers import open_workers

HAS_MPI = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or shutil.which("mpiexec")
needs_mpi = pytest.mark.skipif(not HAS_MPI, reason="mpiexec is absent")
needs_posix = pytest.mark.skipif(os.name != "posix", reason="uses process groups and sh")
MPI = pytest.param("mpi", marks=needs_mpi)


def in_order(results):
    return [result for _, result in sorted(results)]


def descendants():
    return set(psutil.Process().children(recursive=True))


class TestTwoWorkers:
    @pytest.fixture(scope="class", params=[None, MPI])
    @staticmethod
    def two(request):
        with open_workers(workers=2, cluster=request.param) as workers:
            yield workers

    def test_same_bits_as_in_this_process(self, two):
        points = np.array([[1.0, 2.0], [-1.0, 0.0], [0.1, 0.7]])
        with open_workers(workers=1) as one:
            sums = [in_order(w.map(toy.long_sum, 200_000, range(4))) for w in (one, two)]
            here, there = (
                Runner(w, None).run(toy.Toy(), points, select=toy.flat, label="")
                for w in (one, two)
            )
        assert sums[0] == sums[1]
        assert all(threads == {1} for _, threads in sums[0])
        assert here[1] is there[1] is None
        assert [here[i].tobytes() for i in (0, 2)] == [there[i].tobytes() for i in (0, 2)]

    def test_shared_goes_to_each_worker_once(self, two, tmp_path):
        parcels = [toy.Parcel(tmp_path / "diary", name) for name in ("fine", "coarse")]
        for parcel in parcels * 3:
            assert in_order(two.map(toy.name_of, parcel, range(5))) == [parcel.name] * 5
        unpacked = toy.notes(tmp_path / "diary")
        assert len(unpacked) == len(set(unpacked)) == 4

    def test_no_task_waits_behind_a_slow_one(self, two, tmp_path):
        pids = in_order(two.map(toy.first_waits_for_the_rest, (tmp_path / "diary", 7), range(8)))
        assert pids[0] not in pids[1:]

    def test_exception_surfaces_after_the_work_under_way(self, two):
        results = two.map(operator.truediv, 6, [0, 2])
        assert next(results) == (1, 3)
        with pytest.raises(ZeroDivisionError) as caught:
            next(results)
        assert "Traceback" in str(caught.value.__cause__)

    def test_abandoned_call_does_not_leak_into_the_next(self, two):
        next(two.map(operator.add, 100, range(9)))
        assert in_order(two.map(operator.add, 0, range(4))) == [0, 1, 2, 3]


@pytest.mark.parametrize("cluster", [None, MPI])
def test_nothing_starts_without_a_task(cluster):
    before = descendants()
    with open_workers(workers=2, cluster=cluster) as workers:
        assert workers.count == 2
        assert list(workers.map(operator.add, 1, [])) == []
        assert descendants() <= before


@pytest.mark.parametrize(
    ("cluster", "ending"),
    [
        (None, "died on the same task"),
        pytest.param("mpi", "All engines have died", marks=needs_mpi),
    ],
)
def test_one_death_is_survived_and_endless_deaths_are_not(cluster, ending, tmp_path, caplog):
    before = descendants()
    with open_workers(workers=2, cluster=cluster) as workers:
        squares = in_order(workers.map(toy.die_once, tmp_path / "flag", range(6)))
        assert squares == [0, 1, 4, 9, 16, 25]
        assert caplog.text.count("run again") == 1
        started = descendants() - before
        with pytest.raises(CpcalError, match=ending):
            list(workers.map(toy.die, None, [0]))
    toy.wait_until(lambda: not toy.alive(started))


@needs_posix
@pytest.mark.parametrize(
    ("cluster", "name"),
    [(None, name) for name in ("SIGINT", "SIGTERM", "SIGKILL")]
    + [pytest.param("mpi", name, marks=needs_mpi) for name in ("SIGINT", "SIGKILL")],
)
def test_busy_workers_listen_on_loopback_and_end_with_their_parent(cluster, name, tmp_path):
    text = f"""
import pathlib, signal, toy_runs
from cpcal_helpers.method.runs.workers import open_workers
signal.signal(signal.SIGINT, signal.default_int_handler)
with open_workers(workers=2, cluster={cluster!r}) as workers:
    list(workers.map(toy_runs.linger, pathlib.Path("diary"), range(2)))
"""
    with toy.script(tmp_path, text) as parent:
        toy.wait_until(lambda: len(toy.notes(tmp_path / "diary")) == 2 or parent.poll())
        family = psutil.Process(parent.pid).children(recursive=True)
        assert set(toy.notes(tmp_path / "diary")) <= {str(process.pid) for process in family}
        ours = {process.pid for process in family}
        sockets = [socket for socket in psutil.net_connections() if socket.pid in ours]
        listening = {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"}
        assert listening == ({"127.0.0.1"} if cluster else set())
        os.killpg(parent.pid, getattr(signal, name))
        toy.wait_until(lambda: parent.poll() is not None and not toy.alive(family))
    assert not list(tmp_path.glob("cpcal-cluster-*"))


def test_a_model_defined_in_the_users_script_reaches_the_workers(tmp_path):
    text = """
from cpcal_helpers.method.runs.workers import open_workers
class Law:
    slope = 7
def harden(law, strain):
    return law.slope * strain
with open_workers(workers=2) as workers, open("out", "a") as out:
    print(sorted(workers.map(harden, Law(), [1, 2])), file=out)
"""
    with toy.script(tmp_path, text) as parent:
        assert parent.wait(toy.PATIENCE) == 0
    assert (tmp_path / "out").read_text() == "[(0, 7), (1, 14)]\n"


def test_attaching_with_late_engines_a_wrong_version_and_a_lost_controller(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    other_version = tmp_path / "old" / "cpcal-0.0.1.dist-info"
    other_version.mkdir(parents=True)
    (other_version / "METADATA").write_text("Name: cpcal\nVersion: 0.0.1\n")
    with ExitStack() as stack:

        def start(program, *options, first_on_path=tmp_path):
            environment = worker_environment()
            environment["PYTHONPATH"] = f"{first_on_path}{os.pathsep}{environment['PYTHONPATH']}"
            command = [sys.executable, "-m", f"ipyparallel.{program}", "--profile=lab", *options]
            kept = Supervised(command, environment=environment, log=tmp_path / "log")
            return stack.enter_context(closing(kept))

        controller = start("controller", "--ip=127.0.0.1", "--ping=500")
        toy.wait_until((tmp_path / "profile_lab/security/ipcontroller-engine.json").exists)
        start("engine")
        with open_workers(cluster="lab") as workers:
            assert workers.count == 1
            start("engine")
            assert len(set(in_order(workers.map(toy.meet, tmp_path / "diary", [2, 2])))) == 2

        client = stack.enter_context(ipyparallel.Client(profile="lab"))
        start("engine", first_on_path=other_version.parent)
        client.wait_for_engines(3, timeout=toy.PATIENCE)
        with (
            open_workers(cluster=client) as workers,
            pytest.raises(InputError, match=r"Engine 2 .* has cpcal 0\.0\.1"),
        ):
            list(workers.map(operator.add, 1, range(3)))

        with open_workers(cluster=client, workers=2) as workers:
            assert in_order(workers.map(operator.add, 1, range(3))) == [1, 2, 3]
        monkeypatch.setattr(engines, "_SILENCE_SECONDS", 0.5)
        controller.close()
        with open_workers(cluster=client) as workers, pytest.raises(CpcalError, match="resume"):
            list(workers.map(operator.add, 1, range(3)))
        client.close(linger=0)


@pytest.mark.parametrize(
    ("options", "environment", "message"),
    [
        ({"workers": 0}, {}, "at least 1"),
        ({"cluster": "nowhere"}, {}, "ipcluster start --profile=nowhere"),
        ({"cluster": 4}, {}, "expected 'mpi'"),
        ({"cluster": "mpi"}, {"PATH": ""}, r"'mpiexec' was not found.*cpcal\[mpi\]"),
        ({"cluster": "mpi"}, {"SLURM_JOB_NUM_NODES": "4"}, "Set CPCAL_CLUSTER_IP"),
    ],
)
def test_bad_options_name_the_remedy(options, environment, message, monkeypatch, tmp_path):
    monkeypatch.setattr(sysconfig, "get_path", lambda name: str(tmp_path))
    for name, value in {"IPYTHONDIR": str(tmp_path), **environment}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=message), open_workers(**options):
        pass


@needs_mpi
@needs_posix
@pytest.mark.parametrize(
    ("launcher", "message"),
    [
        ("echo no slots left; exit 1", "no slots left"),
        ('shift 2; "$@" & "$@"; wait', "communicator of 2 ranks, got a size of 1"),
    ],
)
def test_a_launcher_that_does_not_work_is_shown(launcher, message, monkeypatch, tmp_path):
    (tmp_path / "launch").write_text(launcher)
    monkeypatch.setenv("CPCAL_MPIEXEC", f"sh '{tmp_path / 'launch'}'")
    before = descendants()
    with open_workers(workers=2, cluster="mpi") as workers:
        with pytest.raises(InputError, match=message):
            list(workers.map(operator.add, 1, [1]))
        assert descendants() <= before
