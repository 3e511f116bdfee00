"""Takes control of one inverter, keeps its revert timer running, and hands it back as it was found."""

import asyncio
import math
from typing import Protocol

from vpp_drivers.modbus.link import DeviceError
from vpp_drivers.modbus.profiles import Profile, Setting

_DEADBAND_KW = 0.02


class SettingsVault(Protocol):
    """Keeps owners' settings where a crash cannot lose them. Its methods may block."""

    def owner_settings(self, device: str) -> dict[str, float] | None: ...

    def keep_owner_settings(self, device: str, settings: dict[str, float] | None) -> None:
        """Store the settings, or forget them if None."""


class Inverter:
    """It is *held* from the moment the owner's settings are saved until they have been put back."""

    def __init__(self, name: str, profile: Profile, vault: SettingsVault, allow_no_watchdog: bool) -> None:
        self.profile = profile
        self._name = name
        self._vault = vault
        self._allow_no_watchdog = allow_no_watchdog
        self._owner: dict[str, float] | None = None
        self._present: dict[Setting, float] = {}
        self._written: tuple[float, float] | None = None  # when, and what power
        self._has_timer = False

    @classmethod
    async def open(cls, name: str, profile: Profile, vault: SettingsVault, allow_no_watchdog: bool) -> "Inverter":
        """An inverter that an earlier run left held is held still, so the next release restores it."""
        inverter = cls(name, profile, vault, allow_no_watchdog)
        inverter._owner = await asyncio.to_thread(vault.owner_settings, name)
        await inverter._read_settings()
        inverter._has_timer = profile.timer in inverter._present
        return inverter

    @property
    def held(self) -> bool:
        return self._owner is not None

    @property
    def obstacle(self) -> str | None:
        """Why it may not be forced."""
        if self._has_timer or self._allow_no_watchdog:
            return None
        return (
            f"{self._name} has no working revert timer, so it is only read; "
            "allow_no_watchdog: true forces it all the same, and it then stays forced if the service dies"
        )

    async def force(self, now: float, power_kw: float, min_soc: float, revert_s: int) -> None:
        enter = not await self.profile.forced() or self._written is None
        if enter:
            await self._read_settings()  # it may have restarted
        if self._owner is None:
            owner = {str(setting): value for setting, value in self._present.items()}
            await asyncio.to_thread(self._vault.keep_owner_settings, self._name, owner)
            self._owner = owner

        await self._set_timer(revert_s)
        for setting, value in self.profile.prerequisites.items():
            await self._set(setting, value)
        if (reserve := self.profile.reserve) is not None:
            await self._set(reserve, max(self._owner.get(str(reserve), 0), math.ceil(round(100 * min_soc, 6))))

        if enter or self._due(now, power_kw, revert_s):
            await self.profile.force(power_kw, enter)
            self._written = now, power_kw

    async def release(self) -> None:
        if self._owner is None:
            return
        self._written = None
        await self.profile.release()
        await self._read_settings()
        for setting in list(self._present):
            if str(setting) in self._owner:
                await self._set(setting, self._owner[str(setting)])
        await asyncio.to_thread(self._vault.keep_owner_settings, self._name, None)
        self._owner = None

    def _due(self, now: float, power_kw: float, revert_s: int) -> bool:
        if self._written is None:
            return True
        then, written_kw = self._written
        stops = power_kw == 0 != written_kw
        return stops or abs(power_kw - written_kw) > _DEADBAND_KW or not 0 <= now - then < revert_s / 3

    async def _set_timer(self, revert_s: int) -> None:
        """Read a new timer back, since some devices acknowledge a write and ignore it."""
        timer = self.profile.timer
        if self._has_timer and self._present.get(timer) != revert_s:
            await self._set(timer, revert_s)
            self._has_timer = (await timer.model.read(timer.name))[timer.name] == revert_s
        if self.obstacle:
            raise DeviceError(self.obstacle)

    async def _read_settings(self) -> None:
        settings = [self.profile.timer, *self.profile.prerequisites, self.profile.reserve]
        values = {s: (await s.model.read(s.name))[s.name] for s in settings if s is not None}
        self._present = {setting: value for setting, value in values.items() if value is not None}

    async def _set(self, setting: Setting, value: float) -> None:
        if setting in self._present and not math.isclose(self._present[setting], value):
            await setting.model.write(**{setting.name: value})
            self._present[setting] = value
