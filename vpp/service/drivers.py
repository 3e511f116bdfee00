"""The drivers of the fleet, which outlive a change of its configuration."""

import asyncio
import logging
from collections.abc import Mapping

from vpp.config.settings import Settings
from vpp.service.surroundings import Surroundings
from vpp_drivers.direct.driver import DirectDriver
from vpp_drivers.driver import Driver, Listener
from vpp_drivers.messages import Command, Signal
from vpp_drivers.mqtt.driver import MqttDriver

log = logging.getLogger("vpp")


class Drivers:
    """In shadow mode they only read."""

    def __init__(self, settings: Settings, surroundings: Surroundings, listener: Listener) -> None:
        self._store = store = surroundings.store
        self._clock = clock = surroundings.clock
        self._network = surroundings.network
        self._listener = listener
        self._shadow = settings.shadow
        self.direct = DirectDriver(
            settings.direct_sites, store, listener, clock, settings.timing.revert_s, self._shadow, self._network
        )
        self.mqtt: MqttDriver | None = None
        names = {name for site in settings.direct_sites for name in site.names}
        if orphans := sorted(set(store.held_devices()) - names):
            log.warning("No longer configured, so their owners' settings cannot be restored: %s", ", ".join(orphans))

    @property
    def all(self) -> list[Driver]:
        return [self.direct] if self.mqtt is None else [self.mqtt, self.direct]

    def serve(self, settings: Settings) -> None:
        """Start, or go on with other sites. Those that are unchanged notice nothing."""
        if self.mqtt is not None:
            self.mqtt.serve(settings.mqtt_sites)
        elif sites := settings.mqtt_sites:
            self.mqtt = MqttDriver(
                settings.mqtt_broker(), settings.topics, sites, self._listener, self._clock, self._network
            )
            self.mqtt.start()
        self.direct.serve(settings.direct_sites)
        self.direct.start()

    def dispatch(self, commands: Mapping[str, Command], signal: Signal) -> None:
        for driver in [self.direct] if self._shadow else self.all:
            driver.dispatch({} if self._shadow else commands, signal)

    async def drain(self) -> None:
        await asyncio.gather(*(driver.drain() for driver in self.all))

    async def close(self) -> None:
        for driver in self.all:
            await driver.close()
        if held := self._store.held_devices():
            log.warning("Not released, so left to their timers, if any, until the next start: %s", ", ".join(held))
