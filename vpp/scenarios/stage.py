"""Plays a scenario: the homes, the desk and the service, moment by moment on the fast clock."""

import heapq
import math
from collections.abc import Callable, Iterator
from itertools import groupby
from operator import attrgetter

from vpp.scenarios.desk import ScriptedDesk
from vpp.scenarios.homes import Homes
from vpp.scenarios.loop import FastLoop
from vpp.scenarios.network import PrivateNetwork
from vpp.scenarios.sandbox import Sandbox
from vpp.scenarios.scenario import Cue, Scenario
from vpp.scenarios.script import HOME_ACTIONS
from vpp.scenarios.service import MOMENT_S, ScriptedService
from vpp.scenarios.trace import ScenarioTrace
from vpp.scenarios.weather import ScriptedWeather
from vpp.series.slots import span

_LONGEST_TICK_S = 2.0  # between two reports of a home, and two values of the signal


class Player:
    """At each moment the script acts, the homes report and the desk speaks. Then control runs, and is sampled."""

    def __init__(self, scenario: Scenario, sandbox: Sandbox, loop: FastLoop, network: PrivateNetwork) -> None:
        self.scenario = scenario
        self._sandbox = sandbox
        self._loop = loop
        self._network = network
        period_s = scenario.first.timing.period_s
        self._tick_s = period_s / math.ceil(period_s / _LONGEST_TICK_S)
        self._read = math.nan, math.nan  # the loop's time, and the clock's at that time
        self._reported_at = math.nan
        self._broker_outages = 0
        self._calls_on_an_award: set[int] = set()
        self.mishaps = network.mishaps
        self.trace = ScenarioTrace(scenario)
        self.homes = Homes(network, self.clock, self._tick_s)
        self.desk = ScriptedDesk(scenario, network.network, self.clock, loop.settled)
        self.weather = ScriptedWeather()
        self.service = ScriptedService(scenario, sandbox, self.clock, network.network, self.weather.ask)
        self.service.on_commands = self.trace.note_commands

    def clock(self) -> float:
        """Returns the scenario's time in POSIX seconds, to the millisecond."""
        if self._loop.time() != self._read[0]:
            self._read = self._loop.time(), round(self.scenario.start + self.offset_s, 3)
        return self._read[1]

    @property
    def offset_s(self) -> float:
        return round(self._loop.time() - MOMENT_S, 3) + 0.0

    async def play(self, on_sample: Callable[["Player"], None]) -> None:
        """Runs to the end, and leaves nothing running. Raises `InputError`."""
        try:
            await self._open()
            events = {at: list(due) for at, due in groupby(self.scenario.events(), attrgetter("offset_s"))}
            sampled = set(self.trace.offsets_s.tolist())
            for offset_s in self._moments(sorted(events)):
                await self._loop.sleep_until(offset_s)
                await self._act(events.get(offset_s, []))
                if offset_s in sampled:
                    await self._loop.sleep_until(offset_s + 2 * MOMENT_S)
                    self.trace.sample(self.homes, self.service.settings, self.service.dispatcher)
                    self._note_call()
                    on_sample(self)
        finally:
            await self._close()

    def idle_calls(self) -> Iterator[str]:
        """Yields a sentence for each call that could ask nothing of the fleet."""
        for number, step in enumerate(self.scenario.script.steps):
            if step.call and number not in self._calls_on_an_award:
                yield f"The call at {span(step.at)} asked for nothing, since the service held no award of reserve."

    def _note_call(self) -> None:
        dispatcher, call = self.service.dispatcher, self.desk.call
        awards = () if dispatcher is None else dispatcher.last.obligations.values()
        if call is not None and any(award.rules.activation == "call" for award in awards):
            self._calls_on_an_award.add(call.number)

    async def _open(self) -> None:
        self._sandbox.copy_watched_files(self.clock() - 1)
        await self.homes.build(list(self.scenario.settings.values()))
        await self.homes.admit(self.scenario.first)
        self.desk.connection.start()
        await self._loop.settled()

    def _moments(self, event_offsets_s: list[float]) -> Iterator[float]:
        count = math.ceil(round(self.scenario.script.duration / self._tick_s, 6))
        ticks_s = (round(tick * self._tick_s, 3) for tick in range(count))
        merged = heapq.merge(ticks_s, self.trace.offsets_s.tolist(), event_offsets_s)
        return (offset_s for offset_s, _ in groupby(merged))

    async def _act(self, events: list[Cue]) -> None:
        """The world changes first, so that the service never sees a home as it was before the script's first steps."""
        self.homes.catch_up()
        for event in events:
            self._change_world(event)
        if self.offset_s == 0:
            await self.service.start()
            await self._loop.settled()
        for event in events:
            await self.service.take(event)
            await self.homes.admit(self.service.settings)
            await self._loop.settled()
        if self.clock() != self._reported_at:  # after an action that took time, the missed ticks fall on one instant
            self._reported_at = self.clock()
            self.homes.report()
        await self._loop.settled()
        await self.desk.speak()

    def _change_world(self, event: Cue) -> None:
        step = event.step
        if step.has(*HOME_ACTIONS):
            (self.homes.begin if event.begins else self.homes.end)(event.number, step)
        if step.has("call", "signal", "award"):
            self.desk.take(event)
        if step.feed is not None and event.begins:
            self._sandbox.publish(step.feed, self.scenario.feed_data[event.number], self.clock())
        if step.has("weather"):
            self.weather.take(event)
        if step.has("messages") and event.begins:
            self.mishaps.lasting[event.number] = step
        elif step.has("messages"):
            del self.mishaps.lasting[event.number]
        if step.has("broker"):
            self._broker_outages += 1 if event.begins else -1
            switch = self._network.stop_broker if self._broker_outages else self._network.start_broker
            switch(self.scenario.first.mqtt_broker())

    async def _close(self) -> None:
        await self.service.end()
        await self.desk.connection.close()
        await self.homes.close()
        await self._loop.settled()
        await self._network.close()
