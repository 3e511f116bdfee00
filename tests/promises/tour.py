"""Takes a running service through all that it does, and notes each route, topic, key, metric and field that it shows."""

import json
import re
from contextlib import contextmanager
from functools import partial

from tests.promises import declared, inventory
from tests.promises.stage import DAY_S, NOON, RELEASED, reading, stamp, vpp
from tests.support.publisher import publisher

END = NOON + 105
STEP_S = 15
# For each feed of fleet.yaml, per kWh: yesterday, today and tomorrow.
FEED_PRICES = {"topic": (31, 32, 33), "watched": (4, 5, 6), "url": (41, 42, 43), "awattar": (7, 8, 9)}
MIDNIGHTS = [NOON + (day - 0.5) * DAY_S for day in (-1, 0, 1)]
_PAGES = ("/", "/docs", "/openapi.json", "/metrics")
_REPLIES = (
    *("/healthz", "/readyz", "/api/status", "/api/timeline", "/api/regulation", "/api/sites", "/api/sites/a"),
    *("/api/plans", "/api/offers", "/api/awards", "/api/events", "/api/alarms", "/api/actions", "/api/sites/unknown"),
)
_PUBLISHED = ("vpp/site/a/command", "vpp/fleet/signal", "vpp/market/offer", "vpp/market/refusal")


@contextmanager
def price_sources(stage):
    """Gives each feed of fleet.yaml its prices."""

    def table(feed):
        rows = zip(MIDNIGHTS, FEED_PRICES[feed], strict=True)
        return "time,price\n" + "".join(f"{stamp(start)},{price}\n" for start, price in rows)

    def answer(query):
        if "start" not in query:
            return table("url")
        days = [
            {"start_timestamp": int(1000 * start), "end_timestamp": int(1000 * (start + DAY_S))}
            | {"marketprice": 1000 * price, "unit": "Eur/MWh"}
            for start, price in zip(MIDNIGHTS, FEED_PRICES["awattar"], strict=True)
        ]
        return json.dumps({"object": "list", "data": days})

    (stage.folder / "watched.csv").write_text(table("watched"))
    stage.send("prices/import", table("topic"), retain=True)
    with publisher(answer) as server:
        stage.variables["PUBLISHER"] = server.url
        yield
    stage.send("prices/import", "", retain=True)


class Tour:
    """`routes`, `topics` and `metrics` are inventories. It leaves orders standing and an awarded block unfinished."""

    def __init__(self, stage):
        self.stage = stage
        self.routes = inventory.empty()
        self.topics = inventory.empty()
        self.metrics = inventory.empty()

    def run(self, influx_url):
        stage = self.stage
        with price_sources(stage), stage.serving(influx_url):
            stage.until(lambda: all(feed["ends"] for feed in stage.read("status")["feeds"]), "every feed's prices")
            self._report_yesterday()
            self._trade()
            self._send_mistakes()
            self._lose_a_site()
            self._read_everything()
            self._act()
            self._note_messages()
            stage.stop()
        return self

    def _report_yesterday(self):
        """A forecast is judged against the day before, and a battery's life is estimated after a day of readings."""
        for step in range(5):
            self.stage.report(NOON - DAY_S - 600 + step * STEP_S, self._reading)
        self.stage.replan()

    def _trade(self):
        """Passes the end of a quarter of an hour, with awards that come in each of the three ways."""
        stage = self.stage
        for now in range(int(NOON) - 180, int(END) + 1, STEP_S):
            stage.report(float(now), self._reading)
            stage.send("vpp/market/signal", {"time": stamp(now), "regulation": 0.25})
            if now % 60 == 0:
                stage.replan()
            elif now % 60 == 45:
                self._award(now + STEP_S)
        self._await_broadcast("signal", {"time": stamp(END), "regulation": 0.5}, "regulation", 0.5)
        self._await_broadcast("call", {"start": stamp(END - 1), "end": stamp(END + 5), "level": 0.25}, "reserve", 0.25)

    def _award(self, start):
        stage = self.stage

        def announced(market, award_kw):
            wanted = {"market": market, "time": stamp(start), "award_kw": award_kw}
            return any(wanted.items() <= offer.items() for offer in stage.messages("vpp/market/offer"))

        stage.until(lambda: announced("regulation", None) and announced("reserve", None), "offers on vpp/market/offer")
        award = {"market": "regulation", "time": stamp(start), "award_kw": 2.5}
        stage.send_until("vpp/market/award", award, partial(announced, "regulation", 2.5))
        if start == NOON:
            (stage.folder / "awards.csv").write_text(f"market,time,award_kw\nreserve,{stamp(start)},1.5\n")
            (stage.folder / "awards.csv").replace(stage.state_dir / "desk" / "awards.csv")
        else:
            self._post("/api/awards", market="reserve", time=stamp(start), award_kw=1.5)
        stage.until(partial(announced, "reserve", 1.5), "the award of reserve")

    def _await_broadcast(self, name, message, key, share):
        def is_broadcast():
            return any(signal[key] == share for signal in self.stage.messages("vpp/fleet/signal"))

        self.stage.send_until(f"vpp/market/{name}", message, is_broadcast)
        self.topics[f"takes vpp/market/{name}"] = set(message)

    def _send_mistakes(self):
        """Unknown keys are ignored. So a key is still read if a wrong value in it gets the message refused."""
        stage = self.stage
        forecast = {"time": stamp(END), "start": stamp(END), "step_s": 60, "pv_kw": [1], "load_kw": [None]}
        award = {"market": "regulation", "time": stamp(END + STEP_S), "award_kw": 2.5}
        for topic, message, trouble in (
            ("vpp/site/a/telemetry", self._reading("a"), "malformed_reading"),
            ("vpp/site/a/forecast", forecast, "refused_message"),
            ("vpp/market/award", award, "refused_message"),
        ):
            for key, spoiled in _spoiled_copies(message):
                stage.set_clock(stage.now + 0.125)  # or the site would count as flooding
                before = self._troubles(trouble)
                stage.send(topic, spoiled)
                stage.until(lambda t=trouble, n=before: self._troubles(t) > n, f"a wrong {key} on {topic} to be refused")
                self.topics[f"takes {topic}"].add(key)

    def _troubles(self, kind):
        text = self.stage.api.get("/metrics").text
        counts = re.findall(rf'^vpp_troubles_total\{{.*kind="{kind}".*}} (\S+)', text, re.MULTILINE)
        assert counts, f"the metric vpp_troubles_total has no {kind}"
        return sum(map(float, counts))

    def _lose_a_site(self):
        stage = self.stage
        stage.send_until("vpp/site/b/status", "offline", lambda: stage.read("sites/b")["status"] == "silent")
        self.topics["takes vpp/site/b/status"] = {"offline"}
        stage.until(lambda: stage.webhook.requests and stage.read("alarms")["items"], "an alarm")

    def _read_everything(self):
        stage = self.stage
        stage.replan()
        for path in _PAGES:
            self._note(stage.api.get(path), with_keys=False)
        for path in _REPLIES:
            self._note(stage.api.get(path))
        self._note(stage.api.get("/api/statements", params={"from": stamp(NOON - 180), "to": stamp(NOON)}))
        for path, methods in stage.api.get("/openapi.json").json()["paths"].items():
            for method, operation in methods.items():
                if names := {each["name"] for each in operation.get("parameters", ()) if each["in"] == "query"}:
                    self.routes[f"query of {method.upper()} {path}"] = names
        for line in stage.api.get("/metrics").text.splitlines():
            if declaration := re.match(r"# TYPE (vpp_\w+) (\w+)", line):
                self.metrics[declaration[1]].add(declaration[2])
            elif sample := re.match(r"(vpp_\w+)(\{.*})? ", line):
                self.metrics[sample[1]] |= set(re.findall(r'\w+="[^"]*"', sample[2] or ""))
        status = vpp(stage.folder, "status", "vpp.yaml", "--json", **stage.variables)
        self.routes["vpp status --json"] = set(json.loads(status))

    def _act(self):
        until = stamp(NOON + 3600)
        for action in ("replan", "reload", "release", "resume"):
            self._post(f"/api/actions/{action}")
        self._post("/api/actions/floors", min_soc=0.9, until=until)
        self._post("/api/actions/lower-floors")
        self._post("/api/sites/b/opt-out", until=until)
        self._post("/api/sites/b/resume")
        self._post("/api/actions/floors", min_soc=0.3, until=until, sites=["b"])
        self._post("/api/sites/a/override", battery_kw=-1.25, until=until)
        self._post("/api/sites/c/opt-out", until=until)
        self._post("/api/actions/pause")
        for path in ("/api/status", "/api/sites/a", "/api/actions"):
            self._note(self.stage.api.get(path))

    def _note_messages(self):
        stage = self.stage
        for topic in _PUBLISHED:
            for message in stage.until(partial(stage.messages, topic), f"a message on {topic}"):
                self.topics[f"sends {topic}"] |= inventory.json_keys(message)
        for _, body, _ in stage.webhook.requests:
            self.topics["sends to alarms.webhook"] |= set(json.loads(body))
        self.topics["writes desk/offers.csv"] = declared.contents_of(stage.state_dir / "desk" / "offers.csv")

    def _post(self, path, **body):
        self._note(self.stage.api.post(path, json=body | {"reason": "Grüße, and a 'quote'"}))

    def _note(self, reply, with_keys=True):
        names = self.routes[f"{reply.request.method} {reply.request.url.path} {reply.status_code}"]
        names.add(reply.headers.get("content-type", "").partition(";")[0])
        if with_keys and "application/json" in names:
            names |= inventory.json_keys(reply.json())

    def _reading(self, site):
        """Its batteries stay within the last command, or the site would be left out of the offers."""
        bands = [command["batteries"] for command in self.stage.messages(f"vpp/site/{site}/command")]
        message = reading(site, self.stage.now, 0.0)
        for battery, band in zip(message["batteries"], bands[-1] if bands else (), strict=False):
            battery["base_kw"] = min(max(0.5, band["min_kw"]), band["max_kw"])
            battery["battery_kw"] = battery["base_kw"] + 0.2 * band["regulation_kw"]
            message["grid_kw"] -= battery["battery_kw"]
        return message


def _spoiled_copies(message):
    """Each key, also of a list's first entry, with a copy of the message in which it has a value of no use."""
    for key, value in message.items():
        yield key, message | {key: {"no": "use"}}
        if isinstance(value, list) and isinstance(value[0], dict):
            for inner, entry in _spoiled_copies(value[0]):
                yield f"{key}[].{inner}", message | {key: [entry, *value[1:]]}


def influx_schema(influx):
    """For each measurement: its fields as `soc:float`, and its tags as `site:tag`."""
    found = inventory.empty()
    for name in (row["name"] for row in influx.query("SHOW MEASUREMENTS")):
        found[name] |= {f"{row['fieldKey']}:{row['fieldType']}" for row in influx.query(f'SHOW FIELD KEYS FROM "{name}"')}
        found[name] |= {f"{row['tagKey']}:tag" for row in influx.query(f'SHOW TAG KEYS FROM "{name}"')}
    return found


def grafana_queries():
    return (RELEASED / "grafana-queries.txt").read_text().splitlines()


def empty_columns(influx, query):
    """Those of a query's answer that hold no value, with the variables filled in as Grafana would."""
    values = {
        "$timeFilter": f"time >= {NOON - 3600:.0f}s and time <= {NOON + 3600:.0f}s",
        "$__interval": "1m",
        "$site": "a",
    }
    rows = influx.query(re.sub(r"\$\w+", lambda match: values[match[0]], query))
    if not rows:
        return ["all"]
    return [column for column in rows[0] if all(row[column] is None for row in rows)]
