"""Hands the commands and the signal to the fleet's drivers, which outlive a change of the configuration."""

import asyncio
import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

import numpy as np

from vpp.config.settings import Settings
from vpp.control.outbox import Commands, Outbox
from vpp.control.step import Stepped
from vpp.model.fault import Fault
from vpp.model.obligations import shares_of
from vpp.runtime.part import Change, Part
from vpp.runtime.surroundings import Surroundings
from vpp.storage import measurements
from vpp_drivers.direct.driver import DirectDriver
from vpp_drivers.direct.saved_settings import records_to_move
from vpp_drivers.driver import Driver, Listener
from vpp_drivers.messages import Command, Signal
from vpp_drivers.mqtt.driver import MqttDriver

log = logging.getLogger("vpp")

_RELEASE_WITHIN_S = 4.5  # with the recorder's time, this keeps a stop within ten seconds
_ACKNOWLEDGED_WITHIN_S = 2.0


class Drivers(Part):
    """In shadow mode they only read."""

    fails_as = "failed_control"

    def __init__(self, settings: Settings, surroundings: Surroundings, listener: Listener, outbox: Outbox) -> None:
        super().__init__(settings, surroundings)
        self._listener = listener
        self._outbox = outbox
        self._shares: Mapping[str, float] = {}
        self._leaving = np.zeros(0, dtype=bool)
        self._heard_but_unconfirmed: list[str] = []
        self.unconfirmed: dict[str, str] = {}  # each site, with a clause on what shows that
        store, sites, revert_s = surroundings.store, settings.direct_sites, settings.timing.revert_s
        for old, new in records_to_move(sites, store.device_records()):
            store.move_device_record(old, new)
        clock, network = surroundings.clock, surroundings.network
        self.direct = DirectDriver(sites, store, listener, clock, revert_s, settings.shadow, network)
        self.mqtt: MqttDriver | None = None
        if orphans := sorted(set(store.held_devices()) - {name for site in sites for name in site.names}):
            log.warning("No longer configured, so their owners' settings cannot be restored: %s", ", ".join(orphans))

    @property
    def all(self) -> list[Driver]:
        return [self.direct] if self.mqtt is None else [self.mqtt, self.direct]

    def start(self) -> None:
        inherited = self._outbox.fleet.sites.id[self._outbox.inherited]
        self.direct.inherit(inherited, self.settings.timing.quiet_after_s)
        self._serve()
        if self.mqtt is not None:
            outbox, now = self._outbox, self.surroundings.clock()
            releases = {site: outbox.release_of_stranger(now, n) for site, n in outbox.strangers.items()}
            self.mqtt.dismiss(releases, self._obeying_until())

    def check_confirmations(self) -> None:
        """Tells the outbox which sites have not confirmed their commands. Call it before a control step."""
        if self.mqtt is None:
            return
        held_up = self.mqtt.held_up()
        self.unconfirmed = {**self.mqtt.contradicted(), **held_up}
        self._outbox.held_up = self._rows_of(held_up)
        self._outbox.unconfirmed = self._rows_of(self.unconfirmed)

    def ailments(self) -> Iterator[Fault]:
        """A site that is silent too has its own alarm."""
        yield from super().ailments()
        for site in filter(self.unconfirmed.__contains__, self._heard_but_unconfirmed):
            yield Fault("unconfirmed_command", site, f"{site} backs no award, because {self.unconfirmed[site]}")
        for site, reason in (self.mqtt.unreleased() if self.mqtt else {}).items():
            yield Fault("unconfirmed_command", site, f"{site} has left and may still obey its last command: {reason}")

    def observe(self, stepped: Stepped) -> None:
        self._shares = shares_of(stepped.obligations)
        self._heard_but_unconfirmed = stepped.capability.fleet.sites.id[stepped.capability.unconfirmed].tolist()
        self._send(stepped.time, stepped.controlled.commands)

    def prepare(self, change: Change) -> None:
        """Finds the sites that leave the fleet, or move to the other driver."""
        old, new = self.settings, change.settings
        staying = np.zeros(len(old.portfolio.fleet.sites), dtype=bool)
        staying[change.rows.sites[change.rows.sites >= 0]] = True
        self._leaving = ~staying
        for site in set(old.mqtt_sites) ^ set(new.mqtt_sites):
            if (row := old.portfolio.fleet.row_of.get(site)) is not None:
                self._leaving[row] = True

    def take(self, change: Change) -> None:
        self.release(self._leaving)
        if self.mqtt is not None:  # under the old settings, since the leavers' commands have the old lifetime
            self.mqtt.serve(change.settings.mqtt_sites, self._obeying_until())
        super().take(change)
        self._serve()

    async def close(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_RELEASE_WITHIN_S):
                await self.drain()
        for driver in self.all:
            await driver.close()
        if held := self.surroundings.store.held_devices():
            log.warning("Not released, so left to their timers, if any, until the next start: %s", ", ".join(held))

    def signal(self, shares: Mapping[str, float]) -> None:
        """Passes the fleet's signal on, between two control steps."""
        self._shares = shares
        self._dispatch(self.surroundings.clock(), {})

    def release(self, sites: np.ndarray) -> None:
        now = self.surroundings.clock()
        self._send(now, self._outbox.release(now, sites))

    def release_all(self) -> None:
        """Releases every site, since an earlier run may have left a command with one that this run never heard."""
        self._shares = {}
        self.release(np.ones_like(self._outbox.live))

    async def drain(self) -> None:
        await asyncio.gather(*(driver.drain() for driver in self.all))

    async def undelivered(self) -> set[str]:
        """Waits a moment for the broker to take the commands, and returns the sites of those that it has not."""
        if self.mqtt is None:
            return set()
        with suppress(TimeoutError):
            async with asyncio.timeout(_ACKNOWLEDGED_WITHIN_S):
                await self.mqtt.drain()
        return self.mqtt.undelivered

    async def unreleased(self) -> list[tuple[str, str, float]]:
        """Waits a moment for the broker, and returns each MQTT site that has left and may lack its release.

        With each come the reason, and the time until which it may obey its last command.
        """
        if self.mqtt is None or not self.mqtt.leavers:
            return []
        await self.undelivered()
        return [(site, why, self.mqtt.leavers[site]) for site, why in self.mqtt.unreleased(patient=False).items()]

    def _obeying_until(self) -> float:
        return self.surroundings.clock() + self.settings.timing.command_lifetime_s

    def _rows_of(self, sites: Iterable[str]) -> np.ndarray:
        fleet = self._outbox.fleet
        rows = np.zeros(len(fleet.sites), dtype=bool)
        rows[[fleet.row_of[site] for site in sites]] = True
        return rows

    def _serve(self) -> None:
        """Starts, or goes on with other sites. Those that are unchanged notice nothing."""
        settings, around = self.settings, self.surroundings
        if self.mqtt is None and (settings.mqtt_sites or (self._outbox.strangers and settings.broker is not None)):
            broker, sites = settings.mqtt_broker(), settings.mqtt_sites
            self.mqtt = MqttDriver(broker, settings.topics, sites, self._listener, around.clock, around.network)
            self.connections += self.mqtt.connections
            self.mqtt.start()
        self.direct.serve(settings.direct_sites)
        self.direct.start()

    def _send(self, now: float, commands: Commands) -> None:
        self._dispatch(now, commands)
        if not self.settings.shadow:
            self.surroundings.on_commands(now, commands)
            self.surroundings.recorder.record(measurements.of_commands(now, commands))

    def _dispatch(self, now: float, commands: Mapping[str, Command]) -> None:
        signal = Signal(now, **self._shares)
        for driver in [self.direct] if self.settings.shadow else self.all:
            driver.dispatch({} if self.settings.shadow else commands, signal)
