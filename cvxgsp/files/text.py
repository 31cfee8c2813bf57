"""The one place where the bytes of a user's file become text."""

from __future__ import annotations

import codecs
from pathlib import Path

from cvxgsp.errors import InputError, warn

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def decode(path: Path, encoding: str | None = None) -> str:
    """The text of a file. See `text_of`."""
    return text_of(path, path.read_bytes(), encoding)


def text_of(path: Path, data: bytes, encoding: str | None) -> str:
    """A file's bytes as text, with "\\n" ending each line.

    A file that is not Unicode does not say which code page it is in. It is read as Windows-1252
    with a warning, since only names can depend on that guess.
    """
    known = encoding or _unicode_flavour(data)
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"encoding {encoding!r} is unknown; try utf-8, cp1252 or cp1250") from None
    except UnicodeError as error:
        if known:
            raise InputError(f"{path} is not valid {known} ({error}); save it as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
        warn(
            f"{path} is not UTF-8 and was read as Windows-1252. If names look wrong, give its "
            "encoding (such as cp1250) or save it as UTF-8"
        )
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{path} is not a text file; save it again as text")
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unicode_flavour(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero byte beside each Latin letter.
    head = data[:400]
    for first, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[first::2].count(0) > len(head) / 4 > head[1 - first :: 2].count(0):
            return encoding
    return None
