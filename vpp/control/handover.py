"""Carries control over a restart: the sites keep their commands and their bands until this run has heard them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from vpp.control.outbox import Outbox
from vpp.model.fleet import Fleet
from vpp.model.obligations import Obligation
from vpp.model.orders import Orders
from vpp.model.readings import Readings
from vpp.model.rows import RowState, per_battery, per_site

_AWAITED_FOR_S = 10.0  # a site that holds a band reports far more often


class Handover(RowState):
    """Its columns say what the last run left. They are empty but for the first seconds after a restart."""

    awaited: np.ndarray = per_site(False)  # it was under command, and has not yet been heard
    band_kw: dict[str, np.ndarray] = per_battery(0.0)  # of each product

    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet)
        self.band_kw = {}
        self._began = math.inf

    @classmethod
    def of(cls, outbox: Outbox, under_way: "Handover") -> "Handover":
        """Returns what a run would leave that ended now, perhaps in the midst of its own handover."""
        left = cls(outbox.fleet)
        left.awaited = outbox.live | under_way.awaited
        unheard = under_way.awaited[outbox.fleet.batteries.site]
        for name, told_kw in outbox.bands.product_kw.items():
            left.band_kw[name] = np.where(unheard, under_way.band_kw.get(name, 0.0), told_kw)
        return left

    def observe(self, readings: Readings, orders: Orders, outbox: Outbox) -> None:
        """Has the outbox adopt each site that is heard, or that an operator wants released."""
        if not self.awaited.any():
            self.band_kw = {}
        if not (outbox.inherited.any() or self.awaited.any()):
            return
        outbox.adopt(readings.reporting | self._unwanted(orders))
        self._began = min(self._began, readings.time)
        self.awaited = self.awaited & outbox.inherited & (readings.time - self._began < _AWAITED_FOR_S)

    def left_to_share(self, awards: Sequence[Obligation]) -> list[Obligation]:
        """Returns the awards less the bands that the awaited sites still hold, which no other site need take over."""
        unheard = self.awaited[self.fleet.batteries.site]
        held_kw: Mapping[str, float] = {name: float(kw[unheard].sum()) for name, kw in self.band_kw.items()}
        return [replace(each, award_kw=max(each.award_kw - held_kw.get(each.rules.name, 0), 0)) for each in awards]

    def _unwanted(self, orders: Orders) -> np.ndarray:
        unwanted, row_of = np.full(len(self.fleet.sites), orders.mode == "released"), self.fleet.row_of
        opted_out = (site for site, order in orders.by_site.items() if order.kind == "opt-out")
        unwanted[[row_of[site] for site in opted_out if site in row_of]] = True
        return unwanted
