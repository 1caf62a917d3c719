import pytest

from cpcal_helpers.common import limits
from cpcal_helpers.common.errors import InputError
from cpcal_helpers.laboratory.readers.text import read_text

TEXT = "Fläche;7,3 mm²\nWeg µm;20 °C\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding",
    [
        "utf-8",
        "utf-8-sig",
        "cp1252",
        "cp850",
        "utf-16",
        "utf-16-le",
        "utf-16-be",
        "utf-32",
        "utf-32-le",
        "utf-32-be",
    ],
)
def test_encodings_line_ends_and_padding(encoding, newline, tmp_path):
    (tmp_path / "a").write_bytes(
        (TEXT.replace("\n", newline) + "\x1a" + "\0" * 99).encode(encoding)
    )
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("Siła;Wydłużenie", "cp1250"), ("Länge;Größe", "mac_roman"), ("Força;Deformação", "cp1252")],
)
def test_code_pages(text, encoding, tmp_path):
    (tmp_path / "a").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "a") == text


def test_utf8_cut_within_a_letter(tmp_path):
    (tmp_path / "a").write_bytes((TEXT + "ä").encode()[:-1])
    assert read_text(tmp_path / "a").startswith(TEXT)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (b"PK\x03\x04\x14", "binary"),
        (b"12 3\x004 56", "binary"),
    ],
)
def test_no_text(data, message, tmp_path):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=f"the file is {message}"):
        read_text(tmp_path / "a")


def test_no_file(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "a")
    with pytest.raises(InputError, match="found a folder"):
        read_text(tmp_path)


def test_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 2**20)
    (tmp_path / "a").write_bytes(b"1" * 2**21)
    with pytest.raises(InputError, match=r"has 2\.0 MiB; expected at most 1\.0 MiB"):
        read_text(tmp_path / "a")
