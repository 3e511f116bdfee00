"""Estimates how the batteries hold down a monthly peak before any flexible load is added."""

from dataclasses import dataclass

import numpy as np

from vpp.model.battery import deliverable_kwh, round_trip_efficiency
from vpp.planning.envelope import power_range_kw
from vpp.planning.loads.room import NEGLIGIBLE_KW
from vpp.planning.peak import PeakCharge
from vpp.planning.problem import Problem

_HALVINGS = 12  # which leave about 1 W for a battery of 5 kW


def shaving_kw(problem: Problem, peak: PeakCharge, sites: np.ndarray) -> np.ndarray:
    """[site, slot]: the batteries' power that keeps the lowest peak, at these sites. It is zero at the others.

    They give only what that peak needs, and charge for it as late as they can. This month goes before the next.
    """
    power_kw = np.zeros(problem.load_kw.shape)
    if not len(sites):
        return power_kw
    part, peak = problem.of_sites(sites), peak[sites]
    store, month, charged = _Store.of(part), peak.month(len(part.slots)), peak.charged(len(part.slots))
    lowest_kw = np.maximum(peak.level_kw(store.house_kw - store.out_kw), peak.free_kw)
    highest_kw = np.maximum(peak.level_kw(store.house_kw), peak.free_kw)
    cap_kw = np.full(charged.shape, np.inf)
    for number in range(lowest_kw.shape[1]):
        capped = charged & (month == number)
        level_kw = store.lowest_level_kw(cap_kw, capped, lowest_kw[:, number], highest_kw[:, number])
        cap_kw = np.where(capped, level_kw[:, None], cap_kw)
    power_kw[sites] = store.power_kw(cap_kw)
    return power_kw


@dataclass(frozen=True)
class _Store:
    """Each site's batteries as one. Energy is what they can deliver, over the length of a slot."""

    house_kw: np.ndarray  # [site, slot]
    in_kw: np.ndarray  # [site, slot]
    out_kw: np.ndarray  # [site, slot]
    efficiency: np.ndarray  # [site], of a round trip
    start_kw: np.ndarray  # [site]
    full_kw: np.ndarray  # [site]

    @classmethod
    def of(cls, part: Problem) -> "_Store":
        fleet, batteries = part.fleet, part.fleet.batteries
        in_kw, out_kw = power_range_kw(part)
        in_kw = np.minimum(in_kw, (fleet.by_site @ batteries.max_charge_kw * fleet.sites.in_service)[:, None])
        out_kw = np.minimum(out_kw, (fleet.by_site @ batteries.max_discharge_kw * fleet.sites.in_service)[:, None])
        efficiency = fleet.by_site @ round_trip_efficiency(batteries) / np.bincount(batteries.site)
        start_kw, full_kw = (
            fleet.by_site @ deliverable_kwh(batteries, kwh) / part.slots.step_h
            for kwh in (part.energy_kwh, np.maximum(batteries.ceiling_kwh, part.energy_kwh))
        )
        return cls(part.resting_kw, in_kw, out_kw, efficiency, start_kw, full_kw)

    def __getitem__(self, sites: np.ndarray) -> "_Store":
        return _Store(*(column[sites] for column in vars(self).values()))

    def lowest_level_kw(
        self, cap_kw: np.ndarray, capped: np.ndarray, low_kw: np.ndarray, high_kw: np.ndarray
    ) -> np.ndarray:
        """[site]: the lowest import between these two that can be kept in the `capped` slots, beside `cap_kw`."""
        level_kw = low_kw.copy()
        short = np.flatnonzero(~self._can_keep(np.where(capped, low_kw[:, None], cap_kw)))
        store, cap_kw, capped, low_kw, high_kw = (
            self[short],
            cap_kw[short],
            capped[short],
            low_kw[short],
            high_kw[short],
        )
        for _ in range(_HALVINGS):
            middle_kw = (low_kw + high_kw) / 2
            kept = store._can_keep(np.where(capped, middle_kw[:, None], cap_kw))
            low_kw, high_kw = np.where(kept, low_kw, middle_kw), np.where(kept, middle_kw, high_kw)
        level_kw[short] = high_kw
        return level_kw

    def power_kw(self, cap_kw: np.ndarray) -> np.ndarray:
        """[site, slot]: the least that keeps the import under this cap."""
        given_kw = np.maximum(self.house_kw - cap_kw, 0)
        lacking_kw = self._needed_kw(cap_kw)[:, 1:] + np.cumsum(given_kw, axis=1) - self.start_kw[:, None]
        stored_kw = np.diff(np.maximum.accumulate(np.maximum(lacking_kw, 0), axis=1), axis=1, prepend=0)
        return given_kw - stored_kw / self.efficiency[:, None]

    def _can_keep(self, cap_kw: np.ndarray) -> np.ndarray:
        needed_kw = self._needed_kw(cap_kw) - NEGLIGIBLE_KW
        return (needed_kw[:, 0] <= self.start_kw) & (needed_kw.max(axis=1) <= self.full_kw)

    def _needed_kw(self, cap_kw: np.ndarray) -> np.ndarray:
        """[site, edge]: the energy that it must hold to keep the cap from then on, if it charges whenever it can."""
        power_kw = np.maximum(self.house_kw - cap_kw, -self.in_kw)
        drawn_kw = np.zeros((len(power_kw), power_kw.shape[1] + 1))
        np.cumsum(np.maximum(power_kw, power_kw * self.efficiency[:, None]), axis=1, out=drawn_kw[:, 1:])
        return np.maximum.accumulate(drawn_kw[:, ::-1], axis=1)[:, ::-1] - drawn_kw
