"""Leaves the plan's present wishes and the bands for the next run, and takes up those that the last one left."""

import asyncio
import copy
import logging
import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from vpp.config.settings import Settings
from vpp.control.guidance import Guidance
from vpp.control.handover import Handover
from vpp.control.step import Step, Stepped
from vpp.model.rows import RowMap
from vpp.reports.summary import counted
from vpp.runtime.part import Part
from vpp.runtime.surroundings import Surroundings
from vpp.storage.handover import drop_handover, keep_handover, read_handover

log = logging.getLogger("vpp")

_SHORTEST_GAP_S = 5.0
_SITES_A_SECOND = 200  # a larger fleet is written less often, which spares the disk


class Succession(Part):
    """They are written as they change, so they also outlive a crash. A stop that releases the fleet leaves none."""

    def __init__(self, settings: Settings, surroundings: Surroundings, step: Step) -> None:
        super().__init__(settings, surroundings)
        self._step = step
        self._writing: asyncio.Task[None] | None = None
        self._written_at = -math.inf
        self._slot_end = math.inf  # of the wishes that were written
        self._written: list[np.ndarray] = []
        if not settings.shadow and (left := read_handover(settings.state_dir, step.fleet)) is not None:
            self._take_up(*left)

    def observe(self, stepped: Stepped) -> None:
        busy = self._writing is not None and not self._writing.done()
        gap_s = max(_SHORTEST_GAP_S, len(self._step.fleet.sites) / _SITES_A_SECOND)
        if busy or self.settings.shadow or abs(stepped.time - self._written_at) < gap_s:
            return
        outbox, guidance = self._step.controller.outbox, self._step.controller.guidance
        telling = [outbox.live, guidance.min_kw, guidance.max_kw, *outbox.bands.product_kw.values()]
        old = abs(stepped.time - self._written_at) >= self.settings.portfolio.interval_s
        if old or stepped.time >= self._slot_end or not all(map(np.array_equal, telling, self._written)):
            self._written, self._written_at = telling, stepped.time
            self._writing = self.spawn(self._write(self._bequest()))

    async def close(self) -> None:
        if self._writing is not None:
            await asyncio.wait([self._writing])
        if not self.settings.shadow:
            outbox = self._step.controller.outbox
            in_force = (outbox.live | outbox.inherited).any()
            await self._write(self._bequest() if in_force else partial(drop_handover, self.settings.state_dir))
        await super().close()

    async def _write(self, job: Callable[[], None]) -> None:
        try:
            await asyncio.to_thread(job)
        except OSError as error:
            detail = f"the bands could not be kept for a restart, in {self.settings.state_dir}: {error.strerror}"
            self.surroundings.faults.report("store_error", None, detail)

    def _bequest(self) -> Callable[[], None]:
        """Returns a job that writes what is now in force. It reads only frozen values, so another thread may run it."""
        now, settings, controller = self.surroundings.clock(), self.settings, self._step.controller
        guidance, outbox = copy.copy(controller.guidance), controller.outbox
        self._slot_end = guidance.span[1]
        arrays = Handover.of(outbox, self._step.handover).arrays("handover")
        arrays["inherited"] = outbox.inherited | (outbox.expires > now)  # a release may not have arrived
        arrays["good"] = np.array([now, now + settings.portfolio.interval_s + settings.timing.command_lifetime_s])

        def write() -> None:
            arrays["direct"] = np.array([site.id for site in settings.direct_sites], dtype=str)
            for name, wishes in (("present", guidance), ("next", guidance.following())):
                if wishes is not None:
                    arrays.update(wishes.arrays(name), **{name: np.array(wishes.span)})
            keep_handover(settings.state_dir, guidance.fleet, arrays)

        return write

    def _take_up(self, arrays: Mapping[str, np.ndarray], rows: RowMap) -> None:
        step, (written, good_until) = self._step, arrays["good"]
        if not written - _SHORTEST_GAP_S <= self.surroundings.clock() < good_until:
            return
        step.controller.outbox.inherited = rows.moved("sites", False, arrays["inherited"])
        step.controller.outbox.strangers = self._strangers(arrays, rows)
        step.handover.restore(arrays, "handover", rows)
        if step.orders.mode == "running":
            following = None
            for name, wishes in (("next", Guidance(step.fleet)), ("present", step.controller.guidance)):
                if name in arrays:
                    wishes.restore(arrays, name, rows)
                    wishes.resume(tuple(arrays[name].tolist()), self.settings.portfolio.events, following)
                    following = wishes
        if awaited := np.count_nonzero(step.handover.awaited):
            log.info("Going on with the last run's plan and bands, at %s", counted(int(awaited), "site"))

    def _strangers(self, arrays: Mapping[str, np.ndarray], rows: RowMap) -> dict[str, int]:
        """Returns the MQTT sites that may hold a command, and that have left the fleet or its protocol."""
        sites = arrays["sites"]
        gone = np.isin(sites, [site.id for site in self.settings.direct_sites])
        gone[np.setdiff1d(np.arange(len(sites)), rows.sites)] = True
        gone &= arrays["inherited"] & ~np.isin(sites, arrays["direct"])
        return dict(zip(sites[gone].tolist(), np.bincount(arrays["battery_site"])[gone].tolist(), strict=True))
