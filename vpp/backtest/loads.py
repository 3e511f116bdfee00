"""A whole fleet's flexible loads, which follow the plan or else run by themselves."""

from dataclasses import replace

import numpy as np

from vpp.control.bands import peak_cap_kw
from vpp.control.load_shares import Demand
from vpp.control.pacing import even_power_kw
from vpp.metering.batch import Batch, LoadValues
from vpp.metering.loads import NeedCounter
from vpp.model.battery import room_for
from vpp.model.inverter import inverter_room_kw
from vpp.model.loads import Needs
from vpp.planning.loads.running import Running
from vpp.planning.plan import Plan
from vpp.planning.portfolio import Portfolio
from vpp.series.slots import Slots

_NOTHING_KW = 1e-9
_ROUNDING_KW = 1e-6  # a plan that just fits may pass its own cap by the tolerance of its solver


class FlexibleLoads:
    """An interval is one `begin`, a `step` for each step of control, and one `end`."""

    def __init__(self, portfolio: Portfolio, span: Slots) -> None:
        self._portfolio, self._loads, self._span = portfolio, portfolio.loads, span
        self._counter = NeedCounter(portfolio.fleet, portfolio.zone)
        self._counter.advance(span.start, 0.0)
        self.drawn_kw = np.zeros((len(self._loads), len(span)))
        self._present_kw = np.zeros(len(self._loads))
        self._wanted_kw = np.zeros(len(self._loads))
        self._mid_run = self._counter.mid_run
        self._peak_cap_kw: np.ndarray | float = np.inf
        self._limited = False  # some load that is to run may have to give way
        self._interval = self._steps = 0
        self._by_site = portfolio.fleet.sum_of_loads

    @property
    def unbacked_kw(self) -> np.ndarray:
        """[site]: the present draw of the loads that may not use a battery."""
        return self._by_site(self._present_kw * ~self._loads.may_use_battery)

    def reported_in(self, batch: Batch) -> Batch:
        """Adds each load's need to readings whose meters leave the loads out. One that runs throughout reports none."""
        if not len(self._loads):
            return batch
        rows = np.flatnonzero(np.isin(self._loads.site, batch.site))
        left_kwh = self._counter.left_kwh[rows]
        running_kw = (self._loads.max_kw * self._counter.mid_run)[rows]  # which tells the planner that a run has begun
        values = LoadValues(kw=running_kw, needed_kwh=np.where(np.isinf(left_kwh), np.nan, left_kwh))
        return replace(batch, load=rows, loads=np.array(values))

    def unbacked_in(self, batch: Batch) -> Batch:
        """Adds the power of each load that may not use a battery, since control has to know when it runs."""
        if self._loads.may_use_battery.all():
            return batch
        rows = np.flatnonzero(np.isin(self._loads.site, batch.site) & ~self._loads.may_use_battery)
        values = LoadValues(kw=self._present_kw[rows], needed_kwh=np.full(len(rows), np.nan))
        return replace(batch, load=rows, loads=np.array(values))

    def begin(self, interval: int, plan: Plan | None, keeps_peak: bool) -> None:
        """Tells them their power for an interval. If `keeps_peak`, their sites are also told the plan's peak cap."""
        self._interval = interval
        self._steps = 0
        self._limited = False
        if not len(self._loads):
            return
        now = self._span.start + interval * self._span.step_s
        self._mid_run = self._counter.mid_run
        if plan is None or plan.loads is None or (slot := plan.problem.slots.holding(now)) is None:
            self._wanted_kw = self._unmanaged_kw(now)
            return
        kw = plan.loads.load_kw[:, slot]
        if (runs := self._loads.unbroken & (self._mid_run | (kw > _NOTHING_KW))).any():
            kw = np.where(runs, self._unmanaged_kw(now), kw)
        self._wanted_kw = kw
        self._peak_cap_kw = peak_cap_kw(plan, slot) if keeps_peak else np.inf
        limit_kw = np.minimum(self._portfolio.fleet.sites.import_limit_kw, self._peak_cap_kw)
        shared = len(self._portfolio.fleet.feeders) or self._portfolio.events
        self._limited = bool(shared or np.isfinite(limit_kw[self._loads.site[kw > 0]]).any())

    def step(self, load_kw: np.ndarray, pv_kw: np.ndarray, energy_kwh: np.ndarray, step_h: float) -> np.ndarray:
        """[site]: what they draw in one step, beside this load of the house.

        Under a plan they give way to every import limit and to the site's peak cap, once the batteries give all that
        they can. An unbroken run that has begun gives way to nothing.
        """
        if not len(self._loads):
            return np.zeros_like(load_kw)
        kw = self._wanted_kw
        if self._limited:
            now = self._span.start + self._interval * self._span.step_s + 3600 * step_h * self._steps
            kw = self._within_limits(now, load_kw - pv_kw, self._help_kw(pv_kw, energy_kwh, step_h))
            self._mid_run = self._mid_run | (self._loads.unbroken & (kw > _NOTHING_KW))
        self._present_kw = kw
        self._steps += 1
        mean_kw = self.drawn_kw[:, self._interval]
        mean_kw += (kw - mean_kw) / self._steps
        return self._by_site(kw)

    def end(self) -> None:
        """Counts what they drew in the interval."""
        if len(self._loads):
            end = self._span.start + (self._interval + 1) * self._span.step_s
            self._count(end, self._span.step_h * self.drawn_kw[:, self._interval])

    def _unmanaged_kw(self, now: float) -> np.ndarray:
        """[load]: the mean that it would draw by itself in the interval that starts now."""
        horizon = Slots(now, self._span.step_s, int(np.ceil(26 / self._span.step_h)))  # past the end of any open window
        needs = Needs.of(self._loads, horizon, self._portfolio.zone, now, self._counter.left_kwh)
        return Running.at_once(needs).load_kw[:, 0]

    def _count(self, end: float, drawn_kwh: np.ndarray) -> None:
        """What a load drew counts also if its window opened within the interval."""
        counter, was_open = self._counter, ~np.isnan(self._counter.left_kwh)
        counter.begin(drawn_kwh > _NOTHING_KW)
        counter.advance(end, drawn_kwh * was_open)
        counter.advance(end, drawn_kwh * ~was_open)
        counter.begin(drawn_kwh * ~was_open > _NOTHING_KW)

    def _within_limits(self, now: float, net_load_kw: np.ndarray, help_kw: np.ndarray) -> np.ndarray:
        """[load]: its share of what the limits leave, by the rule that control has."""
        fleet, site = self._portfolio.fleet, self._loads.site
        demand = self._demand(now)
        kw = demand.fitted_kw(self._wanted_kw, site, self._room_kw(net_load_kw, help_kw))
        house_kw = self._least_draw_kw(net_load_kw, help_kw, kw) - self._by_site(kw)
        room_kw = np.append(fleet.feeders.import_limit_kw - fleet.by_feeder @ house_kw, np.inf)
        kw = demand.fitted_kw(kw, fleet.feeder_or_none[site], room_kw)
        for event in self._portfolio.events:
            if event.start <= now < event.end:
                inside = event.covers(fleet.sites.feeder)
                room_kw = np.array([np.inf, event.limit_kw - house_kw[inside].sum()])
                kw = demand.fitted_kw(kw, inside[site].astype(int), room_kw)
        return kw

    def _demand(self, now: float) -> Demand:
        """The counter stands at the interval's start, so what was drawn since is taken off each need."""
        elapsed_h = (now - self._span.start) / 3600 - self._interval * self._span.step_h
        left_kwh = self._counter.left_kwh - elapsed_h * self.drawn_kw[:, self._interval]
        closes = np.where(np.isnan(left_kwh), np.nan, self._counter.closes)
        even_kw = even_power_kw(left_kwh, closes - now)
        return Demand(self._loads, self._wanted_kw, even_kw, closes, self._mid_run, self._present_kw == 0, _ROUNDING_KW)

    def _help_kw(self, pv_kw: np.ndarray, energy_kwh: np.ndarray, step_h: float) -> np.ndarray:
        """[site]: the most that its batteries can give through their inverter for one step."""
        fleet = self._portfolio.fleet
        help_kw = fleet.by_site @ room_for(fleet.batteries, energy_kwh, step_h).discharge_kw
        return np.minimum(help_kw, inverter_room_kw(fleet.sites, pv_kw))

    def _room_kw(self, net_load_kw: np.ndarray, help_kw: np.ndarray) -> np.ndarray:
        """[site]: what the import limit and the peak cap leave for the loads.

        Control slows a load that may not use the battery for the import limit. For the peak cap it does not, so the
        site slows that load only as far as it would any other.
        """
        allowed_kw = self._allowed_kw(net_load_kw, help_kw, self._wanted_kw)
        supply_kw = np.minimum(self._portfolio.fleet.sites.import_limit_kw + allowed_kw, self._peak_cap_kw + help_kw)
        return supply_kw - net_load_kw

    def _allowed_kw(self, net_load_kw: np.ndarray, help_kw: np.ndarray, kw: np.ndarray) -> np.ndarray:
        """[site]: the part of that help which the loads' permissions allow while they draw `kw`."""
        may_use_battery = self._loads.may_use_battery
        barred = self._by_site(kw * ~may_use_battery) > 0
        backed_kw = np.maximum(net_load_kw + self._by_site(kw * may_use_battery), 0)
        return np.where(barred, np.minimum(help_kw, backed_kw), help_kw)

    def _least_draw_kw(self, net_load_kw: np.ndarray, help_kw: np.ndarray, kw: np.ndarray) -> np.ndarray:
        """[site]: its grid power with the loads at `kw`, if its batteries give all that they may."""
        sites, draw_kw = self._portfolio.fleet.sites, net_load_kw + self._by_site(kw)
        lowest_kw = np.minimum(np.where(sites.may_export_from_battery, -sites.export_limit_kw, 0), draw_kw)
        return np.maximum(draw_kw - self._allowed_kw(net_load_kw, help_kw, kw), lowest_kw)
