"""Stands in for systemd's end of the notification socket."""

import socket
from contextlib import suppress
from uuid import uuid4


class NotifySocket(socket.socket):
    """It listens at a path, or else at an abstract name of its own."""

    def __init__(self, path=None, watchdog_s=60):
        super().__init__(socket.AF_UNIX, socket.SOCK_DGRAM)
        name = f"@vpp-test-{uuid4().hex}" if path is None else str(path)
        self.bind(name.replace("@", "\0"))
        self.setblocking(False)
        self.environment = {"NOTIFY_SOCKET": name, "WATCHDOG_USEC": str(round(1e6 * watchdog_s))}
        self._heard = []

    @property
    def heard(self):
        """The first line of each message so far."""
        with suppress(BlockingIOError):
            while True:
                self._heard.append(self.recv(4096).decode().splitlines()[0])
        return self._heard

    @property
    def states(self):
        return [line for line in self.heard if line != "WATCHDOG=1"]
