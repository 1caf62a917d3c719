"""Workers on this machine: child processes that are spoken to through their standard pipes.

`multiprocessing` would run a script without a main guard again, and its pools (loky's too) break
as a whole when one worker dies. A pipe also closes however the parent ends, which ends the worker.
"""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread
from typing import BinaryIO

from cpcal_helpers.method.runs.dispatch import Pool, WorkerDiedError
from cpcal_helpers.method.runs.task import answer, worker_environment

_READY = b"cpcal worker ready\n"


class LocalPool(Pool):
    """Up to `count` processes, each started when there is work for it and replaced if it dies."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._children: dict[int, _Child] = {}

    def available(self) -> Sequence[int]:
        return range(self.count)

    def send(self, worker: int, message: bytes) -> Future[bytes]:
        if worker in self._children and not self._children[worker].alive:
            self._children.pop(worker).close()
        if worker not in self._children:
            self._children[worker] = _Child()
        return self._children[worker].send(message)

    def close(self) -> None:
        while self._children:
            self._children.popitem()[1].close()


class _Child:
    """A worker process, and the thread that waits for its replies."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=worker_environment(),
            start_new_session=True,  # Ctrl-C is for the parent, which then ends its workers.
        )
        assert self._process.stdin and self._process.stdout
        self._requests = self._process.stdin
        self._replies = self._process.stdout
        self._courier = ThreadPoolExecutor(1)
        self._courier.submit(self._await_ready)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def send(self, message: bytes) -> Future[bytes]:
        return self._courier.submit(self._exchange, message)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._courier.shutdown(cancel_futures=True)
        self._replies.close()
        with suppress(OSError):
            self._requests.close()

    def _await_ready(self) -> None:
        """Skip whatever a site's start-up files printed before the worker took over its pipes."""
        for line in self._replies:
            if line.endswith(_READY):
                return

    def _exchange(self, message: bytes) -> bytes:
        try:
            pickle.dump(message, self._requests)
            self._requests.flush()
            reply: bytes = pickle.load(self._replies)
        except (OSError, EOFError, pickle.UnpicklingError):
            status = self._process.wait()
            how = f"signal {-status}" if status < 0 else f"exit status {status}"
            raise WorkerDiedError(f"Worker process {self._process.pid} died ({how})") from None
        return reply


def _serve() -> None:
    """The life of a worker."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Windows has no sessions to keep Ctrl-C away.
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    # What a task reads or prints must not get into the pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    inbox: SimpleQueue[bytes] = SimpleQueue()
    Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    try:
        replies.write(_READY)
        while True:
            replies.flush()
            pickle.dump(answer(inbox.get()), replies)
    finally:
        os._exit(1)  # An orderly exit would stumble over the listener, which is still reading.


def _listen(requests: BinaryIO, inbox: SimpleQueue[bytes]) -> None:
    """Keep reading during a task too, so as to end as soon as the parent does."""
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        os._exit(0)


if __name__ == "__main__":
    _serve()
