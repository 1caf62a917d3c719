"""An append-only file of checksummed records. docs/run-store.md gives the layout byte by byte."""

import json
import logging
import mmap
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO
from zlib import crc32

from cpcal_helpers.common.errors import CpcalError, InputError
from cpcal_helpers.common.files import explaining_write_errors, write_atomically

FORMAT_VERSION = 1

_MAGIC = b"cpcal run store\n"
_HEADER = struct.Struct("<16sIQ")  # magic, format version, bytes known to be on disk
_MARKER = b"\x89RUN"
_FRAME = struct.Struct("<4sIQI")  # marker, size of the label, size and checksum of the payload
_CHECKSUM = struct.Struct("<I")
_FIRST_RECORD = _HEADER.size + _CHECKSUM.size
_LONGEST_LABEL = 1 << 20  # Keeps a damaged size field from having us read gigabytes.

log = logging.getLogger("cpcal")


@dataclass(frozen=True, slots=True)
class Payload:
    """Where a record's payload lies in the file, in bytes, and its CRC-32."""

    start: int
    size: int
    checksum: int

    @property
    def end(self) -> int:
        return self.start + self.size


class Journal:
    """A file of records, each a small JSON label and a payload of bytes.

    Go through `replay` once before appending: it finds where the sound part ends.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.exists():
            write_atomically(path, lambda draft: draft.write_bytes(_header(_FIRST_RECORD)))

    def replay(self) -> Iterator[tuple[dict[str, Any], Payload]]:
        """Every sound record, oldest first; then mend the file. Payloads are not read."""
        with explaining_write_errors(self.path), self.path.open("rb+") as file:
            size = os.fstat(file.fileno()).st_size
            promised = self._promised_size(file, size)
            self._end = _FIRST_RECORD
            gaps: dict[int, int] = {}
            for start, label, payload in _sound_records(file, size):
                if start > self._end:
                    gaps[self._end] = start
                self._end = payload.end
                if label["kind"] == "gap":
                    gaps.pop(label["start"], None)
                else:
                    yield label, payload
            if promised is None and self._end == _FIRST_RECORD < size:
                raise InputError(
                    f"{self.path}: not a cpcal run store, or damaged throughout; "
                    "move it away and run the same command again"
                )
            if not promised == size == self._end:
                file.truncate(self._end)
                self._promise(file)
        sound = self._end
        for start, end in gaps.items():
            self._report_damage(start, end)
            self.append({"kind": "gap", "start": start, "end": end})  # So it is said only once.
        self._report_ending(size, promised, sound=sound)

    def append(self, label: dict[str, Any], data: bytes = b"", *, sync: bool = True) -> Payload:
        """Add a record. It then outlives this process and, once synced, a power cut too."""
        text = json.dumps(label, separators=(",", ":"), allow_nan=False).encode()
        checksum = crc32(data)
        head = _sealed(_FRAME.pack(_MARKER, len(text), len(data), checksum) + text)
        payload = Payload(self._end + len(head), len(data), checksum)
        with explaining_write_errors(self.path):
            try:
                with self.path.open("rb+") as file:
                    file.seek(self._end)
                    file.write(head + data)
            except OSError:
                os.truncate(self.path, self._end)
                raise
            self._end = payload.end
        if sync:
            self.sync()
        return payload

    def sync(self) -> None:
        """Put all records on disk, and then say so in the header."""
        with explaining_write_errors(self.path), self.path.open("rb+") as file:
            os.fsync(file.fileno())
            self._promise(file)

    def read(self, payload: Payload) -> bytes | None:
        """The payload's bytes, or None (and a warning) if they are damaged."""
        try:
            with self.path.open("rb") as file:
                file.seek(payload.start)
                data = file.read(payload.size)
        except OSError as error:
            raise CpcalError(f"{self.path}: cannot read ({error.strerror})") from error
        if len(data) == payload.size and crc32(data) == payload.checksum:
            return data
        self._report_damage(payload.start, payload.end)
        return None

    def _report_damage(self, start: int, end: int) -> None:
        log.warning(
            f"{self.path}: damaged between bytes {start} and {end} (wrong checksum). "
            "Solves stored there are computed again when needed; all others are kept."
        )

    def _promise(self, file: BinaryIO) -> None:
        """Note the size in the header. It tells a file cut short from a write cut short."""
        file.seek(0)
        file.write(_header(self._end))

    def _promised_size(self, file: BinaryIO, size: int) -> int | None:
        """The size that the file is known to have had, or None if its header is damaged."""
        header = file.read(_FIRST_RECORD)
        if size < _FIRST_RECORD:
            return _FIRST_RECORD
        magic, version, promised = _HEADER.unpack_from(header)
        if magic == _MAGIC and version > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: written by a newer cpcal (store format {version}; this one reads "
                f"up to {FORMAT_VERSION}). Upgrade cpcal or choose another output folder."
            )
        return int(promised) if header == _header(promised) else None

    def _report_ending(self, size: int, promised: int | None, *, sound: int) -> None:
        if promised is None:
            log.warning(f"{self.path}: the header was damaged and has been written again.")
        elif size < promised:
            # Most often an unfinished copy: stop, since copying again is cheaper than solving.
            raise CpcalError(
                f"{self.path}: the run store is truncated: it had {promised} bytes and has {size}. "
                "The solves before the cut are kept. Restore the file from a whole copy, or run "
                "the same command again to compute the others."
            )
        elif sound < promised:
            self._report_damage(sound, size)
        elif sound < size:
            log.warning(
                f"{self.path}: the last record was torn, as by a kill while it was being saved. "
                "It is dropped; all others are kept."
            )


def _sealed(data: bytes) -> bytes:
    return data + _CHECKSUM.pack(crc32(data))


def _header(size: int) -> bytes:
    return _sealed(_HEADER.pack(_MAGIC, FORMAT_VERSION, size))


def _sound_records(file: BinaryIO, size: int) -> Iterator[tuple[int, dict[str, Any], Payload]]:
    """Each whole record with its offset. After damage, reading goes on at the next marker."""
    start = _FIRST_RECORD
    while 0 <= start < size:
        record = _record_at(file, start)
        if record and record[1].end <= size:
            yield start, *record
            start = record[1].end
        else:
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as contents:
                start = contents.find(_MARKER, start + 1)


def _record_at(file: BinaryIO, start: int) -> tuple[dict[str, Any], Payload] | None:
    file.seek(start)
    frame = file.read(_FRAME.size)
    if len(frame) < _FRAME.size:
        return None
    marker, label_size, payload_size, checksum = _FRAME.unpack(frame)
    if marker != _MARKER or label_size > _LONGEST_LABEL:
        return None
    text = file.read(label_size)
    if file.read(_CHECKSUM.size) != _CHECKSUM.pack(crc32(frame + text)):
        return None
    return json.loads(text), Payload(file.tell(), payload_size, checksum)
