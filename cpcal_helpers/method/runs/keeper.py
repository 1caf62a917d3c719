"""Commands that cannot outlive us.

A process that is killed outright cleans up nothing. So each command runs under a keeper: a small
process that waits for its pipe from us to close, and then ends all that the command started.
"""

import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from threading import Event, Thread

import psutil

_GRACE_SECONDS = 1.0  # For mpiexec to pass SIGTERM on to other machines.
_CENSUS_SECONDS = 2.0  # Listing the processes of a large node takes a tenth of a second.
_LINES_SHOWN = 25


class Supervised:
    """A running command, with its output in `log`. `scratch` is a folder to delete at its end."""

    def __init__(
        self,
        command: Sequence[str],
        *,
        environment: Mapping[str, str],
        log: Path,
        scratch: Path | None = None,
    ) -> None:
        self._log = log.open("a+b")  # Stays readable after the folder is deleted.
        self._keeper = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(scratch or ""), *command],
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=subprocess.STDOUT,
            env=environment,
            start_new_session=True,  # A kill of our process group must spare the keeper.
        )

    @property
    def status(self) -> int | None:
        """The command's exit status, or None while it runs."""
        return self._keeper.poll()

    def output(self) -> str:
        self._log.seek(0)
        return self._log.read().decode(errors="replace")

    def last_lines(self) -> str:
        """The last lines of the output, indented for a message."""
        lines = self.output().strip().splitlines()[-_LINES_SHOWN:] or ["(no output)"]
        return "\n".join(f"    {line}" for line in lines)

    def close(self) -> None:
        """End the command and all its descendants, and wait until they are gone."""
        if not self._log.closed:
            # Closing the pipe alone would not be heard while a fork of ours holds it too.
            self._keeper.communicate(b"\n")
        self._log.close()


def _keep(command: list[str]) -> int:
    """Run `command` until it ends, our parent ends or we are told to stop."""
    stop = Event()

    def stop_after(wait: Callable[[], object]) -> None:
        def watch() -> None:
            wait()
            stop.set()

        Thread(target=watch, daemon=True).start()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop_after(lambda: None))
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
    stop_after(child.wait)
    stop_after(lambda: os.read(0, 1))
    # Remembered as they appear, since orphans can no longer be found through their parent.
    family: set[psutil.Process] = set()
    stopped = False
    while not stopped:
        stopped = stop.wait(_CENSUS_SECONDS)
        family.update(psutil.Process().children(recursive=True))
    _end(child, family)
    return child.wait()


def _end(child: subprocess.Popen[bytes], family: set[psutil.Process]) -> None:
    child.terminate()
    with suppress(subprocess.TimeoutExpired):
        child.wait(_GRACE_SECONDS)
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(child.pid, signal.SIGKILL)
    while family:
        process = family.pop()
        with suppress(psutil.Error):
            process.suspend()  # So that it starts nothing between the next two lines.
            family.update(process.children())
            process.kill()


if __name__ == "__main__":
    _, scratch, *command = sys.argv
    try:
        sys.exit(_keep(command))
    except OSError as error:
        sys.exit(str(error))
    finally:
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
