"""The weather feed, against a local server that answers as Open-Meteo does."""

import json
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from tests.support.build import BATTERY, settings, vpp, write_config
from tests.support.live import daemon, homes, until
from tests.support.parts import readings, surroundings
from tests.support.publisher import publisher
from tests.support.servers import free_port
from tests.support.weather import JUNE, SOUTH, clear_kw, home, hourly, open_meteo, refusal
from vpp.connectors.forecast_inbox import ForecastInbox
from vpp.connectors.weather_feed import WeatherFeeds
from vpp.model.rows import RowMap
from vpp.runtime.part import Change
from vpp.scenarios.sandbox import Sandbox
from vpp.series.feeds.allowance import Allowance
from vpp.series.slots import DAY_S, Slots, stamp
from vpp.service.forecasting import Forecasting
from vpp.service.roof_watch import RoofWatch
from vpp.storage.state import StateStore

KEY = "s3cret-KEY-0123456789"
BERLIN, MUNICH = {"latitude": 52.52, "longitude": 13.41}, {"latitude": 48.14, "longitude": 11.58}


class Service:
    """The parts that forecast, on a stepped clock. The test makes the feed's calls."""

    def __init__(self, folder):
        self.folder, self.keys = folder, {"planning": {"interval": "1h", "horizon": "24h"}}
        self.around = surroundings(StateStore(folder), JUNE)
        self.clock, self.news = self.around.clock, []
        self.answer = lambda query: open_meteo(query, self.clock.now)

    def configured(self, sites, **weather):
        feed = {"feed": "open-meteo", "url": self.server.url} | weather
        return settings(self.folder, sites=sites, forecast={"weather": feed}, **self.keys)

    def start(self, sites, **weather):
        configured = self.configured(sites, **weather)
        self.feeds = WeatherFeeds(configured, self.around, lambda: self.news.append(self.clock.now))
        self.feeds.start = lambda: None
        self.roofs = RoofWatch(configured, self.around, self.feeds)
        self.forecasting = Forecasting(configured, self.around, ForecastInbox(configured, self.around), self.roofs)
        self.roofs.start()

    def reload(self, sites, **weather):
        new = self.configured(sites, **weather)
        change = Change(new, RowMap.between(self.feeds.settings.portfolio.fleet, new.portfolio.fleet))
        for step in ("prepare", "take"):
            for part in (self.feeds, self.roofs, self.forecasting):
                getattr(part, step)(change)

    async def run(self, seconds=10, step_s=1):
        """Returns the cells that were asked for."""
        before, end = len(self.server.requests), self.clock.now + seconds
        while self.clock.now < end:
            await self.feeds.ask_once()
            self.clock.now += step_s
        return [(query["latitude"], query["longitude"]) for _, query, _ in self.server.requests[before:]]

    def pv_kw(self):
        now, fleet = self.clock.now, self.feeds.settings.portfolio.fleet
        state = replace(readings(fleet), time=now)
        return self.forecasting.as_of(state)(Slots(now // 3600 * 3600, 3600, 24)).pv_kw

    @property
    def alarm(self):
        return next((f"{fault.kind}: {fault.detail}" for fault in self.feeds.ailments()), None)


@pytest.fixture
def service(tmp_path):
    service = Service(tmp_path)
    with publisher(lambda query: service.answer(query)) as service.server:
        yield service


def true_kw(place, start=JUNE, **array):
    return hourly(clear_kw(*place.values(), start, 24, **array))


async def test_sites_share_a_request_for_their_cell_and_each_gets_its_own_roofs_power(service):
    east = SOUTH | {"azimuth": 90}
    plain = {"id": "d", "batteries": [BATTERY]}
    service.start([home("a"), home("b", 52.59, 13.49, [east]), home("c", **MUNICH), plain], token=KEY, model="icon_eu")
    assert await service.run() == [("48.15", "11.55"), ("52.55", "13.45")]
    path, query, _ = service.server.requests[0]
    assert (path, query["apikey"], query["models"]) == ("/v1/forecast", KEY, "icon_eu")
    expected = [true_kw(BERLIN), true_kw(BERLIN, azimuth=90), true_kw(MUNICH), np.zeros(24)]
    assert service.pv_kw() == approx(np.array(expected), abs=0.2)
    assert (service.alarm, len(service.news)) == (None, 1)


async def test_a_restart_uses_the_kept_weather_and_asks_only_when_it_is_due(service):
    service.start([home()])
    await service.run()
    service.start([home()])
    assert service.pv_kw()[0] == approx(true_kw(BERLIN), abs=0.2)
    assert (len(await service.run(3540, 60)), len(await service.run(180, 60))) == (0, 1)


@pytest.mark.parametrize("name", ["cells/+52.5500+13.4500.npz", "calls.npz", "roofs.npz"])
async def test_a_damaged_file_is_made_anew(service, name):
    service.start([home()])
    await service.run()
    path = service.folder / "state" / "weather" / name
    path.write_bytes(path.read_bytes()[:100])
    service.start([home()])
    await service.run()
    assert service.pv_kw()[0] == approx(true_kw(BERLIN), abs=0.2)


async def test_a_reload_asks_only_for_new_cells_and_forgets_those_that_are_left(service):
    service.start([home("a"), home("b", 50.11, 8.68)])
    await service.run()
    service.reload([home("b", **MUNICH), home("c", 52.55, 13.45)])
    assert service.pv_kw().max(axis=1) == approx([0, true_kw(BERLIN).max()], abs=0.2)
    assert await service.run() == [("48.15", "11.55")]
    assert service.pv_kw() == approx(np.array([true_kw(MUNICH), true_kw(BERLIN)]), abs=0.2)
    assert await service.run(3720, 60) == [("52.55", "13.45"), ("48.15", "11.55")]


async def test_history_corrects_a_roof_until_it_is_rebuilt_also_over_a_restart(service):
    past = Slots(JUNE - 14 * DAY_S, 3600, 14 * 24)
    seen_kw = hourly(clear_kw(*BERLIN.values(), past.start, len(past), kwp=3))
    rows = "".join(f"{stamp(start)},0.5,{kw:.3f}\n" for start, kw in zip(past.starts, seen_kw, strict=True))
    (service.folder / "past.csv").write_text("time,load_kw,pv_kw\n" + rows)
    service.keys["profiles"] = {"file": "past.csv"}
    service.start([home()])
    await service.run()
    assert service.pv_kw()[0] == approx(true_kw(BERLIN, kwp=3), abs=0.1)
    for change in (service.reload, service.start):
        change([home(arrays=[SOUTH | {"kwp": 8}])])
        assert service.pv_kw()[0] == approx(true_kw(BERLIN, kwp=8), abs=0.3)


async def test_a_failed_feed_raises_the_alarm_and_its_forecast_lasts_until_it_is_stale(service):
    service.start([home()])
    await service.run()
    working, service.answer = service.answer, lambda _: (502, "<html>Bad gateway</html>", {})
    assert len(await service.run(11 * 3600, 60)) < 30
    assert service.alarm.startswith("stale_weather: 127.0.0.1 answered 502")
    assert service.pv_kw()[0].max() > 3
    await service.run(3660, 60)
    assert (service.pv_kw()[0].max(), "1 of 1 cells have no fresh weather" in service.alarm) == (0, True)
    service.answer = working
    await service.run(1860, 60)
    assert (service.pv_kw()[0].max() > 3, service.alarm, len(service.news)) == (True, None, 2)


def spoilt(name, values):
    return lambda query: open_meteo(query, JUNE, lambda lists: lists.update({name: values(lists[name])}))


@pytest.mark.parametrize(
    ("answer", "told"),
    [
        (lambda _: refusal(400, "The supplied API key is invalid."), "answered 400: The supplied API key is invalid"),
        (lambda _: refusal(400, f"Cannot parse {KEY}"), "it holds a key"),
        (lambda _: (302, "", {"Location": "/elsewhere"}), "answered 302"),
        (lambda _: "<html>Log in to the hotel's network</html>", "not an hourly forecast"),
        (lambda _: "[]", "not an hourly forecast"),
        (spoilt("temperature_2m", lambda values: values[:-1]), "not an hourly forecast"),
        (spoilt("time", lambda stamps: [stamp(each) for each in stamps]), "not an hourly forecast"),
        (spoilt("shortwave_radiation", lambda values: [None] * len(values)), "no irradiance for the coming day"),
        (lambda query: open_meteo(query, JUNE - 5 * DAY_S), "no irradiance for the coming day"),
    ],
)
async def test_a_bad_reply_is_told_and_does_not_replace_a_good_one(service, answer, told):
    service.start([home()], token=KEY)
    await service.run()
    service.answer = answer
    service.clock.now += 3600
    assert len(await service.run()) == 1
    assert (told in service.alarm, KEY in service.alarm) == (True, False)
    assert service.pv_kw()[0] == approx(true_kw(BERLIN, JUNE + 3600), abs=0.2)


async def test_a_server_that_is_away_is_told_and_a_mended_url_is_tried_at_once(service):
    service.start([home()], url=f"http://127.0.0.1:{free_port()}")
    await service.run(1)
    assert "127.0.0.1 cannot be reached" in service.alarm
    service.reload([home()])
    assert (len(await service.run(1)), service.alarm) == (1, None)


@pytest.mark.parametrize("bad", [None, 9999, -999])
async def test_an_hour_that_is_null_or_absurd_is_forecast_from_history(service, bad):
    service.answer = spoilt("shortwave_radiation", lambda values: [*values[: 336 + 11], bad, *values[336 + 12 :]])
    service.start([home()])
    await service.run()
    assert service.pv_kw()[0] == approx(true_kw(BERLIN) * (np.arange(24) != 10), abs=0.2)  # it has seen no PV


@pytest.mark.parametrize(("limit", "reset_s"), [("Minutely", 60), ("Hourly", 3600), ("Daily", DAY_S)])
async def test_a_limit_that_was_reached_is_waited_out_also_over_a_restart(service, limit, reset_s):
    sites = [home("a"), home("b", **MUNICH)]
    working, service.answer = service.answer, lambda _: refusal(429, f"{limit} API request limit exceeded.")
    service.start(sites)
    assert len(await service.run(30)) == 1
    service.answer = working
    service.start(sites)
    assert await service.run(reset_s - 30, 10) == []
    assert len(await service.run(120, 10)) == 2


async def test_a_cell_that_always_fails_does_not_starve_the_others(service):
    working = service.answer
    service.answer = lambda query: refusal(400, "No data") if query["latitude"] == "48.15" else working(query)
    service.start([home("a"), home("b", **MUNICH)])
    await service.run(60)
    assert (service.pv_kw()[0].max() > 3, "1 of 2 cells" in service.alarm) == (True, True)


async def test_a_service_that_loses_its_weather_at_each_restart_still_keeps_to_the_limits(service):
    for _ in range(15):
        service.start([home()], calls_per_day=24, every="2h")
        await service.run(2)
        for path in service.folder.glob("state/weather/cells/*"):
            path.unlink()
    assert len(service.server.requests) == 10  # nine tenths of half a day's calls
    service.clock.now += 1800
    assert "calls are used up" in service.alarm


def test_no_minute_hour_or_day_holds_more_calls_than_the_free_service_allows():
    allowance, now, times = Allowance(), JUNE + 1234.5, []
    while now < JUNE + 2.5 * DAY_S:
        now += allowance.wait_s(now, 10_000)
        allowance.spend(now)
        times.append(now)
    most = [(np.searchsorted(times, np.add(times, s)) - np.arange(len(times))).max() for s in (60, 3600, DAY_S)]
    assert np.all(np.array(most) <= [600, 5000, 10_000])
    assert most[2] == 9000


def test_a_clock_that_was_years_ahead_does_not_stop_the_calls():
    allowance = Allowance()
    allowance.spend(JUNE + 1000 * DAY_S)
    assert allowance.wait_s(JUNE, 24) == 0


def test_a_scenario_knows_no_weather_server_and_needs_no_key(tmp_path):
    config = write_config(tmp_path, sites=[home()], forecast={"weather": {"feed": "open-meteo", "token": "${UNSET}"}})
    source = Sandbox(tmp_path).load(config).weather.source
    assert (source.server, source.key) == ("", None)


def test_checking_a_configuration_does_not_load_pvlib(tmp_path):
    config = write_config(tmp_path, sites=[home()], forecast={"weather": {"feed": "open-meteo"}})
    done = vpp("check", config, program=[sys.executable, "-X", "importtime", "-m", "vpp"])
    assert (done.returncode, "numpy" in done.stderr, "pvlib" in done.stderr) == (0, True, False)


async def test_the_daemon_keeps_the_weather_and_posts_the_alarm_of_a_failure(tmp_path, broker):
    def answer(query):
        return open_meteo(query, time.time()) if query["latitude"] == "52.55" else refusal(400, "No data")

    with publisher(answer) as server, publisher(lambda _: "") as hook:
        config = write_config(
            tmp_path,
            sites=[home("a"), home("b", 60.17, 24.94)],
            mqtt={"url": broker.url},
            control={"period": "200ms"},
            alarms={"webhook": hook.url},
            forecast={"weather": {"feed": "open-meteo", "url": server.url, "token": KEY}},
        )
        stray = tmp_path / "state" / "weather" / "cells" / "+1.0500+1.0500.npz"
        stray.parent.mkdir(parents=True)
        stray.touch()
        with daemon(config) as running:
            async with homes(config):
                await until(lambda: "stale_weather" in [json.loads(post)["kind"] for _, post, _ in hook.requests])
                await until(lambda: running.plans)
            assert await running.stop() == 0
    assert [path.name for path in stray.parent.iterdir()] == ["+52.5500+13.4500.npz"]
    assert (KEY in running.log, "failed part" in running.log) == (False, False)
