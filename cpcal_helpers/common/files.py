"""Writing files so that a kill or a full disk leaves the old file or the new, never a part."""

import errno
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cpcal_helpers.common.errors import CpcalError, InputError

Writer = Callable[[Path], object]

_NO_ROOM = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
_BAD_PLACE = {
    errno.EACCES,
    errno.EEXIST,
    errno.EISDIR,
    errno.ENAMETOOLONG,
    errno.ENOENT,
    errno.ENOTDIR,
    errno.EPERM,
    errno.EROFS,
}


def bundled(name: str) -> Path:
    """A folder that a wheel holds inside the package, and a checkout beside it."""
    package = Path(__file__).parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def digest_of(path: Path) -> str:
    """The SHA-256 of a file; nothing if it cannot be read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def write_atomically(path: Path, writer: Writer) -> None:
    """Have `writer` write a draft with the same name, then put it in the place of `path`.

    Missing parent folders are created.
    """
    with explaining_write_errors(path):
        if path.is_dir():
            raise InputError(f"{path}: this is a folder; expected the name of a file to write")
        if path.exists() and not path.is_file():
            writer(path)  # A pipe or a device, such as /dev/stdout, must not be replaced.
            return
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        drafts = Path(tempfile.mkdtemp(prefix=".cpcal-draft-", dir=target.parent))
        try:
            draft = drafts / path.name
            writer(draft)
            flush_to_disk(draft)
            draft.replace(target)
            flush_to_disk(target.parent)
        finally:
            shutil.rmtree(drafts, ignore_errors=True)


def write_text(path: Path, text: str) -> None:
    write_atomically(path, lambda draft: draft.write_bytes(text.encode()))


def require_writable(path: Path) -> None:
    """Raise InputError now, not after long work, if no file can be written at `path`."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder; expected the name of a file to write")
    if not path.exists():
        nearest = next(folder for folder in path.absolute().parents if folder.exists())
        with explaining_write_errors(path):
            tempfile.TemporaryFile(dir=nearest).close()


def flush_to_disk(path: Path) -> None:
    """Make a file's bytes, or a folder's list of names, survive a power cut."""
    if not path.is_dir():
        with path.open("rb+") as file:
            os.fsync(file.fileno())
        return
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder.
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def explaining_write_errors(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an error that names it and the remedy."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        if error.errno in _NO_ROOM:
            raise CpcalError(
                f"{path}: cannot write, the disk is full or a quota is reached "
                f"({cause}). What was saved before is kept. "
                "Free some space and run the same command again."
            ) from error
        if error.errno in _BAD_PLACE:
            raise InputError(
                f"{path}: cannot write ({cause}); expected a place that you may write to"
            ) from error
        raise CpcalError(f"{path}: cannot write ({cause})") from error
