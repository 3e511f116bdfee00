"""Runs a history in memory, and keeps the truth and the service's own account after every control step."""

import math
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from tests.whole_service.books import Books
from tests.whole_service.orders import Orders
from vpp.scenarios.runner import run_scenario
from vpp_drivers.obedience import DISTRUSTED_FOR_S
from vpp_drivers.simulator.faults import FAULTS
from vpp_drivers.simulator.mqtt_home import MqttHome

UNHEARD = frozenset({"silence", "drop", "reboot", "cut off", "telemetry missing"})
DISOBEYING = frozenset(FAULTS) - UNHEARD
DELAYED = frozenset({"command late", "telemetry late"})
MISHAPS = DELAYED | {"command missing", "catching up"}
# The service cannot rely on such a site.
AMISS = UNHEARD | DISOBEYING | MISHAPS | {"misreport", "lag", "off grid", "mending"}
RESENT_WITHIN_S = 20  # of a mishap's end


class Terms(NamedTuple):
    inverter_limit_kw: float
    pv_curtailable: bool
    may_charge_from_grid: bool
    may_export_from_battery: bool
    inverter_input_limit_kw: float
    inverter_pv_share: float
    export_only_solar: bool


@dataclass(frozen=True)
class Battery:
    soc: float
    floor: float  # the owner's
    ceiling: float
    power_kw: float
    charge_kw: float  # the most that it can take at present
    discharge_kw: float
    tapering: bool


@dataclass(frozen=True)
class Site:
    batteries: list
    grid_kw: float
    net_load_kw: float
    pv_kw: float
    hidden_pv_kw: float  # what its inverter cuts by itself
    unbacked_kw: float  # drawn by the loads that may not use a battery
    load_kw: dict  # of each flexible load
    least_load_kw: dict
    made_kwh: float  # by its PV
    imported_kwh: float
    exported_kwh: float
    given_kwh: float  # by its batteries, less what they took
    commanded: bool
    command: object  # the live one that it holds, or on Modbus the one that its driver holds
    told: object  # the live one that the service last sent
    raised_floor: float
    override_kw: float | None
    bound_by: tuple  # what the service says of each battery
    lie: dict
    terms: Terms
    state: frozenset  # its faults, its conditions and the order that stands for it

    @property
    def battery_kw(self):
        return sum(battery.power_kw for battery in self.batteries)

    @property
    def passed_kw(self):
        """The least and the most power of its batteries that its inverter passes beside the PV."""
        own_pv_kw = self.terms.inverter_pv_share * (self.pv_kw + self.hidden_pv_kw)
        return -self.terms.inverter_input_limit_kw - own_pv_kw, max(self.terms.inverter_limit_kw - own_pv_kw, 0)

    @property
    def allowed_kw(self):
        """The least and the most power that its inverter and its owner's permissions allow its batteries."""
        low_kw = -math.inf if self.terms.may_charge_from_grid else min(self.net_load_kw - self.hidden_pv_kw, 0)
        high_kw = math.inf if self.terms.may_export_from_battery else max(self.net_load_kw, 0)
        if self.unbacked_kw:
            high_kw = max(self.net_load_kw - self.unbacked_kw, 0)
        return max(low_kw, self.passed_kw[0]), min(high_kw, self.passed_kw[1])

    def band_kw(self, market):
        return sum(getattr(bands, f"{market}_kw") for bands in self.command.batteries) if self.command else 0.0


@dataclass(frozen=True)
class Moment:
    offset_s: float
    time: float
    sites: dict
    state: frozenset  # what is so of the service, the desk and the broker, or has just happened to them
    call: float
    signal: float
    alarms: dict
    offers: dict  # those that are fixed and not yet settled, by market and start
    nominated_kw: dict  # by the interval's start

    @property
    def circumstances(self):
        return self.state.union(*(site.state for site in self.sites.values()))

    def award_kw(self, market):
        in_force = (offer for offer in self.offers.values() if offer.start <= self.time < offer.end)
        return sum(offer.award_kw or 0 for offer in in_force if offer.market == market)


@dataclass
class Record:
    history: object
    scenario: object = None
    commands: list = field(default_factory=list)
    moments: list = field(default_factory=list)
    books: Books = field(default_factory=Books)

    @property
    def settings(self):
        return self.scenario.first

    @property
    def period_s(self):
        return self.settings.timing.period_s

    @property
    def longest_cycle_s(self):
        """A slow device shows a change up to a cycle late, and takes the service's answer a cycle later still."""
        batteries = (battery for site in self.settings.direct_sites for battery in site.batteries)
        return max((battery.profile.spec.cycle for battery in batteries), default=0)

    def windows(self, seconds):
        """Yields each moment with those before it that together span this long."""
        count = math.ceil(seconds / self.period_s)
        for end in range(count, len(self.moments)):
            yield self.moments[end - count : end + 1]

    def at(self, time):
        """Returns the moment that is nearest to a time."""
        return self.moments[min(round((time - self.scenario.start) / self.period_s), len(self.moments) - 1)]

    def lately(self, moment, seconds):
        """Returns a moment with those of the last seconds before it."""
        end = round(moment.offset_s / self.period_s) + 1
        return self.moments[max(end - 1 - math.ceil(seconds / self.period_s), 0) : end]


def record(history):
    recorder = _Recorder(Record(history))
    with TemporaryDirectory() as folder:
        run_scenario(*history.write(Path(folder)), in_memory=True, on_sample=recorder.sample)
    return recorder.record


class _Recorder:
    def __init__(self, record):
        self.record = record
        self._orders = Orders()
        self._events = None
        self._running = True
        self._had_no_weather = True
        self._call, self._call_was_heard, self._listened = None, False, False
        self._told = {}
        self._disobeyed_s = {}
        self._offers = {}
        self._commands_seen = 0

    def sample(self, stage):
        if self._events is None:
            self.record.scenario, self.record.commands = stage.scenario, stage.trace.commands
            self._events = deque(stage.scenario.events())
        state = {*self._happenings(stage), *self._conditions(stage)}
        for sent in stage.trace.commands[self._commands_seen :]:
            self._told[sent.site] = sent.command
        self._commands_seen = len(stage.trace.commands)
        if (dispatcher := stage.service.dispatcher) is not None:
            self._offers = {(offer.market, offer.start): offer for offer in dispatcher.step.trader.book.unsettled}
        call = stage.desk.call
        moment = Moment(
            offset_s=stage.offset_s,
            time=stage.clock(),
            sites={name: self._site(name, home, stage, state) for name, home in stage.homes.by_id.items()},
            state=frozenset(state),
            call=0.0 if call is None else call.step.call,
            signal=stage.desk.signal(),
            alarms=stage.trace.alarms[-1],
            offers=self._offers,
            nominated_kw=_nominated_kw(dispatcher),
        )
        self.record.moments.append(moment)
        self.record.books.read(stage)

    def _happenings(self, stage):
        while self._events and self._events[0].offset_s <= stage.offset_s:
            step, begins, number = (event := self._events.popleft()).step, event.begins, event.number
            if step.service == "reload":
                known = stage.scenario.configs.get(number, stage.scenario.config) in stage.scenario.settings
                yield "reload" if known else "broken reload"
                if known and step.config:
                    yield "new configuration"
            elif step.service:
                self._running = step.service == "start" or not begins
                yield "restart" if self._running else "down"
            if step.post and begins and self._running:
                yield from self._orders.take(step)
            if step.soc is not None and begins:
                yield "charge set"

    def _conditions(self, stage):
        now, settings = stage.clock(), stage.service.settings
        self._had_no_weather &= stage.weather.is_down
        conditions = {
            "down": not self._running,
            self._orders.mode: self._orders.mode is not None,
            "broker down": not stage.desk.connection.ready.is_set(),
            "offers amiss": any(
                s.topic == "offer" and s.at <= stage.offset_s <= s.at + s.lasts_s + RESENT_WITHIN_S
                for s in stage.scenario.script.steps
            ),
            "nominating": settings.portfolio.day_ahead is not None,
            "call": stage.desk.call is not None,
            "unheard call": self._call_is_unheard(stage),
            "no signal": math.isnan(stage.desk.signal()) and any(m.rules.two_way for m in settings.portfolio.markets),
            "late price": any(feed.ends <= now for feed in settings.feeds),
            "weather down": stage.weather.is_down,
            "no weather yet": self._had_no_weather,
            "event": any(event.start <= now < event.end for event in settings.portfolio.events),
        }
        return (name for name, holds in conditions.items() if holds)

    def _call_is_unheard(self, stage):
        """A call that was sent while the service was not listening is heard later only if it is retained."""
        call, listening = stage.desk.call, self._running and stage.desk.connection.ready.is_set()
        if call is not self._call:
            self._call, self._call_was_heard = call, listening and self._listened
        self._listened = listening
        self._call_was_heard |= call is not None and call.step.retain and listening
        return call is not None and not self._call_was_heard

    def _is_mending(self, name, scripted, mishaps, offset_s):
        """A site that has disobeyed, or has seemed to, is left alone for a while after it mends."""
        if scripted.site.faults.has(*DISOBEYING) or "lag" in scripted.conditions or mishaps & MISHAPS:
            self._disobeyed_s[name] = offset_s
        return 0 < offset_s - self._disobeyed_s.get(name, -math.inf) <= DISTRUSTED_FOR_S

    def _mishaps(self, name, stage):
        topics = stage.service.settings.topics
        steps = filter(None, map(stage.mishaps.of, (topics.command(name), topics.telemetry(name))))
        mishaps = {f"{step.topic} {'late' if step.messages == 'late' else 'missing'}" for step in steps}
        ends_s = [
            s.at + s.lasts_s
            for s in stage.scenario.script.steps
            if s.messages and s.site in (None, name) and s.topic != "offer"
        ]
        if any(0 <= stage.offset_s - end_s <= RESENT_WITHIN_S for end_s in ends_s):
            mishaps.add("catching up")
        return mishaps

    def _site(self, name, scripted, stage, shared_state):
        site, home, now = scripted.site, scripted.site.home, stage.clock()
        fleet = stage.scenario.first.portfolio.fleet
        told = command = self._told[name] if name in self._told and self._told[name].live(now) else None
        if on_mqtt := isinstance(site, MqttHome):
            command = site.command if site.commanded else None
        mishaps = self._mishaps(name, stage) if on_mqtt else set()
        order, floor = self._orders.of(name, stage.offset_s), self._orders.floor(name, stage.offset_s)
        conditions = {
            **{fault: site.faults.has(fault) for fault in FAULTS},
            **{key: key in scripted.conditions for key in ("misreport", "lag", "available_kw")},
            **{f"misreported {key}": True for key in scripted.conditions.get("misreport", {})},
            **dict.fromkeys(mishaps, True),
            "deaf device": not on_mqtt and site.faults.has("ignore-writes"),
            "off grid": not home.on_grid,
            "cut off": on_mqtt and "broker down" in shared_state,
            "curtailed": home.pv_kw < home.available_pv_kw - 0.1,
            "raised floor": floor > 0,
            "uncommanded": not site.commanded,
            "mending": self._is_mending(name, scripted, mishaps, stage.offset_s),
            order: order is not None,
        }
        return Site(
            [
                Battery(
                    b.soc,
                    b.min_soc,
                    b.max_soc,
                    b.power_kw,
                    b.takes_kw,
                    b.max_discharge_kw,
                    b.takes_kw < b.max_charge_kw,
                )
                for b in home.batteries
            ],
            grid_kw=home.grid_kw,
            net_load_kw=home.net_load_kw,
            pv_kw=home.pv_kw,
            hidden_pv_kw=home.offered_pv_kw - home.pv_kw,
            unbacked_kw=sum(load.power_kw for load in home.loads if not _may_use_battery(fleet, name, load.id)),
            load_kw={load.id: load.power_kw for load in home.loads},
            least_load_kw={load.id: load.min_kw for load in home.loads},
            made_kwh=home.made_kwh,
            imported_kwh=home.imported_kwh,
            exported_kwh=home.exported_kwh,
            given_kwh=sum(battery.discharged_kwh - battery.charged_kwh for battery in home.batteries),
            commanded=site.commanded,
            command=command if site.commanded else None,
            told=told,
            raised_floor=floor,
            override_kw=float(self._orders.override_kw[name]) if order == "override" else None,
            bound_by=_bound_by(stage.service.dispatcher, name),
            lie=scripted.conditions.get("misreport", {}),
            terms=_terms(fleet, name),
            state=frozenset(condition for condition, holds in conditions.items() if holds),
        )


def _terms(fleet, name):
    return Terms(*(getattr(fleet.sites, key)[fleet.row_of[name]].item() for key in Terms._fields))


def _may_use_battery(fleet, site, load):
    return fleet.loads.may_use_battery[fleet.load_row_of[site, load]]


def _nominated_kw(dispatcher):
    """Only the first hour of each nomination falls within a history."""
    fixed = () if dispatcher is None else dispatcher.step.trader.nominations.fixed
    return {start: kw for each in fixed for start, kw in zip(each.slots.starts[:12], each.power_kw, strict=False)}


def _bound_by(dispatcher, name):
    if dispatcher is None or name not in dispatcher.step.fleet.row_of:
        return ()
    return tuple(rule.word for rule in dispatcher.last.controlled.commands.rules_of(name))
