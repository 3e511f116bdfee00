"""Reads numbers as people write them, and tells a decimal mark from a thousands mark."""

import re
from collections.abc import Iterable

import numpy as np

from vpp.series.files.choice import DecimalMark

_EMPTY = {"", "nan", "na", "n/a", "n/e", "#n/a", "#nv", "null", "none", "-", "--", "\u2013", "\u2014"}
EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"  # the mark could be a decimal mark or a thousands mark
_SPACES = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_MONEY = re.compile(r"^([+-]?)[€£$]\s*|\s*[€£$]$")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands}]\d{{2,3}})*[{thousands}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?|[+-]?inf(?:inity)?", re.A)


_PATTERNS: dict[DecimalMark, re.Pattern[str]] = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}


def _bare(text: str) -> str:
    """With no money sign, percent sign or spaces between thousands. Accountants put a loss in brackets."""
    text = text.strip().lower().replace("\u2212", "-").replace("\u2013", "-").removesuffix("%").strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    return _SPACES.sub("", _MONEY.sub(r"\1", text))


def is_empty(text: str) -> bool:
    return text.strip().lower() in _EMPTY


def number(text: str, mark: DecimalMark) -> float | None:
    """NaN for an empty cell, and None for what is not a number."""
    if is_empty(text):
        return np.nan
    if not _PATTERNS[mark].fullmatch(text := _bare(text)):
        return None
    return float(text.replace(",", "") if mark == "point" else text.replace(".", "").replace(",", "."))


def is_number(text: str) -> bool:
    return not is_empty(text) and any(number(text, mark) is not None for mark in _PATTERNS)


def could_be_either(text: str) -> bool:
    """As `1.234` could."""
    return bool(re.fullmatch(EITHER, _bare(text)))


def shown_mark(texts: Iterable[str], points: int = 0, commas: int = 0) -> DecimalMark | None:
    """The mark that most of the cells need, if any needs one. The counts are of further cells that need each."""
    marked = (_bare(text) for text in texts if "," in text or "." in text)
    fits = [[bool(pattern.fullmatch(text)) for pattern in _PATTERNS.values()] for text in marked]
    points += fits.count([True, False])
    commas += fits.count([False, True])
    return "point" if points > commas else "comma" if commas else None
