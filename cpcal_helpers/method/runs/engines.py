"""ipyparallel engines as workers, and attaching to a cluster that is already running."""

import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import ExitStack, closing, contextmanager, redirect_stdout, suppress
from functools import cache, partial
from importlib.metadata import version
from threading import Thread

import ipyparallel
from ipyparallel.error import RemoteError

from cpcal_helpers.common.errors import CpcalError, InputError
from cpcal_helpers.method.runs.dispatch import Pool, WorkerDiedError
from cpcal_helpers.method.runs.task import answer_if_same_version

_CONNECT_SECONDS = 10.0
_FIRST_ENGINE_SECONDS = 60.0  # Engines that were started just before us may still be importing.
_PING_SECONDS = 5.0
_SILENCE_SECONDS = 60.0  # A controller that has not answered for this long is taken for dead.

RESUME = "Finished solves are kept: run the same command again to resume."


class EnginePool(Pool):
    """The engines of `client`, those that join later too, or the first `limit` of them.

    Tasks go to named engines, not through ipyparallel's own balancer: that is how an engine can
    be given the shared object just when it lacks it.
    """

    def __init__(self, client: ipyparallel.Client, *, limit: int | None = None) -> None:
        self._client = client
        self._limit = limit
        self._view_of = cache(client.direct_view)  # Making a view costs as much as using it.
        # A partial travels by name. ipyparallel would send a plain function as byte code.
        self._answer = partial(answer_if_same_version, version("cpcal"))
        self._pending: dict[int, Future[bytes]] = {}
        self._ping: Thread | None = None
        self._pinged_at = 0.0

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self._client.ids[: self._limit])

    def available(self) -> Sequence[int]:
        engines: list[int] = self._client.ids
        if not engines:
            raise CpcalError(f"All engines have died. {RESUME}")
        self._check_controller()
        # The client misses a task that is sent just as its engine goes.
        for engine in self._pending.keys() - set(engines):
            _settle(self._pending.pop(engine), _death_of(engine))
        return engines[: self._limit]

    def send(self, worker: int, message: bytes) -> Future[bytes]:
        future = self._pending[worker] = Future()
        try:
            reply = self._view_of(worker).apply_async(self._answer, message)
        except (IndexError, KeyError, ipyparallel.error.NoEnginesRegistered):
            _settle(future, _death_of(worker))
        except (OSError, RuntimeError) as error:
            raise CpcalError(f"The cluster's connection is closed ({error}). {RESUME}") from error
        else:
            reply.add_done_callback(partial(_pass_on, worker, future))
        return future

    def _check_controller(self) -> None:
        """A client is never told that its controller was killed, so keep asking."""
        waited = time.monotonic() - self._pinged_at
        if self._ping is not None and self._ping.is_alive():
            if waited > _SILENCE_SECONDS:
                raise CpcalError(f"The cluster's controller no longer answers. {RESUME}")
        elif waited > _PING_SECONDS:
            self._pinged_at = time.monotonic()
            self._ping = Thread(target=self._ask_controller, daemon=True)
            self._ping.start()

    def _ask_controller(self) -> None:
        with suppress(Exception):  # Even a refusal is a sign of life.
            self._client.queue_status()


def _pass_on(engine: int, future: Future[bytes], reply: ipyparallel.AsyncResult) -> None:
    """A task's own exceptions are inside its answer; any seen here is the engine's trouble."""
    error = reply.exception()
    if error is None:
        _settle(future, bytes(reply.result()))
    elif not isinstance(error, RemoteError) or error.ename == "EngineError":
        _settle(future, _death_of(engine))
    elif error.ename in ("InputError", "ModuleNotFoundError", "ImportError", "AttributeError"):
        remedy = f"Install cpcal {version('cpcal')} where the engines run, and restart them."
        _settle(future, InputError(f"Engine {engine} cannot be used: {error.evalue}. {remedy}"))
    else:
        _settle(future, WorkerDiedError(f"Engine {engine} gave up ({error.ename}: {error.evalue})"))


def _death_of(engine: int) -> WorkerDiedError:
    return WorkerDiedError(f"Engine {engine} died")


def _settle(future: Future[bytes], outcome: bytes | Exception) -> None:
    with suppress(InvalidStateError):  # A death can be noticed twice.
        if isinstance(outcome, Exception):
            future.set_exception(outcome)
        else:
            future.set_result(outcome)


@contextmanager
def attach(cluster: str | ipyparallel.Client, *, limit: int | None) -> Iterator[EnginePool]:
    """The engines of a running cluster, given by profile or client. It is left running."""
    with ExitStack() as stack:
        if isinstance(cluster, str):
            client = stack.enter_context(closing(_connect(cluster)))
        elif isinstance(cluster, ipyparallel.Client):
            client = cluster
        else:
            raise InputError(
                f"cluster: expected 'mpi', a profile name or an ipyparallel.Client, got {cluster!r}"
            )
        try:
            client.wait_for_engines(1, timeout=_FIRST_ENGINE_SECONDS, interactive=False)
        except TimeoutError:
            raise InputError(
                f"cluster: the controller is running, but no engine joined it in "
                f"{_FIRST_ENGINE_SECONDS:.0f} s; start some with `ipcluster engines`"
            ) from None
        yield EnginePool(client, limit=limit)


def _connect(profile: str) -> ipyparallel.Client:
    try:
        if not profile:
            raise OSError("the name is empty")
        with redirect_stdout(sys.stderr):
            return ipyparallel.Client(profile=profile, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cluster: no running ipyparallel cluster has the profile '{profile}' "
            f"({str(error).splitlines()[0]}). Expected 'mpi', or the profile of a cluster "
            f"started with `ipcluster start --profile={profile}`."
        ) from error
