"""One writer at a time, by a lock that does not outlive its process."""

import errno
import os
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from cpcal_helpers.common.errors import InputError

_BUSY = "another cpcal run is writing to this folder; wait for it to end, or choose another folder"


@contextmanager
def locked(private: Path) -> Iterator[None]:
    """Hold the folder that `private` lies in, or raise InputError."""
    if not _has_locks(private):
        with _marked(private):
            yield
        return
    try:
        held = FileLock(private / "lock", timeout=0, thread_local=False).acquire()
    except Timeout:
        raise InputError(f"{private.parent}: {_BUSY}") from None
    with held:
        yield


def _has_locks(folder: Path) -> bool:
    """Lustre and NFS can be mounted without them."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True


@contextmanager
def _marked(private: Path) -> Iterator[None]:
    """Each writer leaves its name, and then looks for others. Of two at once, neither may go on."""
    host = socket.gethostname()
    our_mark = private / f"writer@{host}@{os.getpid()}@{psutil.Process().create_time():.0f}"
    if our_mark.exists():
        raise InputError(f"{private.parent}: {_BUSY}")
    our_mark.touch()
    try:
        for mark in set(private.glob("writer@*@[0-9]*@[0-9]*")) - {our_mark}:
            _, where, pid, started = mark.name.rsplit("@", 3)
            if where != host:
                raise InputError(
                    f"{private.parent}: a cpcal run on {where} is writing to this folder, or was "
                    f"killed; this file system has no locks to tell. If it ended, delete {mark}"
                )
            with suppress(psutil.NoSuchProcess):
                if abs(psutil.Process(int(pid)).create_time() - float(started)) < 2:
                    raise InputError(f"{private.parent}: {_BUSY}")
            mark.unlink(missing_ok=True)
        yield
    finally:
        our_mark.unlink(missing_ok=True)
