"""The queue of lines that InfluxDB has not yet taken: a compressed file for each batch, or memory on a full disk."""

import errno
import os
import re
import threading
import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from vpp.storage.lines import split_lines
from vpp.storage.losses import Losses
from vpp.storage.point import OnFault

_NAME = re.compile(r"(\d+)-(\d+)\.lines")
_BLOCK_BYTES = 4096  # a file takes whole blocks, however little it holds
_MOST_MEMORY_BYTES = 128_000_000


@dataclass(slots=True, eq=False)
class PointBatch:
    name: str  # it starts with a count and not a time, so that a step of the clock cannot reorder the queue
    points: int  # that still wait
    size_bytes: int
    unsaved: bytes | None = None
    lines: list[bytes] | None = None  # that still wait, once the batch has been read


class Backlog:
    """One thread adds, and another reads and removes. Beyond its bounds the oldest batches are dropped.

    Files, unlike rows of a database, can be deleted while the disk is full.
    """

    def __init__(
        self,
        folder: Path,
        most_bytes: int,
        losses: Losses,
        on_fault: OnFault,
        most_memory_bytes: int = _MOST_MEMORY_BYTES,
    ) -> None:
        self._folder, self._losses, self._on_fault = folder, losses, on_fault
        self._most_bytes, self._most_memory_bytes = most_bytes, most_memory_bytes
        self._turn = threading.Lock()
        found = [
            PointBatch(path.name, int(match[2]), _in_blocks(path.stat().st_size))
            for path in sorted(folder.glob("*.lines"))
            if (match := _NAME.fullmatch(path.name))
        ]
        self._batches, self._unsaved = deque(found), deque[PointBatch]()
        self._on_their_way: dict[PointBatch, None] = {}
        self._last_number = int(found[-1].name.partition("-")[0]) if found else 0
        self._size_bytes, self._memory_bytes = sum(batch.size_bytes for batch in found), 0
        self.points = sum(batch.points for batch in found)

    def add(self, lines: Sequence[str]) -> None:
        """They are in memory until the next `save`."""
        packed = zlib.compress("".join(lines).encode(errors="replace"), level=1)
        with self._turn:
            self._last_number += 1
            name = f"{self._last_number:012}-{len(lines)}.lines"
            batch = PointBatch(name, len(lines), _in_blocks(len(packed)), packed)
            self._batches.append(batch)
            self._unsaved.append(batch)
            self.points += batch.points
            self._size_bytes += batch.size_bytes
            self._memory_bytes += batch.size_bytes

    def save(self) -> None:
        """Writes and syncs what the disk will take, and keeps within the bounds."""
        with self._turn:
            lost = 0
            while self._size_bytes > self._most_bytes and (batch := self._first_at_rest(self._batches)):
                lost += self._forget(batch)
            try:
                self._write_unsaved()
            except OSError as error:
                self._on_fault("store_error", None, f"points wait in memory, not in {self._folder}: {error.strerror}")
            while self._memory_bytes > self._most_memory_bytes and (batch := self._first_at_rest(self._unsaved)):
                lost += self._forget(batch)
        self._losses.add("overflow", lost, "the backlog is full")

    @contextmanager
    def oldest(self, most_points: int) -> Iterator[list[bytes]]:
        """Lends the oldest lines, up to this many. They stay until they are removed.

        While they are lent they may arrive, so an overflow drops the next oldest. They take half the room at most.
        """
        points = 0
        room_bytes = self._most_bytes // 2
        try:
            with self._turn:
                for batch in self._batches:
                    room_bytes -= batch.size_bytes
                    if points >= most_points or (room_bytes < 0 and self._on_their_way):
                        break
                    self._on_their_way[batch] = None
                    points += batch.points
            yield [line for batch in list(self._on_their_way) for line in self._read(batch)][:most_points]
        finally:
            with self._turn:
                self._on_their_way.clear()

    def remove(self, lines: Iterable[bytes]) -> None:
        """Takes lines that are lent. A batch's file stays whole until the last of its lines is removed."""
        done = set(map(id, lines))  # not by value, since an equal line that comes later must still be sent
        with self._turn:
            for batch in list(self._on_their_way):
                self._keep(batch, [line for line in batch.lines or () if id(line) not in done])

    def _first_at_rest(self, batches: Iterable[PointBatch]) -> PointBatch | None:
        return next((batch for batch in batches if batch not in self._on_their_way), None)

    def _read(self, batch: PointBatch) -> list[bytes]:
        if batch.lines is not None:
            return batch.lines
        try:
            packed = batch.unsaved or (self._folder / batch.name).read_bytes()
            lines = split_lines(zlib.decompress(packed), batch.points)
        except (FileNotFoundError, zlib.error):
            self._losses.add("damaged", batch.points, f"the backlog's file {batch.name} is damaged or gone")
            lines = []
        with self._turn:
            self._keep(batch, lines)
        return lines

    def _keep(self, batch: PointBatch, lines: list[bytes]) -> None:
        self.points += len(lines) - batch.points
        batch.points = len(lines)
        batch.lines = lines
        if not lines:
            self._forget(batch)

    def _write_unsaved(self) -> None:
        """Each file is synced and then renamed, so that neither a kill nor a power cut leaves half of a batch."""
        if not self._unsaved:
            return
        if not self._folder.is_dir():
            self._folder.mkdir()
            _sync_folder(self._folder.parent)
        draft = self._folder / "draft"
        try:
            while self._unsaved:
                batch = self._unsaved[0]
                with draft.open("wb") as file:
                    file.write(batch.unsaved or b"")
                    file.flush()
                    os.fsync(file.fileno())
                draft.replace(self._folder / batch.name)
                self._free(batch)
        finally:
            _sync_folder(self._folder)

    def _free(self, batch: PointBatch) -> None:
        self._unsaved.remove(batch)
        self._memory_bytes -= batch.size_bytes
        batch.unsaved = None

    def _forget(self, batch: PointBatch) -> int:
        """Returns how many of its points still waited."""
        if batch.unsaved is not None:
            self._free(batch)
        with suppress(OSError):  # a file that stays is sent again after a restart, which does no harm
            (self._folder / batch.name).unlink()
        self._batches.remove(batch)
        self._on_their_way.pop(batch, None)
        self.points -= batch.points
        self._size_bytes -= batch.size_bytes
        return batch.points


def _sync_folder(folder: Path) -> None:
    """Makes the names in a folder outlast a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def _in_blocks(size_bytes: int) -> int:
    return -(-size_bytes // _BLOCK_BYTES) * _BLOCK_BYTES
