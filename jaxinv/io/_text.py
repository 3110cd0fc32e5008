"""Bytes to text: the one place that knows of size limits, encodings and line ends."""

import codecs
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from jaxinv.io._messages import option

MEGABYTE = 10**6

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"BZh9", b"\xfd7zXZ")
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)
}
_LOOKALIKES = {"\r\r\n": "\n", "\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "−": "-"}


class Text(NamedTuple):
    content: str  # every line end is "\n"
    guessed: bool  # the code page is a guess, so letters outside ASCII may be wrong


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content, unless it is empty or longer than `limit` bytes."""
    too_large = f"the file is larger than the limit of {limit / MEGABYTE:g} MB."
    if (size := path.stat().st_size) > limit:
        raise ValueError(too_large)
    with path.open("rb") as file:
        data = file.read(size or limit + 1)  # a pipe has no size
    if len(data) > limit:
        raise ValueError(too_large)
    if not data:
        raise ValueError("the file is empty.")
    return data


def decode(data: bytes, encoding: str | None = None) -> Text:
    """Decode by the byte-order mark, else by `encoding`, else as UTF-8, else as Windows-1252."""
    if data.startswith(_ARCHIVES):
        raise ValueError("this is a compressed archive, not text; unpack it first.")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data)
    guessed = False
    try:
        content = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{option('encoding')} names no known encoding: {encoding!r}.") from None
    except UnicodeError:
        if encoding not in (None, "utf-8"):
            raise ValueError(f"the file is not valid {encoding}.") from None
        # Digits and ASCII names are the same in every code page. What is valid UTF-8 stays so.
        content = data.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
        guessed = True
    content = content.rstrip("\0\x1a")  # block padding and the end mark of DOS
    if re.search("[\0-\x08]", content):
        raise ValueError("the file holds binary data, not text.")
    for lookalike, plain in _LOOKALIKES.items():
        content = content.replace(lookalike, plain)
    return Text(unicodedata.normalize("NFC", content), guessed)


def _unmarked_utf16(data: bytes) -> str | None:
    """In UTF-16, every second byte of mostly ASCII text is zero."""
    start = data[:4000].rstrip(b"\0")
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
