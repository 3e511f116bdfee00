"""Waits until all that was sent on the process's loopback sockets has arrived, so that a clock may move on."""

import itertools
import selectors
import socket
import struct
import sys
import time
from contextlib import suppress
from typing import Any

Events = list[tuple[selectors.SelectorKey, int]]

_LOOPS_OWN_SOCKETS = 1  # by which another thread wakes the loop; this one never sleeps
_PATIENCE_S = 5.0  # for a kernel that is starved of CPU time
_FULL_BUFFER_S = 0.05  # after this, a sender is taken to be waiting for its reader
_LOOK_EVERY_S = 0.0002
_BLIND_WAIT_S = 0.002  # on a system that does not say what a socket has yet to deliver
_TCP_INFO = struct.Struct("=24xI100xQ8xI52xQQ")  # the fields of `_End.counts`, in the struct tcp_info of Linux 4.19


class Traffic(selectors.DefaultSelector):
    """A selector that knows both ends of each of its TCP connections."""

    def __init__(self) -> None:
        super().__init__()
        self._turns = itertools.count()
        self._turn_of: dict[int, int] = {}
        self._ends: dict[int, _End] = {}
        self._at: dict[tuple[Any, Any], _End] = {}  # by its own address and its peer's
        self._blind = not _has_counts()

    def register(self, fileobj: Any, events: int, data: Any = None) -> selectors.SelectorKey:
        key = super().register(fileobj, events, data)
        self._turn_of[key.fd] = next(self._turns)
        sock = socket.socket(fileno=key.fd)
        if sock.family == socket.AF_INET and not _listens(sock):
            self._ends[key.fd] = end = _End(sock)
            self._at[end.own, end.peer] = end
        else:
            sock.detach()
        return key

    def unregister(self, fileobj: Any) -> selectors.SelectorKey:
        key = super().unregister(fileobj)
        del self._turn_of[key.fd]
        if (end := self._ends.pop(key.fd, None)) is not None:
            self._at.pop((end.own, end.peer), None)
            end.give_back()
        return key

    def close(self) -> None:
        for end in self._ends.values():
            end.give_back()
        super().close()

    def arrivals(self) -> Events:
        """Returns the sockets that are ready, oldest first. If there are none, then nothing is under way."""
        if not self._ends:
            return self._ready() if len(self._turn_of) > _LOOPS_OWN_SOCKETS else []
        if self._blind:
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
        """A peer may put off acknowledging what it has, so its own count of bytes is compared with the sender's."""
        counts = {end: end.counts() for end in self._ends.values()}
        for end, (unacknowledged, _, unsent, sent, sent_again) in counts.items():
            if (unacknowledged or unsent) and (peer := self._at.get((end.peer, end.own))) is not None:
                _, received, *_ = counts[peer]
                if received < sent - sent_again + unsent:
                    return False
        return True

    def _all_paired(self) -> bool:
        """A connection with only one end is being made, accepted or closed."""
        return all((end.peer, end.own) in self._at for end in self._ends.values())


class _End:
    """One end of a TCP connection, on a descriptor that someone else will close."""

    def __init__(self, sock: socket.socket) -> None:
        self._sock = sock
        self.own = sock.getsockname()
        self.peer = None  # until the connection is made
        with suppress(OSError):
            self.peer = sock.getpeername()
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # else a short message waits for a real timer

    def counts(self) -> tuple[int, ...]:
        """Returns the segments that are unacknowledged, and the bytes received, unsent, sent and sent again."""
        return _TCP_INFO.unpack(_tcp_info(self._sock))

    def give_back(self) -> None:
        self._sock.detach()


def _tcp_info(sock: socket.socket) -> bytes:
    return sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)


def _has_counts() -> bool:
    with socket.socket() as sock:
        return sys.platform == "linux" and len(_tcp_info(sock)) == _TCP_INFO.size


def _listens(sock: socket.socket) -> bool:
    return sys.platform == "linux" and bool(sock.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN))
