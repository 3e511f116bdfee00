"""Narrows each battery's power rank by rank: the device, its owner, the limits, the orders, the awards, the plan."""

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from vpp.control.awards import Awards, Holding
from vpp.control.batteries import above_raised_floor_kw, order_claims, own_range, permission_claim
from vpp.control.curtailment import AT_LIMIT_KW, Uptake, pv_change_kw, pv_limits_kw
from vpp.control.flows import FlowWatch, SiteFlows
from vpp.control.giving_way import GivingWay
from vpp.control.guard import BackingGuard
from vpp.control.guidance import Guidance
from vpp.control.instructions import leading_to, with_bids, within_taper
from vpp.control.limits import Limit, limits_of, peak_cap_of, reductions_of
from vpp.control.outbox import Commands, Decision, Outbox
from vpp.control.ranges import NEGLIGIBLE_KW, Range, Setting, granted
from vpp.control.relief import Leeway, relieved
from vpp.control.resting import Resting
from vpp.control.situation import Moment, Situation
from vpp.control.spill import Cutting, Probe, Spill
from vpp.control.steering import Given, Steering
from vpp.control.unbacked import UnbackedLoads
from vpp.model.capability import Capability
from vpp.model.obligations import Deliveries, Delivery, shares_of
from vpp.model.rank import Rule
from vpp.model.rows import RowState, per_battery, per_site
from vpp.model.timing import Timing
from vpp.planning.portfolio import Portfolio
from vpp_drivers.law import Bands, Room, activated_kw, base_power, battery_power, clip

_FLOOR_STAYS_LIFTED_S = 900.0  # some devices write each new floor to their flash


@dataclass(frozen=True)
class Controlled:
    """What one step of the controller decided."""

    decision: Decision
    commands: Commands  # those that have to go out now
    deliveries: Deliveries
    curtailing: np.ndarray  # [site]: its PV was held at a limit, so what that could give is not known
    flows: SiteFlows


class Controller(RowState):
    """No lower rank leaves the range that a higher one has left it. `docs/control.md` lists the ranks."""

    _commandable_since: np.ndarray = per_site(np.nan)
    _steered_kw: np.ndarray = per_battery(np.inf)  # the charging that the nomination asked for in the last step
    _floor_lifted_at: np.ndarray = per_battery(-np.inf)  # when a limit last needed energy from under a raised floor

    def __init__(self, portfolio: Portfolio, timing: Timing, epoch: int) -> None:
        super().__init__(fleet := portfolio.fleet)
        self._hold_s = timing.revert_s
        self._grace_s = timing.plan_grace_s
        self.outbox = Outbox(fleet, timing, epoch)
        self.guidance = Guidance(fleet)
        self.awards = Awards(fleet, timing)
        self.steering = Steering(portfolio)
        self.resting = Resting(fleet)
        self._probe = Probe(fleet, timing.period_s)
        self._guard = BackingGuard(fleet, timing.period_s)
        self._flows = FlowWatch(fleet, timing.period_s, timing.command_lifetime_s)
        self._giving_way = GivingWay(fleet, portfolio.zone)

    def step(self, moment: Moment) -> Controlled:
        """Decides every battery's band, and returns the commands that are due."""
        time, obligations = moment.readings.time, moment.obligations
        afresh = self.guidance.follow(moment.plan, time, moment.readings.needed_kwh)
        load_kw = self._wished_load_kw(moment)
        now = self._situation(moment, UnbackedLoads.of(self.fleet, moment.readings, self.outbox.load_kw, load_kw))
        if len(load_kw):
            load_kw, now = self._within_limits(moment, now, load_kw)
        delivered_kw = self.awards.measure(now, obligations, self.outbox) if obligations else {}

        wished = self._wished_bands(time, moment.capability)
        holding = self.awards.hold(now, obligations, wished, self.guidance, afresh)
        self._guard.aim(moment)
        due_kw = None if moment.nominated_kw is None else moment.nominated_kw - self.guidance.forgone_kw
        given = Given(due_kw, self.guidance.shifted_kw, sum(delivered_kw.values()))
        decision = self._decide(moment, now, wished, holding, self.steering.limits(now, given), load_kw)
        held_kw = {name: float(band_kw.sum()) for name, band_kw in holding.band_kw.items()}
        deliveries = {name: Delivery(delivered_kw[name], held_kw.get(name)) for name in obligations}
        return Controlled(decision, self.outbox.send(time, decision, afresh), deliveries, now.curtailing, now.flows)

    def _wished_load_kw(self, moment: Moment) -> np.ndarray:
        """A reload may have changed a load's ratings since the plan was made."""
        loads, load_kw = self.fleet.loads, self.guidance.load_kw if moment.paced_kw is None else moment.paced_kw
        return clip(load_kw, loads.min_kw * (load_kw > NEGLIGIBLE_KW), loads.max_kw * ~(load_kw <= NEGLIGIBLE_KW))

    def _within_limits(self, moment: Moment, now: Situation, wished_kw: np.ndarray) -> tuple[np.ndarray, Situation]:
        """Returns the loads' commands, and the situation in which the batteries allow for them."""
        told_kw, blind = self.outbox.load_kw, bool(self.awards.handover.awaited.any())
        load_kw = self._giving_way.load_kw(moment, now, wished_kw, told_kw, blind)
        going_on = moment.readings.mid_run & ~np.isnan(load_kw)  # whatever a plan or a limit asks
        load_kw = np.where(going_on, self.fleet.loads.max_kw, load_kw)
        unbacked = UnbackedLoads.of(self.fleet, moment.readings, told_kw, load_kw)
        rising_kw = self._giving_way.rising_kw(moment.readings, load_kw, told_kw) * now.commanded
        if unbacked is None and not rising_kw.any():
            return load_kw, now
        unbacked_kw = None if unbacked is None else unbacked.site_kw
        flows = replace(now.flows, unbacked_kw=unbacked_kw, unheard_import_kw=now.flows.unheard_import_kw + rising_kw)
        return load_kw, replace(now, flows=flows, limits=limits_of(self.fleet, flows, moment.events))

    def _situation(self, moment: Moment, unbacked: UnbackedLoads | None) -> Situation:
        readings, capability, commanded = moment.readings, moment.capability, self._commanded(moment)
        curtailing = readings.pv_kw >= self.outbox.pv_limit_kw - AT_LIMIT_KW
        cutting = None
        if self.fleet.sites.cuts_pv.any():
            cutting = Cutting.of(self.fleet, readings, self.guidance.sunless)
            curtailing = curtailing | cutting.likely
        flows = replace(
            self._flows.flows(readings, self.guidance.net_load_kw, curtailing),
            unbacked_kw=None if unbacked is None else unbacked.site_kw,
            sellable_kw=moment.sellable_kw,
        )
        if cutting is not None:
            flows = self._probe.with_hidden_pv(flows, readings, cutting, self.outbox)
        due_kw = partial(battery_power, self.outbox.bands, flows.net_load_kw, shares=shares_of(moment.obligations))
        own = own_range(capability, readings, commanded, self._hold_s, due_kw)
        if len(self.fleet.feeders) or moment.events:
            flows = self._flows.with_strays(flows, readings, self.outbox, due_kw(own.room), commanded)
        limits = limits_of(self.fleet, flows, moment.events)
        if orders := order_claims(capability, readings, own, self._hold_s):
            orders.insert(0, permission_claim(self.fleet, flows.net_load_kw, orders))
        ordered = reduce(Range.narrowed, orders, own)
        return Situation(readings, capability, commanded, curtailing, flows, own, limits, orders, ordered)

    def _commanded(self, moment: Moment) -> np.ndarray:
        """Once the plan has run out, only the sites that a limit, an order or a sale needs are kept."""
        capability, fleet, time = moment.capability, self.fleet, moment.readings.time
        self._commandable_since = np.where(capability.commandable, np.fmin(self._commandable_since, time), np.nan)
        waited = time - self._commandable_since >= (0 if moment.obligations else self._grace_s)
        commanded = capability.commandable & (waited | self.outbox.live | self.guidance.covered)
        if not self.guidance.ran_out or moment.nominated_kw or any(moment.standing.committed_kw.values()):
            return commanded
        ordered = ~np.isnan(capability.override_kw) | (fleet.by_site @ capability.raised_soc > 0)
        needed = ordered | fleet.sites.limited | (fleet.sites.feeder >= 0) | bool(moment.events)
        needed[fleet.loads.site[~fleet.loads.may_use_battery]] = True
        return commanded & needed

    def _wished_bands(self, time: float, capability: Capability) -> Bands:
        """An overridden site is not given its peak cap, since its own law would keep that against the order."""
        batteries, sites, plan = self.fleet.batteries, self.fleet.sites, self.guidance
        min_kw = clip(plan.least_kw(time), -batteries.max_charge_kw, batteries.max_discharge_kw)
        max_kw = clip(plan.max_kw, -batteries.max_charge_kw, batteries.max_discharge_kw)
        peak_cap_kw = np.where(np.isnan(capability.override_kw), plan.peak_cap_kw, np.inf)
        import_limit_kw = np.minimum(sites.import_limit_kw, peak_cap_kw)
        return Bands(batteries.site, min_kw, max_kw, {}, np.zeros(len(sites)), import_limit_kw, sites.export_limit_kw)

    def _decide(
        self,
        moment: Moment,
        now: Situation,
        wished: Bands,
        holding: Holding,
        nomination: list[Limit],
        load_kw: np.ndarray,
    ) -> Decision:
        leeways = holding.leeways(now)
        in_force = leeways[0]  # a bid that is running comes before a block that has not begun
        if guards := self._guard.claims(now.readings):
            holding = replace(holding, claims=[*holding.claims, *guards])
            leeways = holding.leeways(now)
        bands = replace(granted(wished, [*now.orders, *holding.claims]), product_kw=holding.band_kw)
        pv_limit_kw, now = self._curtail(moment, now, bands, leeways[0])
        if self.fleet.batteries.lose_when_running:  # after PV is limited, or a battery at rest would never be woken
            wished = self.resting.narrowed(wished, now, self.guidance)
            bands = replace(granted(wished, [*now.orders, *holding.claims]), product_kw=holding.band_kw)

        peak_cap = peak_cap_of(self.fleet, now.flows, self.guidance.peak_cap_kw)
        planned = relieved(self._unlimited(moment, now, wished, bands, leeways[0].range), peak_cap, leeways[:1])
        if self.fleet.sites.cuts_pv.any():
            spill = Spill.of(now, leeways[0], self.guidance.stores_spill)
            planned, bands = spill.stored(planned), spill.bounding_export(bands)
        # The nomination also goes first, or a limit would cut power that the nomination then leaves room for.
        steer = partial(relieved, limits=nomination, leeways=leeways[:1], higher=[*now.limits, *peak_cap])
        setting = steer(relieved(steer(planned), now.limits, leeways))
        steered = (setting.bound_by == Rule.NOMINATION.value) & (setting.power_kw < 0)
        self._steered_kw = np.where(steered, setting.power_kw, np.inf)
        setting = self.awards.add_bids(now, moment.obligations, setting, in_force)
        if self.awards.bid_kw.any():
            highest_kw = now.capability.discharge_kw - (holding.headroom.up_kw if holding.headroom else 0)
            bands = with_bids(bands, self.fleet, self.awards.bid_kw, setting.power_kw, highest_kw)
        wishes = [*reductions_of(self.fleet, now.flows, moment.events, self.guidance.shifted_kw), *peak_cap]
        if wishes or nomination or now.limits:
            setting = relieved(setting, wishes, leeways[:1], higher=now.limits)
            bands = leading_to(setting.power_kw, self._outranking_peak(bands, now, setting), now, holding.headroom)
        if self.fleet.batteries.taper_soc.size:
            bands = within_taper(bands, now)

        activated = np.abs(activated_kw(holding.band_kw, shares_of(moment.obligations))) > NEGLIGIBLE_KW
        bound_by = np.where(activated & (setting.bound_by >= Rule.NOMINATION.value), Rule.AWARD.value, setting.bound_by)
        min_soc = self._min_soc(now, setting)
        return Decision(now.commanded, bands, holding.headroom, min_soc, pv_limit_kw, load_kw, setting, bound_by)

    def _unlimited(self, moment: Moment, now: Situation, wished: Bands, bands: Bands, left: Range) -> Setting:
        """Returns the base power that these bands give before any limit acts."""
        net_load_kw, site = now.flows.net_load_kw, bands.site
        power_kw = base_power(bands, net_load_kw, now.own.room)
        pull_kw = base_power(wished, net_load_kw, Room(-wished.min_kw, wished.max_kw)) - power_kw
        meter_pull_kw = (net_load_kw - np.bincount(site, power_kw) - AT_LIMIT_KW * now.curtailing)[site]
        unplanned = Rule.PAUSE if moment.paused else Rule.NO_PLAN
        lowest_rank = np.where(self.guidance.covered, Rule.PLAN.value, unplanned.value)[site]
        pull_kw = np.where(np.abs(pull_kw) > NEGLIGIBLE_KW, pull_kw, meter_pull_kw)
        bound_by = left.rule_at(power_kw, pull_kw, lowest_rank)
        return Setting(power_kw, np.where(now.commanded[site], bound_by, now.own.low_by))

    def _curtail(self, moment: Moment, now: Situation, bands: Bands, left: Leeway) -> tuple[np.ndarray, Situation]:
        """Returns the limits on PV, and the situation as it will be once PV has answered them."""
        if not self.fleet.sites.pv_curtailable.any():
            return np.full(len(self.fleet.sites), np.inf), now
        flows, told_kw = now.flows, self.outbox.pv_limit_kw
        bands = replace(bands, min_kw=np.minimum(bands.min_kw, self._steered_kw))  # which leaves room for more PV
        limit_kw = pv_limits_kw(now, Uptake.of(now, bands, left), self.guidance, told_kw)
        change_kw = pv_change_kw(flows.pv_kw, told_kw, limit_kw)
        flows = replace(flows, net_load_kw=flows.net_load_kw - change_kw, pv_kw=flows.pv_kw + change_kw)
        return limit_kw, replace(now, flows=flows, limits=limits_of(self.fleet, flows, moment.events))

    def _outranking_peak(self, bands: Bands, now: Situation, setting: Setting) -> Bands:
        """Lifts the plan's cap on a site's import where a higher rank has the site draw more."""
        fleet = self.fleet
        over = now.flows.net_load_kw - fleet.by_site @ setting.power_kw > bands.import_limit_kw + NEGLIGIBLE_KW
        if not over.any():
            return bands
        could_give = fleet.by_site @ (now.own.high_kw - setting.power_kw) > NEGLIGIBLE_KW
        lifted = over & could_give
        return replace(bands, import_limit_kw=np.where(lifted, fleet.sites.import_limit_kw, bands.import_limit_kw))

    def _min_soc(self, now: Situation, setting: Setting) -> np.ndarray:
        """A limit outranks a raised floor, so the device is given the owner's floor while a limit needs the energy."""
        min_soc, raised_soc, time = self.fleet.batteries.min_soc, now.capability.raised_soc, now.readings.time
        if not raised_soc.any():
            return min_soc
        most_kw = np.maximum(above_raised_floor_kw(now.capability, now.readings, self._hold_s), 0)
        needed = (setting.power_kw > most_kw + NEGLIGIBLE_KW) & now.commanded[self.fleet.batteries.site]
        self._floor_lifted_at = np.where(needed, time, self._floor_lifted_at)
        lifted = np.abs(time - self._floor_lifted_at) < _FLOOR_STAYS_LIFTED_S
        return np.maximum(min_soc, raised_soc * ~lifted)
