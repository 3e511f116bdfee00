"""Spreads the awards over the batteries that can deliver them, and makes room for them in the base bands."""

from dataclasses import replace

import numpy as np

from vpp.control.duties import Duties
from vpp.fleet import Fleet
from vpp_drivers.law import Bands, Room

_LAST_RESORT_H = 20 / 3600  # a band is held as long as it could be delivered in full for this long
_COMFORT = 1 / 3  # of the backing time; below this a band moves, if another battery has room
_RESTORE_WITHIN_H = 0.25
_DWELL_S = 20.0
_ROUNDING_KW = 1e-4


class Allocator:
    """It starts from the plan's bands, and keeps a share-out until it has a reason to change it."""

    def __init__(self, fleet: Fleet, period_s: float) -> None:
        self._fleet = fleet
        self._period_h = period_s / 3600
        _, self._cost_rank = np.unique(fleet.batteries.aging.cost_per_kwh[:, 0], return_inverse=True)
        self.regulation_kw, self.reserve_kw = np.zeros((2, len(fleet.batteries)))
        self._regulates, self._reserves = (
            fleet.sites.enrolled_in(name)[fleet.batteries.site] for name in ("regulation", "reserve")
        )
        self._shared_at = -np.inf
        self._awards = 0.0, 0.0

    def clear(self) -> None:
        self.regulation_kw, self.reserve_kw = np.zeros((2, len(self._fleet.batteries)))
        self._awards = 0.0, 0.0

    def share(
        self,
        now: float,
        duties: Duties,
        planned: Bands,
        afresh: bool,
        able: Room,
        energy: tuple[np.ndarray, np.ndarray],
        base_kw: np.ndarray,
        net_load_kw: np.ndarray,
    ) -> None:
        """`able` is zero for a battery that cannot be counted on. `energy` is the AC kWh each can give and take."""
        fleet, (out_kwh, in_kwh) = self._fleet, energy
        # Base power gives way to an award, except in a call. Where it leans the other way, it adds to the room.
        low_kw, high_kw = base_kw if duties.call else np.minimum(base_kw, 0), np.maximum(base_kw, 0)
        import_limit_kw, export_limit_kw = fleet.limits_kw(net_load_kw)
        usable = able.charge_kw + able.discharge_kw > 0
        up_kw = self._within_site(
            (able.discharge_kw - low_kw) * usable, export_limit_kw + net_load_kw - fleet.by_site @ low_kw
        )
        down_kw = self._within_site(
            (able.charge_kw + high_kw) * usable, import_limit_kw - net_load_kw + fleet.by_site @ high_kw
        )
        two_way_kw = np.minimum(np.minimum(up_kw, down_kw), (able.charge_kw + able.discharge_kw) / 2)
        two_way_kw, two_way_kwh = two_way_kw * self._regulates, np.minimum(out_kwh, in_kwh)

        awards = duties.regulation_kw, duties.reserve_kw
        last_h = self._period_h / 2 if duties.call else _LAST_RESORT_H  # a call may spend all of its backing
        held_kw = self.regulation_kw + self.reserve_kw
        broken = (self.regulation_kw > np.minimum(two_way_kw, two_way_kwh / _LAST_RESORT_H) + _ROUNDING_KW) | (
            held_kw > np.minimum(up_kw, out_kwh / last_h) + _ROUNDING_KW
        )
        if not (afresh or awards != self._awards or broken.any() or not 0 <= now - self._shared_at < _DWELL_S):
            return
        self._awards, self._shared_at = awards, now

        # A call keeps its batteries, whatever a new plan would like.
        regulation_kw, reserve_kw = (
            (planned.regulation_kw, planned.reserve_kw)
            if afresh and not duties.call
            else (self.regulation_kw, self.reserve_kw)
        )
        regulation_h = max(_COMFORT * duties.regulation_backing_h, 2 * _LAST_RESORT_H)
        reserve_h = max(_COMFORT * duties.reserve_backing_h * (not duties.call), 2 * last_h)
        beside_reserve_kw = np.minimum(two_way_kw, np.maximum(up_kw - reserve_kw, 0))
        self.regulation_kw = self._fill(
            duties.regulation_kw,
            regulation_kw,
            np.minimum(beside_reserve_kw, two_way_kwh / regulation_h),
            np.minimum(two_way_kw, two_way_kwh / (2 * _LAST_RESORT_H)),
        )
        left_kw = np.maximum(up_kw - self.regulation_kw, 0) * self._reserves
        self.reserve_kw = self._fill(
            duties.reserve_kw,
            reserve_kw,
            np.minimum(left_kw, out_kwh / reserve_h),
            np.minimum(left_kw, np.maximum(out_kwh / (2 * last_h) - self.regulation_kw, 0)),
        )

    def beside(self, bands: Bands, duties: Duties, energy: tuple[np.ndarray, np.ndarray]) -> Bands:
        """Leave the bands their power, and steer the base so that their backing is kept, or restored."""
        batteries, (out_kwh, in_kwh) = self._fleet.batteries, energy
        regulation_kw, reserve_kw = self.regulation_kw, self.reserve_kw
        highest_kw = batteries.max_discharge_kw - regulation_kw - reserve_kw
        lowest_kw = regulation_kw - batteries.max_charge_kw

        # A call may last for all of its backing time, with the base unable to fall.
        within_h = np.where(reserve_kw > 0, max(_RESTORE_WITHIN_H, duties.reserve_backing_h), _RESTORE_WITHIN_H)
        two_way_kwh = regulation_kw * duties.regulation_backing_h
        most_kw = (out_kwh - two_way_kwh - reserve_kw * duties.reserve_backing_h) / within_h
        least_kw = (two_way_kwh - in_kwh) / _RESTORE_WITHIN_H
        most_kw = np.where(regulation_kw + reserve_kw > 0, most_kw, np.inf)
        least_kw = np.minimum(np.where(regulation_kw > 0, least_kw, -np.inf), most_kw)
        min_kw, max_kw = (
            np.clip(np.clip(kw, least_kw, most_kw), np.minimum(lowest_kw, highest_kw), highest_kw)
            for kw in (bands.min_kw, bands.max_kw)
        )
        return replace(bands, min_kw=min_kw, max_kw=max_kw, regulation_kw=regulation_kw, reserve_kw=reserve_kw)

    def _within_site(self, wanted_kw: np.ndarray, site_room_kw: np.ndarray) -> np.ndarray:
        wanted_kw = np.maximum(wanted_kw, 0)
        share = np.clip(site_room_kw / np.maximum(self._fleet.by_site @ wanted_kw, 1e-9), 0, 1)
        return wanted_kw * share[self._fleet.batteries.site]

    def _fill(
        self, award_kw: float, wanted_kw: np.ndarray, comfortable_kw: np.ndarray, utmost_kw: np.ndarray
    ) -> np.ndarray:
        """Bands that sum to the award, or to all that there is. What is lacking goes to the cheapest to age first."""
        band_kw = np.minimum(wanted_kw, comfortable_kw)
        if (total_kw := band_kw.sum()) >= award_kw:
            return band_kw * (award_kw / total_kw if award_kw else 0.0)
        for most_kw in (comfortable_kw, utmost_kw):
            spare_kw = np.maximum(most_kw - band_kw, 0)
            by_cost_kw = np.bincount(self._cost_rank, spare_kw)
            lacking_kw = award_kw - band_kw.sum() - (np.cumsum(by_cost_kw) - by_cost_kw)
            band_kw = band_kw + spare_kw * np.clip(lacking_kw / np.maximum(by_cost_kw, 1e-12), 0, 1)[self._cost_rank]
        return band_kw
