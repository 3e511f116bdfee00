"""Takes control of one inverter, keeps its revert timer running, and hands it back as it was found."""

import asyncio
import math
from dataclasses import asdict, dataclass, field
from itertools import groupby
from typing import Any, Protocol

from vpp_drivers.modbus.link import DeviceError
from vpp_drivers.modbus.profiles import Profile, Setting

_DEADBAND_KW = 0.02


class SettingsVault(Protocol):
    """Keeps owners' settings where a crash cannot lose them. Its methods may block."""

    def owner_settings(self, device: str) -> dict[str, Any] | None: ...

    def keep_owner_settings(self, device: str, settings: dict[str, Any] | None) -> None:
        """Store the settings, or forget them if None."""


@dataclass
class _Custody:
    """A value that is found on the device and is not one of `ours` was set by its owner."""

    controls: dict[str, float]
    owners: dict[str, float] = field(default_factory=dict)
    ours: dict[str, list[float]] = field(default_factory=dict)


class Inverter:
    """It is *held* from the moment the owner's settings are saved until they have been put back."""

    def __init__(self, name: str, profile: Profile, vault: SettingsVault, allow_no_watchdog: bool) -> None:
        self.profile = profile
        self._name = name
        self._vault = vault
        self._allow_no_watchdog = allow_no_watchdog
        self._custody: _Custody | None = None
        self._present: dict[Setting, float] = {}
        self._written: tuple[float, float] | None = None  # when, and what power
        self._timer_ignores_writes = False

    @classmethod
    async def open(cls, name: str, profile: Profile, vault: SettingsVault, allow_no_watchdog: bool) -> "Inverter":
        """An inverter that an earlier run left held is held still, so the next release restores it."""
        inverter = cls(name, profile, vault, allow_no_watchdog)
        if (saved := await asyncio.to_thread(vault.owner_settings, name)) is not None:
            inverter._custody = _Custody(**saved)
        return inverter

    @property
    def forcing(self) -> bool:
        return self._written is not None

    @property
    def obstacle(self) -> str | None:
        """Why it may not be forced."""
        if self._allow_no_watchdog or (self.profile.timer in self._present and not self._timer_ignores_writes):
            return None
        return (
            f"battery {self._name} has no working revert timer, so it is only read; "
            "allow_no_watchdog: true forces it all the same, and it then stays forced if the service dies"
        )

    @property
    def owners_reserve_soc(self) -> float | None:
        if (reserve := self.profile.reserve) is None or reserve not in self._present:
            return None
        owners = {} if self._custody is None else self._custody.owners
        return min(owners.get(str(reserve), self._present[reserve]) / 100, 1.0)

    async def read_settings(self) -> None:
        """Every cycle, since the owner, another client or a restart may change them at any time."""
        wanted = [s for s in (self.profile.timer, *self.profile.prerequisites, self.profile.reserve) if s is not None]
        present: dict[Setting, float] = {}
        for model, group in groupby(wanted, key=lambda setting: setting.model):
            values = await model.read(*(setting.name for setting in group))
            present |= {Setting(model, name): round(value, 6) for name, value in values.items() if value is not None}
        self._present = present
        await self._adopt_owners_changes()

    async def force(self, now: float, power_kw: float, min_soc: float, revert_s: int) -> None:
        """Follows `read_settings`."""
        enter = not await self.profile.forced() or self._written is None
        if self._custody is None:
            self._custody = _Custody(await self.profile.owners_controls())
            await self._adopt_owners_changes(save=True)

        timer_changed = await self._set_timer(revert_s)
        for setting, value in self.profile.prerequisites.items():
            await self._set(setting, value)
        if (reserve := self.profile.reserve) is not None:
            owners_percent = self._custody.owners.get(str(reserve), 0)
            await self._set(reserve, max(owners_percent, math.ceil(round(100 * min_soc, 6))))

        if enter or timer_changed or self._due(now, power_kw, revert_s):
            await self.profile.force(power_kw, enter)
            self._written = now, power_kw

    async def release(self) -> None:
        if (custody := self._custody) is None:
            return
        self._written = None
        await self.profile.release(custody.controls)
        await self.read_settings()
        for setting in list(self._present):
            await self._set(setting, custody.owners.get(str(setting), self._present[setting]))
        await asyncio.to_thread(self._vault.keep_owner_settings, self._name, None)
        self._custody = None

    def _due(self, now: float, power_kw: float, revert_s: int) -> bool:
        if self._written is None:
            return True
        then, written_kw = self._written
        stops = power_kw == 0 != written_kw
        return stops or abs(power_kw - written_kw) > _DEADBAND_KW or not 0 <= now - then < revert_s / 3

    async def _set_timer(self, revert_s: int) -> bool:
        """Read a new timer back, since some devices acknowledge a write and ignore it."""
        timer = self.profile.timer
        changed = not self._timer_ignores_writes and await self._set(timer, revert_s)
        if changed:
            self._timer_ignores_writes = (await timer.model.read(timer.name))[timer.name] != revert_s
        if self.obstacle:
            raise DeviceError(self.obstacle)
        return changed

    async def _set(self, setting: Setting, value: float) -> bool:
        """The value is noted as ours before it is written, so that after a crash it is not taken for the owner's."""
        if self._custody is None or setting not in self._present or math.isclose(self._present[setting], value):
            return False
        ours = self._custody.ours.setdefault(str(setting), [])
        if value != self._custody.owners.get(str(setting)) and value not in ours:
            ours.append(value)
            await self._save(self._custody)
        await setting.model.write(**{setting.name: value})
        self._present[setting] = value
        return True

    async def _adopt_owners_changes(self, save: bool = False) -> None:
        if (custody := self._custody) is not None:
            theirs = {str(s): value for s, value in self._present.items() if value not in custody.ours.get(str(s), ())}
            if save or not theirs.items() <= custody.owners.items():
                custody.owners |= theirs
                await self._save(custody)

    async def _save(self, custody: _Custody) -> None:
        try:
            await asyncio.to_thread(self._vault.keep_owner_settings, self._name, asdict(custody))
        except Exception as error:
            raise DeviceError(f"the owner's settings of battery {self._name} cannot be saved ({error})") from error
