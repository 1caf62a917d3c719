"""The one place that opens users' files and decodes their text."""

import codecs
import re
from pathlib import Path

from cpcal_helpers.common import limits
from cpcal_helpers.common.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Windows (western, then central European), DOS and old Macs. All agree on digits and plain letters,
# so the choice touches only labels. It falls on the first page that gives the most usual signs.
_CODE_PAGES = ("cp1252", "cp1250", "cp850", "mac_roman")
_USUAL_SIGNS = frozenset("°²³µ±×·–‰\xa0ÄÖÜäöüßÉéèêàâçîôÁáíóúñãõìòùÅåØøąćęłńśżčěřšžőű")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1e]")
_SAMPLE = 2**16  # Enough of a file's start to tell its kind and its encoding.
_MEMORY_PER_BYTE = 4  # The bytes, the text, and a copy or two while line ends are changed.


def read_text(path: Path) -> str:
    """A text file's content in any usual encoding, with "\\n" for every line end."""
    size = file_size(path)
    limits.require_size(size, limits.MAX_TEXT_BYTES, f"{path}: the file")
    limits.require_memory(_MEMORY_PER_BYTE * size, f"{path}: reading the file")
    text = decode(read_bytes(path))
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty")
    if "\x00" in text or _CONTROL.search(text, 0, _SAMPLE):
        raise InputError(f"{path}: expected text, but the file is binary or damaged")
    return text


def read_bytes(path: Path, *, first: int | None = None) -> bytes:
    """A file's bytes, or only the first so many."""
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
    """The size in bytes of an ordinary file that is not empty."""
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
    if wide := _wide_encoding(data[:_SAMPLE]):
        text = data.decode(wide, errors="replace")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.decode(_code_page(data), errors="replace")
    # Marks turn up inside files that were joined, and DOS tools pad the end.
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, known by its mark or by where the zero bytes of Latin letters fall."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    start = start.rstrip(b"\x00")
    mostly_zero = tuple(2 * start[i::4].count(0) > len(start[i::4]) for i in range(4))
    patterns: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return patterns.get(mostly_zero)


def _code_page(data: bytes) -> str:
    beyond_ascii = data.translate(None, bytes(range(128)))[:_SAMPLE]
    # One stray byte, or a last letter cut in two, does not make UTF-8 a legacy file.
    as_utf8 = data[:_SAMPLE].decode("utf-8", errors="replace")
    broken = as_utf8.count("\ufffd")
    if sum(not sign.isascii() for sign in as_utf8) > 2 * broken:
        return "utf-8"
    return max(
        _CODE_PAGES,
        key=lambda page: sum(sign in _USUAL_SIGNS for sign in beyond_ascii.decode(page, "replace")),
    )
