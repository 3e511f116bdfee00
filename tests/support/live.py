"""The daemon as a process, and simulated homes beside it, on the real clock or on one that a test moves on."""

import asyncio
import mmap
import signal
import subprocess
import sys
import time
from contextlib import asynccontextmanager, contextmanager

from tests.support.build import VPP
from tests.support.servers import PATIENCE_S
from vpp.config.loading import load_settings
from vpp.simulation.homes import SimulatedFleet
from vpp_drivers.mqtt.sending import Fate

_VPP_ON_A_SHARED_CLOCK = """
import mmap, sys, time

with open(sys.argv.pop(1), "r+b") as file:
    offset_s = memoryview(mmap.mmap(file.fileno(), 0)).cast("d")
time.time = lambda: time.monotonic() + offset_s[0]

from vpp.cli import main
main()
"""


class SharedClock:
    """Tells one time to a test, its homes and its daemon. It runs at the real rate, and jumps when it is told to.

    A test can therefore put a gate or the end of an interval minutes away, and go there when it is ready.
    """

    def __init__(self, folder, start):
        path = folder / "clock"
        path.write_bytes(bytes(8))
        with path.open("r+b") as file:
            self._offset_s = memoryview(mmap.mmap(file.fileno(), 0)).cast("d")
        self.vpp = [sys.executable, "-c", _VPP_ON_A_SHARED_CLOCK, path]
        self.jump_to(start)

    def __call__(self):
        return time.monotonic() + self._offset_s[0]

    def jump_to(self, moment):
        self._offset_s[0] = moment - time.monotonic()


class Daemon:
    def __init__(self, config, clock=None):
        program = VPP if clock is None else clock.vpp
        self._log = config.parent / "daemon.log"
        with self._log.open("w") as log:
            self.process = subprocess.Popen([*program, "run", config], stderr=log)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def plans(self):
        return self.log.count(" Plan ")

    async def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return await asyncio.to_thread(self.process.wait, PATIENCE_S)


@contextmanager
def daemon(config, clock=None):
    running = Daemon(config, clock)
    try:
        yield running
        assert "Traceback" not in running.log
    finally:
        running.process.kill()
        running.process.wait()
        print(running.log)


@asynccontextmanager
async def homes(config, on_step=lambda fleet: None, clock=time.time):
    fleet = SimulatedFleet(load_settings(config), clock, step_s=0.2)

    async def live():
        while True:
            fleet.step()
            fleet.report()
            on_step(fleet)
            await asyncio.sleep(0.2)

    await fleet.start()
    task = asyncio.create_task(live())
    try:
        yield fleet
        assert not task.done()
    finally:
        task.cancel()
        await fleet.close()


async def until(condition, seconds=PATIENCE_S):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited {seconds} s"
        await asyncio.sleep(0.05)


async def lived_until(fleet, moment):
    """Waits until every home has been simulated past this moment."""
    await until(lambda: min(site.home.time for site in fleet.sites.values()) > moment)


async def caught_up(*connections):
    """Waits for a round trip to the broker on each connection in turn.

    The broker keeps each connection's order, so each has then received what those before it had sent.
    """
    for connection in connections:
        while await connection.deliver("tests/round-trip", b"") is not Fate.TAKEN:
            await connection.ready.wait()
