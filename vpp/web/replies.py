"""What the API answers. Battery power is positive when discharging, and grid power when importing. Null is unknown."""

import math
from datetime import datetime
from typing import Annotated, Any, Generic, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, Field

from vpp.model.orders import Kind
from vpp.runtime.alarms import Severity

T = TypeVar("T")
Number = Annotated[
    float | None, BeforeValidator(lambda v: round(float(v), 5) + 0.0 if v is not None and math.isfinite(v) else None)
]
SiteStatus = Literal[
    "ok", "waiting", "silent", "off-grid", "unavailable", "disobedient", "overridden", "opted-out", "unconfirmed"
]


class Page(BaseModel, Generic[T]):
    total: int
    offset: int
    items: list[T]


class Refusal(BaseModel):
    detail: str


class Alarm(BaseModel):
    kind: str
    severity: Severity
    title: str
    since: datetime
    count: int = Field(description="Of its subjects")
    subjects: list[str] = Field(description="The first 20 sites, markets or feeds")
    detail: str


class Action(BaseModel):
    time: datetime
    who: str
    kind: Kind
    reason: str
    sites: list[str]
    until: datetime | None
    value: float | None = Field(description="An override's or an award's kW, or a floor's SOC")


class Unreached(BaseModel):
    site: str
    reason: str
    command_expires: datetime | None = Field(description="The latest time until which it may obey an earlier command")


class Done(Action):
    stored: bool = Field(description="If not, it is in force, but a restart undoes it")
    effect: str = Field(description="What took effect, what waits, and what is given up, in sentences")
    unreached_count: int = Field(description="How many of the sites concerned were not reached")
    unreached: list[Unreached] = Field(description="The first 20 of them")
    given_up: list[str] = Field(description="Each award that will be short, and each limit that is no longer kept")


class Delivery(BaseModel):
    market: str
    award_kw: Number
    band_kw: Number
    requested_kw: Number
    delivered_kw: Number


class Earnings(BaseModel):
    """Since local midnight, estimated from sampled power. Savings are against having no batteries."""

    total: Number
    bill_savings: Number
    market_revenue: Number = Field(description="Of the blocks that have ended")
    penalties: Number
    aging_cost: Number


class SettledToday(BaseModel):
    """What `vpp settle` gives from local midnight. No forecast is in it."""

    start: datetime
    until: datetime | None = Field(description="The figures reach this far; null while there are none")
    profit: Number = Field(description="The aggregator's")
    household_savings: Number = Field(description="Beyond what the batteries would have saved by themselves")
    lines: dict[str, float] = Field(description="The aggregator's account, as in aggregator.csv")
    advance: Number = Field(description="Repaid to households for charge that their batteries still hold")
    waiting: list[str] = Field(description="What is not in the figures yet, such as a price")


class PlanNow(BaseModel):
    number: int
    start: datetime
    end: datetime
    value: Number
    solver: str
    status: str
    gap: Number
    seconds: Number


class Feed(BaseModel):
    name: str
    age_s: Number
    ends: datetime | None


class Status(BaseModel):
    time: datetime = Field(description="Of the last control step")
    timezone: str
    currency: str
    period_s: float
    mode: Literal["running", "paused", "released"]
    shadow: bool
    sites: dict[SiteStatus, int]
    sites_reporting: int = Field(description="How many sites the totals cover")
    oldest_reading_s: Number = Field(description="The age of the oldest reading in the totals")
    battery_kw: Number
    grid_kw: Number
    pv_kw: Number
    stored_kwh: Number
    soc: Number
    delivering: bool | None = Field(description="Whether every award is being kept; null with none")
    delivery: list[Delivery]
    last_score: Number
    earned_today: Earnings
    settled_today: SettledToday
    plan: PlanNow | None
    floors: list[Action]
    alarms: list[Alarm]
    feeds: list[Feed]
    weather_feed: str | None = Field(description="Whose weather the PV forecast uses. Credit it where you show a plan")


class Timeline(BaseModel):
    """Lists by interval, from up to a day ago to the plan's end. What is measured is null in the future."""

    time: list[datetime]
    step_s: float
    battery_kw: list[Number]
    planned_battery_kw: list[Number]
    grid_kw: list[Number]
    soc: list[Number]
    planned_soc: list[Number] = Field(description="At each interval's end")
    import_price: dict[str, list[Number]] = Field(description="Per kWh, for up to six tariffs")
    export_price: dict[str, list[Number]]
    import_allowance_price: dict[str, list[Number]] = Field(description="By tariff that has one; null while closed")
    export_allowance_price: dict[str, list[Number]]
    in_peak_period: dict[str, list[bool]] = Field(description="By tariff that has peak periods")
    offer_kw: dict[str, list[Number]] = Field(description="By market, as fixed or else as planned")
    award_kw: dict[str, list[Number]]


class Trace(BaseModel):
    time: list[datetime]
    requested_kw: list[Number]
    delivered_kw: list[Number]


class SiteRow(BaseModel):
    id: str
    status: SiteStatus
    tariff: str
    feeder: str | None
    soc: Number
    battery_kw: Number
    grid_kw: Number
    pv_kw: Number
    age_s: Number
    order_kind: Literal["override", "opt-out"] | None = Field(
        description="Of the order that stands, whatever the status"
    )


class Battery(BaseModel):
    capacity_kwh: float
    max_charge_kw: float
    max_discharge_kw: float
    soc: Number
    battery_kw: Number
    min_soc: Number = Field(description="The floor in force")
    min_kw: Number = Field(description="The band; null with no live command")
    max_kw: Number
    regulation_kw: Number
    reserve_kw: Number
    bound_by: str = Field(description="The rule that decided its power in the last control step")


class Term(BaseModel):
    name: str
    text: str


class Site(SiteRow):
    why: str
    driver: str
    batteries: list[Battery]
    order: Action | None = Field(description="An override or an opt-out in force")
    troubles: list[str]
    terms: list[Term] = Field(description="Its loads, limits and tariff's terms, in words that may change")
    timeline: Timeline


class Offer(BaseModel):
    market: str
    time: datetime
    end: datetime
    offer_kw: float
    award_kw: Number
    score: Number = None
    shortfall_kwh: Number = None
    revenue: Number = None
    penalty: Number = None


class Event(BaseModel):
    name: str
    start: datetime
    end: datetime
    feeder: str | None
    limit_kw: Number
    reduction_kw: Number
    active: bool


class Statements(Page[dict[str, Any]]):
    """The columns of `vpp settle`. Money is decimal text."""

    start: datetime
    end: datetime
    currency: str
    closed_month: str | None = Field(description="As 2030-06, if these are the figures with which it was closed")
    aggregator: dict[str, str]
    household_savings: str = Field(description="The sum of every site's `saving`, whichever page is asked for")
    notes: list[str]
