"""The direct driver and a simulated device, on real sockets and a stepped clock."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import replace

from tests.support.build import MONDAY
from tests.support.live import caught_up
from vpp.demo.run import SteppedClock
from vpp_drivers.conformance.procedure import Procedure
from vpp_drivers.conformance.subjects import DirectSubject
from vpp_drivers.direct.driver import DirectDriver
from vpp_drivers.direct.setup import BatterySetup, SiteSetup
from vpp_drivers.messages import BatteryCommand, Command, Signal
from vpp_drivers.profiles.catalog import shipped
from vpp_drivers.simulator.bench import Bench

MODBUS_FAMILIES = (
    "sunspec-124",
    "sunspec-124-float",
    "sunspec-704",
    "sma",
    "solaredge",
    "sungrow",
    "huawei",
    "victron",
    "kostal",
)


def profile_of(family, reply_s=2):
    """Without Huawei's pause after connecting, which is real time."""
    profile = shipped(family[:11] if family.startswith("sunspec") else family)
    modbus = profile.spec.modbus.model_copy(update={"pause_after_connecting": 0, "reply_within": reply_s})
    return replace(profile, spec=profile.spec.model_copy(update={"modbus": modbus}))


async def conformance(r, on_sleep=lambda: None):
    """Runs the conformance test on the stepped clock, and returns the verdicts that are not a pass."""

    async def sleep(seconds):
        r.wait(seconds)
        on_sleep()
        await asyncio.sleep(0.01 if seconds > 10 else 0)

    r.subject = DirectSubject(r.setup, r.settings_store, 20, r.clock)
    r.checks = await Procedure(r.subject, 1.0, r.clock, sleep).run()
    return {check.name: check.verdict for check in r.checks if check.verdict != "passed"}


class SettingsInMemory(dict):
    device_record = dict.get
    keep_device_record = dict.__setitem__


class Rig:
    def __init__(self, bench, clock, setup):
        self.bench, self.clock, self.setup, self.settings_store = bench, clock, setup, SettingsInMemory()
        self.readings, self.faults = [], []
        self.step_s, self.revert_s = max(2, setup.cycle_s), 60
        self.driver = self.new_driver()

    def new_driver(self, *others):
        return DirectDriver([*others, self.setup], self.settings_store, self, self.clock, self.revert_s)

    def on_reading(self, site, reading):
        self.readings.append(reading)

    def on_fault(self, kind, site, detail):
        self.faults.append(detail)

    @property
    def power_kw(self):
        return sum(battery.power_kw for battery in self.bench.home.batteries)

    def wait(self, seconds):
        self.clock.now += seconds
        self.bench.step()

    async def cycle(self, band=None, lasts_s=1e6, signal=0.0, regulation_kw=0, **site):
        """With no band, the last command stands. Returns the battery's true power."""
        self.wait(self.step_s)
        batteries = (BatteryCommand(*(band or (0, 0)), regulation_kw, 0, 0.2, 1),) * len(self.setup.batteries)
        commands = {} if band is None else {"home": Command(1, 1, self.clock() + lasts_s, batteries, **site)}
        self.driver.dispatch(commands, Signal(self.clock(), signal))
        await self.driver.drain()
        if self.setup.batteries[0].broker is not None:
            await self._hear_the_bench()
        self.bench.step()
        return self.power_kw

    async def _hear_the_bench(self):
        """The bench takes the driver's messages, the broker takes its answers, and the driver takes those."""
        (board,) = self.driver._wiring._boards.values()
        ours, theirs = board.connect(), self.bench._port.connection
        await caught_up(ours, theirs, theirs, ours)

    async def run(self, seconds):
        return [await self.cycle() for _ in range(round(seconds / self.step_s))]

    async def release(self):
        return await self.cycle((0, 0), lasts_s=-1)

    async def crash(self):
        await self.driver.close()
        self.driver = self.new_driver()
        await asyncio.sleep(0.01)  # a device with one connection must see the old one close


@asynccontextmanager
async def rig(family, profile=None, battery=(), site=(), **bench_options):
    """A 10 kWh, 5 kW battery at a home with a 3 kW load and 1 kW of PV."""
    clock, profile = SteppedClock(MONDAY), profile or profile_of(family)
    async with Bench(family, clock=clock, **{"load_kw": 3, "pv_kw": 1} | bench_options) as bench:
        broker = bench_options.get("broker")
        names = (("portal", "simulated"),) if broker else ()
        wired = BatterySetup(bench.address, profile, 10, 5, 5, broker=broker, names=names, **dict(battery))
        made = Rig(
            bench, clock, SiteSetup("home", (wired,), **{"allow_no_watchdog": not profile.has_timer} | dict(site))
        )
        try:
            yield made
        finally:
            await made.driver.close()
