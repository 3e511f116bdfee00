"""Delivers the awards: it measures the response, shares the bands out, and keeps base power from undoing them."""

from dataclasses import replace

import numpy as np

from vpp.control.allocation import Allocator, Reach
from vpp.control.response import ResponseWatch
from vpp.control.state import FleetState
from vpp.control.terms import with_balancing
from vpp.control.timing import Timing
from vpp.model.fleet import Fleet
from vpp.model.obligations import Delivery, Obligations
from vpp_drivers.law import Bands, Room, battery_power, clip
from vpp_drivers.messages import Signal


class Services:
    def __init__(self, fleet: Fleet, timing: Timing) -> None:
        self._fleet = fleet
        self._timing = timing
        self._allocator = Allocator(fleet, timing.period_s)
        self._watch = ResponseWatch(len(fleet.batteries))
        self._none_kw = np.zeros(len(fleet.batteries))
        self._balancing_kw = self._none_kw  # each battery's part, which it counts as base power
        self._floor_kw: np.ndarray | None = None  # under base power, in a call or an activation
        self._floor_is_for: tuple[float, ...] = ()

    def rest(self, planned: Bands) -> Bands:
        """With no award there is no band, whatever the plan holds."""
        self._allocator.clear()
        self._floor_kw, self._balancing_kw = None, self._none_kw
        return replace(planned, regulation_kw=self._none_kw, reserve_kw=self._none_kw)

    def deliver(
        self,
        state: FleetState,
        obligations: Obligations,
        held: Bands,
        planned: Bands,
        planned_kw: np.ndarray,
        afresh: bool,
        reach: Reach,
        room: Room,
    ) -> tuple[Bands, Delivery]:
        """`held` is what the sites were last told, and `afresh` says that `planned` is new."""
        now, allocator = state.time, self._allocator
        heard = (state.age_s <= self._timing.quiet_after_s)[held.site]
        regulated_kw, reserved_kw, balanced_kw = self._measure(state, obligations, held, heard, reach, room)
        counted, planned_kw = heard & self._watch.trusted(now), clip(planned_kw, -room.charge_kw, room.discharge_kw)

        occasion = bool(obligations.call), obligations.regulation_kw, obligations.reserve_kw, obligations.balancing_kw
        if not (obligations.call or obligations.balancing_kw):
            self._floor_kw = None
        elif self._floor_kw is None or occasion != self._floor_is_for:
            # The floor is the base that goes with these awards, which at a block's start is not that of a moment ago.
            uncalled = replace(obligations, call=0.0)
            allocator.share(now, uncalled, planned if afresh else None, reach, counted, planned_kw)
            base_kw = battery_power(allocator.beside(planned, uncalled, reach), reach.net_load_kw, room, Signal(now))
            # It never starts to charge against what is running, and for balancing that is all that it must not do.
            base_kw = base_kw if self._floor_kw is None else np.maximum(base_kw, np.minimum(self._floor_kw, 0))
            self._floor_kw, self._floor_is_for = base_kw if obligations.call else np.minimum(base_kw, 0), occasion
        floor_kw = self._floor_kw

        base_kw = np.minimum(floor_kw, room.discharge_kw) if obligations.call and floor_kw is not None else planned_kw
        allocator.share(now, obligations, planned if afresh else None, reach, counted, base_kw)
        bands, self._balancing_kw = allocator.beside(planned, obligations, reach), self._none_kw
        if floor_kw is not None:
            bands = replace(bands, min_kw=np.maximum(bands.min_kw, floor_kw), max_kw=np.maximum(bands.max_kw, floor_kw))
        if obligations.balancing_kw:
            counted = counted & reach.sites.enrolled_in("balancing")[bands.site]
            able = Room(room.charge_kw, clip(reach.highest_kw, 0, room.discharge_kw * counted))
            bands, self._balancing_kw = with_balancing(
                self._fleet, bands, obligations.balancing_kw, reach.net_load_kw, able
            )
        held_kw = float(allocator.regulation_kw.sum()), float(allocator.reserve_kw.sum())
        return bands, Delivery(regulated_kw, reserved_kw, *held_kw, balanced_kw)

    def _measure(
        self, state: FleetState, obligations: Obligations, held: Bands, heard: np.ndarray, reach: Reach, room: Room
    ) -> tuple[float, float, float]:
        """The responses to regulation, reserve and balancing."""
        base_kw = state.base_kw
        if np.isnan(base_kw[heard]).any():
            by_law_kw = battery_power(held, reach.net_load_kw, room, Signal(state.time))
            base_kw = np.where(np.isnan(base_kw), by_law_kw, base_kw)
        base_kw = base_kw - self._balancing_kw
        if self._floor_kw is not None:  # base power that falls takes back what the call gave
            base_kw = np.maximum(base_kw, self._floor_kw)
        beyond_kw = np.where(heard, state.battery_kw - base_kw, np.nan)
        regulated_kw, reserved_kw = self._watch.judge(state.time, obligations, held, beyond_kw - self._balancing_kw)
        others_kw = float(obligations.signal * held.regulation_kw.sum() + obligations.call * held.reserve_kw.sum())
        return regulated_kw, reserved_kw, float(np.nansum(beyond_kw)) - others_kw if obligations.balancing_kw else 0.0
