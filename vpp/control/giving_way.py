"""Holds flexible loads back, on measured power, where the batteries cannot keep an import limit."""

from dataclasses import replace
from functools import reduce
from zoneinfo import ZoneInfo

import numpy as np

from vpp.control.load_room import allowed_kw
from vpp.control.load_shares import Demand
from vpp.control.pacing import WAITS_FROM_S, even_power_kw
from vpp.control.ranges import NEGLIGIBLE_KW
from vpp.control.situation import Moment, Situation
from vpp.model.events import Event
from vpp.model.fleet import Fleet
from vpp.model.readings import Readings
from vpp.model.rows import RowState, per_load, per_site
from vpp_drivers.net_load import NetLoadEstimator

_OFF_KW = 0.05
_SLACK_KW = 0.05  # half of what raises an alarm, so that a plan which fills a limit is left alone
_STEPS_A_KW = 10  # so that a load is not told each small change of the house
_REPORTS_WITHIN_S = 15.0  # a load that is given more may show that on the meter before it reports it
_ROOM_LASTS_S = 30.0  # longer than a load takes to answer and its meter to show that
_IDLE_AFTER_S = 60.0  # a load that has been free to draw for this long and has not, like an absent car, takes no room


class GivingWay(RowState):
    """A load is slowed at once, and gets power back once there has been room for a while.

    The room is found from the rest of the house, and not from the last correction, so no loop can oscillate.
    """

    _house: NetLoadEstimator = per_site(np.nan)
    _recent_kw: dict[float, np.ndarray] = per_load(np.inf)  # what it was allowed at each recent step that held any back
    _held_kw: np.ndarray = per_load(np.inf)
    _held_at: np.ndarray = per_load(-np.inf)
    _free_kw: np.ndarray = per_load(np.nan)  # what it was free to draw at the last step
    _raised_at: np.ndarray = per_load(-np.inf)
    _idle_since: np.ndarray = per_load(np.nan)

    def __init__(self, fleet: Fleet, zone: ZoneInfo) -> None:
        super().__init__(fleet)
        self._zone = zone
        self._house = NetLoadEstimator(len(fleet.sites))
        self._recent_kw = {}

    def load_kw(
        self, moment: Moment, now: Situation, wished_kw: np.ndarray, told_kw: np.ndarray, blind: bool
    ) -> np.ndarray:
        """[load]: its wished power, or less under a limit. It is NaN for one that may run by itself.

        While control is `blind` to some sites after a restart, no load under a limit gets more than it draws.
        """
        loads, readings = self.fleet.loads, now.readings
        events = [event for event in moment.events if event.limit_kw < np.inf]
        ours = (now.commanded & self._under_a_limit(events))[loads.site]
        if not ours.any():
            return wished_kw
        closes, opening = self._windows(readings.time)
        is_open = ~np.isnan(closes)
        alone_kw = loads.max_kw * (is_open & (readings.needed_kwh > 0))
        assumed_kw = np.where(np.isnan(told_kw), alone_kw, told_kw)
        drawn_kw = np.maximum(np.where(np.isnan(readings.load_kw), assumed_kw, readings.load_kw), 0) * ours
        active = ours & ((alone_kw > 0) | (drawn_kw > _OFF_KW) | (self._held_kw == 0))
        waits = (told_kw == 0) | (np.isnan(told_kw) & (drawn_kw <= _OFF_KW))
        fixed = ours & readings.mid_run
        wanted_kw = self._unless_idle(readings, np.fmin(wished_kw, loads.max_kw) * active, told_kw)
        even_kw = even_power_kw(readings.needed_kwh, closes - readings.time)
        demand = Demand(loads, np.where(fixed, loads.max_kw, wanted_kw), even_kw, closes, fixed, waits, _SLACK_KW)
        house_kw = self._house_kw(now, drawn_kw, assumed_kw * (demand.wanted_kw > 0))

        if blind:
            going_kw = np.clip(drawn_kw, loads.min_kw, loads.max_kw) * (drawn_kw > _OFF_KW)
            held_kw = np.where(np.isnan(wished_kw) & (going_kw < demand.wanted_kw), going_kw, np.inf)
        else:
            held_kw = self._lasting_kw(readings.time, allowed_kw(now, events, house_kw, demand), demand)
        load_kw = np.where(ours & (held_kw < np.fmin(wished_kw, loads.max_kw)), held_kw, wished_kw)
        if (starting := ours & opening & ~is_open & np.isnan(wished_kw)).any():
            soon = replace(demand, wanted_kw=np.where(starting, loads.max_kw, demand.wanted_kw))
            load_kw[starting & (allowed_kw(now, events, house_kw, soon) < loads.max_kw - NEGLIGIBLE_KW)] = 0
        return load_kw

    def rising_kw(self, readings: Readings, load_kw: np.ndarray, told_kw: np.ndarray) -> np.ndarray:
        """[site]: the power that these commands give back to its loads, for which batteries have to make room."""
        was_held = (np.abs(readings.time - self._held_at) < _ROOM_LASTS_S) & (readings.needed_kwh > 0)
        more_kw = np.fmax(np.fmin(load_kw, self.fleet.loads.max_kw) - told_kw, 0)
        return self.fleet.sum_of_loads(more_kw * was_held)

    def _under_a_limit(self, events: list[Event]) -> np.ndarray:
        """[site]"""
        sites = self.fleet.sites
        limited_feeders = np.flatnonzero(np.isfinite(self.fleet.feeders.import_limit_kw))
        limited = np.isfinite(sites.import_limit_kw) | np.isin(sites.feeder, limited_feeders)
        return reduce(np.logical_or, (event.covers(sites.feeder) for event in events), limited)

    def _windows(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Returns when each load's open window closes, or NaN, and which loads have one that is about to open."""
        load, opens, closes = self.fleet.loads.windows(time, time + WAITS_FROM_S, self._zone)
        open_until = np.full(len(self.fleet.loads), np.nan)
        open_until[load[opens <= time]] = closes[opens <= time]
        return open_until, np.isin(np.arange(len(open_until)), load[opens > time])

    def _unless_idle(self, readings: Readings, wanted_kw: np.ndarray, told_kw: np.ndarray) -> np.ndarray:
        declines = (wanted_kw > 0) & (told_kw != 0) & (readings.load_kw <= _OFF_KW)
        self._idle_since = np.where(declines, np.fmin(self._idle_since, readings.time), np.nan)
        return np.where(readings.time - self._idle_since >= _IDLE_AFTER_S, 0, wanted_kw)

    def _house_kw(self, now: Situation, drawn_kw: np.ndarray, free_kw: np.ndarray) -> np.ndarray:
        """[site]: its net load without the commanded loads, whose moves its meter may show late."""
        time, net_load_kw = now.readings.time, now.flows.net_load_kw
        given_back = (free_kw > self._free_kw) & (np.abs(time - self._held_at) < _ROOM_LASTS_S)
        self._raised_at = np.where(given_back, time, self._raised_at)
        self._free_kw = free_kw
        rising = np.abs(time - self._raised_at) < _REPORTS_WITHIN_S
        loads_kw = self.fleet.sum_of_loads(np.maximum(drawn_kw, free_kw * rising))
        house_kw = self._house.update(time, np.where(now.commanded, net_load_kw, np.nan), -loads_kw)
        return np.where(np.isnan(house_kw), net_load_kw - loads_kw, house_kw)

    def _lasting_kw(self, time: float, power_kw: np.ndarray, demand: Demand) -> np.ndarray:
        """[load]: the least that it has lately been allowed. It is infinite for one that was not held back."""
        least_kw = self.fleet.loads.min_kw
        self._recent_kw = {at: kw for at, kw in self._recent_kw.items() if 0 <= time - at < _ROOM_LASTS_S}
        if (short := power_kw < demand.wanted_kw - NEGLIGIBLE_KW).any():
            stepped_kw = np.floor(power_kw * _STEPS_A_KW + 1e-6) / _STEPS_A_KW
            self._recent_kw[time] = np.where(short, np.maximum(stepped_kw, least_kw * (power_kw > 0)), np.inf)
        held_kw = reduce(np.minimum, self._recent_kw.values(), np.full(len(power_kw), np.inf))
        self._held_kw = np.where(held_kw < least_kw, 0, held_kw)  # a reload may have raised its least power
        self._held_at = np.where(np.isfinite(held_kw), time, self._held_at)
        return self._held_kw
