"""Reads a user's file, and decodes it as far as the file itself says how."""

import codecs
import os
from pathlib import Path

from vpp_drivers.errors import InputError


def user_path(name: str | Path) -> Path:
    """With `~` expanded. That of an unknown user stays as it is."""
    return Path(os.path.expanduser(name))  # noqa: PTH111 (Path.expanduser raises an error)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(str(path), "there is no such file", "Check the path.") from None
    except OSError as error:
        raise InputError(str(path), f"it cannot be read ({error.strerror})", "Give a file that can be read.") from None


def as_utf8(data: bytes, path: Path) -> bytes:
    """A legacy code page is refused: nothing in the file says which one it is."""
    try:
        if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return data.decode("utf-32").encode()
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return data.decode("utf-16").encode()
        if b"\0" in data[:1024]:
            raise InputError(str(path), "it is not a text file in UTF-8", "Save it as UTF-8 text.")
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}", "the text is not UTF-8", "Save the file as UTF-8.") from None
    return data.removeprefix(codecs.BOM_UTF8)
