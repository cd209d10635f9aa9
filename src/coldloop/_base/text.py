"""Text from outside: read in whichever encoding it was saved, and made safe to print."""

import codecs
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from coldloop._base.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_NOT_UTF_8 = re.compile("[\udc80-\udcff]+")
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: Path, limit_mb: int, every_word_counts: bool = False) -> str:
    """Return the file's text with every line ending as a line feed.

    Bytes that are not UTF-8 are read as Windows-1252, which includes Latin-1. Several of them in a row
    suggest another code page, and are refused if ``every_word_counts``.
    """
    limit = limit_mb * 1_000_000
    try:
        with path.open("rb") as file:
            # The size refuses a large file unread; the bounded read stops a pipe, which has no size.
            data = None if path.stat().st_size > limit else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if data is None or len(data) > limit:
        raise InputError(f"{path}: is over the limit of {limit_mb} MB. Cut it to the part that you need.")
    if data.startswith(_WORKBOOK_MARKS):
        raise InputError(f"{path}: is a workbook or an archive, not text. Save it as a text file (CSV).")
    text = _decode(data)
    if every_word_counts and (foreign := re.search("[\udc80-\udcff]{3}", text)):
        line = text.count("\n", 0, foreign.start()) + 1
        raise InputError(f"{path}, line {line}: its code page cannot be told. Save the file in UTF-8.")
    text = with_windows_1252(text)
    if "\0" in text:
        raise InputError(f"{path}: is not text. Save it as a text file in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def encoding_of(start: bytes) -> tuple[str, str]:
    """Return the codec for a file that starts so, and the name of the error handler to use with it."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding, "replace"
    # A logger that loses power leaves its last block filled with zeros.
    start = start[:4096].rstrip(b"\0")
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[0::2].count(0) else "utf-16-be", "replace"
    return "utf-8", "surrogateescape"


def with_windows_1252(text: str) -> str:
    """Read the bytes that were not UTF-8, and were escaped, as Windows-1252."""
    with suppress(UnicodeEncodeError):
        if text.isascii() or text.encode():  # Many times quicker than the search.
            return text
    return _NOT_UTF_8.sub(lambda found: found[0].translate(_WINDOWS_1252), text)


def _decode(data: bytes) -> str:
    return data.decode(*encoding_of(data)).rstrip("\0")


def printable(text: str) -> str:
    """Replace the characters with which a file or a peer could give orders to a terminal."""
    return "".join(c if c == "\n" or unicodedata.category(c) not in ("Cc", "Cs", "Cn") else "?" for c in text)
