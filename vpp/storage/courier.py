"""Carries lines from the backlog to InfluxDB, and gives one up only when the server blames that very line."""

import time
from collections.abc import Iterator, Sequence

from vpp.storage.backlog import Backlog
from vpp.storage.influx import InfluxWriter
from vpp.storage.losses import Losses
from vpp.storage.replies import WriteOutcome, WriteReply
from vpp.storage.request_size import USUAL_POINTS, RequestSize

_MOST_RESENT_WHOLE = 500  # lines; a server that names one bad line at a time gets the rest again for each

Lines = Sequence[bytes]


class UnavailableError(Exception):
    """InfluxDB takes no points at present. They stay in the backlog, and sending them again is safe."""

    def __init__(self, reply: WriteReply) -> None:
        super().__init__(reply.reason)
        self.retry_after_s = reply.retry_after_s


class Courier:
    """A line leaves the backlog only once it is stored or counted as lost. One that is sent twice overwrites itself."""

    def __init__(self, backlog: Backlog, losses: Losses, size: RequestSize) -> None:
        self._backlog = backlog
        self._losses = losses
        self._size = size

    def carry_oldest(self, writer: InfluxWriter) -> Iterator[None]:
        """Sends the oldest lines in order, and yields whenever some are done with. Raises `UnavailableError`."""
        with self._backlog.oldest(max(self._size.points, USUAL_POINTS)) as oldest:
            parts: list[Lines] = [oldest] if oldest else []  # the next one is the last
            while parts:
                lines = parts.pop()
                if len(lines) > (most := self._size.points):
                    parts.append(lines[most:])
                    lines = lines[:most]
                if again := self._send(writer, lines, oldest):
                    parts += reversed(again)
                else:
                    self._backlog.remove(lines)
                    yield

    def _send(self, writer: InfluxWriter, lines: Lines, oldest: Lines) -> list[Lines]:
        """Returns the parts in which the lines must be sent again, or none if they are done with."""
        began = time.monotonic()
        reply = writer.write(lines)
        match reply.outcome:
            case WriteOutcome.STORED:
                self._size.after_success(len(lines), time.monotonic() - began)
                self._lose(reply.dropped, reply)
            case WriteOutcome.BLAMED if reply.blames_all(lines):
                self._lose(len(lines), reply)
            case WriteOutcome.BLAMED:
                return _apart(lines, reply.suspects)
            case WriteOutcome.TOO_LARGE if len(lines) > 1:
                self._size.after_too_large(len(lines))
                return [lines]
            case WriteOutcome.TOO_LARGE if _takes_a_shorter_line(writer, lines[0], oldest):
                self._lose(1, reply)
            case WriteOutcome.UNFINISHED:
                self._size.after_timeout(len(lines))
                raise UnavailableError(reply)
            case _:
                raise UnavailableError(reply)
        return []

    def _lose(self, points: int, reply: WriteReply) -> None:
        self._losses.add("refused", points, f"InfluxDB refused them: {reply.reason}")


def _apart(lines: Lines, suspects: frozenset[int]) -> list[Lines]:
    """Parts the suspects from the other lines. Halving finds a bad line that the server did not name."""
    named = [lines[index] for index in sorted(suspects)]
    rest = [line for index, line in enumerate(lines) if index not in suspects]
    if named and len(rest) <= _MOST_RESENT_WHOLE:
        return [named, rest]
    middle = len(rest) // 2
    return [part for part in (named, rest[:middle], rest[middle:]) if part]


def _takes_a_shorter_line(writer: InfluxWriter, line: bytes, others: Lines) -> bool:
    """Tells a line that is too long from a proxy that finds every request too large."""
    shortest = min(others, key=len)
    return len(shortest) < len(line) and writer.write([shortest]).outcome is WriteOutcome.STORED
