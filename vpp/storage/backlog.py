"""The queue of lines that InfluxDB has not yet taken: a compressed file for each batch, or memory on a full disk."""

import re
import threading
import zlib
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from vpp.storage.point import OnFault

_NAME = re.compile(r"(\d+)-(\d+)\.lines")
_BLOCK_BYTES = 4096  # a file takes whole blocks, however little it holds
_MOST_MEMORY_BYTES = 128_000_000


@dataclass(slots=True, eq=False)
class PointBatch:
    number: int  # a count and not a time, so that a step of the clock cannot reorder the queue
    points: int
    size_bytes: int
    unsaved: bytes | None = None

    @property
    def name(self) -> str:
        return f"{self.number:012}-{self.points}.lines"


class Backlog:
    """One thread adds, and another reads and removes. Beyond its bounds the oldest batches are dropped.

    Files, unlike rows of a database, can be deleted while the disk is full.
    """

    def __init__(
        self, folder: Path, most_bytes: int, on_fault: OnFault, most_memory_bytes: int = _MOST_MEMORY_BYTES
    ) -> None:
        self._folder, self._on_fault = folder, on_fault
        self._most_bytes, self._most_memory_bytes = most_bytes, most_memory_bytes
        self._turn = threading.Lock()
        found = [
            PointBatch(int(match[1]), int(match[2]), _in_blocks(path.stat().st_size))
            for path in sorted(folder.glob("*.lines"))
            if (match := _NAME.fullmatch(path.name))
        ]
        self._batches, self._unsaved = deque(found), deque[PointBatch]()
        self._last_number = found[-1].number if found else 0
        self._size_bytes, self._memory_bytes = sum(batch.size_bytes for batch in found), 0
        self.points = sum(batch.points for batch in found)

    def add(self, lines: Sequence[str]) -> None:
        """They are in memory until the next `save`."""
        packed = zlib.compress("".join(lines).encode(errors="replace"), level=1)
        with self._turn:
            self._last_number += 1
            batch = PointBatch(self._last_number, len(lines), _in_blocks(len(packed)), packed)
            self._batches.append(batch)
            self._unsaved.append(batch)
            self.points += batch.points
            self._size_bytes += batch.size_bytes
            self._memory_bytes += batch.size_bytes

    def save(self) -> None:
        """Write what the disk will take, and keep within the bounds."""
        with self._turn:
            lost = 0
            while self._size_bytes > self._most_bytes:
                lost += self._forget(self._batches[0])
            try:
                while self._unsaved:
                    self._write(self._unsaved[0])
            except OSError as error:
                self._on_fault("store_error", None, f"points wait in memory, not in {self._folder}: {error.strerror}")
            while self._memory_bytes > self._most_memory_bytes:
                lost += self._forget(self._unsaved[0])
        if lost:
            self._on_fault("influxdb_overflow", None, f"the backlog is full, so {lost} old points were dropped")

    def oldest(self, most_points: int) -> tuple[list[PointBatch], bytes]:
        """The first batch and those after it that fit, with their lines. They stay until they are removed."""
        chosen: list[PointBatch] = []
        with self._turn:
            for batch in self._batches:
                if (most_points := most_points - batch.points) < 0 and chosen:
                    break
                chosen.append(batch)
        return chosen, b"".join(map(self._read, chosen))

    def remove(self, batches: Sequence[PointBatch]) -> None:
        with self._turn:
            for batch in filter(self._holds, batches):
                self._forget(batch)

    def _holds(self, batch: PointBatch) -> bool:
        return batch.points > 0

    def _read(self, batch: PointBatch) -> bytes:
        try:
            with self._turn:
                if not self._holds(batch):
                    return b""
                packed = batch.unsaved or (self._folder / batch.name).read_bytes()
            return zlib.decompress(packed)
        except (FileNotFoundError, zlib.error):
            self._on_fault("influxdb_overflow", None, f"{batch.points} points of the backlog are damaged or gone")
            self.remove([batch])
            return b""

    def _write(self, batch: PointBatch) -> None:
        """By a rename, so that a kill leaves no half of a batch."""
        self._folder.mkdir(exist_ok=True)
        draft = self._folder / "draft"
        draft.write_bytes(batch.unsaved or b"")
        draft.replace(self._folder / batch.name)
        self._free(batch)

    def _free(self, batch: PointBatch) -> None:
        self._unsaved.remove(batch)
        self._memory_bytes -= batch.size_bytes
        batch.unsaved = None

    def _forget(self, batch: PointBatch) -> int:
        """Returns how many points it held."""
        if batch.unsaved is not None:
            self._free(batch)
        with suppress(OSError):  # a file that stays is sent again after a restart, which does no harm
            (self._folder / batch.name).unlink()
        self._batches.remove(batch)
        points, batch.points = batch.points, 0
        self.points -= points
        self._size_bytes -= batch.size_bytes
        return points


def _in_blocks(size_bytes: int) -> int:
    return -(-size_bytes // _BLOCK_BYTES) * _BLOCK_BYTES
