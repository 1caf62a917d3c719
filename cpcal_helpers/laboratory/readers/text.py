"""The one place that opens users' files and decodes their text."""

import codecs
import re
from pathlib import Path

from cpcal_helpers.common import limits
from cpcal_helpers.common.errors import InputError

# UTF-32 comes first, since its little-endian byte order mark begins with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
# Windows (western, then central European), DOS and old Macs. All agree on ASCII, so the choice
# affects only labels. The code page that gives the most of the common characters is chosen.
_CODE_PAGES = ("cp1252", "cp1250", "cp850", "mac_roman")
_COMMON_CHARACTERS = frozenset("°²³µ±×·–‰\xa0ÄÖÜäöüßÉéèêàâçîôÁáíóúñãõìòùÅåØøąćęłńśżčěřšžőű")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1e]")
_SAMPLE_BYTES = 2**16  # Enough of a file's start to tell its kind and its encoding.
_MEMORY_PER_BYTE = 4  # The bytes, the text, and a copy or two while line ends are changed.


def read_text(path: Path) -> str:
    """A text file's content in any usual encoding, with "\\n" for every line end."""
    size = file_size(path)
    limits.require_size(size, limits.MAX_TEXT_BYTES, f"{path}: the file")
    limits.require_memory(_MEMORY_PER_BYTE * size, f"{path}: reading the file")
    text = decode(read_bytes(path))
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty")
    if "\x00" in text or _CONTROL.search(text, 0, _SAMPLE_BYTES):
        raise InputError(f"{path}: expected text, but the file is binary or damaged")
    return text


def read_bytes(path: Path, *, first: int | None = None) -> bytes:
    """A file's bytes, or only the `first` bytes of it."""
    size = file_size(path)
    if first is None:
        limits.require_size(size, limits.MAX_FILE_BYTES, f"{path}: the file")
        limits.require_memory(2 * size, f"{path}: reading the file")
    try:
        with Path(path).open("rb") as file:
            return file.read(first)
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror})") from error


def file_size(path: Path) -> int:
    """The size in bytes of a regular file. Raises InputError for an empty file or anything else."""
    path = Path(path)
    try:
        size = path.stat().st_size
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read the file ({error})") from error
    if not path.is_file():
        found = "a folder" if path.is_dir() else "a device or pipe"
        raise InputError(f"{path}: expected a file, found {found}")
    if size == 0:
        raise InputError(f"{path}: the file is empty")
    return size


def decode(data: bytes) -> str:
    """Text from bytes. It never fails, so it also serves to look at a file of unknown kind."""
    if wide := _wide_encoding(data[:_SAMPLE_BYTES]):
        text = data.decode(wide, errors="replace")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.decode(_code_page(data), errors="replace")
    # Byte order marks appear inside concatenated files, and DOS tools pad the end.
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, from the byte order mark or the zero bytes of Latin letters."""
    for encoding in _WIDE_ENCODINGS:
        if start.startswith("\ufeff".encode(encoding)):
            return encoding
    start = start.rstrip(b"\x00")
    mostly_zero = [2 * start[i::4].count(0) > len(start[i::4]) for i in range(4)]
    for encoding in _WIDE_ENCODINGS:
        if mostly_zero == [byte == 0 for byte in "ab".encode(encoding)[:4]]:
            return encoding
    return None


def _code_page(data: bytes) -> str:
    """The most likely encoding of text that is not valid UTF-8."""
    # One stray byte, or a truncated last character, does not make UTF-8 a legacy file.
    as_utf8 = data[:_SAMPLE_BYTES].decode("utf-8", errors="replace")
    if sum(not character.isascii() for character in as_utf8) > 2 * as_utf8.count("\ufffd"):
        return "utf-8"
    non_ascii = data.translate(None, bytes(range(128)))[:_SAMPLE_BYTES]
    texts = {page: non_ascii.decode(page, "replace") for page in _CODE_PAGES}
    return max(texts, key=lambda page: sum(c in _COMMON_CHARACTERS for c in texts[page]))
