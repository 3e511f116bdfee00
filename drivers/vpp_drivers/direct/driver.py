"""Runs the cycles of all directly driven sites side by side, so that a slow device delays no other host."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

from vpp_drivers.direct.custody import Vault
from vpp_drivers.direct.equipment import Equipment
from vpp_drivers.direct.setup import SiteSetup
from vpp_drivers.direct.site import DirectSite
from vpp_drivers.direct.wiring import Wiring
from vpp_drivers.driver import Clock, Listener
from vpp_drivers.messages import Command, Signal

log = logging.getLogger(__name__)


class DirectDriver:
    """Each dispatch starts one cycle a site. If control stops, so do the writes, and the revert timers run out."""

    def __init__(
        self, setups: Sequence[SiteSetup], vault: Vault, listener: Listener, clock: Clock, revert_s: float
    ) -> None:
        self._wiring = Wiring([battery for setup in setups for battery in setup.batteries], clock)
        self._sites = {
            setup.id: DirectSite(setup, Equipment(setup, self._wiring, vault, clock, revert_s), listener, clock)
            for setup in setups
        }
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
        await self._wiring.close()

    async def _run(self, name: str, site: DirectSite) -> None:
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
