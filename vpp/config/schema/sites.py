"""The keys of sites, batteries, their drivers and their aging."""

from typing import Annotated, Self

from pydantic import Discriminator, Field, Tag, model_validator

from vpp.config.schema.prices import TableSpec
from vpp.config.schema.series import Day
from vpp.series.prices import HOLIDAY
from vpp_drivers.config.devices import DeviceSpec, DriverSpec
from vpp_drivers.config.quantities import AgingRating, Cost, LimitKw, NonzeroRating, PriceLimit, Rating
from vpp_drivers.config.scalars import MinuteOfDay, mistake
from vpp_drivers.config.section import Many, Section

MOST_ARRAYS = 6


class SegmentSpec(Section):
    up_to_c_rate: AgingRating | None = None
    cost_per_kwh: Cost


Segments = Annotated[Many[SegmentSpec], Field(min_length=1)]


class AgingSpec(Section):
    segments: Segments | None = None
    replacement_cost_per_kwh: Cost
    cycle_life: AgingRating | None = None
    depth_of_discharge: Annotated[AgingRating, Field(le=1)] = 1.0
    rate_stress_exponent: Annotated[float, Field(ge=0, le=5)] = 0.0
    reference_c_rate: AgingRating = 0.5
    calendar_life_years: AgingRating | None = None
    end_of_life_capacity: Annotated[float, Field(ge=0, lt=1)] = 0.8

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
    import_limit_kw: LimitKw | None = None
    export_limit_kw: LimitKw | None = None


class TaperStepSpec(Section):
    above_soc: Annotated[float, Field(ge=0)]
    max_charge_kw: Rating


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
    standby_kw: float | None = None
    running_loss_kw: float | None = None
    charge_taper: Many[TaperStepSpec] = ()
    aging: str | None = None
    device: DeviceSpec | None = None


class LoadSpec(Section):
    id: str
    max_kw: NonzeroRating
    min_kw: Rating = 0.0
    may_use_battery: bool = True
    unbroken: bool = False
    energy_kwh: Rating | None = None
    shed_price_per_kwh: PriceLimit | None = None
    start: MinuteOfDay = Field(0, alias="from")
    to: MinuteOfDay = 1440
    days: Annotated[Many[Day], Field(min_length=1)] = tuple(range(HOLIDAY))

    @model_validator(mode="after")
    def _can_run_unbroken(self) -> Self:
        if not self.unbroken:
            return self
        if self.energy_kwh is None:
            raise mistake("an unbroken load has no energy_kwh", "Give the energy of one run.", "unbroken")
        if 0 < self.min_kw < self.max_kw:
            raise mistake("an unbroken load always runs at max_kw", "Remove min_kw, or unbroken.", "min_kw")
        run_min, window_min = 60 * self.energy_kwh / self.max_kw, (self.to - self.start) % 1440 or 1440
        if run_min > window_min + 1e-6:
            problem = f"an unbroken run takes {run_min:.5g} minutes at max_kw, and its window has {window_min}"
            raise mistake(problem, "Widen the window, or correct energy_kwh or max_kw.", "energy_kwh")
        return self

    @model_validator(mode="after")
    def _wants_something(self) -> Self:
        if self.energy_kwh is None and self.shed_price_per_kwh is None:
            mend = "Give the energy that it needs in its window, or the price at which it may be shed, or both."
            raise mistake("the load has neither energy_kwh nor shed_price_per_kwh", mend)
        if self.min_kw > self.max_kw:
            raise mistake("it is above max_kw", f"Give at most {self.max_kw:g}.", "min_kw")
        if HOLIDAY in self.days:
            raise mistake("a load's window knows no holidays", "Use mon to sun.", "days")
        return self


class ArraySpec(Section):
    """Its ranges are in `vpp.config.roofs`, where they hold for a table too."""

    kwp: float
    tilt: float
    azimuth: float | None = None


class SiteSpec(Section):
    id: str
    tariff: str | None = None
    feeder: str | None = None
    import_limit_kw: float | None = None
    export_limit_kw: float | None = None
    inverter_limit_kw: float | None = None
    inverter_input_limit_kw: float | None = None
    inverter_pv_share: float | None = None
    pv_curtailable: bool | None = None
    curtails_at_export_limit: bool | None = None
    export_only_solar: bool | None = None
    may_charge_from_grid: bool | None = None
    may_export_from_battery: bool | None = None
    peak_so_far_kw: float | None = None
    markets: Many[str] | None = None
    driver: DriverSpec | None = None
    batteries: Annotated[Many[BatterySpec], Field(min_length=1)]
    loads: Many[LoadSpec] = ()
    latitude: float | None = None
    longitude: float | None = None
    arrays: Many[ArraySpec] = ()

    @model_validator(mode="after")
    def _has_few_arrays(self) -> Self:
        if len(self.arrays) > MOST_ARRAYS:
            raise mistake(f"there are over {MOST_ARRAYS}", "Join those that face about the same way.", "arrays")
        return self


SitesSpec = Annotated[
    Annotated[Many[SiteSpec], Field(min_length=1), Tag("<list>")] | Annotated[TableSpec, Tag("<file>")],
    Discriminator(lambda value: "<file>" if isinstance(value, dict) else "<list>"),
]
