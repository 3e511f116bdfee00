"""Tells systemd when the service is ready, reloading, alive and stopping, as sd_notify(3) describes."""

import asyncio
import logging
import os
import socket
import time
from collections.abc import Awaitable, Callable, Iterator, MutableMapping
from contextlib import contextmanager

log = logging.getLogger("vpp")

_PINGS_IN_A_TIMEOUT = 4


class Systemd:
    """It does nothing unless systemd started the service. Use it on one event loop."""

    def __init__(self, environment: MutableMapping[str, str] = os.environ) -> None:
        """Takes its variables out of the environment, so make it before any child process, which must not have them."""
        address = environment.pop("NOTIFY_SOCKET", "")
        timeout_us = environment.pop("WATCHDOG_USEC", "")
        watched = environment.pop("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._address = "\0" + address[1:] if address.startswith("@") else address  # @ marks an abstract socket
        self._ping_every_s = int(timeout_us) / 1e6 / _PINGS_IN_A_TIMEOUT if watched and timeout_us.isdecimal() else 0.0
        self._running = False
        self._reloads = 0
        self._last_cycle = 0.0
        self._warned = False

    @contextmanager
    def running(self, period_s: float, on_cycle: Callable[[float], None]) -> Iterator[Callable[[float], None]]:
        """Goes round the control loop. The function that it gives is to be called for each cycle that succeeds."""
        elapsed = asyncio.get_running_loop().time

        def note_cycle(seconds: float) -> None:
            self._last_cycle = elapsed()
            on_cycle(seconds)

        self._last_cycle = elapsed()
        self._running = True
        self._say_ready()
        pinging = asyncio.create_task(self._ping(period_s))
        try:
            yield note_cycle
        finally:
            pinging.cancel()
            self._running = False
            self._send("STOPPING=1")

    async def reloading(self, reload: Awaitable[None]) -> None:
        """Awaits a reload. The service is ready again when the last one has been taken or refused."""
        self._reloads += 1
        if self._running:
            self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            await reload
        finally:
            self._reloads -= 1
            self._say_ready()

    async def _ping(self, period_s: float) -> None:
        """Pings go on between two cycles, however long the period is, and end when a cycle is overdue."""
        elapsed = asyncio.get_running_loop().time
        while self._ping_every_s:
            if elapsed() - self._last_cycle <= period_s + self._ping_every_s:
                self._send("WATCHDOG=1")
            await asyncio.sleep(self._ping_every_s)

    def _send(self, message: str) -> None:
        """Never waits. If systemd's queue is full, only READY is said again, since the start would fail without it."""
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)
        except OSError as error:
            if isinstance(error, BlockingIOError) and message == "READY=1":
                asyncio.get_running_loop().call_later(0.1, self._say_ready)
            elif not self._warned:
                self._warned = True
                log.warning("systemd cannot be told how the service is (%s)", error)

    def _say_ready(self) -> None:
        if self._running and not self._reloads:
            self._send("READY=1")
