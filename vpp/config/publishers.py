"""Builds the HTTP source of a series."""

from dataclasses import replace
from urllib.parse import urlsplit

from vpp.config.schema.root import ConfigSpec
from vpp.config.schema.series import SeriesSpec
from vpp.series.feeds import publishers
from vpp.series.feeds.publishers import HttpSource
from vpp_drivers.config.document import Document, Key
from vpp_drivers.config.logins import checked_url, secret
from vpp_drivers.config.variables import require_variables
from vpp_drivers.errors import InputError


def publisher_of(spec: SeriesSpec, config: ConfigSpec, document: Document, key: Key) -> HttpSource:
    """Beside a `feed`, a `url` is another server that answers as the publisher does."""
    try:
        require_variables(document, *key, "headers")
        token = secret(spec.token, spec.token_file, document, (*key, "token"))
    except InputError as error:
        if not document.offline:
            raise
        return HttpSource("", lambda _since, _until: [], lacking=str(error))
    area = (spec.area or "").upper()
    headers = {name: value.get_secret_value() for name, value in spec.headers.items()}
    if not all(text.isascii() and text.isprintable() for text in (token or "", *headers, *headers.values())):
        raise InputError(document.place(*key), "a key or a header holds characters that none has", "Copy it again.")
    if spec.url is not None:
        checked_url(spec.url, ("http", "https"), "https://example.org/prices.csv", document.place(*key, "url"))
    match spec.feed:
        case None:
            if token is None and any("{token}" in text for text in (spec.url or "", *headers.values())):
                raise InputError(
                    document.place(*key, "token"), "the key is missing, and {token} stands for it", "Add it."
                )
            publisher = publishers.general(spec.url or "", headers, token, spec.timezone or config.timezone)
        case "entsoe":
            publisher = publishers.entsoe(area, token or "")
        case "nordpool":
            own = config.currency.upper()
            publisher = publishers.nordpool(area, own if own in publishers.NORDPOOL_CURRENCIES else "EUR")
        case "awattar":
            publisher = publishers.awattar(area.lower())
        case "octopus":
            publisher = publishers.octopus(spec.tariff or "")
        case "pjm":
            publisher = publishers.pjm(spec.dataset or "", spec.filters, token or "")
    if spec.feed is not None and spec.url is not None:
        publisher = replace(publisher, url=spec.url.rstrip("/") + urlsplit(publisher.url).path)
    return replace(publisher, every_s=spec.every or publisher.every_s, timeout_s=spec.timeout or publisher.timeout_s)
