"""The types that give a key its range."""

from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from vpp_drivers import ranges
from vpp_drivers.config.scalars import duration_s, mistake
from vpp_drivers.ranges import ValueRange


def within(allowed: ValueRange, or_zero: bool = False) -> AfterValidator:
    def check(value: float) -> float:
        if allowed.excludes(value) and not (or_zero and value == 0):
            raise mistake(f"{value:g} is out of range", allowed.mend)
        return value

    return AfterValidator(check)


def _lasting(allowed: ValueRange) -> BeforeValidator:
    def check(value: object) -> float:
        if allowed.excludes(seconds := duration_s(value)):
            mend = f"Give a duration from {allowed.low:g}s to {allowed.high / 86_400:g}d."
            raise mistake(f"{value!r} is out of range", mend)
        return seconds

    return BeforeValidator(check)


Money = Annotated[float, within(ranges.PRICE)]
Cost = Annotated[float, within(ranges.COST)]
Share = Annotated[float, Field(ge=ranges.SHARE.low, le=ranges.SHARE.high)]
Size = Annotated[float, within(ranges.SIZE)]
NonzeroSize = Annotated[float, within(ranges.NONZERO_SIZE)]
StepKw = Annotated[float, within(ranges.NONZERO_SIZE, or_zero=True)]
LimitKw = Annotated[float, within(ranges.LIMIT_KW)]
SignedLimitKw = Annotated[float, within(ranges.SIGNED_LIMIT_KW)]
AgingRating = Annotated[float, within(ranges.AGING_RATING)]

Duration = Annotated[float, _lasting(ranges.DURATION_S)]
PositiveDuration = Annotated[Duration, Field(gt=0)]
SlotLength = Annotated[float, _lasting(ranges.INTERVAL_S)]
Horizon = Annotated[float, _lasting(ranges.HORIZON_S)]
ControlPeriod = Annotated[float, _lasting(ranges.PERIOD_S)]
Lifetime = Annotated[float, Field(gt=0), BeforeValidator(duration_s)]  # of data, which people keep "for ever" as 99999d
