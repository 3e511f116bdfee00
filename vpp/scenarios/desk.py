"""Plays the trading desk: it sends calls and the regulation signal, and answers offers, over the service's broker."""

import json
import math
from collections.abc import Awaitable, Callable

from vpp.scenarios.scenario import Cue, Scenario
from vpp.scenarios.script import SILENT
from vpp.series.slots import DAY_S, stamp
from vpp_drivers.driver import Clock
from vpp_drivers.mqtt.protocol import Fields
from vpp_drivers.network import Network


class ScriptedDesk:
    """Of the steps that last at present, the latest of each kind holds."""

    def __init__(
        self, scenario: Scenario, network: Network, clock: Clock, settled: Callable[[], Awaitable[None]]
    ) -> None:
        settings = scenario.first
        self._scenario = scenario
        self._clock = clock
        self._settled = settled
        self._topic = settings.topics.market
        self._lasting: dict[int, Cue] = {}
        self._unanswered: dict[tuple[str, float], tuple[float, float]] = {}  # by market and start: its end, and kW
        self._unsent_call: tuple[dict[str, object], bool] | None = None
        markets = [market for each in scenario.settings.values() for market in each.portfolio.markets]
        # A service that has a recorded signal follows it by itself, as long as the desk sends none.
        self._idles_at_zero = any(market.rules.follows_signal and market.recorded is None for market in markets)
        self.connection = network.mqtt(
            settings.mqtt_broker(), [f"{self._topic}/offer"], self._take_offer, lambda: None, lambda _: None
        )

    @property
    def call(self) -> Cue | None:
        """The step whose call stands."""
        return self._latest("call")

    def take(self, event: Cue) -> None:
        """Notes that a step begins or ends. A call that was interrupted by another is made again."""
        if event.begins:
            self._lasting[event.number] = event
        else:
            del self._lasting[event.number]
        if event.step.has("call") and (standing := self.call) is not None:
            now, step = self._clock(), standing.step
            end = min(self._scenario.start + step.at + (step.lasts_s or math.inf), now + DAY_S)
            self._unsent_call = {"start": stamp(now), "end": stamp(end), "level": step.call}, step.retain

    async def speak(self) -> None:
        """Sends what is due. A call or an award that finds the broker down is sent when it is back."""
        if not self.connection.ready.is_set():
            return
        if self._unsent_call is not None:
            await self._publish("call", *self._unsent_call)
            self._unsent_call = None
        if (event := self._latest("award")) is not None:
            await self._award(event.step.award or 0.0)
        if not math.isnan(level := self.signal()):
            await self._publish("signal", {"time": stamp(self._clock()), "regulation": level})

    def signal(self) -> float:
        """Returns the present regulation signal, or NaN if the desk sends none.

        A file is played at its own times if it covers the step's beginning, and otherwise from its first row.
        """
        if (event := self._latest("signal")) is None:
            return 0.0 if self._idles_at_zero else math.nan
        if isinstance(level := event.step.signal, float):
            return level
        if level == SILENT:
            return math.nan
        recorded, began = self._scenario.signals[event.number], self._scenario.start + event.offset_s
        first, last = recorded.start_ms[0] / 1000, recorded.end_ms[-1] / 1000
        return recorded.at(0, self._clock() + (0 if first <= began < last else first - began))

    def _latest(self, key: str) -> Cue | None:
        return next((event for event in reversed(self._lasting.values()) if event.step.has(key)), None)

    def _take_offer(self, _topic: str, payload: bytes) -> None:
        offer = Fields.parse(payload)
        block = offer.text("market"), offer.time("time")
        if offer.optional("award_kw") is None:
            self._unanswered[block] = offer.time("end"), offer.number("offer_kw")
        else:
            self._unanswered.pop(block, None)

    async def _award(self, share: float) -> None:
        offers, self._unanswered = self._unanswered, {}
        for (market, start), (end, offer_kw) in offers.items():
            if self._clock() < end:
                await self._publish("award", {"market": market, "time": stamp(start), "award_kw": share * offer_kw})

    async def _publish(self, name: str, fields: dict[str, object], retain: bool = False) -> None:
        """Waits for all that follows, since one network would deliver two messages together and the other apart."""
        self.connection.publish(f"{self._topic}/{name}", json.dumps(fields).encode(), retain=retain)
        await self._settled()
