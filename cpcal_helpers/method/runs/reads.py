"""The files that a model reads as it runs. Its stored runs hold only while those stay the same."""

import hashlib
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any

from cpcal_helpers.method.runs.content import library_folders

# Pairs of a file and its digest. UNSEEN in place of the file marks what cannot be followed.
Reads = frozenset[tuple[str, str]]
UNSEEN = ""

_STARTS = ("subprocess.Popen", "os.system", "os.exec", "os.posix_spawn", "os.spawn", "os.fork")
_UNSEEN_EVENTS = {
    **dict.fromkeys(_STARTS, "it starts another program"),
    **dict.fromkeys(("os.listdir", "os.scandir"), "it lists a folder"),
    "socket.connect": "it opens a connection",
    "sqlite3.connect": "it opens a database",
}
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/")
# Imports, and the package's own work, are keyed by other means.
_OWN_WORK = (
    "importlib.",
    "_frozen_importlib",
    "numba.",
    "threadpoolctl",
    "cpcal_helpers.common.versions",
)

_watches: list["Watch"] = []


class Watch:
    """What happened within `watching`."""

    def __init__(self, named: Iterable[str], unknown: str) -> None:
        self._start = Path.cwd()
        self._read = set(named)
        self._written = set[Path]()
        self._unseen = {unknown} if unknown else set()

    @property
    def reads(self) -> Reads:
        """What the model wrote itself is no input."""
        inputs = (name for name in self._read if self._start / name not in self._written)
        found = {(name, digest) for name in inputs if (digest := digest_of(name))}
        return frozenset(found | {(UNSEEN, why) for why in self._unseen})

    def hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open":
            self._unseen.add(_UNSEEN_EVENTS[event])
        elif not isinstance(arguments[0], int):
            given = Path(os.fsdecode(arguments[0]))
            path = given.absolute()
            if arguments[2] & (os.O_WRONLY | os.O_CREAT):
                self._written.add(path)
            elif not str(path).startswith(_SYSTEM + library_folders()):
                self._read.add(str(given if Path.cwd() == self._start else path))


@contextmanager
def watching(named: Iterable[str], unknown: str) -> Iterator[Watch]:
    """Note what is opened. Compiled libraries open files unheard, so any `named` file counts too.

    `unknown` is a reason, found beforehand, why the model cannot be followed.
    """
    _listen()
    _watches.append(Watch(named, unknown))
    try:
        yield _watches[-1]
    finally:
        _watches.pop()


@cache
def _listen() -> None:
    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        heard = _watches and (event == "open" or event in _UNSEEN_EVENTS)
        if heard and not _is_own_work(sys._getframe()):
            _watches[-1].hear(event, arguments)

    sys.addaudithook(hook)


def _is_own_work(frame: FrameType | None) -> bool:
    while frame is not None:
        if str(frame.f_globals.get("__name__")).startswith(_OWN_WORK):
            return True
        if frame.f_code.co_name == "rmtree":  # lists a scratch folder, only to delete it
            return True
        frame = frame.f_back
    return False


def digest_of(name: str | Path) -> str:
    """The SHA-256 of a file; nothing if there is no such file."""
    with suppress(OSError, ValueError):
        if Path(name).is_file():
            with Path(name).open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def changed(reads: Reads) -> str:
    """Why runs with these reads may no longer hold, or nothing if they do."""
    for name, digest in sorted(reads):
        if name == UNSEEN:
            return digest
        if digest_of(name) != digest:
            return f"{name} has changed"
    return ""
