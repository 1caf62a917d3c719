"""Load balancing and retries, the same for local processes and for engines."""

import hashlib
import logging
import pickle
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

import cloudpickle

from cpcal_helpers.common.errors import CpcalError
from cpcal_helpers.method.runs.task import Done, NeedsShared, R, Request, S, T, call_on_one_thread

_DEATHS_PER_TASK = 3  # Once is an accident and twice may be; then the task itself is the cause.
_POLL_SECONDS = 0.2  # How soon an engine that joins gets work.

log = logging.getLogger("cpcal")


class WorkerDiedError(Exception):
    """A worker ended before it answered. The message says which, and how if known."""


class Workers:
    """Computes `count` tasks side by side, one thread to each. This class uses its own process."""

    count = 1

    def map(
        self, function: Callable[[S, T], R], shared: S, tasks: Sequence[T]
    ) -> Iterator[tuple[int, R]]:
        """Yield `(index, function(shared, tasks[index]))` as each task finishes.

        `function` must be importable. `shared` goes to each worker once, also over many calls;
        it is recognised by its pickle. The task of a worker that dies is run again. An exception
        in a task is raised here, once the tasks under way have been yielded.
        """
        for index, task in enumerate(tasks):
            yield index, call_on_one_thread(function, shared, task)


class Pool(Workers, ABC):
    """Workers in other processes. A backend says who is there and carries bytes to and fro."""

    @abstractmethod
    def available(self) -> Sequence[int]:
        """The ids of the workers that can take a task. Raises CpcalError if none is left."""

    @abstractmethod
    def send(self, worker: int, message: bytes) -> Future[bytes]:
        """Have `worker` run `task.answer(message)`. The future may hold a WorkerDiedError."""

    def map(
        self, function: Callable[[S, T], R], shared: S, tasks: Sequence[T]
    ) -> Iterator[tuple[int, R]]:
        if len(tasks):
            yield from _Batch(self, function, shared, tasks).results()


class _Batch:
    """One call of `map`.

    A worker gets its next task only after the caller has taken its last result. So no task waits
    behind a slow one, and a kill loses at most one task for each worker.
    """

    def __init__(
        self, pool: Pool, function: Callable[..., Any], shared: object, tasks: Sequence[Any]
    ) -> None:
        self._pool = pool
        self._function = function
        self._tasks = tasks
        self._shared = cloudpickle.dumps(shared)
        self._digest = hashlib.sha256(self._shared).digest()
        self._waiting = deque(range(len(tasks)))
        self._running: dict[int, int] = {}  # worker: task
        self._replies: SimpleQueue[tuple[int, Future[bytes]]] = SimpleQueue()
        self._deaths: Counter[int] = Counter()
        self._idle: list[int] = []
        self._next_poll = 0.0
        self._error: BaseException | None = None

    def results(self) -> Iterator[tuple[int, Any]]:
        """After an error, tasks under way may still finish, so that their work is not lost."""
        while self._running or (self._waiting and self._error is None):
            self._hand_out()
            reply = None
            with suppress(Empty):
                reply = self._replies.get(timeout=_POLL_SECONDS)
            if reply:
                yield from self._receive(*reply)
        if self._error is not None:
            raise self._error

    def _hand_out(self) -> None:
        if time.monotonic() >= self._next_poll and self._replies.empty():
            workers = self._pool.available()
            self._idle = [worker for worker in reversed(workers) if worker not in self._running]
            self._next_poll = time.monotonic() + _POLL_SECONDS
        while self._idle and self._waiting and self._error is None:
            self._send(self._idle.pop(), self._waiting.popleft())

    def _send(self, worker: int, index: int, shared: bytes | None = None) -> None:
        call = cloudpickle.dumps((self._function, self._tasks[index]))
        future = self._pool.send(worker, pickle.dumps(Request(call, self._digest, shared)))
        self._running[worker] = index
        future.add_done_callback(lambda done: self._replies.put((worker, done)))

    def _receive(self, worker: int, future: Future[bytes]) -> Iterator[tuple[int, Any]]:
        index = self._running.pop(worker)
        try:
            reply = pickle.loads(future.result())
        except WorkerDiedError as death:
            self._retry(index, death)
            return
        if isinstance(reply, NeedsShared):
            self._send(worker, index, self._shared)
            return
        self._idle.append(worker)
        if isinstance(reply, Done):
            yield index, reply.result
        elif self._error is None:
            self._error = reply.exception()

    def _retry(self, index: int, death: WorkerDiedError) -> None:
        self._next_poll = 0.0
        self._idle.clear()
        self._deaths[index] += 1
        if self._deaths[index] < _DEATHS_PER_TASK:
            log.warning(f"{death}; its task is run again.")
            self._waiting.appendleft(index)
        elif self._error is None:
            self._error = CpcalError(
                f"{death}, and {_DEATHS_PER_TASK} workers have now died on the same task "
                f"({self._tasks[index]!r:.200}). If memory ran out, use fewer workers. "
                "Finished solves are kept."
            )
