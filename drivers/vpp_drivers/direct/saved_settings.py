"""What must outlive a crash: the owner's settings of a held device, and the writes to its flash."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Protocol

from vpp_drivers.direct.setup import SiteSetup
from vpp_drivers.errors import DeviceError

_DAY_S = 86_400.0


class SettingsStore(Protocol):
    """Keeps a record for each device where a crash cannot lose it. Its methods may block."""

    def device_record(self, device: str) -> dict[str, Any] | None: ...

    def keep_device_record(self, device: str, record: dict[str, Any]) -> None: ...


@dataclass
class DeviceRecord:
    address: str = ""
    profile: str = ""
    held: bool = False
    owners: dict[str, float] = field(default_factory=dict)
    ours: dict[str, list[float]] = field(default_factory=dict)
    flash_writes: list[float] = field(default_factory=list)  # their times


def records_to_move(sites: Sequence[SiteSetup], records: Mapping[str, Mapping[str, Any]]) -> list[tuple[str, str]]:
    """Returns the renamings, in order, that give a site with a new id the records of the devices at its addresses.

    So a device keeps its owner's settings and its count of writes. A record whose name is still in use stays with it,
    since an address may have changed too.
    """
    in_use = {name for site in sites for name in site.names}
    held_last = sorted(records, key=lambda name: records[name]["held"])
    left_at = {records[name]["address"]: name for name in held_last if name not in in_use}
    moves = []
    for site in sites:
        own_at = {records[name]["address"]: name for name in site.names if name in records}
        addresses = [str(battery) for battery in site.batteries]
        spare = [name for name in site.names if name not in records or records[name]["address"] not in addresses]
        for address in filter(left_at.__contains__, addresses):
            old, own = left_at[address], own_at.get(address)
            if own is None or (records[old]["held"] and not records[own]["held"]):
                new = own or spare.pop(0)
                if new in records and records[new]["held"]:  # another device's settings are set aside, and not lost
                    moves.append((new, f"{new} at {records[new]['address']}"))
                moves.append((old, new))
    return moves


class SavedSettings:
    """A device is *held* from the moment that the owner's settings are saved until they have been put back.

    A value that is found on the device, and is not one that was written to it, was set by its owner.
    """

    def __init__(self, name: str, settings_store: SettingsStore, record: DeviceRecord) -> None:
        self._name = name
        self._settings_store = settings_store
        self._record = record

    @classmethod
    def of_site(cls, site: SiteSetup, settings_store: SettingsStore) -> list["SavedSettings"]:
        """A device that an earlier run left held is held still, so the next release restores it.

        A record goes to the battery at its address, or if that has changed, to the one in its place in the list.
        """
        records = {name: DeviceRecord(**(settings_store.device_record(name) or {})) for name in site.names}
        by_address = {record.address: name for name, record in records.items()}
        found = [by_address.get(str(battery)) for battery in site.batteries]
        spare = iter([name for name in records if name not in found])
        saved_list = []
        for battery, name in zip(site.batteries, (name or next(spare) for name in found), strict=True):
            record = records[name]
            if record.profile != battery.profile.name:  # another profile's names may mean anything in this one
                record = DeviceRecord(held=record.held, flash_writes=record.flash_writes)
            record.address, record.profile = str(battery), battery.profile.name
            saved_list.append(cls(name, settings_store, record))
        return saved_list

    @property
    def held(self) -> bool:
        return self._record.held

    @property
    def owners(self) -> Mapping[str, float]:
        return self._record.owners

    def flash_writes(self, now: float) -> int:
        """In the last 24 hours."""
        return sum(abs(now - then) < _DAY_S for then in self._record.flash_writes)

    async def take(self, owners: Mapping[str, float]) -> None:
        taken = replace(self._record, held=True, owners=dict(owners), ours={})
        await self._save(taken)
        self._record = taken

    async def adopt(self, settings: Mapping[str, float]) -> None:
        record = self._record
        theirs = {name: value for name, value in settings.items() if value not in record.ours.get(name, ())}
        if record.held and not theirs.items() <= record.owners.items():
            record.owners |= theirs
            with suppress(DeviceError):  # it is saved with the next write
                await self._save(record)

    async def note(self, name: str, value: float, flash_time: float | None = None) -> None:
        """Before a write, so that after a crash its value is not taken for the owner's."""
        record = self._record
        ours = record.ours.setdefault(name, [])
        if value != record.owners.get(name) and value not in ours:
            ours.append(value)
        if flash_time is not None:
            record.flash_writes = [*(t for t in record.flash_writes if abs(flash_time - t) < _DAY_S), flash_time]
        await self._save(record)

    def uncount(self, flash_writes: int) -> None:
        """The device refused the last ones."""
        if flash_writes:
            del self._record.flash_writes[-flash_writes:]

    async def end(self) -> None:
        ended = replace(self._record, held=False, owners={}, ours={})
        await self._save(ended)
        self._record = ended

    async def _save(self, record: DeviceRecord) -> None:
        try:
            await asyncio.to_thread(self._settings_store.keep_device_record, self._name, asdict(record))
        except Exception as error:
            raise DeviceError(f"the owner's settings of battery {self._name} cannot be saved ({error})") from error
