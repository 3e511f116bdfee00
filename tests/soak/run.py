"""Takes a live fleet through seeded faults of its links, and then checks that nothing was lost."""

import asyncio
import random
import time
from collections import Counter
from dataclasses import dataclass, field

from tests.soak.faults import LINKS, commands_are_lost_after_the_broker, commands_are_lost_before_the_broker
from tests.soak.stage import soak_stage

_LAST_FLOOR = 0.33


@dataclass
class SoakReport:
    faults: Counter = field(default_factory=Counter)
    readings: int = 0
    failures: list = field(default_factory=list)

    def expect(self, held, failure):
        self.failures += [] if held else [failure]


async def soak(folder, broker, influx, seed, seconds, sites=500):
    """Each fault comes at least once, and lasts until its alarm is up, so a busy machine only makes the run longer."""
    report = SoakReport()
    async with soak_stage(folder, broker, influx, sites) as stage:
        names, ends = list(stage.homes), time.monotonic() + seconds
        lanes = [
            _fail(stage, faults, names[number :: len(LINKS)], random.Random(f"{seed} {number}"), ends, report)
            for number, faults in enumerate(LINKS)
        ]
        await asyncio.gather(*lanes)
        await _check_commands(stage, report)
        await _check_readings(stage, influx, report)
    return report


async def _fail(stage, faults, names, dice, ends, report):
    longest_s = min((ends - time.monotonic()) / 20, 45)
    coming = dice.sample(faults, len(faults))
    while coming:
        fault, hit = coming.pop(), dice.sample(names, dice.randint(1, len(names) // 3))
        report.faults[fault.name] += 1
        report.expect(await _raises_its_alarm(stage, fault, hit, dice.uniform(0, longest_s)), f"{fault.name}: no alarm")
        await asyncio.sleep(dice.uniform(1, longest_s + 1))
        if not coming and time.monotonic() < ends:
            coming = [dice.choice(faults)]


async def _raises_its_alarm(stage, fault, hit, further_s):
    api, counter = stage.api, f'vpp_troubles_total{{kind="{fault.counted_as}"}}'

    def shows(status):
        return fault.status is None or api.read(f"sites/{hit[0]}")["status"] == status

    await stage.holds(lambda: shows("ok"))
    before = await stage.ask(api.metric, counter)
    with fault.lasting(stage, hit):
        # An order gives the site a new command, which the fault then meets.
        await stage.ask(api.act, "actions/floors", for_s=20, min_soc=0.2, sites=hit[:1])
        raised = await stage.holds(
            lambda: api.metric(counter) > before and fault.alarm in api.alarms and shows(fault.status)
        )
        await asyncio.sleep(further_s)
    return raised


async def _check_commands(stage, report):
    """The last order is lost on both sides of the broker, and must arrive all the same."""
    homes, names = stage.homes, list(stage.homes)
    with commands_are_lost_before_the_broker(stage, names[:9]), commands_are_lost_after_the_broker(stage, names[9:99]):
        await stage.ask(stage.api.act, "actions/floors", for_s=3600, min_soc=_LAST_FLOOR)

    def behind():
        held = {name: home.command for name, home in homes.items()}
        return [
            name
            for name, command in held.items()
            if (command.epoch, command.seq) != stage.newest[name] or command.batteries[0].min_soc != _LAST_FLOOR
        ]

    # The wait is shorter than a refresh would take.
    report.expect(await stage.holds(lambda: not behind(), 50), f"not on their newest command: {behind()[:5]}")
    delivering = await stage.holds(lambda: stage.api.read("status")["delivering"])
    report.expect(delivering, "the award is not held at the end")


async def _check_readings(stage, influx, report):
    def stored():
        rows = influx.query("SELECT soc, site FROM battery")
        return Counter((row["site"], round(1000 * row["time"])) for row in rows)

    stage.reporting = False
    await stage.holds(lambda: stage.api.metric("vpp_readings_total") >= len(stage.reached))
    await stage.holds(lambda: stored().keys() >= stage.reached)
    rows, report.readings = await stage.ask(stored), len(stage.reached)
    report.expect(rows.keys() >= stage.reached, f"{len(stage.reached - rows.keys())} readings are not stored")
    report.expect(rows.total() <= len(stage.reached), f"{rows.total() - len(stage.reached)} readings are stored twice")
    report.expect("lost_points" not in await stage.ask(lambda: stage.api.alarms), "points are reported as lost")
