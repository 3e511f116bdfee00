"""Chromium drives the console against `vpp demo`. Replies are replaced only for what the demo cannot show."""

import re
import signal
import socket
import subprocess
import time
from contextlib import suppress
from urllib.parse import parse_qs, urlsplit

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.build import VPP
from tests.support.servers import PATIENCE_S, free_port, wait_for

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
MARKUP = '<a href="x">a&b</a> #?%'
CHARTS_HOLD_DATA = """count => {
    const plots = [...document.querySelectorAll(".plot")];
    const drawn = plot => plot.querySelector("path.js-line") && plot.data.every(line => line.y.some(y => y !== null));
    return plots.length === count && plots.every(drawn);
}"""


class Demo:
    def __init__(self):
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        command = [*VPP, "demo", "--port", str(port), "--duration", "20min"]
        self.process = subprocess.Popen(command, stdout=subprocess.DEVNULL)

    def get(self, path):
        return httpx.get(f"{self.url}/api/{path}", timeout=PATIENCE_S, trust_env=False).json()

    def has_planned(self):
        assert self.process.poll() is None
        with suppress(httpx.TransportError):
            return self.get("status")["plan"]


@pytest.fixture(scope="module")
def demo():
    running = Demo()
    try:
        wait_for(running.has_planned, 2 * PATIENCE_S, "the demo's first plan")
        yield running
    finally:
        running.process.terminate()
        running.process.wait(PATIENCE_S)


@pytest.fixture(scope="module")
def context(chromium, demo):
    """One for all, so that the charts' script is fetched once. Its time zone is not the fleet's."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        context = browser.new_context(base_url=demo.url, timezone_id="America/Denver")
        context.set_default_timeout(1000 * PATIENCE_S)
        expect.set_options(timeout=1000 * PATIENCE_S)
        yield context
        browser.close()


@pytest.fixture
def errors():
    return []


@pytest.fixture
def page(context, demo, errors):
    """Fails any test in which the browser logs an error or asks another origin."""
    page, asked = context.new_page(), []
    page.on("request", lambda request: asked.append(request.url))
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    yield page
    page.close()
    assert errors == []
    assert [url for url in asked if not url.startswith(f"{demo.url}/")] == []


def answer_with(page, path, reply):
    page.route(f"**/api/{path}", lambda route: route.fulfill(json=reply))


def forgive_refusals(errors):
    """Chromium logs every reply in the 400s."""
    errors[:] = [error for error in errors if "responded with a status of 4" not in error]


def tab_to(page, target):
    expect(target).to_be_visible()
    for _ in range(30):
        page.keyboard.press("Tab")
        if target.evaluate("element => element === document.activeElement"):
            return
    pytest.fail(f"Tab does not reach {target}")


def outlast_a_poll(page):
    """The header's time is written after the page has been refreshed."""
    expect(page.locator("time")).not_to_have_text(page.locator("time").inner_text())


def confirm(page, verb):
    page.get_by_role("dialog").get_by_role("button", name=verb).click()


def test_the_first_screen_answers_and_its_charts_hold_data_even_on_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto("/")
    expect(page.locator(".answer")).to_have_text([re.compile("Yes|No"), re.compile(r"\d USD"), re.compile("alarm")])
    page.wait_for_function(CHARTS_HOLD_DATA, arg=5)
    expect(page.locator(".ytitle")).to_have_text(["kW", "% of capacity", "USD per kWh", "kW", "kW"])
    assert page.evaluate("() => document.documentElement.scrollWidth") == 360


def test_open_meteo_is_credited_on_every_page_only_while_its_weather_is_used(page, demo):
    credit = page.get_by_role("link", name="Weather data by Open-Meteo.com")
    page.goto("/")
    expect(page.locator("time")).to_be_visible()
    expect(credit).to_be_hidden()
    answer_with(page, "status", demo.get("status") | {"weather_feed": "open-meteo"})
    for name in ("overview", "sites"):
        page.goto(f"/#{name}")
        expect(credit).to_have_attribute("href", "https://open-meteo.com/")
        expect(page.get_by_role("link", name="CC BY 4.0")).to_be_visible()


def test_a_site_shows_its_terms_as_text_and_its_windows_on_the_charts(page, demo):
    name = demo.get("sites")["items"][0]["id"]
    site = demo.get(f"sites/{name}")
    timeline, (tariff,) = site["timeline"], site["timeline"]["import_price"]
    during = [n in (1, 2) for n in range(len(timeline["time"]))]
    timeline["in_peak_period"] = {tariff: during}
    timeline["import_allowance_price"] = {tariff: [0.01 if is_open else None for is_open in during]}
    answer_with(page, f"sites/{name}", site | {"terms": [{"name": MARKUP, "text": MARKUP}]})
    page.goto(f"/#site?id={name}")
    expect(page.locator(".card", has_text="Loads and terms").locator("dt, dd")).to_have_text([MARKUP] * 2)
    plot = page.get_by_role("img", name="Chart: Prices")
    expect(plot).to_contain_text("Peak period")
    drawn = plot.evaluate("plot => [plot.layout.shapes[0].x0, plot.layout.shapes[0].x1, plot.data[2].y.slice(0, 5)]")
    assert drawn == [1, 3, [None, 0.01, 0.01, 0.01, None]]


def test_todays_profit_is_shown_by_line_and_apart_from_the_households_savings(page, demo):
    lines = {"revenue_reserve": 5.0, "revenue_energy": 0.0, "revenue": 5.0, "payouts_top_up": 1.5, "profit": 3.5}
    today = {"until": "2030-01-07T09:15:00Z", "profit": 3.5, "household_savings": 0.75, "lines": lines, "advance": 0.4}
    answer_with(
        page, "status", demo.get("status") | {"timezone": "UTC", "settled_today": today | {"waiting": [MARKUP]}}
    )
    page.goto("/")
    card = page.locator(".card", has_text="What did we earn today?")
    expect(card.locator(".answer")).to_have_text("3.50 USD profit")
    expect(card.locator("dt")).to_have_text(
        ["Reserve revenue", "Top-up or repayment", "Households saved", "Paid for charge still in store"]
    )
    expect(card.locator("dd")).to_have_text(["5.00 USD", "-1.50 USD", "0.75 USD", "0.40 USD"])
    expect(card).to_contain_text(f"Waiting. {MARKUP}Settled from midnight to 09:15.")


def test_a_site_is_found_and_opened_by_keyboard(page):
    page.goto("/#sites")
    tab_to(page, page.get_by_role("searchbox"))
    page.keyboard.type("me-3")
    expect(page.locator("tbody a")).to_have_text(["home-3"])
    tab_to(page, page.get_by_role("link", name="home-3"))
    outlast_a_poll(page)
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="home-3")).to_be_focused()
    expect(page.locator(".why")).to_have_text(re.compile(r"^It is (charging|discharging|resting).*\.$"))
    page.wait_for_function(CHARTS_HOLD_DATA, arg=3)
    page.go_back()
    expect(page.get_by_role("searchbox")).to_have_value("me-3")


def test_an_override_reaches_the_battery_and_the_log(page, demo, errors):
    page.goto("/#site?id=home-2")
    page.get_by_role("button", name="Override").click()
    page.get_by_label("For how long").fill("48")
    page.get_by_label("Reason").fill(MARKUP)
    page.get_by_label("Power (kW)").fill("99")
    confirm(page, "Override")
    expect(page.get_by_role("dialog")).to_contain_text("battery_kw must be from -5 to 5 for this site.")
    forgive_refusals(errors)

    page.get_by_label("Power (kW)").fill("0.7")
    confirm(page, "Override")
    expect(page.locator(".why")).to_contain_text("discharging at 0.7 kW, because local told it to discharge 0.7 kW")
    assert demo.get("sites/home-2")["battery_kw"] == pytest.approx(0.7, abs=0.05)
    page.get_by_role("link", name="Log").click()
    expect(page.get_by_role("row").filter(has_text="Overrode to 0.7 kW discharge")).to_contain_text(MARKUP)


def test_releasing_everything_waits_for_a_confirmation(page, demo):
    page.goto("/")
    page.get_by_role("button", name="Release everything").click()
    assert demo.get("status")["mode"] == "running"
    confirm(page, "Release everything")
    expect(page.locator("#notices")).to_contain_text("Released.")
    page.get_by_role("button", name="Resume").click()
    confirm(page, "Resume")
    expect(page.locator("#state")).to_contain_text("Running")


def test_data_is_stale_while_the_service_does_not_answer(page, demo):
    page.goto("/#log")
    expect(page.locator("#state")).to_contain_text("Running")
    demo.process.send_signal(signal.SIGSTOP)
    try:
        expect(page.get_by_role("alert")).to_contain_text("Stale data. The service does not answer.")
    finally:
        demo.process.send_signal(signal.SIGCONT)
    expect(page.locator("#stale")).to_be_hidden()


def test_data_is_stale_when_time_stands_still_and_times_are_the_fleets(page, demo):
    frozen = {"time": "2026-07-01T12:00:00Z", "timezone": "Asia/Kolkata", "shadow": True}
    answer_with(page, "status", demo.get("status") | frozen)
    page.goto("/#log")
    expect(page.locator("time")).to_contain_text("17:30:00")
    expect(page.locator("#notices")).to_contain_text("Shadow mode.")
    page.evaluate("() => { const now = performance.now.bind(performance); performance.now = () => now() + 60000; }")
    expect(page.get_by_role("alert")).to_contain_text("has made no control step")


def test_a_large_fleet_keeps_its_page_and_names_stay_text(page, demo):
    site = demo.get("sites/home-1") | {"soc": None}
    site["timeline"] |= {name: {MARKUP: site["timeline"]["soc"]} for name in ("import_price", "export_price")}

    def list_sites(route):
        query = {"offset": ["0"]} | parse_qs(urlsplit(route.request.url).query)
        offset, limit = int(query["offset"][0]), int(query["limit"][0])
        items = [site | {"id": f"{MARKUP}{n}"} for n in range(offset, offset + limit)]
        route.fulfill(json={"total": 10_000, "offset": offset, "items": items})

    page.route(re.compile(r"/api/sites\?"), list_sites)
    answer_with(page, "sites/%3Ca%20href%3D%22x%22%3Ea%26b%3C%2Fa%3E%20%23%3F%2525", site)
    page.goto("/#sites")
    page.get_by_role("button", name="Next").click()
    outlast_a_poll(page)
    expect(page.locator("main")).to_contain_text("26\N{EN DASH}50 of 10,000")
    expect(page.get_by_role("button", name="Next")).to_be_focused()
    expect(page.get_by_role("cell", name="unknown").first).to_be_visible()
    page.get_by_role("link", name=f"{MARKUP}25").click()
    expect(page.locator("h1")).to_have_text(f"{MARKUP}25")
    expect(page.locator(".legendtext").last).to_have_text(f"{MARKUP} export")


def test_a_token_is_asked_for_and_then_sent(page, errors):
    def guard(route):
        if route.request.headers.get("authorization") == "Bearer sesame":
            route.continue_()
        else:
            route.fulfill(status=401, json={"detail": "Give a token."})

    page.route("**/api/**", guard)
    page.goto("/#markets")
    expect(page.get_by_role("dialog")).to_contain_text("Give a token.")
    page.keyboard.type("sesame\n")
    expect(page.locator("time")).to_be_visible()
    page.reload()
    expect(page.get_by_role("cell", name="Regulation").first).to_be_visible()
    forgive_refusals(errors)


def test_the_api_page_lists_routes_and_replies(page):
    page.goto("/docs")
    page.get_by_text("/api/sites/{site}/override").click()
    page.get_by_role("link", name="Override", exact=True).click()
    expect(page.locator("#Override")).to_contain_text("battery_kw")


def test_only_the_charts_script_may_be_cached(demo):
    with httpx.Client(base_url=demo.url, timeout=PATIENCE_S, trust_env=False) as client:
        assert "max-age" in client.get("/plotly.min.js").headers["cache-control"]
        assert client.get("/api/status").headers["cache-control"] == "no-store"


def test_an_idle_connection_stays_open_for_longer_than_httpx_would_reuse_it(demo):
    """A busy machine can only make it longer."""
    with socket.create_connection(("127.0.0.1", urlsplit(demo.url).port), PATIENCE_S) as connection:
        asked = time.monotonic()
        connection.sendall(b"GET /healthz HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
        assert connection.makefile("rb").read().startswith(b"HTTP/1.1 ")
    assert time.monotonic() - asked > httpx.Limits().keepalive_expiry + 1
