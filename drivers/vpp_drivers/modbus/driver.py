"""Runs the cycles of all Modbus sites side by side, so that a slow device delays no other host."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

from vpp_drivers.driver import Clock, Listener
from vpp_drivers.messages import Command, Signal
from vpp_drivers.modbus.inverter import SettingsVault
from vpp_drivers.modbus.link import Address, Link
from vpp_drivers.modbus.site import ModbusSite, SiteSetup

log = logging.getLogger(__name__)


class ModbusDriver:
    """Each dispatch starts one cycle a site. If control stops, so do the writes, and the revert timers run out."""

    def __init__(
        self, setups: Sequence[SiteSetup], vault: SettingsVault, listener: Listener, clock: Clock, revert_s: int
    ) -> None:
        self._links: dict[tuple[str, int], Link] = {}
        self._sites = {s.id: ModbusSite(s, self._link_to, vault, listener, clock, revert_s) for s in setups}
        self._listener = listener
        self._cycles: dict[str, asyncio.Task[None]] = {}
        self._signal = Signal(clock())

    def start(self) -> None:
        self.dispatch({}, self._signal)

    def dispatch(self, commands: Mapping[str, Command], signal: Signal) -> None:
        self._signal = signal
        for name, site in self._sites.items():
            site.command = commands.get(name, site.command)
            if name not in self._cycles or self._cycles[name].done():
                self._cycles[name] = asyncio.create_task(self._run(name, site))

    async def drain(self) -> None:
        if self._cycles:
            await asyncio.wait(self._cycles.values())

    async def close(self) -> None:
        for cycle in self._cycles.values():
            cycle.cancel()
        await self.drain()
        for link in self._links.values():
            link.close()

    def _link_to(self, address: Address) -> Link:
        key = address.host, address.port
        return self._links.setdefault(key, Link(*key))

    async def _run(self, name: str, site: ModbusSite) -> None:
        try:
            while True:
                command, signal = site.command, self._signal
                await site.cycle(signal)
                # Go round again for what came during the cycle: it may be the release.
                if site.command is command and replace(self._signal, time=signal.time) == signal:
                    return
        except Exception as error:
            log.debug("The cycle of %s failed", name, exc_info=True)
            self._listener.on_trouble("device_error", name, f"its cycle failed: {error!r}")
