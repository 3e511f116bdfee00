"""The spellings of a date and of a time. A row of digits is a Unix time only if it has the length of one."""

import re
from datetime import date, datetime
from typing import Annotated

from pydantic import BeforeValidator

from vpp_drivers.config.scalars import mistake

_BASIC = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[Tt ]?(\d\d)(\d\d)(\d\d)?([Zz]|[+-][\d:]+)?)?")
_UNIX = re.compile(r"0|\d{10}(\d{3})?(\.\d*)?")


def _unmistakable(value: object) -> object:
    """Returns ISO 8601's basic form with its dashes. pydantic would take any number for seconds since 1970."""
    if not isinstance(value, str):
        return value
    if basic := _BASIC.fullmatch(value):
        year, month, day, hour, minute, second, offset = basic.groups("")
        return f"{year}-{month}-{day}" + (f"T{hour}:{minute}:{second or '00'}{offset}" if hour else "")
    if re.fullmatch(r"[+-]?[\d._]+([eE][+-]?\d+)?", value.strip()) and not _UNIX.fullmatch(value):
        raise mistake(f"{value!r} is not a date", "Write it as 2030-06-13, or with its time as 2030-06-13T17:00.")
    return value


Date = Annotated[date, BeforeValidator(_unmistakable)]
DateTime = Annotated[datetime, BeforeValidator(_unmistakable)]
