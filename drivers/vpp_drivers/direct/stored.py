"""Writes a device's stored registers: only on change, within its flash budget, and with the owner's value saved."""

import math
from collections.abc import Mapping
from contextlib import suppress

from vpp_drivers.direct.saved_settings import SavedSettings
from vpp_drivers.direct.setup import BatterySetup
from vpp_drivers.direct.wiring import Registers
from vpp_drivers.driver import Clock
from vpp_drivers.errors import DeviceError, RefusedError
from vpp_drivers.obedience import DISTRUSTED_FOR_S
from vpp_drivers.profiles.formula import Value


class OutOfBudgetError(DeviceError):
    """A write would leave too little of the day's budget to restore the device."""


class StoredRegisters:
    """`present` is the device's values as last read, which this keeps up to date."""

    def __init__(
        self, setup: BatterySetup, saved_settings: SavedSettings, clock: Clock, present: dict[str, Value]
    ) -> None:
        self._setup = setup
        self._persistent = setup.profile.persistent
        self._saved_settings = saved_settings
        self._clock = clock
        self._present = present
        self._declined_at: dict[str, float] = {}

    @property
    def out_of_budget(self) -> str:
        return f"its budget of {self._setup.flash_writes_per_day} writes to flash in 24 hours is spent"

    def affords(self, writes: int) -> bool:
        """Enough is kept back to restore every register, so a release never waits for the budget."""
        needed = self._saved_settings.flash_writes(self._clock()) + writes + len(self._persistent)
        return not writes or needed <= self._setup.flash_writes_per_day

    def declined(self, name: str | None) -> bool:
        """The device lately acknowledged a write to it, and did not take the value."""
        return name in self._declined_at and abs(self._clock() - self._declined_at[name]) < DISTRUSTED_FOR_S

    async def change(self, registers: Registers, values: Mapping[str, float | None]) -> bool:
        """Returns whether it wrote."""
        changed = {name: value for name, value in self._changes(values).items() if not self.declined(name)}
        if not changed:
            return False
        if not self.affords(sum(name in self._persistent for name in changed)):
            raise OutOfBudgetError(f"{self._setup} is only read: {self.out_of_budget}")
        await self._note(changed)
        await self._write(registers, values, changed)
        # Over MQTT the echo comes later, so there the value is taken on trust until the next reading.
        self._present |= changed if self._setup.profile.transport == "mqtt" else await registers.read(changed)
        for name in self._changes(changed):
            self._declined_at[name] = self._clock()
            if isinstance(instead := self._present[name], int | float):
                await self._saved_settings.note(name, instead)
        return True

    async def restore(self, registers: Registers, values: Mapping[str, float | None]) -> None:
        if changed := self._changes(values):
            with suppress(DeviceError):  # a full disk must not keep a battery forced
                await self._note(changed)
            await self._write(registers, values, changed)
            self._present |= changed

    async def _write(
        self, registers: Registers, values: Mapping[str, float | None], changed: Mapping[str, float]
    ) -> None:
        try:
            await registers.write(values)
        except RefusedError:
            self._saved_settings.uncount(sum(name in self._persistent for name in changed))
            raise

    def _changes(self, values: Mapping[str, float | None]) -> dict[str, float]:
        return {n: value for n, value in values.items() if value is not None and not _same(self._present.get(n), value)}

    async def _note(self, changed: Mapping[str, float]) -> None:
        for name, value in changed.items():
            await self._saved_settings.note(name, value, self._clock() if name in self._persistent else None)


def _same(present: Value, wanted: float) -> bool:
    return isinstance(present, int | float) and math.isclose(present, wanted, rel_tol=1e-6, abs_tol=1e-6)
