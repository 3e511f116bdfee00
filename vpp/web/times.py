"""The type of a time in a request."""

from datetime import datetime
from typing import Annotated

from pydantic import AfterValidator, AwareDatetime
from pydantic_core import PydanticCustomError

from vpp_drivers.ranges import TIME, YEAR_MEND


def _in_range(moment: datetime) -> datetime:
    if TIME.excludes(moment.timestamp()):
        raise PydanticCustomError("time_range", "{mend}", {"mend": YEAR_MEND.rstrip(".")})
    return moment


RequestTime = Annotated[AwareDatetime, AfterValidator(_in_range)]
