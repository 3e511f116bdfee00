"""The keys of prices, tariffs and markets."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from vpp.markets.score import Method
from vpp.series.slots import DAY_S, span
from vpp_drivers.config.scalars import (
    Duration,
    Known,
    MinuteOfDay,
    NotNegative,
    PositiveDuration,
    Weekday,
    Zone,
    divides,
    mistake,
)
from vpp_drivers.config.section import Section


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
    forecast_column: str | None = None

    @model_validator(mode="after")
    def _has_something_to_forecast(self) -> Self:
        if self.forecast_column is not None and self.known == "always":
            raise mistake(
                "a price that is always known needs no forecast", "Add `known`, or remove it.", "forecast_column"
            )
        return self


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
