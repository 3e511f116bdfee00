"""One record of a time series."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

OnFault = Callable[[str, str | None, str], None]  # its kind, the site, and the detail
OnMend = Callable[[str], None]  # the kind of fault that has ended


def whole_ms(time: float) -> int:
    """Returns a time as every store keeps it."""
    return round(1000 * time)


class Point(NamedTuple):
    """A field that is None or NaN is not known, and is left out."""

    measurement: str
    time: float
    tags: Mapping[str, str]
    fields: Mapping[str, float | str | None]

    @property
    def time_ms(self) -> int:
        return whole_ms(self.time)

    def known_fields(self) -> dict[str, float | str]:
        """Every number as a float, because InfluxDB drops a point whose field changes type."""
        return {
            name: value if isinstance(value, str) else float(value)
            for name, value in self.fields.items()
            if isinstance(value, str) or (value is not None and abs(value) < math.inf)
        }
