"""A mistake in a script is one line that names its place."""

import pytest

from tests.support.cues import act
from vpp.config.loading import load_settings
from vpp_drivers.errors import InputError

POST = {"at": "2s", "post": "/api/sites/home-1/override"}


@pytest.mark.parametrize(
    ("step", "key", "words"),
    [
        ({"at": "1s"}, "", "does nothing"),
        ({"load_kw": 1}, ".at", "missing"),
        ({"at": "soon", "soc": 1}, ".at", "not a duration"),
        ({"at": "2min", "soc": 1}, ".at", "not before the end"),
        ({"at": "1s", "soc": 80}, ".soc", "at most 1"),
        ({"at": "1s", "load_kw": "nan"}, ".load_kw", "finite"),
        ({"at": "1s", "lod_kw": 1}, ".lod_kw", "Did you mean 'load_kw'"),
        ({"at": "1s", "site": "home-9", "soc": 1}, ".site", "no site 'home-9'"),
        ({"at": "1s", "site": "home-1", "broker": "stop"}, ".site", "means nothing here"),
        ({"at": "1s", "fault": "silent"}, ".fault", "Did you mean 'silence'"),
        ({"at": "1s", "soc": 1, "for": "1s"}, ".for", "cannot last"),
        ({"at": "1s", "call": 1}, ".call", "sells no reserve"),
        ({"at": "1s", "award": 1}, ".award", "awards: desk"),
        ({"at": "1s", "signal": 2}, ".signal", "from -1 to 1"),
        ({"at": "1s", "misreport": {"soc": 100}}, ".misreport", "home-2 is read from its registers"),
        ({"at": "1s", "feed": "spot", "file": "vpp.yaml"}, ".feed", "no feed 'spot'"),
        ({"at": "1s", "service": "start"}, ".service", "running already"),
        ({"at": "1s", "service": "reload", "config": "gone.yaml"}, ".config", "relative to the script"),
        ({"at": "1s", "service": "kill", "for": "1s", "config": "script.yaml"}, ".config", "the key is unknown"),
        ({"at": "2s", "post": "/api/nothing"}, ".post", "404"),
        ({"at": "2s", "post": "/api/actions/halt"}, ".post", "422"),
        ({"at": "2s", "post": "http://127.0.0.1:9/api/actions/pause"}, ".post", "not a route"),
        ({"at": "2s", "post": "/api/awards"}, ".post", "body.market"),
        (act("2s", "floors", min_soc=0.5, until="1h", sites=[]), ".post", "body.sites: It is empty"),
        (POST | {"body": {"battery_kw": 1}}, ".post", "body.until"),
        (POST | {"body": {"battery_kw": 50, "until": "1h"}}, ".post", "from -5 to 5"),
        (POST | {"body": {"battery_kw": 1, "until": "1s"}}, ".post", "in the future"),
    ],
)
def test_a_mistake_in_a_step_names_it(files, step, key, words):
    with pytest.raises(InputError) as caught:
        files.run([step])
    assert caught.value.place.endswith(f"script.yaml, line 5, steps[1]{key}")
    assert words in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("expectation", "words"),
    [
        ({"at": "1s"}, "expects nothing"),
        ({"grid_kw": {}}, "no limit"),
        ({"grid_kw": {"min": 2, "max": 1}}, "min is above max"),
        ({"soc": {"max": 90}}, "from 0 to 1"),
        ({"site": "home-1", "no_alarm": "broker_error"}, "never about a site"),
        ({"alarm": "silent"}, "Did you mean 'silent_site'"),
        ({"feeder": "road", "soc": {"min": 0}}, "no feeder 'road'"),
        ({"from": "1min", "to": "30s", "soc": {"min": 0}}, "covers no sample"),
        ({"from": "2.5s", "to": "3.5s", "soc": {"min": 0}}, "covers no sample"),
        ({"from": "2min", "soc": {"min": 0}}, "covers no sample"),
        ({"at": "3min", "soc": {"min": 0}}, "after the end"),
        ({"at": "1s", "to": "2s", "soc": {"min": 0}}, "both a moment and a span"),
    ],
)
def test_a_mistake_in_an_expectation_names_it(files, expectation, words):
    with pytest.raises(InputError, match=words) as caught:
        files.run(expect=[expectation])
    assert "line 6, expect[0]" in caught.value.place


def test_an_expectation_of_a_site_that_has_not_yet_joined_covers_no_sample(files):
    files.configure("more.yaml", sites=[files.site("home-3")])
    steps = [{"at": "6s", "service": "reload", "config": "more.yaml"}]
    with pytest.raises(InputError, match=r"expect\[0\]: it covers no sample"):
        files.run(steps, [{"to": "6s", "site": "home-3", "soc": {"min": 0}}], "10s")


def test_a_service_cannot_be_killed_twice(files):
    with pytest.raises(InputError, match=r"steps\[2\].service: the service is down at 20s"):
        files.run([{"at": "10s", "service": "kill", "for": "1min"}, {"at": "20s", "service": "kill"}])


def test_a_signal_beyond_one_is_refused_with_its_time(files):
    files.selling("regulation")
    (files.folder / "signal.csv").write_text("time,signal\n2030-06-03T16:00:00Z,0\n2030-06-03T16:00:02Z,40\n")
    with pytest.raises(InputError, match=r"steps\[1\].signal: .*the signal is 40 at 2030-06-03T16:00:02Z"):
        files.run([{"at": "0s", "signal": "signal.csv"}])


def test_two_sites_that_would_share_a_meter_are_told_so(files):
    files.configure(sites=[files.site(f"unit-{n}", driver=files.modbus(unit=n)) for n in (1, 2)])
    with pytest.raises(InputError, match="unit 200, where a site's meter is"):
        files.run()


@pytest.mark.parametrize(
    ("terms", "rated_kw", "notes"),
    [
        ({"offer_step_kw": 4}, 27, []),
        ({"offer_step_kw": 100, "max_offer_kw": 0}, 5, []),
        (
            {"offer_step_kw": 100},
            5,
            ["no reserve offer can be made; raise its max_offer_kw, or lower its offer_step_kw"],
        ),
        ({"offer_step_kw": 3, "min_offer_kw": 3.5}, 5, ["no reserve offer can be made"]),
        ({"gate_closure": "1h"}, 5, ["the horizon is too short for any reserve offer"]),
        ({}, 5000, ["a battery of home-2 has 5000 kW on 13.5 kWh; give kW, not watts"]),
    ],
)
def test_a_value_that_is_allowed_but_can_hardly_be_meant_gets_a_note(files, terms, rated_kw, notes):
    battery = {"capacity_kwh": 13.5, "max_charge_kw": rated_kw, "max_discharge_kw": 5}
    config = files.selling("reserve", terms, sites=[files.site("home-1"), files.site("home-2", batteries=[battery])])
    for warning, note in zip(load_settings(config).warnings(), notes, strict=True):
        assert warning.startswith(note)
