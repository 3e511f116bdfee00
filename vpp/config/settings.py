"""A checked configuration, with what the files that it names hold."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from vpp.config.api import Api
from vpp.config.doubts import doubts_of_values
from vpp.config.money_doubts import doubts_of_money
from vpp.config.phrases import first_and_more
from vpp.config.recorded import RecordedFile
from vpp.config.weather import WeatherFeed
from vpp.forecast.roofs import Roofs
from vpp.model.rates import Rates
from vpp.model.so_far import SoFar
from vpp.model.timing import Timing
from vpp.planning.portfolio import Portfolio, Standing
from vpp.planning.problem import Problem, SolverName
from vpp.series.feeds.feed import Feed
from vpp.series.profiles import Profiles
from vpp.series.slots import Slots
from vpp.storage.retention import Retention
from vpp.storage.target import InfluxTarget
from vpp_drivers.config.document import Document
from vpp_drivers.direct.setup import SiteSetup
from vpp_drivers.errors import InputError
from vpp_drivers.mqtt.confirmations import CONFIRMED_WITHIN_S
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
    roofs: Roofs
    weather: WeatherFeed | None
    recorded: RecordedFile | None
    pv_doubts: tuple[str, ...]
    term_doubts: tuple[str, ...]  # of the homes, their loads and their tariffs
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

    @property
    def rates(self) -> Rates:
        return self.portfolio.rates

    @cached_property
    def mqtt_sites(self) -> list[str]:
        """Those that speak the protocol."""
        direct = {site.id for site in self.direct_sites}
        return [site for site in self.portfolio.fleet.sites.id if site not in direct]

    def warnings(self) -> list[str]:
        """Returns what is allowed in the configuration, but will not work as its author may expect."""
        doubts = *doubts_of_values(self.portfolio, self.timing), *doubts_of_money(self.portfolio), *self.pv_doubts
        return [
            *self.portfolio.warnings(),
            *doubts,
            *self.term_doubts,
            *self._of_unread_pv(),
            *self._of_slow_publishing(),
        ]

    def _of_slow_publishing(self) -> Iterator[str]:
        rate = None if self.broker is None else self.broker.most_per_s
        if rate is not None and (round_s := len(self.mqtt_sites) / rate) > CONFIRMED_WITHIN_S:
            yield (
                f"at mqtt.max_publish_rate it takes {round_s:,.0f} s to command every site, so a band or a release "
                "may come that late; raise the rate, or split the fleet"
            )

    def _of_unread_pv(self) -> Iterator[str]:
        fleet = self.portfolio.fleet
        blind = [
            site.id
            for site in self.direct_sites
            if np.isfinite(fleet.sites.inverter_limit_kw[fleet.row_of[site.id]])
            and all(battery.profile.spec.read.pv_w is None for battery in site.batteries)
        ]
        if blind:
            unkept = f"control cannot keep inverter_limit_kw at {first_and_more(blind)}, where the profile reads no PV"
            risk = "a battery that gives way to PV may be taken for disobedient"
            yield f"{unkept}, and {risk}; add `read.pv_w` to the profile, or leave it to the inverter"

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
        standing = Standing(so_far=SoFar(peak_kw=self.peak_so_far_kw))
        return self.portfolio.problem(slots, now, self.initial_soc, *profiles.complete(slots), standing=standing)
