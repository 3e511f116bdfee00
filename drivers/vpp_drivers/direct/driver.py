"""Runs the cycles of all directly driven sites side by side, so that a slow device delays no other host."""

import asyncio
import logging
from collections.abc import Iterable, Mapping, Sequence

from vpp_drivers.direct.equipment import Equipment
from vpp_drivers.direct.saved_settings import SettingsStore
from vpp_drivers.direct.setup import SiteSetup
from vpp_drivers.direct.site import DirectSite
from vpp_drivers.direct.wiring import Wiring
from vpp_drivers.driver import Clock, Listener
from vpp_drivers.messages import Command, Signal
from vpp_drivers.network import TCP, Network

log = logging.getLogger(__name__)

_TRIES_TO_RETIRE = 5


class DirectDriver:
    """Each dispatch starts one cycle a site. If control stops, so do the writes, and the revert timers run out."""

    def __init__(
        self,
        setups: Sequence[SiteSetup],
        settings_store: SettingsStore,
        listener: Listener,
        clock: Clock,
        revert_s: float,
        read_only: bool = False,
        network: Network = TCP,
    ) -> None:
        self._wiring = Wiring((), clock, network)
        self._settings_store = settings_store
        self._listener = listener
        self._clock = clock
        self._revert_s, self._read_only = revert_s, read_only
        self._sites: dict[str, DirectSite] = {}
        self._cycles: dict[str, asyncio.Task[None]] = {}
        self._signal = Signal(clock())
        self.serve(setups)

    def serve(self, setups: Sequence[SiteSetup]) -> None:
        """Go on with these sites. One that has gone or changed is released before anything takes its place."""
        wanted, earlier = {setup.id: setup for setup in setups}, self._sites
        self._sites = {name: site for name, site in earlier.items() if wanted.get(name) == site.setup}
        for name, setup in wanted.items():
            if name not in self._sites:
                self._wiring.add(setup.batteries)
                equipment = Equipment(setup, self._wiring, self._settings_store, self._clock, self._revert_s)
                self._sites[name] = DirectSite(setup, equipment, self._listener, self._clock, self._read_only)
        for name, site in earlier.items():
            if self._sites.get(name) is not site:
                site.command = None
                self._cycles[name] = asyncio.create_task(self._retire(site, self._cycles.get(name)))

    def inherit(self, names: Iterable[str], within_s: float) -> None:
        """These sites stay as the last run left them until they get a command, but for no longer than this."""
        for name in self._sites.keys() & set(names):
            self._sites[name].left_alone_until = self._clock() + within_s

    def start(self) -> None:
        self.dispatch({}, self._signal)

    def dispatch(self, commands: Mapping[str, Command], signal: Signal) -> None:
        self._signal = signal
        for name, site in self._sites.items():
            site.command = commands.get(name, site.command)
            busy = name in self._cycles and not self._cycles[name].done()
            if not busy and site.needs_cycle(signal):
                self._cycles[name] = asyncio.create_task(self._run(name, site))

    async def drain(self) -> None:
        if self._cycles:
            await asyncio.wait(self._cycles.values())

    async def close(self) -> None:
        for cycle in self._cycles.values():
            cycle.cancel()
        await self.drain()
        await self._wiring.close()

    async def _retire(self, site: DirectSite, last_cycle: asyncio.Task[None] | None) -> None:
        if last_cycle is not None:
            await asyncio.wait([last_cycle])
        for _ in range(_TRIES_TO_RETIRE):
            if await site.hand_back():
                break
            await asyncio.sleep(2)
        if (successor := self._sites.get(site.setup.id)) is not None:
            successor.reported_at = site.reported_at
        used = {(b.address.host, b.address.port) for other in self._sites.values() for b in other.setup.batteries}
        for battery in site.setup.batteries:
            if battery.broker is None and (battery.address.host, battery.address.port) not in used:
                self._wiring.hang_up(battery.address)

    async def _run(self, name: str, site: DirectSite) -> None:
        try:
            while True:
                command, signal = site.command, self._signal
                await site.cycle(signal)
                # Go round again for what came during the cycle: it may be the release.
                if site.command is command and self._signal.shares == signal.shares:
                    return
        except Exception as error:
            log.debug("The cycle of %s failed", name, exc_info=True)
            self._listener.on_fault("device_error", name, f"its cycle failed: {error!r}")
