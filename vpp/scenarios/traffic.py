"""Waits until all that was sent on the process's loopback sockets has arrived, so that a clock may move on."""

import array
import fcntl
import itertools
import selectors
import socket
import sys
import termios
import time
from contextlib import suppress
from typing import Any

Events = list[tuple[selectors.SelectorKey, int]]
Ends = tuple[tuple[str, int], tuple[str, int]]  # a connection's own address, and its peer's

_PATIENCE_S = 5.0  # for a kernel that is starved of CPU time
_FULL_BUFFER_S = 0.05  # after this, a sender is taken to be waiting for its reader
_LOOK_EVERY_S = 0.0002
_BLIND_WAIT_S = 0.002  # only Linux says what a socket has yet to deliver


class Traffic(selectors.DefaultSelector):
    """A selector that knows both ends of each of its TCP connections."""

    def __init__(self) -> None:
        super().__init__()
        self._turns = itertools.count()
        self._turn_of: dict[int, int] = {}
        self._ends: dict[int, Ends | None] = {}  # None until the connection is made
        self._unsent = array.array("i", [0])

    def register(self, fileobj: Any, events: int, data: Any = None) -> selectors.SelectorKey:
        key = super().register(fileobj, events, data)
        self._turn_of[key.fd] = next(self._turns)
        with _Borrowed(key.fd) as sock:
            if sock.family == socket.AF_INET and not _listens(sock):
                self._ends[key.fd] = _ends_of(sock)
        return key

    def unregister(self, fileobj: Any) -> selectors.SelectorKey:
        key = super().unregister(fileobj)
        del self._turn_of[key.fd]
        self._ends.pop(key.fd, None)
        return key

    def arrivals(self) -> Events:
        """Returns the sockets that are ready, oldest first. If there are none, then nothing is under way."""
        if not self._ends:
            return self._ready()
        if sys.platform != "linux":
            time.sleep(_BLIND_WAIT_S)
            return self._ready()
        started = time.monotonic()
        while True:
            waited_s, delivered = time.monotonic() - started, self._all_delivered()
            if delivered or waited_s > _FULL_BUFFER_S:
                ready = self._ready()
                if ready or (delivered and self._all_paired()):
                    return ready
            if waited_s > _PATIENCE_S:
                raise TimeoutError("a message on a loopback socket did not arrive; the machine may be overloaded")
            time.sleep(_LOOK_EVERY_S)

    def _ready(self) -> Events:
        return sorted(super().select(0), key=lambda event: self._turn_of[event[0].fd])

    def _all_delivered(self) -> bool:
        """Bytes count as unsent until the peer acknowledges them, so the peer is asked to do that at once."""
        waiting = [descriptor for descriptor in self._ends if self._has_unsent(descriptor)]
        if not waiting:
            return True
        descriptor_of = {ends: descriptor for descriptor, ends in self._ends.items()}
        for ends in filter(None, map(self._ends.get, waiting)):
            if (peer := descriptor_of.get((ends[1], ends[0]))) is not None:
                with _Borrowed(peer) as sock, suppress(OSError):
                    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        return not any(map(self._has_unsent, waiting))

    def _has_unsent(self, descriptor: int) -> bool:
        fcntl.ioctl(descriptor, termios.TIOCOUTQ, self._unsent)
        return self._unsent[0] > 0

    def _all_paired(self) -> bool:
        """A connection with only one end is being made, accepted or closed."""
        known = set(self._ends.values())
        return all(ends is not None and (ends[1], ends[0]) in known for ends in known)


class _Borrowed(socket.socket):
    """A view of a descriptor that someone else will close."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(fileno=descriptor)

    def __exit__(self, *_: object) -> None:
        self.detach()


def _listens(sock: socket.socket) -> bool:
    return sys.platform == "linux" and bool(sock.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN))


def _ends_of(sock: socket.socket) -> Ends | None:
    try:
        return sock.getsockname(), sock.getpeername()
    except OSError:
        return None
