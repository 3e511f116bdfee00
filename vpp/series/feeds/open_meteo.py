"""Asks Open-Meteo for the weather at one point. No message of it holds a key or a URL."""

import asyncio
import json
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field

import httpx
import numpy as np

from vpp.series.feeds.client import http_client
from vpp.series.feeds.fetch import FeedError, naming_failures, retry_after_s, whole_reply
from vpp.series.sky import HOUR_S, QUANTITIES
from vpp.series.slots import DAY_S, Slots

FREE_SERVER = "https://api.open-meteo.com"
CUSTOMERS_SERVER = "https://customer-api.open-meteo.com"
CREDIT = "Weather data by Open-Meteo.com (https://open-meteo.com/), under CC BY 4.0"
VARIABLES = ("shortwave_radiation", "diffuse_radiation", "temperature_2m")  # its names for the `QUANTITIES`

_PAST_HOURS = 14 * 24  # with three variables, a request of up to 46 days counts as one call
_MOST_HOURS_AHEAD = 15 * 24
_COUNTED_OVER_S = {"minutely": 60, "hourly": HOUR_S, "daily": DAY_S}  # by the word in a refusal


@dataclass(frozen=True)
class OpenMeteo:
    server: str
    key: str | None = field(repr=False)
    model: str | None
    ahead_s: float
    timeout_s: float


@dataclass(frozen=True)
class PointWeather:
    fetched: float
    start: float  # of the first hour
    values: np.ndarray  # [quantity, hour]; NaN where the reply has none

    def over(self, hours: Slots) -> np.ndarray:
        """[quantity, hour]"""
        at = round((hours.start - self.start) / HOUR_S) + np.arange(len(hours))
        return np.where((at >= 0) & (at < self.values.shape[1]), self.values.take(at, axis=1, mode="clip"), np.nan)


AskWeather = Callable[[OpenMeteo, float, float, float], Awaitable[PointWeather]]  # as `ask`


async def ask(source: OpenMeteo, latitude: float, longitude: float, now: float) -> PointWeather:
    """Returns the last 14 days and the forecast, or raises FeedError. A redirect is not followed."""
    query = {
        "latitude": str(latitude),
        "longitude": str(longitude),
        "hourly": ",".join(VARIABLES),
        "timeformat": "unixtime",
        "past_hours": str(_PAST_HOURS),
        "forecast_hours": str(min(math.ceil(source.ahead_s / HOUR_S) + 2, _MOST_HOURS_AHEAD)),
    }
    query |= {name: value for name, value in (("models", source.model), ("apikey", source.key)) if value}
    with naming_failures(source.server, (source.key,) if source.key else (), source.timeout_s):
        async with (
            await http_client({}) as client,
            asyncio.timeout(source.timeout_s),
            client.stream("GET", f"{source.server}/v1/forecast", params=query) as response,
        ):
            reply = await whole_reply(response)
        if not response.is_success:
            raise _refusal(response, reply, now)
        return await asyncio.to_thread(_decoded, reply, now)


def _refusal(response: httpx.Response, reply: bytes, now: float) -> FeedError:
    """Open-Meteo sends no Retry-After. Its reason names the limit that was reached, and it counts by the UTC clock."""
    reason = ""
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        reason = " ".join(str(json.loads(reply)["reason"]).split())[:200].rstrip(".")
    wait_s = retry_after_s(response, now)
    if response.status_code == httpx.codes.TOO_MANY_REQUESTS:
        period_s = _COUNTED_OVER_S.get(reason.lower().partition(" ")[0], 60)
        wait_s = max(wait_s, period_s - now % period_s + 60)
    return FeedError(f"answered {response.status_code}{f': {reason}' if reason else ''}", wait_s)


def _decoded(reply: bytes, now: float) -> PointWeather:
    """Radiation is the mean of the hour that ends at its stamp. A null, or a value that cannot be, is missing."""
    try:
        hourly = json.loads(reply)["hourly"]
        table = np.array([hourly[name] for name in ("time", *VARIABLES)], dtype=float)
        ends, values = table[0], table[1:]
        is_hourly = table.ndim == 2 and ends[0] % HOUR_S == 0 and (np.diff(ends) == HOUR_S).all()
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        is_hourly = False
    if not is_hourly:
        raise FeedError("sent what is not an hourly forecast")
    for row, allowed in zip(values, QUANTITIES.values(), strict=True):
        row[allowed.excludes(row)] = np.nan
    weather = PointWeather(now, float(ends[0]) - HOUR_S, values.astype(np.float32))
    if np.isnan(values[0, (ends > now) & (ends <= now + DAY_S)]).all():
        raise FeedError("sent no irradiance for the coming day")
    return weather
