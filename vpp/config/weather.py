"""Builds the weather feed of a fleet, and refuses one that could not keep every cell fresh."""

import math
from dataclasses import dataclass
from urllib.parse import urlsplit

from vpp.config.schema.forecast import WeatherSpec
from vpp.config.schema.root import ConfigSpec
from vpp.forecast.roofs import Places, Roofs
from vpp.series.feeds.allowance import shortest_round_s
from vpp.series.feeds.open_meteo import CUSTOMERS_SERVER, FREE_SERVER, OpenMeteo
from vpp.series.slots import DAY_S, span
from vpp_drivers.config.document import Document
from vpp_drivers.config.logins import checked_url, secret
from vpp_drivers.errors import InputError

_KEY = "forecast", "weather"
_FREE_CALLS_PER_DAY = 10_000
_CUSTOMERS_CALLS_PER_DAY = 32_000  # a million a month


@dataclass(frozen=True)
class WeatherFeed:
    source: OpenMeteo
    cells: Places
    cell_deg: float
    every_s: float  # as configured, or as much longer as the day's calls make it
    fresh_for_s: float
    calls_per_day: int


def read_weather(config: ConfigSpec, document: Document, roofs: Roofs) -> WeatherFeed | None:
    """Only the running service asks for the weather, so for any other command the feed has no server and no key."""
    if (spec := config.forecast.weather) is None:
        return None
    cells, ahead_s = roofs.cells(spec.cell_deg), config.planning.horizon + min(spec.fresh_for, 2 * DAY_S)
    if document.offline:
        nowhere = OpenMeteo("", None, spec.model, ahead_s, spec.timeout)
        return WeatherFeed(nowhere, cells, spec.cell_deg, spec.every, spec.fresh_for, _CUSTOMERS_CALLS_PER_DAY)
    source = _source(spec, document, ahead_s)
    calls_per_day = int(spec.calls_per_day or (_CUSTOMERS_CALLS_PER_DAY if source.key else _FREE_CALLS_PER_DAY))
    every_s = max(spec.every, 60 * math.ceil(shortest_round_s(len(cells), calls_per_day) / 60))
    if every_s >= spec.fresh_for:
        problem = (
            f"with {calls_per_day:,} calls a day, each of the fleet's {len(cells):,} cells is asked for only every "
            f"{span(every_s)}, and is stale after {span(spec.fresh_for)}"
        )
        raise InputError(document.place(*_KEY), problem, "Raise cell_deg or fresh_for, or calls_per_day if you may.")
    return WeatherFeed(source, cells, spec.cell_deg, every_s, spec.fresh_for, calls_per_day)


def _source(spec: WeatherSpec, document: Document, ahead_s: float) -> OpenMeteo:
    key = secret(spec.token, spec.token_file, document, (*_KEY, "token")) or None
    if key is not None and not (key.isascii() and key.isprintable()):
        raise InputError(document.place(*_KEY, "token"), "the key holds characters that none has", "Copy it again.")
    server = (spec.url or (CUSTOMERS_SERVER if key else FREE_SERVER)).rstrip("/").removesuffix("/v1/forecast")
    place = document.place(*_KEY, "url")
    url = checked_url(server, ("http", "https"), "https://weather.example.org", place)
    if url.query or url.fragment:
        raise InputError(place, "it holds more than a server's address", "End it before the ?, and put a key in token.")
    if key and url.hostname == urlsplit(FREE_SERVER).hostname:
        raise InputError(place, "Open-Meteo's free server takes no key", "Remove the url, or the token.")
    if not key and url.hostname == urlsplit(CUSTOMERS_SERVER).hostname:
        raise InputError(place, "Open-Meteo's server for customers needs a key", "Add token, or remove the url.")
    return OpenMeteo(server, key, spec.model, ahead_s, spec.timeout)
