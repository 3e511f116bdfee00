"""The daemon as a process, and simulated homes beside it on the real clock."""

import asyncio
import signal
import subprocess
import time
from contextlib import asynccontextmanager, contextmanager

from tests.support.build import VPP
from vpp.config.settings import load_settings
from vpp.simulation.homes import SimulatedFleet


class Daemon:
    def __init__(self, config):
        self._log = config.parent / "daemon.log"
        with self._log.open("w") as log:
            self.process = subprocess.Popen([*VPP, "run", config], stderr=log)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def plans(self):
        return self.log.count(" Plan ")

    async def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return await asyncio.to_thread(self.process.wait, 10)


@contextmanager
def daemon(config):
    running = Daemon(config)
    try:
        yield running
        assert "Traceback" not in running.log
    finally:
        running.process.kill()
        running.process.wait()
        print(running.log)


@asynccontextmanager
async def homes(config, on_step=lambda fleet: None):
    fleet = SimulatedFleet(load_settings(config), time.time, step_s=0.2)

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


async def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited {seconds} s"
        await asyncio.sleep(0.05)
