"""Says what a column's header means, whatever its letter case, spacing and unit."""

import re
from unicodedata import normalize

_ZONES = "utc|gmt|local|ce[s]?t|ee[s]?t|we[s]?t|[ecmp][psd]t|aest|mez|mesz"
_WHEN = "date|time|timestamp|stamp|datetime|datum|zeit|uhrzeit|zeitstempel|zeitpunkt|tid|dato|fecha|aika|day|tag|ts|dt"
_SPAN = "delivery|interval|period|settlement|valid|trading|operating|opr|reading|hour|hr|mtu|of|at|unix|epoch|ms|iso"
_START = "start|starts|starting|begin|beginning|from|von|beginn|anfang|hb"
_END = "end|ends|ending|to|till|until|bis|ende|he"
_OTHER_CLOCKS = "hours|stunde|hora|heure"
_TIME = re.compile(f"(?:{_WHEN}|{_SPAN}|{_START}|{_END}|{_OTHER_CLOCKS}|{_ZONES})+")
_NOT_ALONE = re.compile(f"of|at|ms|iso|valid|reading|settlement|trading|(?!utc$|gmt$)(?:{_ZONES})")
_BRACKETS = re.compile(r"\([^)]*\)|\[[^\]]*\]")
_LONGEST_TIME_HEADER = 40


def column_key(header: str) -> str:
    """`Load (kW)` is `load_kw`."""
    return re.sub(r"[\W_]+", "_", normalize("NFKC", header).lower()).strip("_")


def squashed(header: str) -> str:
    """`loadKw` and `Load (kW)` are both `loadkw`."""
    return column_key(header).replace("_", "")


def without_brackets(header: str) -> str:
    return _BRACKETS.sub(" ", header)


def is_time(header: str) -> bool:
    """Made only of words about time, as `Delivery Start (CET)` and `INTERVALENDTIME_GMT` are."""
    word = squashed(without_brackets(header))
    return len(word) < _LONGEST_TIME_HEADER and bool(_TIME.fullmatch(word)) and not _NOT_ALONE.fullmatch(word)


def is_start(header: str) -> bool:
    return bool(re.search(_START, squashed(header)))


def is_end(header: str) -> bool:
    word = squashed(header)
    return not is_start(header) and bool(re.search("end|bis|till|until|^he$|^to|(?<!^da)to$|to(?:utc|gmt)", word))


def is_heading(header: str) -> bool:
    """One of the names by which a table's header is told from the titles above it."""
    return is_time(header) or squashed(header) in ("id", "site", "siteid")
