"""Loads a configuration, with all the files that it names, into one checked value."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from vpp.config import connections
from vpp.config.api import Api, read_api
from vpp.config.fleet import ConfiguredFleet, build_fleet
from vpp.config.loads import read_loads
from vpp.config.prices import PriceReader
from vpp.config.rows import Rows, listed_rows, table_rows
from vpp.config.schema.prices import TableSpec
from vpp.config.schema.root import ConfigSpec
from vpp.config.series import SeriesReader
from vpp.model.rates import Rates
from vpp.model.timing import Timing
from vpp.planning.portfolio import Portfolio, Standing
from vpp.planning.problem import Problem, SolverName
from vpp.series.feeds.feed import Feed
from vpp.series.files.contents import read_profiles
from vpp.series.files.table import read_table
from vpp.series.profiles import Profiles
from vpp.series.slots import Slots
from vpp.storage.retention import Retention
from vpp.storage.target import InfluxTarget
from vpp_drivers.config.broker import read_broker, read_topics
from vpp_drivers.config.devices import DeviceReader
from vpp_drivers.config.document import Document, read_document
from vpp_drivers.config.section import validate
from vpp_drivers.config.text import user_path
from vpp_drivers.direct.setup import SiteSetup
from vpp_drivers.errors import InputError
from vpp_drivers.mqtt.connection import Broker
from vpp_drivers.mqtt.protocol import Topics


@dataclass(frozen=True)
class OutsideForecast:
    file: Path | None  # which need not exist yet
    zone: ZoneInfo | None
    fresh_for_s: float


@dataclass(frozen=True)
class Settings:
    document: Document
    portfolio: Portfolio
    profiles: Profiles | None
    initial_soc: np.ndarray  # NaN where none is given
    no_initial_soc: InputError | None
    forecast: OutsideForecast
    peak_so_far_kw: np.ndarray
    time_limit_s: float | None
    solver: SolverName
    cluster: str | None
    timing: Timing
    device_delay_s: float
    device_ramp_s: float
    state_dir: Path
    feeds: tuple[Feed, ...]
    broker: Broker | None
    topics: Topics
    direct_sites: tuple[SiteSetup, ...]
    influx: InfluxTarget | None
    retention: Retention
    api: Api | None
    webhook: str | None = field(repr=False)
    shadow: bool
    rates: Rates = field(default_factory=Rates)

    @cached_property
    def mqtt_sites(self) -> list[str]:
        """Those that speak the protocol."""
        direct = {site.id for site in self.direct_sites}
        return [site for site in self.portfolio.fleet.sites.id if site not in direct]

    def warnings(self) -> list[str]:
        """Returns what is allowed in the configuration, but will not work as its author may expect."""
        fleet = self.portfolio.fleet
        blind = [
            site.id
            for site in self.direct_sites
            if np.isfinite(fleet.sites.inverter_limit_kw[fleet.row_of[site.id]])
            and all(battery.profile.spec.read.pv_w is None for battery in site.batteries)
        ]
        if not blind:
            return self.portfolio.warnings()
        sites = blind[0] if len(blind) == 1 else f"{blind[0]} and {len(blind) - 1:,} more"
        unkept = f"control cannot keep inverter_limit_kw at {sites}, where the profile reads no PV"
        return [*self.portfolio.warnings(), f"{unkept}; add `read.pv_w` to the profile, or leave it to the inverter"]

    def mqtt_broker(self) -> Broker:
        if self.broker is None:
            problem = f"the key is missing, and site {self.mqtt_sites[0]} is driven over MQTT"
            raise InputError(self.document.place("mqtt"), problem, 'Add mqtt: {url: "mqtt://127.0.0.1:1883"}.')
        return self.broker

    def required_profiles(self) -> Profiles:
        if self.profiles is None:
            mend = "Add profiles: {file: ...}, a table of time, site, load_kw and pv_kw."
            raise InputError(self.document.place("profiles"), "the key is missing, and a plan needs it", mend)
        return self.profiles

    def problem_at(self, start: float) -> Problem:
        return self.problem_over(self.portfolio.horizon(start), now=start)

    def problem_over(self, slots: Slots, now: float | None = None) -> Problem:
        """With `profiles` as the forecast and `initial_soc` as the state; nothing may be missing.

        With no `now`, it is seen from its end, when every price is known.
        """
        profiles, now = self.required_profiles(), slots.end if now is None else now
        if self.no_initial_soc is not None:
            raise self.no_initial_soc
        if gaps := self.portfolio.price_gaps(slots, now):
            raise gaps[0]
        standing = Standing(peak_so_far_kw=self.peak_so_far_kw)
        return self.portfolio.problem(slots, now, self.initial_soc, *profiles.complete(slots), standing=standing)


def load_settings(path: Path, state_dir: Path | None = None) -> Settings:
    """Raises `InputError` at the first mistake. A `state_dir` that is given takes the place of the configured one."""
    document = read_document(path)
    spec = validate(ConfigSpec, document.values, document.place)
    if isinstance(spec.sites, TableSpec):
        rows = table_rows(read_table(document.file(spec.sites.file, "sites", "file"), spec.sites.choice(None)))
    else:
        rows = listed_rows(spec.sites, document)
    configured = build_fleet(rows, spec, document)
    broker = None if spec.mqtt is None else read_broker(spec.mqtt, document)
    direct_sites = connections.direct_sites(rows, configured, DeviceReader(document, broker))

    state_dir = state_dir or path.parent / user_path(spec.state_dir)
    planning = spec.planning
    series = SeriesReader(spec, document, state_dir)
    prices = PriceReader(spec, document, series)
    tariffs = {name: prices.tariff(name) for name in spec.tariffs}
    loads = read_loads(spec, document, configured.fleet, {site.id for site in direct_sites})
    markets = prices.markets()
    portfolio = Portfolio(
        fleet=connections.without_slow_sites(replace(configured.fleet, loads=loads), direct_sites, markets),
        tariffs=tuple(tariffs[name] for name in configured.tariffs),
        markets=markets,
        zone=spec.timezone,
        currency=spec.currency,
        interval_s=planning.interval,
        horizon_slots=round(planning.horizon / planning.interval),
        terminal_value_per_kwh=planning.terminal_value_per_kwh,
        energy_price=prices.energy_price(),
        balancing=prices.balancing(),
        events=tuple(prices.events()),
        offer_confidence=spec.forecast.offer_confidence,
    )
    return Settings(
        document=document,
        portfolio=portfolio,
        profiles=_profiles(spec, document, configured),
        initial_soc=rows.columns["initial_soc"][configured.row],
        no_initial_soc=_no_initial_soc(rows),
        forecast=OutsideForecast(
            None if spec.forecast.file is None else path.parent / user_path(spec.forecast.file),
            spec.forecast.timezone,
            spec.forecast.fresh_for,
        ),
        peak_so_far_kw=configured.peak_so_far_kw,
        time_limit_s=planning.time_limit,
        solver=planning.solver,
        cluster=planning.cluster,
        timing=Timing(spec.control.period, spec.control.command_lifetime, spec.control.stale_after),
        device_delay_s=spec.backtest.device_delay,
        device_ramp_s=spec.backtest.device_ramp,
        state_dir=state_dir,
        feeds=tuple(series.feeds.values()),
        broker=broker,
        topics=Topics() if spec.mqtt is None else read_topics(spec.mqtt, document),
        direct_sites=direct_sites,
        influx=None if spec.influxdb is None else connections.influx_target(spec.influxdb, document),
        retention=spec.records.retention(),
        api=None if spec.api is None else read_api(spec.api, document),
        webhook=connections.webhook(spec.alarms, document),
        shadow=spec.shadow,
        rates=Rates(**spec.settlement.model_dump()),
    )


def load_state_dir(path: Path) -> Path:
    """It reads none of the files that the configuration names, so a broken one does not stop a backup."""
    document = read_document(path)
    return path.parent / user_path(validate(ConfigSpec, document.values, document.place).state_dir)


def _profiles(spec: ConfigSpec, document: Document, configured: ConfiguredFleet) -> Profiles | None:
    if spec.profiles is None:
        return None
    table = read_table(document.file(spec.profiles.file, "profiles", "file"), spec.profiles.choice(spec.timezone))
    return read_profiles(table, configured.fleet.sites.id, spec.timezone, spec.planning.interval)


def _no_initial_soc(rows: Rows) -> InputError | None:
    missing = np.isnan(rows.columns["initial_soc"])
    if not missing.any():
        return None
    place = rows.place(int(np.argmax(missing)), "initial_soc")
    return InputError(place, "the value is missing, and a plan starts from it", "Give a fraction from 0 to 1.")
