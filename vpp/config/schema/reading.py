"""The keys that say how a file is read. `vpp inspect` has a flag of the same name for each."""

from dataclasses import replace
from zoneinfo import ZoneInfo

from pydantic import Field

from vpp.series.files.choice import Choice, DateOrder, DecimalMark, Edge
from vpp_drivers.config.scalars import Zone
from vpp_drivers.config.section import Named, Section
from vpp_drivers.ranges import YEAR


class SavingSpec(Section):
    """For any table."""

    encoding: str | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = None

    def choice(self, default_zone: ZoneInfo | None) -> Choice:
        return Choice(default_zone=default_zone, encoding=self.encoding, decimal=self.decimal, sheet=self.sheet)


class ReadingSpec(SavingSpec):
    """For a table with stamps."""

    column: str | None = None
    where: Named[str] = Field(default_factory=dict)
    timezone: Zone | None = None
    unit: str | None = None
    time_column: str | None = None
    date_order: DateOrder | None = None
    stamps: Edge | None = None
    year: int | None = Field(None, ge=YEAR.low, le=YEAR.high)

    def choice(self, default_zone: ZoneInfo | None) -> Choice:
        return replace(
            super().choice(default_zone),
            column=self.column,
            where=tuple(self.where.items()),
            zone=self.timezone,
            unit=self.unit,
            time_column=self.time_column,
            date_order=self.date_order,
            stamps=self.stamps,
            year=self.year,
        )
