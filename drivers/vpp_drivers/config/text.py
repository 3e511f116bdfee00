"""Reads a user's file, and decodes it as far as the file itself says how."""

import codecs
import logging
import os
import re
from pathlib import Path

from vpp_drivers.errors import InputError

_MARKS = {
    **dict.fromkeys((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    **dict.fromkeys((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    codecs.BOM_UTF8: "utf-8",
}
# What other code pages look like when read as Windows-1252: runs of accents, and signs or rare letters inside words.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{3}|[ƒ†‡\u02c6\u02dc¤¦¨¬\xb8]|[^\W\d][¡-¬¯±²³¶¹-¿][^\W\d]|[£¥¯][À-ÿa-z]{2}|[^\W\d][¹³¿Ÿ]|[ðþÐÞ\ufffd]"
)
_UTF8_LETTER = re.compile(rb"[\xc2\xc3\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}")
_log = logging.getLogger(__name__)


def user_path(name: str | Path) -> Path:
    """With `~` expanded. That of an unknown user stays as it is."""
    return Path(os.path.expanduser(name))  # noqa: PTH111 (Path.expanduser raises an error)


def is_file(path: Path) -> bool:
    """A path that is too long, or that leads through a closed folder, is of no file."""
    return os.path.isfile(path)  # noqa: PTH113 (Path.is_file raises an error)


def read_bytes(path: Path, most_bytes: int = 64 * 2**20) -> bytes:
    most_piped = min(most_bytes, 2**28)
    try:
        size = path.stat().st_size
        with path.open("rb") as file:  # a pipe or a device states no size
            data = b"" if size > most_bytes else file.read(size or most_piped + 1)
    except FileNotFoundError:
        raise InputError(str(path), "there is no such file", "Check the path.") from None
    except OSError as error:
        raise InputError(str(path), f"it cannot be read ({error.strerror})", "Give a file that can be read.") from None
    if size > most_bytes or (not size and len(data) > most_piped):
        limit = most_bytes if size else most_piped
        raise InputError(str(path), f"it has more than the limit of {limit:,} bytes", "Give a smaller file.")
    return data


def as_utf8(data: bytes, path: Path) -> bytes:
    """For secrets and the like, where no code page may be assumed."""
    return decode(data, str(path), "utf-8", "Save the file as UTF-8.")


def decode(data: bytes, name: str, encoding: str | None, mend: str) -> bytes:
    """To UTF-8. Other text with no `encoding` is taken for Windows-1252, with a warning, if it looks Western."""
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    codec = marked or _unmarked_utf16(data) or encoding or "utf-8"
    try:
        if codec != "utf-8":
            data = data.decode(codec).encode()
        elif not data.isascii():
            data.decode()
    except LookupError:
        raise InputError(name, f"the encoding {codec!r} is unknown", "Use a name such as cp1252 or cp1250.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        text = data.decode("cp1252", errors="replace")
        if (
            marked
            or encoding
            or codec != "utf-8"
            or b"\0" in data
            or _NOT_WESTERN.search(text)
            or _UTF8_LETTER.search(data)
        ):
            problem = f"the text is not {codec.upper()}, and its encoding is not known"
            raise InputError(f"{name}, line {line}", problem, mend) from None
        _log.warning("%s, line %d: not UTF-8, so read as Windows-1252. If that is wrong: %s", name, line, mend)
        data = text.encode()
    if b"\0" in data[:1024]:
        raise InputError(name, "it is not a text file", "Save it as UTF-8 text.")
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")  # the end mark of DOS


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:200:2].count(0), data[1:200:2].count(0)
    if max(even, odd) > max(1, len(data[:200]) // 4) and min(even, odd) < max(even, odd) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
