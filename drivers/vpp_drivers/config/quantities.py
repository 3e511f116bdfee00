"""The types that give a key its range."""

import math
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from vpp_drivers import ranges
from vpp_drivers.config.scalars import duration_s, mistake
from vpp_drivers.ranges import ValueRange


def within(allowed: ValueRange) -> AfterValidator:
    def check(value: float) -> float:
        if allowed.excludes(value):
            raise mistake(f"{value:g} is out of range", allowed.mend)
        return value

    return AfterValidator(check)


def up_to(usable: ValueRange, beyond: float | None = None) -> AfterValidator:
    """Is for an upper bound. A value above the range stands for `beyond`, or else for the top of the range."""

    def check(value: float) -> float:
        if value < usable.low:
            raise mistake(f"{value:g} is out of range", f"Give a value of at least {usable.low:g}.")
        return value if value <= usable.high else beyond or usable.high

    return AfterValidator(check)


def _step_or_none(step_kw: float) -> float:
    return step_kw if step_kw >= ranges.FINEST_STEP_KW else 0.0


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
StepKw = Annotated[Size, AfterValidator(_step_or_none)]
ReductionKw = Annotated[float, within(ranges.LIMIT_KW)]

# Upper bounds, which take any large number.
LimitKw = Annotated[float, up_to(ranges.LIMIT_KW, math.inf)]
SignedLimitKw = Annotated[float, up_to(ranges.SIGNED_LIMIT_KW, math.inf)]
PriceLimit = Annotated[float, up_to(ranges.COST, math.inf)]
LeastOfferKw = Annotated[float, up_to(ranges.LIMIT_KW)]
Rating = Annotated[float, up_to(ranges.SIZE)]
NonzeroRating = Annotated[float, up_to(ranges.NONZERO_SIZE)]
AgingRating = Annotated[float, up_to(ranges.AGING_RATING)]

Duration = Annotated[float, _lasting(ranges.DURATION_S)]
PositiveDuration = Annotated[Duration, Field(gt=0)]
SlotLength = Annotated[float, _lasting(ranges.INTERVAL_S)]
Horizon = Annotated[float, _lasting(ranges.HORIZON_S)]
ControlPeriod = Annotated[float, _lasting(ranges.PERIOD_S)]
Lifetime = Annotated[float, Field(gt=0), BeforeValidator(duration_s)]  # of data, which people keep "for ever" as 99999d
TimeLimit = Annotated[Lifetime, up_to(ranges.DURATION_S)]
