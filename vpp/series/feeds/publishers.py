"""How each publisher of prices is asked."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from urllib.parse import quote
from zoneinfo import ZoneInfo

Query = dict[str, str]
NORDPOOL_CURRENCIES = ("DKK", "EUR", "NOK", "PLN", "SEK")


@dataclass(frozen=True)
class HttpSource:
    """`queries` gives those that cover a span, and `next_page` the one that follows a query and its reply."""

    url: str = field(repr=False)
    queries: Callable[[datetime, datetime], list[Query]] = field(repr=False)
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    secrets: tuple[str, ...] = field(default=(), repr=False)
    next_page: Callable[[Query, bytes], Query | None] = lambda _query, _reply: None
    every_s: float = 900.0
    between_requests_s: float = 0.0
    timeout_s: float = 30.0
    zone: ZoneInfo = ZoneInfo("UTC")  # noqa: RUF009 (immutable); of the {date} in a URL
    lacking: str | None = None  # why it cannot be asked, for a command that was not given its key

    def first_requests(self, start: float, end: float) -> Iterator[tuple[str, Query]]:
        since, until = (datetime.fromtimestamp(time // 3600 * 3600, UTC) for time in (start, end))
        url = self.url
        for name, moment in (("start", since), ("end", until)):
            url = url.replace(f"{{{name}}}", f"{moment:%Y-%m-%dT%H:%M:%SZ}")
        for each in (
            [url.replace("{date}", day) for day in _last_days(since, until, self.zone)] if "{date}" in url else [url]
        ):
            yield from ((each, query) for query in self.queries(since, until))


def entsoe(area: str, token: str) -> HttpSource:
    """Day-ahead prices are document A44. A reply holds whole days, and at most 100 of them."""

    def queries(since: datetime, until: datetime) -> list[Query]:
        span = {"periodStart": f"{since:%Y%m%d%H%M}", "periodEnd": f"{until:%Y%m%d%H%M}"}
        return [{"securityToken": token, "documentType": "A44", "in_Domain": area, "out_Domain": area, **span}]

    return HttpSource("https://web-api.tp.entsoe.eu/api", queries, secrets=(token,))


def nordpool(area: str, currency: str) -> HttpSource:
    """One request for each day of Central European time. Before the auction the answer is 204."""

    def queries(since: datetime, until: datetime) -> list[Query]:
        days = _last_days(since, until, ZoneInfo("Europe/Oslo"))
        return [{"date": day, "market": "DayAhead", "deliveryArea": area, "currency": currency} for day in days]

    return HttpSource("https://dataportal-api.nordpoolgroup.com/api/DayAheadPrices", queries, between_requests_s=0.2)


def awattar(country: str) -> HttpSource:
    """Asked every half hour, to keep within its fair use of 100 requests a day."""

    def queries(since: datetime, until: datetime) -> list[Query]:
        return [{"start": f"{1000 * since.timestamp():.0f}", "end": f"{1000 * until.timestamp():.0f}"}]

    return HttpSource(f"https://api.awattar.{country}/v1/marketdata", queries, every_s=1800)


def octopus(tariff: str) -> HttpSource:
    """The product's code is the middle of the tariff's, as in E-1R-AGILE-24-10-01-C."""

    def queries(since: datetime, until: datetime) -> list[Query]:
        return [
            {"period_from": f"{since:%Y-%m-%dT%H:%MZ}", "period_to": f"{until:%Y-%m-%dT%H:%MZ}", "page_size": "1500"}
        ]

    def next_page(query: Query, reply: bytes) -> Query | None:
        """By number, and not by the link, which could lead anywhere."""
        return query | {"page": str(int(query.get("page", 1)) + 1)} if _member(reply, "next") else None

    path = f"{quote('-'.join(tariff.split('-')[2:-1]))}/electricity-tariffs/{quote(tariff)}/standard-unit-rates/"
    return HttpSource(f"https://api.octopus.energy/v1/products/{path}", queries, next_page=next_page)


def pjm(dataset: str, filters: Mapping[str, str], token: str) -> HttpSource:
    """Data Miner 2 allows someone who is not a member six requests a minute."""

    def queries(since: datetime, until: datetime) -> list[Query]:
        span = "to".join(
            f"{moment.astimezone(ZoneInfo('America/New_York')):%m/%d/%Y %H:%M}" for moment in (since, until)
        )
        return [{**filters, "datetime_beginning_ept": span, "startRow": "1", "rowCount": "50000"}]

    def next_page(query: Query, reply: bytes) -> Query | None:
        items, total = _member(reply, "items"), _member(reply, "totalRows")
        following = int(query["startRow"]) + (len(items) if isinstance(items, list) else 0)
        more = isinstance(total, int) and int(query["startRow"]) < following <= total
        return query | {"startRow": str(following)} if more else None

    url, headers = f"https://api.pjm.com/api/v1/{quote(dataset)}", {"Ocp-Apim-Subscription-Key": token}
    return HttpSource(url, queries, headers, (token,), next_page, between_requests_s=10.0)


def general(url: str, headers: Mapping[str, str], token: str | None, zone: ZoneInfo) -> HttpSource:
    """`{token}` stands for the key in the URL and the headers."""
    key = token or ""
    filled = {name: value.replace("{token}", key) for name, value in headers.items()}
    secrets = (key, *filled.values(), *(part.partition("=")[2] for part in url.partition("?")[2].split("&")))
    return HttpSource(url.replace("{token}", quote(key, safe="")), lambda *_: [{}], filled, secrets, zone=zone)


def _last_days(since: datetime, until: datetime, zone: ZoneInfo) -> list[str]:
    """The span ends two days from now, and tomorrow is the last that can have been published."""
    first, last = since.astimezone(zone).date(), until.astimezone(zone).date() - timedelta(1)
    return [str(first + timedelta(days)) for days in range((last - first).days + 1)]


def _member(reply: bytes, key: str) -> object:
    try:
        document = json.loads(reply)
    except (ValueError, RecursionError):
        return None
    return document.get(key) if isinstance(document, dict) else None
