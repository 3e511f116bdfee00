"""Takes what the drivers hear, and passes it through the gate in batches."""

import asyncio

from vpp.config.settings import Settings
from vpp.metering.batch import Arrival, in_batches
from vpp.metering.gate import Gate
from vpp.metering.wear import WearMeter
from vpp.runtime.part import Change, Part
from vpp.runtime.surroundings import Surroundings
from vpp.storage import measurements
from vpp_drivers.driver import FaultKind
from vpp_drivers.messages import Reading

_LONGEST_WAIT_S = 0.25


class Intake(Part):
    """It is the drivers' listener. A reading waits for the next control step, or a quarter of a second at most."""

    def __init__(self, settings: Settings, surroundings: Surroundings, gate: Gate) -> None:
        super().__init__(settings, surroundings)
        self._gate = gate
        self._arrivals: list[Arrival] = []
        self._waiting: asyncio.Task[None] | None = None
        self.wear = WearMeter(gate.fleet, settings.timing.stale_after_s)

    def take(self, change: Change) -> None:
        super().take(change)
        self.wear.remap(change.rows)

    def on_reading(self, site: str, reading: Reading) -> None:
        self._arrivals.append(Arrival(site, reading, self.surroundings.clock()))
        if self._waiting is None or self._waiting.done():
            self._waiting = self.spawn(self._admit_soon())

    def on_online(self, site: str) -> None:
        if (row := self._gate.fleet.row_of.get(site)) is not None:
            self._gate.take_online(row)

    def on_offline(self, site: str) -> None:
        self.admit()
        if (row := self._gate.fleet.row_of.get(site)) is not None:
            self._gate.take_offline(row)

    def on_fault(self, kind: FaultKind, site: str | None, detail: str) -> None:
        self.surroundings.faults.report(kind, site, detail)

    def admit(self) -> None:
        """Checks, keeps and records all that has arrived."""
        arrivals, self._arrivals = self._arrivals, []
        batches, faults = in_batches(self._gate.fleet, arrivals)
        for batch in batches:
            admitted = self._gate.admit(batch)
            faults += admitted.faults
            self.surroundings.recorder.record(measurements.of_readings(admitted.batch, self.wear.costs(admitted)))
        for fault in faults:
            self.surroundings.faults.report(*fault)

    async def _admit_soon(self) -> None:
        await asyncio.sleep(_LONGEST_WAIT_S)
        self.admit()
