"""Gives a feed a spoiled reply in a publisher's format, and uses whatever it takes."""

import numpy as np

from tests.fuzz.mutations import spoiled_json, spoiled_text
from tests.support.build import MONDAY, settings
from vpp.config.describe import describe
from vpp.series.slots import Slots, stamp

_SPANS = [(MONDAY + 3600 * hour, MONDAY + 3600 * (hour + 1)) for hour in range(3)]
_ENTSOE = (
    '<Publication_MarketDocument xmlns="urn:x"><TimeSeries><currency_Unit.name>EUR</currency_Unit.name>'
    "<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>A03</curveType><Period><timeInterval>"
    "<start>2030-01-07T00:00Z</start><end>2030-01-07T03:00Z</end></timeInterval><resolution>PT60M</resolution>"
    + "".join(f"<Point><position>{n}</position><price.amount>5{n}</price.amount></Point>" for n in (1, 3))
    + "</Period></TimeSeries></Publication_MarketDocument>"
)
_NORDPOOL = [{"deliveryStart": stamp(a), "deliveryEnd": stamp(b), "entryPerArea": {"SE3": 50}} for a, b in _SPANS]
_AWATTAR = [
    {"start_timestamp": int(1000 * a), "end_timestamp": int(1000 * b), "marketprice": 50, "unit": "Eur/MWh"}
    for a, b in _SPANS
]
_OCTOPUS = [{"value_inc_vat": 21, "valid_from": stamp(a), "valid_to": stamp(b)} for a, b in _SPANS]
_PJM = [{"datetime_beginning_utc": stamp(a)[:-1], "pnode_id": 1, "total_lmp_da": 30.5} for a, _ in _SPANS]
_ANY = {"url": "http://127.0.0.1/prices", "unit": "per_kwh"}
SOURCES = (
    ({"feed": "entsoe", "area": "X", "token": "key"}, _ENTSOE),
    ({"feed": "nordpool", "area": "SE3"}, {"currency": "EUR", "deliveryAreas": ["SE3"], "multiAreaEntries": _NORDPOOL}),
    ({"feed": "awattar", "area": "DE"}, {"object": "list", "data": _AWATTAR}),
    ({"feed": "octopus", "tariff": "E-1R-AGILE-24-10-01-C"}, {"count": 3, "next": None, "results": _OCTOPUS}),
    ({"feed": "pjm", "dataset": "d", "column": "total_lmp_da", "token": "key"}, {"items": _PJM, "totalRows": 3}),
    (_ANY, "time,price\n" + "".join(f"{stamp(a)},0.3\n" for a, _ in _SPANS)),
    (_ANY, "start,end,price\n" + "".join(f"{stamp(a)},{stamp(b)},0.3\n" for a, b in _SPANS)),
    (_ANY, {"time": [stamp(a) for a, _ in _SPANS], "price": [0.1, 0.2, 0.3]}),
)


def reply(random, folder):
    """No request is made: the reply goes to the feed's own decoder and pager."""
    source, sound = random.choice(SOURCES)
    keys = {"currency": "EUR", "tariffs": {"t": {"import_price": source, "export_price": 0}}}
    configured = settings(folder, **keys)
    (feed,) = configured.feeds
    data = spoiled_text(random, sound) if isinstance(sound, str) else spoiled_json(random, sound)
    (folder / "reply").write_bytes(data)
    feed.source.next_page({"startRow": "1"}, data)
    feed.take([feed.decode(data)], MONDAY)
    feed.keep()
    restarted = settings(folder, **keys)
    assert restarted.feeds[0].damage is None
    describe(restarted)
    prices = restarted.portfolio.tariffs[0].import_price.mean(Slots(MONDAY, 3600, 24), MONDAY)
    assert np.nanmax(np.abs(prices), initial=0) < 2e12
