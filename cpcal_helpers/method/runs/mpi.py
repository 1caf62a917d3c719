"""A cluster of our own: an ipyparallel controller here, and engines under mpiexec."""

import ipaddress
import json
import logging
import math
import os
import re
import shlex
import shutil
import socket
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import ipyparallel
from traitlets.config import Config

from cpcal_helpers.common.errors import CpcalError, InputError
from cpcal_helpers.common.files import explaining_write_errors
from cpcal_helpers.method.runs import rank
from cpcal_helpers.method.runs.dispatch import Pool
from cpcal_helpers.method.runs.engines import RESUME, EnginePool
from cpcal_helpers.method.runs.keeper import Supervised
from cpcal_helpers.method.runs.task import worker_environment

_START_SECONDS = 300  # Hundreds of engines importing from one network disk are slow.
_HEARTBEAT_MS = 500  # An engine counts as joined only after two beats; the default is 3 s.
_MISSED_BEATS = 120  # A minute of silence ends an engine, or tells the controller of a lost node.

# The controller holds two sockets for each engine, and mpiexec several pipes for each local rank.
_OWN_FILES = 64
_FILES_PER_ENGINE = (2, 8)  # the least, and ample

_LOCALHOST = "127.0.0.1"
_PYTHON = [sys.executable, "-P", "-m"]
_REMEDY = (
    "Install MPI with `pip install 'cpcal[mpi]'`, or load your site's MPI and name its launcher "
    "in CPCAL_MPIEXEC. Without --cluster, local workers are used, which need no MPI."
)
# MPI_Init otherwise opens ports on the network, even for ranks on one machine.
_LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
_MPI_ON_LOOPBACK = {
    "FI_TCP_IFACE": _LOOPBACK,
    "FI_SOCKETS_IFACE": _LOOPBACK,
    "UCX_TLS": "self,sm",
}


class MpiPool(Pool):
    """`count` engines, started when the first task comes and gone after `close`."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._address = _address()
        self._loopback = ipaddress.ip_address(self._address).is_loopback
        if self._loopback and int(os.environ.get("SLURM_JOB_NUM_NODES", 1)) > 1:
            raise _out_of_reach("this Slurm job has several nodes")
        _allow_open_files(count)
        self._ranks = [*_launcher(loopback=self._loopback), "-n", str(count)]
        self._ranks += [*_PYTHON, rank.__name__]
        self._cleanup = ExitStack()
        self._running: dict[str, Supervised] = {}
        self._engines: EnginePool | None = None

    def available(self) -> Sequence[int]:
        if self._engines is None:
            try:
                self._engines = self._start()
            except BaseException:
                self.close()
                raise
        self._check_running(f"All engines have died. {RESUME}")
        return self._engines.available()

    def send(self, worker: int, message: bytes) -> Future[bytes]:
        assert self._engines is not None
        return self._engines.send(worker, message)

    def close(self) -> None:
        self._running.clear()
        self._cleanup.close()

    def _start(self) -> EnginePool:
        with explaining_write_errors(Path(tempfile.gettempdir())):
            self._scratch = Path(tempfile.mkdtemp(prefix="cpcal-cluster-"))
        self._cleanup.callback(shutil.rmtree, self._scratch, ignore_errors=True)
        # IPYTHONDIR keeps the user's IPython settings out of the cluster, and ours out of theirs.
        self._environment = {**worker_environment(), "IPYTHONDIR": str(self._scratch)}
        if self._loopback:
            self._environment = {**_MPI_ON_LOOPBACK, **self._environment}
        self._start_controller()
        self._try_mpiexec()
        connection = self._connection("client")
        client = ipyparallel.Client(connection, ipython_dir=str(self._scratch), timeout=60)
        self._cleanup.callback(client.close, linger=0)
        self._start_engines()
        self._wait(lambda: len(client.ids) >= self.count, f"all {self.count} engines to join")
        return EnginePool(client)

    def _start_controller(self) -> None:
        command = [
            *_PYTHON,
            "ipyparallel.controller",
            f"--ip={self._address}",
            f"--location={self._address}",
            f"--ping={_HEARTBEAT_MS}",
            f"--HeartMonitor.max_heartmonitor_misses={_MISSED_BEATS}",
            f"--IPController.enable_curve={self._address != _LOCALHOST}",
            "--nodb",  # It would otherwise hold every result in memory.
            "--log-level=WARN",
        ]
        self._running["the controller"] = self._keep(command, "controller", scratch=self._scratch)

    def _start_engines(self) -> None:
        # Through the environment, so that engines need no disk in common with us.
        self._environment["IPP_CONNECTION_INFO"] = json.dumps(self._connection("engine"))
        options = [
            f"--timeout={_START_SECONDS}",
            f"--IPEngine.max_heartbeat_misses={_MISSED_BEATS}",
            "--log-level=ERROR",
        ]
        self._running["mpiexec"] = self._keep([*self._ranks, *options], "engines")

    def _try_mpiexec(self) -> None:
        """Engines that cannot start die without a word, so first run ranks that only report."""
        trial = self._keep(self._ranks, "trial")
        deadline = time.monotonic() + _START_SECONDS
        while trial.status is None and time.monotonic() < deadline:
            time.sleep(0.05)
        said = f"`{shlex.join(self._ranks)}` said:\n{trial.last_lines()}\n"
        reports = re.findall(rf"{rank.REPORT} \d+ of (\d+) on (\S+)", trial.output())
        if trial.status != 0 or not reports:
            raise InputError(f"cluster: MPI could not start {self.count} ranks. {said}{_REMEDY}")
        sizes = {int(size) for size, _ in reports}
        if sizes != {self.count}:
            raise InputError(
                f"cluster: expected one MPI communicator of {self.count} ranks, got a size of "
                f"{min(sizes)}. {said}The launcher and mpi4py probably belong to different MPI "
                "libraries: name the matching launcher in CPCAL_MPIEXEC."
            )
        if self._loopback and {host for _, host in reports} != {socket.gethostname()}:
            raise _out_of_reach("MPI starts ranks on other machines")

    def _keep(self, command: list[str], name: str, *, scratch: Path | None = None) -> Supervised:
        log = self._scratch / f"{name}.log"
        with explaining_write_errors(log):
            kept = Supervised(command, environment=self._environment, log=log, scratch=scratch)
        return self._cleanup.enter_context(closing(kept))

    def _connection(self, role: str) -> dict[str, Any]:
        """How a client or an engine reaches the controller, once that has written it down."""
        path = self._scratch / "profile_default" / "security" / f"ipcontroller-{role}.json"
        connection: dict[str, Any] = {}

        def written() -> bool:
            with suppress(OSError, ValueError):
                connection.update(json.loads(path.read_text()))
            return bool(connection)

        self._wait(written, "the controller to start")
        return connection

    def _wait(self, done: Callable[[], bool], what: str) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not done():
            self._check_running("The cluster did not start.")
            if time.monotonic() > deadline:
                output = "\n".join(kept.last_lines() for kept in self._running.values())
                raise CpcalError(f"Waited {_START_SECONDS} s in vain for {what}:\n{output}")
            time.sleep(0.05)

    def _check_running(self, consequence: str) -> None:
        for name, kept in self._running.items():
            if kept.status is not None:
                raise CpcalError(f"{consequence} The last output of {name}:\n{kept.last_lines()}")


def cluster_options(count: int) -> dict[str, Any]:
    """Arguments of an `ipyparallel.Cluster` on this machine: one thread each, and no open port.

    Its engines start under MPI, or as plain processes where there is none.
    """
    environment = {**_MPI_ON_LOOPBACK, **worker_environment()}
    config = Config()
    try:
        config.MPILauncher.mpi_cmd = _launcher(loopback=True)
        engines = "mpi"
    except InputError:
        engines = "local"
    return {
        "n": count,
        "engines": engines,
        "config": config,
        "engine_env": environment,
        "controller_ip": _LOCALHOST,
        "controller_args": ["--nodb", f"--ping={_HEARTBEAT_MS}"],
        "cluster_file": "",  # it would hold the environment
        "log_level": logging.ERROR,
    }


def _address() -> str:
    """The IPv4 address that the controller listens on."""
    given = os.environ.get("CPCAL_CLUSTER_IP") or _LOCALHOST
    try:
        address = socket.gethostbyname(given)
        if ipaddress.ip_address(address).is_unspecified:
            raise OSError("engines cannot connect to it")
        with socket.socket() as trial:
            trial.bind((address, 0))
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"CPCAL_CLUSTER_IP: cannot use '{given}' ({error}); "
            "expected one IPv4 address of this machine, or a name for it"
        ) from error
    return address


def _allow_open_files(engines: int) -> None:
    """Raise this process's limit, which the controller and mpiexec inherit."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = (
        math.inf if limit == resource.RLIM_INFINITY else limit
        for limit in resource.getrlimit(resource.RLIMIT_NOFILE)
    )
    least, ample = (_OWN_FILES + each * engines for each in _FILES_PER_ENGINE)
    if soft < (wanted := min(ample, hard)):
        with suppress(ValueError, OSError):
            kept = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (int(wanted), kept))
            soft = wanted
    if soft < least:
        raise InputError(
            f"cluster: {engines} engines need {least} open files, but this system allows {soft}; "
            "expected fewer workers, or a higher `ulimit -Hn` from its administrator"
        )


def _out_of_reach(reason: str) -> InputError:
    if given := os.environ.get("CPCAL_CLUSTER_IP"):
        return InputError(
            f"cluster: {reason}, but CPCAL_CLUSTER_IP = '{given}' is {_address()} here, a loopback "
            "address that they cannot reach. Many systems map their own name so in /etc/hosts. "
            "Give the address itself, as `hostname -I` lists it."
        )
    return InputError(
        f"cluster: {reason}, but the controller listens on loopback only. Set CPCAL_CLUSTER_IP "
        "to an address of this machine that the other nodes can reach."
    )


def _launcher(*, loopback: bool) -> list[str]:
    """The command that starts ranks. An MPI wheel's own comes before any on the PATH."""
    name, *options = shlex.split(os.environ.get("CPCAL_MPIEXEC", "")) or ["mpiexec"]
    places = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    program = shutil.which(name, path=places)
    if program is None:
        raise InputError(f"cluster: '{name}' was not found. {_REMEDY}")
    if find_spec("mpi4py") is None:
        raise InputError(f"cluster: mpi4py is not installed. {_REMEDY}")
    # MPICH's usual launcher listens on every interface, whatever it is told. Its launcher for
    # one machine opens no port.
    if loopback and not os.environ.get("CPCAL_MPIEXEC"):
        program = shutil.which(f"{program}.gforker") or program
    return [program, *options]
