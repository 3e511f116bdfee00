"""What a long-running command needs of its process: a log, steady memory, and a clean stop."""

import asyncio
import ctypes
import logging
import os
import platform
import signal
import threading
import time
from contextlib import suppress

OWN_LOGS = ("vpp", "vpp_drivers")
LIBRARY_LOGS = ("pymodbus", "amqtt", "transitions")
_EXIT_WITHIN_S = 9.5
_M_ARENA_MAX = -8  # of malloc.h


def start_log(level: int = logging.INFO, handler: logging.Handler | None = None) -> None:
    """The libraries' own messages are left out: each failure is reported once, in our own words."""
    handler = handler or logging.StreamHandler()
    formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.ERROR, handlers=[handler])
    for name in OWN_LOGS:
        logging.getLogger(name).setLevel(level)
    for name in LIBRARY_LOGS:
        logging.getLogger(name).setLevel(logging.CRITICAL)


def share_one_heap() -> None:
    """glibc gives each thread a heap that keeps what it frees, so memory creeps up as work moves among the threads.

    One heap saves about 0.2 GB at 10,000 sites. At 20,000 it makes commands about twice as late.
    """
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def stop_event(exit_within_s: float = _EXIT_WITHIN_S) -> asyncio.Event:
    """Returns an event that is set on SIGTERM, SIGINT or SIGHUP."""
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup is respected
            asyncio.get_running_loop().add_signal_handler(number, begin_stop, stopping, exit_within_s)
    return stopping


def begin_stop(stopping: asyncio.Event, exit_within_s: float = _EXIT_WITHIN_S) -> None:
    """Sets the event. The process then ends in time, even if a name look-up hangs."""
    stopping.set()
    backstop = threading.Timer(exit_within_s, os._exit, [1])
    backstop.daemon = True
    backstop.start()


async def pause(interruption: asyncio.Event, seconds: float) -> None:
    """Waits that long, or until the event is set."""
    with suppress(TimeoutError):
        async with asyncio.timeout(max(seconds, 1e-3)):
            await interruption.wait()
