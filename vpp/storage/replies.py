"""Reads what InfluxDB's reply to a write says of the points. The status alone does not tell: a 400 may mean anything.

The wordings are those of the source of InfluxDB 1.8, 1.12, 2.7 and 3 Core, and of the manual of InfluxDB Cloud.
"""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

_PARTIAL = re.compile(r"partial write[: ]")  # with no more words, it means that a node of a cluster is away
_COUNT = re.compile(r"dropped=(\d{1,9})")
_UNPARSED = re.compile(r"unable to parse ('|point|line)")
_TOO_OLD = re.compile(r"(beyond|outside)( of)?( the)? retention")
_OF_VERSION_3 = re.compile(r"parsing failed for write_lp|line protocol pars(e failed|ing error)")
_BAD_LINE = re.compile(r"failed to parse line protocol|on line\(s\)|(type|schema) conflict|invalid column type")
_BLAME = (_UNPARSED, _TOO_OLD, _OF_VERSION_3, _BAD_LINE)
_NO_FAULT_OF_A_POINT = re.compile(r"pending deletion|new database would exceed")  # though worded as if it were
_LINE_NUMBER = re.compile(r"\bline (\d{1,9})\b")
_OF_ENCODING = re.compile(r"gzip|encoding|compress", re.IGNORECASE)
_HOUR_MS = 3_600_000


class WriteOutcome(Enum):
    STORED = auto()  # all the lines, but for those that the server says it dropped
    BLAMED = auto()  # some line is at fault, and the others may not be stored
    TOO_LARGE = auto()
    UNFINISHED = auto()  # it timed out or was cut off, as a smaller request might not be
    REFUSED = auto()  # for no fault of the lines


@dataclass(frozen=True)
class WriteReply:
    outcome: WriteOutcome
    reason: str = ""
    dropped: int = 0
    suspects: frozenset[int] = frozenset()  # of a blamed request: the indices of the lines to send by themselves
    retry_after_s: float = 0.0
    may_be_gzip: bool = False  # the same lines might be taken uncompressed
    of_version_3: bool = False

    def blames_all(self, lines: Sequence[bytes]) -> bool:
        return self.outcome is WriteOutcome.BLAMED and len(lines) in (1, len(self.suspects))


def read_reply(status: int, body: str, lines: Sequence[bytes]) -> WriteReply:
    """Returns what became of these lines. A reply that is not understood is a refusal, so that they wait."""
    if status == 204:
        return WriteReply(WriteOutcome.STORED)
    message, faults = _message_and_faults(body)
    reason = f"it answered {status}: {' '.join((message or body).split()):.300}"
    if status == 413:
        return WriteReply(WriteOutcome.TOO_LARGE, reason)
    if _NO_FAULT_OF_A_POINT.search(message):
        return WriteReply(WriteOutcome.REFUSED, reason)
    if _PARTIAL.search(message) and not _UNPARSED.search(message):
        return _partial_write(reason, message, faults, lines)
    if (status in (400, 422) or _PARTIAL.search(message)) and any(words.search(message) for words in _BLAME):
        of_version_3 = bool(_OF_VERSION_3.search(message))
        return WriteReply(
            WriteOutcome.BLAMED, reason, suspects=_named(message, faults, lines), of_version_3=of_version_3
        )
    if status in (408, 504) or (status == 500 and "timeout" in message):
        return WriteReply(WriteOutcome.UNFINISHED, reason)
    if status < 300:
        return WriteReply(
            WriteOutcome.REFUSED, f"it answered {status} and not 204, so influxdb.url may not be its API's"
        )
    may_be_gzip = status in (400, 415, 422, 501) or bool(_OF_ENCODING.search(message))
    return WriteReply(WriteOutcome.REFUSED, reason, may_be_gzip=may_be_gzip)


def _message_and_faults(body: str) -> tuple[str, list[dict[str, Any]]]:
    """Returns the server's words, of which a web page has none, and version 3's entry for each bad line."""
    try:
        fields = json.loads(body)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        return "" if body.lstrip().startswith("<") else body, []
    data = fields.get("data")
    faults = [each for each in (data if isinstance(data, list) else [data]) if isinstance(each, dict)]
    words = [fields.get("error"), fields.get("message"), *(fault.get("error_message") for fault in faults[:1])]
    return ": ".join(each for each in words if isinstance(each, str)), faults


def _partial_write(reason: str, message: str, faults: list[dict[str, Any]], lines: Sequence[bytes]) -> WriteReply:
    """The good lines are stored. Where the reply gives no true count of the others, sending them in parts does."""
    if faults:
        return WriteReply(WriteOutcome.STORED, reason, min(len(faults), len(lines)))
    if not (counts := _COUNT.findall(message)):
        return WriteReply(WriteOutcome.BLAMED, reason, suspects=_named(message, faults, lines))
    if not _TOO_OLD.search(message):
        # Versions 1 and 2 count only the first shard that refuses a point. A shard holds whole hours.
        hours = [_hour_of(line) for line in lines]
        first_hour = frozenset(index for index, hour in enumerate(hours) if hour == hours[0])
        if len(first_hour) < len(lines):
            return WriteReply(WriteOutcome.BLAMED, reason, suspects=first_hour)
    return WriteReply(WriteOutcome.STORED, reason, min(int(counts[-1]), len(lines)))


def _named(message: str, faults: list[dict[str, Any]], lines: Sequence[bytes]) -> frozenset[int]:
    """Returns the indices of the lines that a reply quotes, or names by their numbers, which start at 1."""
    if quoted := set(re.findall(r"unable to parse '(.*)': ", message)):
        return frozenset(index for index, line in enumerate(lines) if line.decode(errors="replace")[:-1] in quoted)
    numbers = [fault.get("line_number") for fault in faults] or list(map(int, _LINE_NUMBER.findall(message)))
    return frozenset(number - 1 for number in numbers if isinstance(number, int) and 0 < number <= len(lines))


def _hour_of(line: bytes) -> int | None:
    stamp = line.rpartition(b" ")[2].strip()
    return int(stamp) // _HOUR_MS if stamp.isdigit() else None
