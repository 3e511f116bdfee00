"""Checks a state store that is too large to be checked at the start, and keeps the alarm for damage up."""

import asyncio
import logging
from collections.abc import Iterable

from vpp.model.fault import Fault
from vpp.runtime.part import Part
from vpp.storage.failures import DamagedStoreError
from vpp_drivers.errors import InputError

log = logging.getLogger("vpp")

_CHECK_AFTER_S = 10.0  # the first commands and the first plan have the machine to themselves
_TRY_AGAIN_S = 600.0


class StoreWatch(Part):
    """Damage does not pass, so its alarm lasts for as long as the service runs, whichever read or write met it."""

    def start(self) -> None:
        if not self.surroundings.store.checked:
            self.spawn(self._check())

    def ailments(self) -> Iterable[Fault]:
        yield from super().ailments()
        if (damage := self.surroundings.store.damage) is not None:
            yield Fault("damaged_store", None, damage)

    async def _check(self) -> None:
        await asyncio.sleep(_CHECK_AFTER_S)
        while True:
            try:
                await asyncio.to_thread(self.surroundings.store.check)
            except DamagedStoreError:
                return
            except InputError as error:
                self.surroundings.faults.report("store_error", None, str(error))
                await asyncio.sleep(_TRY_AGAIN_S)
            else:
                log.info("The state store has been checked, and is sound")
                return
