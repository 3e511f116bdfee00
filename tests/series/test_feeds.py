"""Feeds against local servers that answer as the publishers' documentation says."""

import json
import time
from contextlib import asynccontextmanager
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from tests.support.build import BATTERY, MONDAY, settings, vpp, write_config
from tests.support.live import daemon, homes, until
from tests.support.parts import surroundings
from tests.support.publisher import publisher
from tests.support.servers import PATIENCE_S, free_port
from vpp.connectors.price_feeds import PriceFeeds
from vpp.series.feeds.fetch import FeedError, fetch
from vpp.series.slots import DAY_S, Slots, stamp
from vpp_drivers.errors import InputError
from vpp_drivers.mqtt.connection import Connection

KEY = "s3cret-KEY-0123456789"
HOURS = Slots(MONDAY, 3600, 2)
NOTHING_YET = """<Acknowledgement_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-1:acknowledgementdocument:7:0">
<Reason><code>999</code><text>No matching data found for Data item Day-ahead Prices</text></Reason>
</Acknowledgement_MarketDocument>"""
A44 = """<Publication_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-3:publicationdocument:7:3"><type>A44</type>
<TimeSeries><currency_Unit.name>EUR</currency_Unit.name><price_Measure_Unit.name>MWH</price_Measure_Unit.name>
<curveType>A03</curveType><Period><timeInterval><start>2030-01-07T00:00Z</start><end>2030-01-07T02:00Z</end></timeInterval>
<resolution>PT60M</resolution><Point><position>1</position><price.amount>50</price.amount></Point>
<Point><position>2</position><price.amount>80</price.amount></Point></Period></TimeSeries></Publication_MarketDocument>"""


def priced(folder, series, **keys):
    configured = settings(folder, tariffs={"t": {"import_price": series, "export_price": 0}}, **keys)
    return configured, configured.portfolio.tariffs[0].import_price


async def fetched(folder, series, answer, **keys):
    with publisher(answer) as server:
        configured, price = priced(folder, series | {"url": server.url + series.get("url", "")}, **keys)
        (feed,) = configured.feeds
        feed.take(await fetch(feed, replace(feed.source, between_requests_s=0), MONDAY), MONDAY)
    return price.mean(HOURS, MONDAY), server.requests


def table(*prices, start=MONDAY):
    return "time,price\n" + "".join(f"{stamp(start + 3600 * hour)},{price}\n" for hour, price in enumerate(prices))


async def test_entsoe(tmp_path):
    prices, [(path, query, _)] = await fetched(
        tmp_path, {"feed": "entsoe", "area": "10YFI-1--------U", "token": KEY}, lambda _: A44
    )
    areas = dict.fromkeys(("in_Domain", "out_Domain"), "10YFI-1--------U")
    span = {"periodStart": "202912240000", "periodEnd": "203001090000"}
    assert (path, query) == ("/api", {"securityToken": KEY, "documentType": "A44"} | areas | span)
    assert prices == approx([0.05, 0.08])


@pytest.mark.parametrize("status", [200, 400])
async def test_entsoes_reply_before_the_auction_is_no_error(tmp_path, status):
    prices, _ = await fetched(
        tmp_path, {"feed": "entsoe", "area": "X", "token": KEY}, lambda _: (status, NOTHING_YET, {})
    )
    assert np.isnan(prices).all()


async def test_nord_pool_is_asked_day_by_day_and_answers_204_before_the_auction(tmp_path):
    entries = [
        {"deliveryStart": stamp(start), "deliveryEnd": stamp(start + 3600), "entryPerArea": {"SE3": price}}
        for start, price in zip(HOURS.starts, (500, 800), strict=True)
    ]
    day = json.dumps(
        {
            "deliveryDateCET": "2030-01-07",
            "deliveryAreas": ["SE3"],
            "market": "DayAhead",
            "currency": "SEK",
            "multiAreaEntries": entries,
        }
    )
    prices, requests = await fetched(
        tmp_path,
        {"feed": "nordpool", "area": "se3"},
        lambda q: day if q["date"] == "2030-01-07" else (204, "", {}),
        currency="SEK",
    )
    assert requests[-1][:2] == (
        "/api/DayAheadPrices",
        {"date": "2030-01-08", "market": "DayAhead", "deliveryArea": "SE3", "currency": "SEK"},
    )
    assert (prices, len(requests)) == (approx([0.5, 0.8]), 16)


async def test_awattar(tmp_path):
    rows = [
        {
            "start_timestamp": int(1000 * start),
            "end_timestamp": int(1000 * (start + 3600)),
            "marketprice": price,
            "unit": "Eur/MWh",
        }
        for start, price in zip(HOURS.starts, (50, -8), strict=True)
    ]
    prices, [(path, query, _)] = await fetched(
        tmp_path, {"feed": "awattar", "area": "DE"}, lambda _: json.dumps({"object": "list", "data": rows})
    )
    assert (path, query, prices) == (
        "/v1/marketdata",
        {"start": "1892764800000", "end": "1894147200000"},
        approx([0.05, -0.008]),
    )


async def test_octopus_is_read_with_vat_through_all_its_pages_and_its_link_is_not_followed(tmp_path):
    def page(query):
        first, pence = (MONDAY, 10.5) if "page" in query else (MONDAY + 3600, 21)
        rates = [
            {
                "value_exc_vat": pence / 1.05,
                "value_inc_vat": pence,
                "valid_from": stamp(start),
                "valid_to": stamp(start + 1800),
            }
            for start in (first + 1800, first)
        ]
        return json.dumps({"count": 4, "next": None if "page" in query else "/elsewhere", "results": rates})

    prices, requests = await fetched(tmp_path, {"feed": "octopus", "tariff": "E-1R-AGILE-24-10-01-C"}, page)
    assert {path for path, *_ in requests} == {
        "/v1/products/AGILE-24-10-01/electricity-tariffs/E-1R-AGILE-24-10-01-C/standard-unit-rates/"
    }
    assert (prices, requests[1][1]["page"]) == (approx([0.105, 0.21]), "2")


async def test_pjm_gets_its_key_in_a_header_and_is_paged_by_row(tmp_path):
    def page(query):
        hour = int(query["startRow"]) - 1
        stamps = {
            "datetime_beginning_utc": f"2030-01-07T0{hour}:00:00",
            "datetime_beginning_ept": f"2030-01-06T{19 + hour}:00:00",
        }
        return json.dumps({"items": [stamps | {"pnode_id": 51288, "total_lmp_da": 30.5 + hour}], "totalRows": 2})

    feed = {
        "feed": "pjm",
        "dataset": "da_hrl_lmps",
        "filters": {"pnode_id": "51288"},
        "column": "total_lmp_da",
        "token": KEY,
    }
    prices, [(path, query, headers), _] = await fetched(tmp_path, feed, page)
    assert (path, headers["Ocp-Apim-Subscription-Key"], prices) == (
        "/api/v1/da_hrl_lmps",
        KEY,
        approx([0.0305, 0.0315]),
    )
    assert (query["datetime_beginning_ept"], query["pnode_id"]) == ("12/23/2029 19:00to01/08/2030 19:00", "51288")


async def test_a_general_url_is_filled_in(tmp_path):
    series = {
        "url": "/p?from={start}&key={token}",
        "headers": {"Authorization": "Bearer {token}"},
        "token": KEY,
        "unit": "per_kwh",
    }
    prices, [(_, query, headers)] = await fetched(tmp_path, series, lambda _: table(0.1, 0.2))
    assert (query, headers["Authorization"], prices) == (
        {"from": "2029-12-24T00:00:00Z", "key": KEY},
        f"Bearer {KEY}",
        approx([0.1, 0.2]),
    )


FAULTS = {
    "timeout": (lambda _: time.sleep(PATIENCE_S) or "", "no whole answer in 2 s"),
    "429": (lambda _: (429, "", {"Retry-After": 120}), "answered 429"),
    "500": (lambda _: (500, f"Error at ?key={KEY}", {}), "answered 500"),
    "401": (lambda _: (401, "", {}), "check the key"),
    "redirect": (lambda _: (302, "", {"Location": "/elsewhere"}), "answered 302"),
    "empty": (lambda _: "", "cannot be used"),
    "html": (lambda _: "<!doctype html><html><body>Maintenance</body></html>", "cannot be used"),
    "echo": (lambda query: table(0.1, query["key"]), "cannot be used"),
    "cut-short": (lambda _: (200, table(9, 9), {"Content-Length": 999}), "cannot be reached"),
}


def timeout_of(fault):
    """Only the publisher that never answers has a limit that a busy machine could reach."""
    return "2s" if fault == "timeout" else f"{PATIENCE_S}s"


@pytest.mark.parametrize("fault", FAULTS)
async def test_a_bad_answer_is_named_without_the_key(tmp_path, fault):
    answer, message = FAULTS[fault]
    with pytest.raises(FeedError, match=message) as raised:
        await fetched(tmp_path, {"url": f"/p?key={KEY}", "unit": "per_kwh", "timeout": timeout_of(fault)}, answer)
    assert (KEY[:8] in str(raised.value), raised.value.retry_after_s) == (False, 120 if fault == "429" else 0)


@asynccontextmanager
async def price_feeds(folder, series, **keys):
    configured, price = priced(folder, series | {"unit": "per_kwh"}, **keys)
    around, changes = surroundings(), []
    faults, service = around.faults, PriceFeeds(configured, around, lambda: changes.append(1))
    service.start()
    try:
        yield configured, lambda: price.mean(HOURS, MONDAY).tolist(), lambda: faults.counts()["feed_error"], changes
    finally:
        await service.close()


async def test_a_watched_file_is_followed_and_a_bad_or_half_written_one_replaces_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("vpp.connectors.price_feeds._LOOK_EVERY_S", 0.05)
    path, series = tmp_path / "p.csv", {"file": "p.csv", "watch": True}
    path.write_text(table(0.11, 0.22))
    async with price_feeds(tmp_path, series) as (_, prices, errors, changes):
        path.write_text(table(0.33, 0.25))
        await until(lambda: prices() == [0.33, 0.25])
        path.write_text(table(0.44, 0.25)[:-2])
        await until(lambda: prices() == [0.44, 0.25])
        path.write_text("time,price\nsoon,1\n")
        await until(errors)
        assert (prices(), len(changes)) == ([0.44, 0.25], 2)
    assert priced(tmp_path, series | {"unit": "per_kwh"})[1].mean(HOURS, MONDAY).tolist() == [0.44, 0.25]


async def test_a_topic_is_followed_and_a_finer_update_cuts_the_old_step(tmp_path, broker):
    async with price_feeds(tmp_path, {"topic": "desk/prices"}, mqtt={"url": broker.url}) as (
        configured,
        prices,
        errors,
        _,
    ):
        sender = Connection(configured.broker, ["nothing"], print, lambda: None, print)
        sender.start()
        await until(lambda: sender.publish("desk/prices", table(0.1, 0.2).encode()) or prices() == [0.1, 0.2])
        sender.publish("desk/prices", b"{")
        sender.publish(
            "desk/prices", json.dumps([{"time": stamp(MONDAY + s), "price": 0.5} for s in (0, 900)]).encode()
        )
        await until(lambda: prices() == approx([0.3, 0.2]) and errors() == 1)
        await sender.close()


def test_past_its_end_a_feed_is_forecast_but_a_past_price_is_never_made_up(tmp_path):
    (tmp_path / "p.csv").write_text(table(*range(24), start=MONDAY - DAY_S))
    _, price = priced(tmp_path, {"file": "p.csv", "watch": True, "unit": "per_kwh"})
    assert price.mean(HOURS, now=MONDAY) == approx([0, 1])
    assert "ends at 2030-01-07T00:00:00Z" in str(price.gap(HOURS, now=MONDAY + DAY_S))


def test_vpp_plan_asks_once(tmp_path):
    (tmp_path / "homes.csv").write_text(
        "time,site,load_kw,pv_kw\n" + "".join(f"{stamp(MONDAY + 3600 * h)},home,1,0\n" for h in range(4))
    )
    with publisher(lambda _: table(0.1, 0.2, 0.3, 0.4)) as server:
        tariffs = {"t": {"import_price": {"url": server.url, "unit": "per_kwh"}, "export_price": 0}}
        config = write_config(tmp_path, tariffs=tariffs, profiles={"file": "homes.csv"})
        assert vpp("plan", config, "--at", stamp(MONDAY), "--out", tmp_path / "out").returncode == 0
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["idle_cost"] == approx(1)


@pytest.mark.parametrize(
    ("series", "message"),
    [
        ({"feed": "entsoe", "area": "X"}, "token: the feed entsoe needs it"),
        ({"feed": "awattar", "area": "FR"}, "Use AT or DE"),
        ({"feed": "octopus", "tariff": "../x"}, "not a tariff's code"),
        ({"url": f"ftp://x/{KEY}"}, "not a URL with http"),
        ({"url": "http://127.0.0.1/?k={token}"}, "token: the key is missing"),
        ({"topic": "a/b"}, "no broker is named"),
        ({"topic": "a/b", "file": "p.csv"}, "needs one source"),
        ({"file": "p.csv", "every": "1h"}, "every: it does not apply"),
    ],
)
def test_a_feed_that_cannot_work_is_refused(tmp_path, series, message):
    with pytest.raises(InputError, match=message) as raised:
        priced(tmp_path, series)
    assert KEY not in str(raised.value)


async def test_through_every_fault_the_daemon_dispatches_tells_the_operator_and_restarts_on_what_it_kept(tmp_path):
    hour = time.time() // 3600 * 3600
    answers = {name: lambda _: table(0.1, 0.11, *[0.2] * 6, start=hour) for name in FAULTS}
    driver = {"type": "modbus", "profile": "sunspec-704", "host": "127.0.0.1", "port": free_port()}
    with publisher(lambda query: answers[query["name"]](query)) as server:
        feeds = {
            name: {
                "url": f"{server.url}/?name={name}&key={KEY}",
                "unit": "per_kwh",
                "every": "1s",
                "timeout": timeout_of(name),
            }
            for name in FAULTS
        }
        tariffs = {name: {"import_price": feed, "export_price": 0} for name, feed in feeds.items()}
        site = {"id": "home", "tariff": "html", "driver": driver, "batteries": [BATTERY | {"initial_soc": 0.2}]}
        planning = {"interval": "1h", "horizon": "4h", "terminal_value_per_kwh": 0.3}
        config = write_config(tmp_path, sites=[site], tariffs=tariffs, planning=planning)
        async with homes(config) as fleet:
            fleet.sites["home"].home.demand = lambda _: (1, 0)
            battery = fleet.sites["home"].home.batteries[0]
            with daemon(config) as running:
                await until(lambda: battery.power_kw < -0.5 and fleet.sites["home"].home.grid_kw > 0.5)
                answers["html"] = lambda _: table(*[0.9] * 8, start=hour)
                await until(lambda: fleet.sites["home"].home.grid_kw < 0.05)  # new prices bring a new plan
                answers |= {name: answer for name, (answer, _) in FAULTS.items()}
                await until(lambda: all(f"feed error (tariffs.{name}.import_price)" in running.log for name in FAULTS))
                assert (fleet.sites["home"].commanded, KEY in running.log, await running.stop()) == (True, False, 0)
            with daemon(config) as running:
                await until(lambda: running.plans)
                await until(lambda: "feed error (tariffs.html.import_price)" in running.log)
                assert (KEY in running.log, "missing prices" in running.log) == (False, False)
