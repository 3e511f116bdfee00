"""Finds what a table of recorded forecasts holds that is passed over, or can hardly be meant."""

import re
from collections.abc import Collection, Iterator

import numpy as np

from vpp.forecast.recorded import RecordedForecasts
from vpp.series.files.cells import Table
from vpp.series.files.contents import sites_of_rows
from vpp_drivers.errors import some_of

_LIKE_A_FORECAST = re.compile(r"(^|[^a-z])(pv|solar|load|ghi|dhi|temp|diffuse|shortwave)", re.IGNORECASE)


def doubts_of_recorded(
    table: Table, read: Collection[str | None], forecasts: RecordedForecasts, site_ids: np.ndarray
) -> Iterator[str]:
    """`read` has the columns that the forecasts are taken from."""
    if "site" in table.headers and (strangers := sites_of_rows(table, site_ids)[1]):
        names = some_of([repr(name) for name in strangers])
        yield f"the rows of {names} are passed over, since no site has such an id; spell each as in sites"
    if unread := [table.spelled(name) for name in table.columns if name not in read and _LIKE_A_FORECAST.search(name)]:
        yield f"nothing is read from {some_of(unread)}; use pv_kw, load_kw, ghi_w_m2, dhi_w_m2 or temperature_c"
    if (
        forecasts.power is not None
        and (forecasts.power.values[1] < 0).any()
        and not (forecasts.power.values[1] > 0).any()
    ):
        yield "its PV is never above zero; give what the roof makes as a positive pv_kw"
    issues = forecasts.power or forecasts.weather
    if issues is not None and (1000 * issues.issued[issues.issue] >= issues.end_ms).all():
        yield "every row was issued after its time, so none is a forecast; give in issued when each was made"
