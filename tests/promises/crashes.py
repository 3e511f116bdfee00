"""Has a release write its stored data, and kills it, so that the files are as a crash leaves them."""

from tests.promises import fleet, internals, inverter
from tests.promises.stage import DAY_S, NOON, seconds, stamp
from tests.promises.tour import Tour

FAST_CLOCK = NOON + 30 * DAY_S
_GATEWAY = f"""\
id: d
mqtt: {{url: "${{BROKER}}"}}
driver: {inverter.DRIVER}
batteries: {inverter.BATTERIES}
period: 100ms
"""


def history(stage):
    """Returns what the API shows of the stored past."""
    lists = {name: stage.read(name, limit=1000)["items"] for name in ("actions", "plans", "offers", "awards")}
    status = stage.read("status")
    return lists | {
        "status": {key: status[key] for key in ("mode", "floors")},
        "feeds": {feed["name"]: _cache_span(feed, status["time"]) for feed in status["feeds"]},
        "orders": {site: stage.read(f"sites/{site}")["order"] for site in "abcd"},
    }


def _cache_span(feed, now):
    return {"filled": stamp(round(seconds(now) - feed["age_s"], 3)), "ends": feed["ends"]}


def crash_service(stage):
    """Runs the service three times on one state folder, and returns what the last run knew when it was killed.

    The first run has a clock that is a month fast, so that later epochs can come only from the store. The second is
    the tour, without InfluxDB, so that its points are in the store. The third holds an inverter while InfluxDB fails.
    """
    stage.set_clock(FAST_CLOCK)
    fleet.install(stage.folder)
    with stage.serving():
        stage.stop()
    with Tour(stage).taken(influx_url=None):
        stage.stop()
    with inverter.serving(stage, inverter.OWNERS_SETTINGS) as bench:
        with stage.serving(stage.failing_server.url, inverter.SITE):
            _hold_inverter(stage, bench)
            shown = history(stage)
        return {
            "time": stage.now,
            "publisher": stage.variables["PUBLISHER"],
            "epoch": stage.messages("vpp/site/a/command")[-1]["epoch"],
            "registers": inverter.settings_of(bench),
            "history": shown,
            "backlog": internals.backlog_lines(stage.state_dir).splitlines(),
        }


def _hold_inverter(stage, bench):
    stage.until(lambda: stage.read("sites/d")["soc"], "a reading of the inverter")
    stage.act("sites/d/override", battery_kw=2, until=stamp(NOON + 3600))
    # A site that has just appeared gets its first command some seconds later, and the inverter's next cycle obeys it.
    for now in (stage.now + inverter.CYCLE_S / 2, stage.now + inverter.CYCLE_S):
        stage.report(now, fleet.readings(now))
    stage.until(lambda: _discharges(bench), "the inverter to discharge")
    last_point = f" {round(1000 * now)}\n"
    stage.until(lambda: last_point in internals.backlog_lines(stage.state_dir), "the backlog to be saved")


def crash_gateway(stage):
    """Kills a gateway while it holds an inverter, and returns how things then stood."""
    battery = {"min_kw": 2, "max_kw": 2, "regulation_kw": 0, "reserve_kw": 0, "min_soc": 0, "max_soc": 1}
    command = {"epoch": 1, "seq": 1, "expires": stamp(NOON + 3600), "grid_target_kw": 0, "batteries": [battery]}
    command |= dict.fromkeys(("import_limit_kw", "export_limit_kw", "pv_limit_kw"))
    stage.set_clock(NOON)
    (stage.folder / "gateway.yaml").write_text(_GATEWAY)
    with inverter.serving(stage, inverter.OWNERS_SETTINGS) as bench:
        with stage.running("gateway", "gateway.yaml"):
            command_gateway(stage, command)
        return {
            "time": stage.now,
            "command": command,
            "registers": inverter.settings_of(bench),
            "flash_writes": internals.gateway_flash_writes(stage.state_dir),
            "telemetry": stage.messages("vpp/site/d/telemetry")[-1],
        }


def command_gateway(stage, command):
    """Returns once the gateway has had the inverter discharge, and has reported since."""
    stage.until(lambda: b"online" in stage.heard.get("vpp/site/d/status", ()), "the gateway to be online")
    stage.send("vpp/site/d/command", command)
    stage.set_clock(stage.now + inverter.CYCLE_S)  # its first reading may have come before it was online

    def has_reported_discharge():
        readings = stage.messages("vpp/site/d/telemetry")
        if readings and readings[-1]["batteries"][0]["battery_kw"] > 1.5:
            return True
        if readings and seconds(readings[-1]["time"]) == stage.now:
            stage.set_clock(stage.now + inverter.CYCLE_S)
        return False

    stage.until(has_reported_discharge, "the gateway to report a discharge")


def _discharges(bench):
    return bench.get(0xE00D) == [4]  # SolarEdge's command to export, which is written last
