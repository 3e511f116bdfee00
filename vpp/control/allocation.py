"""Spreads the awards over the batteries that can deliver them, and makes room for them in the base bands."""

from dataclasses import dataclass, replace

import numpy as np

from vpp.model.fleet import Fleet, Sites
from vpp.model.obligations import Obligations
from vpp_drivers.law import Bands, Room, clip

_LAST_RESORT_H = 20 / 3600  # a band is held as long as it could be delivered in full for this long
_COMFORT = 1 / 3  # of the backing time; below this a band moves, if another battery has room
_RESTORE_WITHIN_H = 0.25
_DWELL_S = 20.0
_ROUNDING_KW = 1e-4


@dataclass(frozen=True)
class Reach:
    """What each battery can do at present, within its site's limits. Energy is on the AC side."""

    lowest_kw: np.ndarray
    highest_kw: np.ndarray
    out_kwh: np.ndarray
    in_kwh: np.ndarray
    net_load_kw: np.ndarray  # [site]
    sites: Sites  # enrolled in the markets that they can serve at present

    @classmethod
    def of(
        cls,
        fleet: Fleet,
        rated: Room,
        soc: np.ndarray,
        min_soc: np.ndarray,
        net_load_kw: np.ndarray,
        pv_kw: np.ndarray,
        barred: np.ndarray | int,
    ) -> "Reach":
        """A site's batteries share its limits by their ratings."""
        batteries, site = fleet.batteries, fleet.batteries.site
        import_limit_kw, export_limit_kw = fleet.limits_kw(net_load_kw)
        most_kw = np.minimum(net_load_kw + export_limit_kw, fleet.sites.inverter_limit_kw - pv_kw)
        size_kw = rated.charge_kw + rated.discharge_kw + 1e-9
        share = size_kw / (fleet.by_site @ size_kw)[site]
        return cls(
            clip(share * (net_load_kw - import_limit_kw)[site], -rated.charge_kw, rated.discharge_kw),
            clip(share * most_kw[site], -rated.charge_kw, rated.discharge_kw),
            np.maximum(soc - min_soc, 0) * batteries.capacity_kwh * batteries.discharge_efficiency,
            np.maximum(batteries.max_soc - soc, 0) * batteries.capacity_kwh / batteries.charge_efficiency,
            net_load_kw,
            fleet.sites.without(barred),
        )


class Allocator:
    """It starts from the plan's bands, and keeps a share-out until it has a reason to change it."""

    def __init__(self, fleet: Fleet, period_s: float) -> None:
        self._fleet = fleet
        self._period_h = period_s / 3600
        _, self._cost_rank = np.unique(fleet.batteries.aging.cost_per_kwh[:, 0], return_inverse=True)
        self._shared_at = -np.inf
        self.clear()

    def clear(self) -> None:
        self.regulation_kw, self.reserve_kw = np.zeros((2, len(self._fleet.batteries)))
        self._awards = 0.0, 0.0

    def share(
        self,
        now: float,
        obligations: Obligations,
        wished: Bands | None,
        reach: Reach,
        counted: np.ndarray,
        base_kw: np.ndarray,
    ) -> None:
        """`wished` is a new plan's bands. `base_kw` is the plan's base power, or in a call the floor under it."""
        # Base power gives way to an award, except in a call. Where it leans the other way, it adds to the room.
        low_kw, high_kw = base_kw if obligations.call else np.minimum(base_kw, 0), np.maximum(base_kw, 0)
        low_kw, high_kw = (clip(kw, reach.lowest_kw, reach.highest_kw) for kw in (low_kw, high_kw))
        feeders, by_site, swing_kw = self._fleet.feeders, self._fleet.by_site, reach.highest_kw - reach.lowest_kw
        up_kw = self._on_feeders(
            (reach.highest_kw - low_kw) * counted, feeders.export_limit_kw, by_site @ low_kw - reach.net_load_kw
        )
        down_kw = self._on_feeders(
            (high_kw - reach.lowest_kw) * counted, feeders.import_limit_kw, reach.net_load_kw - by_site @ high_kw
        )
        regulates, reserves = (
            reach.sites.enrolled_in(name)[self._fleet.batteries.site] for name in ("regulation", "reserve")
        )
        two_way_kw = np.minimum(np.minimum(up_kw, down_kw), swing_kw / 2) * regulates
        two_way_kwh, out_kwh = np.minimum(reach.out_kwh, reach.in_kwh), reach.out_kwh

        awards = obligations.regulation_kw, obligations.reserve_kw
        last_h = self._period_h / 2 if obligations.call else _LAST_RESORT_H  # a call may spend all of its backing
        broken = self.regulation_kw > np.minimum(two_way_kw, two_way_kwh / _LAST_RESORT_H) + _ROUNDING_KW
        broken |= self.regulation_kw + self.reserve_kw > np.minimum(up_kw, out_kwh / last_h) + _ROUNDING_KW
        if wished is None and awards == self._awards and 0 <= now - self._shared_at < _DWELL_S and not broken.any():
            return
        self._awards, self._shared_at = awards, now

        start = self if wished is None or obligations.call else wished  # a call keeps its batteries
        regulation_h = max(_COMFORT * obligations.regulation_backing_h, 2 * _LAST_RESORT_H)
        reserve_h = max(_COMFORT * obligations.reserve_backing_h * (not obligations.call), 2 * last_h)
        beside_reserve_kw = clip(np.minimum(up_kw - start.reserve_kw, (swing_kw - start.reserve_kw) / 2), 0, two_way_kw)
        self.regulation_kw = self._fill(
            obligations.regulation_kw,
            start.regulation_kw,
            np.minimum(beside_reserve_kw, two_way_kwh / regulation_h),
            np.minimum(two_way_kw, two_way_kwh / (2 * _LAST_RESORT_H)),
        )
        left_kw = np.maximum(np.minimum(up_kw, swing_kw - self.regulation_kw) - self.regulation_kw, 0) * reserves
        self.reserve_kw = self._fill(
            obligations.reserve_kw,
            start.reserve_kw,
            np.minimum(left_kw, out_kwh / reserve_h),
            np.minimum(left_kw, np.maximum(out_kwh / (2 * last_h) - self.regulation_kw, 0)),
        )

    def beside(self, bands: Bands, obligations: Obligations, reach: Reach) -> Bands:
        """Leave the bands their power, and steer the base so that their backing is kept, or restored."""
        regulation_kw, reserve_kw = self.regulation_kw, self.reserve_kw
        holds = regulation_kw + reserve_kw > 0
        highest_kw = np.where(holds, reach.highest_kw - regulation_kw - reserve_kw, np.inf)
        lowest_kw = np.minimum(np.where(holds, reach.lowest_kw + regulation_kw, -np.inf), highest_kw)

        # A call may last for all of its backing time, with the base unable to fall.
        within_h = np.where(reserve_kw > 0, max(_RESTORE_WITHIN_H, obligations.reserve_backing_h), _RESTORE_WITHIN_H)
        two_way_kwh = regulation_kw * obligations.regulation_backing_h
        most_kw = np.where(
            holds, (reach.out_kwh - two_way_kwh - reserve_kw * obligations.reserve_backing_h) / within_h, np.inf
        )
        least_kw = np.where(regulation_kw > 0, (two_way_kwh - reach.in_kwh) / _RESTORE_WITHIN_H, -np.inf)
        least_kw = np.minimum(least_kw, most_kw)
        min_kw, max_kw = (
            clip(clip(kw, least_kw, most_kw), lowest_kw, highest_kw) for kw in (bands.min_kw, bands.max_kw)
        )
        return replace(bands, min_kw=min_kw, max_kw=max_kw, regulation_kw=regulation_kw, reserve_kw=reserve_kw)

    def _on_feeders(self, wanted_kw: np.ndarray, limit_kw: np.ndarray, site_flow_kw: np.ndarray) -> np.ndarray:
        """Scale each feeder's batteries down to what its limit leaves."""
        fleet = self._fleet
        if not len(fleet.feeders):
            return wanted_kw
        total_kw = np.maximum(fleet.by_feeder @ (fleet.by_site @ wanted_kw), 1e-9)
        share = np.append(
            clip((limit_kw - fleet.by_feeder @ site_flow_kw) / total_kw, 0, 1), 1
        )  # the last, for no feeder
        return wanted_kw * share[fleet.sites.feeder[fleet.batteries.site]]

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
            band_kw = band_kw + spare_kw * clip(lacking_kw / np.maximum(by_cost_kw, 1e-12), 0, 1)[self._cost_rank]
        return band_kw
