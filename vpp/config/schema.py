"""The keys of the configuration. docs/configuration.md describes each."""

import re
from datetime import datetime
from importlib.util import find_spec
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Discriminator, Field, SecretStr, Tag, field_validator, model_validator

from vpp.config.scalars import (
    Duration,
    Known,
    MinuteOfDay,
    NotNegative,
    Port,
    Positive,
    PositiveDuration,
    Unit,
    Weekday,
    Zone,
    mistake,
)
from vpp.config.section import Section
from vpp.markets.score import Method
from vpp.planning.problem import SolverName
from vpp.series.slots import DAY_S, span

MOST_SLOTS = 20_000
ProfileName = Literal["sunspec-124", "sunspec-704"]


def divides(part_s: float, whole_s: float) -> bool:
    return round(1000 * whole_s) % round(1000 * part_s) == 0


class PeriodSpec(Section):
    start: MinuteOfDay = Field(alias="from")
    to: MinuteOfDay
    days: Annotated[tuple[Weekday, ...], Field(min_length=1)] = tuple(range(7))
    price: float


class ScheduleSpec(Section):
    default: float
    periods: tuple[PeriodSpec, ...] = ()


class TableSpec(Section):
    file: str


class TimedTableSpec(TableSpec):
    timezone: Zone | None = None


class ColumnSpec(TimedTableSpec):
    column: str
    known: Known = "always"


class PriceColumnSpec(ColumnSpec):
    unit: Literal["per_kwh", "per_mwh", "per_kw_h", "per_mw_h"]

    @model_validator(mode="before")
    @classmethod
    def _says_its_unit(cls, values: Any) -> Any:
        if isinstance(values, dict) and not any(key.startswith("un") for key in values):
            mend = "Add unit: per_kwh or per_mwh for energy, or per_kw_h or per_mw_h for a market."
            raise mistake("the unit of the prices is not given", mend)
        return values


def _form(value: Any) -> str:
    if not isinstance(value, dict):
        return "<number>"
    return "<file>" if value.keys() & {"file", "column", "unit"} else "<schedule>"


_Number = Annotated[float, Tag("<number>")]
_Schedule = Annotated[ScheduleSpec, Tag("<schedule>")]
Price = Annotated[_Number | _Schedule | Annotated[PriceColumnSpec, Tag("<file>")], Discriminator(_form)]
Factor = Annotated[_Number | _Schedule | Annotated[ColumnSpec, Tag("<file>")], Discriminator(_form)]


class TariffSpec(Section):
    import_price: Price
    export_price: Price
    peak_price_per_kw: NotNegative = 0.0
    netting: Literal["interval", "instant"] = "interval"


class MarketSpec(Section):
    block: PositiveDuration = 3600.0
    gate_closure: Duration | None = None
    awards: Literal["auto", "desk"] | None = None
    shortfall_price_per_mw_h: NotNegative | None = None
    min_offer_kw: NotNegative = 0.0
    max_offer_kw: NotNegative | None = None
    offer_step_kw: NotNegative = 0.0

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.max_offer_kw is not None and self.max_offer_kw < self.min_offer_kw:
            raise mistake("it is below min_offer_kw", f"Give at least {self.min_offer_kw:g}.", "max_offer_kw")
        if not divides(self.block, DAY_S):
            raise mistake(f"blocks of {span(self.block)} do not fill a day", "Use 30min, 1h, 4h or the like.", "block")
        return self


class RegulationSpec(MarketSpec):
    capacity_price: Price
    performance_price: Price = 0.0
    mileage_ratio: Factor = 1.0
    performance_score: Factor = 1.0
    backing: Duration = 900.0
    wear_cost_per_mw_h: NotNegative | None = None
    signal: ColumnSpec | None = None
    scoring: Method = "three-part"
    min_paid_score: Annotated[float, Field(ge=0, le=1)] = 0.25


class ReserveSpec(MarketSpec):
    price: Price
    backing: Duration = 1800.0
    ramp: Duration = 600.0
    calls: TimedTableSpec | None = None


class BalancingSpec(MarketSpec):
    spot_price: Price
    threshold: NotNegative = 0.0
    price: Price = 0.0


class EnergySpec(Section):
    price: Price


class EventSpec(Section):
    start: datetime = Field(alias="from")
    to: datetime
    feeder: str | None = None
    limit_kw: float | None = None
    reduction_kw: NotNegative | None = None
    price: float = 0.0

    @model_validator(mode="after")
    def _has_one_limit(self) -> Self:
        if (self.limit_kw is None) == (self.reduction_kw is None):
            raise mistake("an event needs either limit_kw or reduction_kw", "Give one of them.")
        return self


class MarketsSpec(Section):
    energy: EnergySpec | None = None
    balancing: BalancingSpec | None = None
    events: dict[str, EventSpec] = Field(default_factory=dict)
    regulation: RegulationSpec | None = None
    reserve: ReserveSpec | None = None


class SegmentSpec(Section):
    up_to_c_rate: Positive | None = None
    cost_per_kwh: NotNegative


Segments = Annotated[tuple[SegmentSpec, ...], Field(min_length=1)]


class AgingSpec(Section):
    segments: Segments | None = None
    replacement_cost_per_kwh: NotNegative
    cycle_life: Positive | None = None
    depth_of_discharge: Annotated[float, Field(gt=0, le=1)] = 1.0
    rate_stress_exponent: Annotated[float, Field(ge=0, le=5)] = 0.0
    reference_c_rate: Positive = 0.5
    calendar_life_years: Positive | None = None

    @model_validator(mode="after")
    def _has_one_curve(self) -> Self:
        if (self.segments is None) == (self.cycle_life is None):
            raise mistake("the curve needs either cycle_life or segments", "Give one of them.")
        return self


Curve = Annotated[
    Annotated[Segments, Tag("<list>")] | Annotated[AgingSpec, Tag("<keys>")],
    Discriminator(lambda value: "<keys>" if isinstance(value, dict) else "<list>"),
]


class FeederSpec(Section):
    import_limit_kw: NotNegative | None = None
    export_limit_kw: NotNegative | None = None


class AddressSpec(Section):
    host: Annotated[str, Field(min_length=1)] | None = None
    port: Port | None = None
    unit: Unit | None = None


class MeterSpec(AddressSpec):
    positive: Literal["import", "export"] | None = None


class DeviceSpec(AddressSpec):
    profile: ProfileName | None = None


class DriverSpec(DeviceSpec):
    type: Literal["mqtt", "modbus"]
    meter: MeterSpec | None = None
    allow_no_watchdog: bool = False

    @model_validator(mode="after")
    def _suits_its_type(self) -> Self:
        if self.type == "mqtt" and (extra := sorted(self.model_fields_set - {"type"})):
            raise mistake("it is for a Modbus driver only", "Remove it, or set the type to modbus.", extra[0])
        return self


class BatterySpec(Section):
    """Ranges and defaults are in `vpp.config.fleet`, where they hold for a table too."""

    capacity_kwh: float
    max_charge_kw: float
    max_discharge_kw: float
    charge_efficiency: float | None = None
    discharge_efficiency: float | None = None
    min_soc: float | None = None
    max_soc: float | None = None
    initial_soc: float | None = None
    aging: str | None = None
    device: DeviceSpec | None = None


class SiteSpec(Section):
    id: str
    tariff: str | None = None
    feeder: str | None = None
    import_limit_kw: float | None = None
    export_limit_kw: float | None = None
    inverter_limit_kw: float | None = None
    pv_curtailable: bool | None = None
    may_charge_from_grid: bool | None = None
    may_export_from_battery: bool | None = None
    peak_so_far_kw: float | None = None
    markets: tuple[str, ...] | None = None
    driver: DriverSpec | None = None
    batteries: Annotated[tuple[BatterySpec, ...], Field(min_length=1)]


SitesSpec = Annotated[
    Annotated[tuple[SiteSpec, ...], Field(min_length=1), Tag("<list>")] | Annotated[TableSpec, Tag("<file>")],
    Discriminator(lambda value: "<file>" if isinstance(value, dict) else "<list>"),
]


class PlanningSpec(Section):
    interval: PositiveDuration = 900.0
    horizon: PositiveDuration = 86_400.0
    terminal_value_per_kwh: float | None = None
    time_limit: PositiveDuration | None = None
    solver: SolverName = "auto"
    cluster: str | None = None

    @field_validator("cluster")
    @classmethod
    def _names_a_scheduler(cls, address: str) -> str:
        if not re.fullmatch(r"((tcp|tls)://)?[^\s/@]+:\d{1,5}", address):
            raise mistake(f"{address!r} is not the address of a Dask scheduler", "Write it as tcp://HOST:8786.")
        if find_spec("distributed") is None:
            raise mistake("Dask is not installed", 'Install the extra: pip install ".[cluster]" in the clone.')
        return address

    @model_validator(mode="after")
    def _has_whole_slots(self) -> Self:
        if not divides(self.interval, self.horizon):
            problem = f"{span(self.horizon)} is not a whole number of intervals"
            raise mistake(problem, f"Use a multiple of {span(self.interval)}.", "horizon")
        if self.horizon / self.interval > MOST_SLOTS:
            raise mistake(f"it holds over {MOST_SLOTS} intervals", "Shorten it, or lengthen the interval.", "horizon")
        return self


class ControlSpec(Section):
    period: PositiveDuration = 2.0
    command_lifetime: PositiveDuration = 300.0
    stale_after: PositiveDuration = 60.0

    @model_validator(mode="after")
    def _leaves_time_to_refresh(self) -> Self:
        if self.command_lifetime < (least_s := max(4 * self.period, 4)):
            problem = "commands would expire before they are refreshed"
            raise mistake(problem, f"Give at least {span(least_s)}, or shorten the period.", "command_lifetime")
        if self.stale_after < 2 * self.period:
            problem = "readings would go stale between two control steps"
            raise mistake(problem, f"Give at least {span(2 * self.period)}.", "stale_after")
        return self


class BacktestSpec(Section):
    device_delay: Duration = 2.0
    device_ramp: Duration = 0.0


class MqttSpec(Section):
    url: str
    prefix: str = "vpp"
    user: str | None = None
    password: SecretStr | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None


class InfluxSpec(Section):
    url: str
    database: str | None = None
    user: str | None = None
    password: SecretStr | None = None
    password_file: str | None = None
    bucket: str | None = None
    org: str | None = None
    token: SecretStr | None = None
    token_file: str | None = None

    @model_validator(mode="after")
    def _has_one_target(self) -> Self:
        if bool(self.database) == bool(self.bucket):
            raise mistake("it needs either database or bucket", "Give database for 1.x and 3, or bucket and org for 2.")
        return self


class ApiSpec(Section):
    listen: str = "127.0.0.1:8080"
    token: SecretStr | None = None


class ConfigSpec(Section):
    version: Literal["1"] = "1"
    timezone: Zone = ZoneInfo("UTC")
    currency: Annotated[str, Field(min_length=1, max_length=12)] = "USD"
    planning: PlanningSpec = PlanningSpec()
    sites: SitesSpec
    profiles: TimedTableSpec | None = None
    aging: Annotated[dict[str, Curve], Field(min_length=1)]
    tariffs: Annotated[dict[str, TariffSpec], Field(min_length=1)]
    feeders: dict[str, FeederSpec] = Field(default_factory=dict)
    markets: MarketsSpec = MarketsSpec()
    control: ControlSpec = ControlSpec()
    backtest: BacktestSpec = BacktestSpec()
    state_dir: str = "state"
    mqtt: MqttSpec | None = None
    influxdb: InfluxSpec | None = None
    api: ApiSpec | None = None
