"""Sends the whole service spoiled telemetry, forecasts, desk messages, files and requests, while it holds offers."""

import asyncio
import json
from functools import lru_cache

import httpx

from tests.fuzz.mutations import odd_value, spoiled_json, spoiled_text, spoiled_tree
from tests.support.build import BATTERY, MONDAY, write_config
from vpp.scenarios.runner import run_scenario
from vpp.series.slots import stamp
from vpp.web.server import build_app

_FAILURES = ("failed_control", "failed_part", "failed_plan", "store_error", "broker_error")
_BLOCK_S = 20
_DURATION_S = 60
_RULES = {"block": f"{_BLOCK_S}s", "backing": "1min", "max_offer_kw": 2, "awards": "desk"}
_FLEET = {
    "timezone": "America/New_York",
    "planning": {"interval": f"{_BLOCK_S}s", "horizon": "80s"},
    "mqtt": {"url": "mqtt://127.0.0.1"},
    "sites": [
        {"id": "a", "batteries": [BATTERY], "loads": [{"id": "car", "max_kw": 3, "shed_price_per_kwh": 1}]},
        {"id": "b", "batteries": [BATTERY]},
    ],
    "markets": {"regulation": {"capacity_price": 400, **_RULES}, "reserve": {"price": 400, **_RULES}},
}
_SCRIPT = {"start": stamp(MONDAY), "duration": f"{_DURATION_S}s", "steps": [{"at": "0s", "award": 1}]}


def _sound_messages(now):
    battery = {"soc": 0.5, "battery_kw": 1, "base_kw": 1, "available_charge_kw": 5, "available_discharge_kw": 5}
    battery |= {"charged_kwh": 10, "discharged_kwh": 9, "reserve_soc": 0.1}
    reading = {"time": stamp(now + 0.5), "grid_kw": 1, "pv_kw": 0, "batteries": [battery], "on_grid": True}
    reading |= {"epoch": 1, "seq": 1, "imported_kwh": 5, "exported_kwh": 4}
    return {
        "site/a/telemetry": reading | {"loads": [{"id": "car", "kw": 1, "needed_kwh": 2}]},
        "site/a/forecast": {"time": stamp(now), "start": stamp(now), "step_s": 60, "load_kw": [1, 2], "pv_kw": [0]},
        "market/award": {"market": "reserve", "time": stamp(now // _BLOCK_S * _BLOCK_S), "award_kw": 1},
        "market/signal": {"time": stamp(now), "regulation": 0.5},
        "market/call": {"start": stamp(now), "end": stamp(now + 10), "level": 1},
    }


def _sound_requests(now):
    until = {"until": stamp(now + 4), "reason": "a test"}
    return {
        "/api/awards": _sound_messages(now)["market/award"],
        "/api/actions/floors": until | {"min_soc": 0.3, "sites": ["b"]},
        "/api/sites/b/override": until | {"battery_kw": 1},
        "/api/sites/b/opt-out": until,
    }


def _spoiled_requests(random, now):
    """The last is sound, and reads what the others left behind."""
    route, sound = random.choice(list(_sound_requests(now).items()))
    yield "POST", route, {"content": spoiled_json(random, sound)}
    period = spoiled_tree(random, {"from": stamp(MONDAY), "to": stamp(now)})
    yield "GET", "/api/statements", {"params": {key: ascii(value).strip("'") for key, value in period.items()}}
    yield "GET", random.choice(("/api/status", "/api/sites/a", "/api/timeline", "/api/alarms", "/api/actions")), {}


def service(random, folder):
    """One run sends about 250 inputs. The service must refuse or take each, and go on."""
    faults, requests = {}, []

    def send(player):
        now, dispatcher = player.clock(), player.service.dispatcher
        for topic, sound in _sound_messages(now).items():
            player.desk.connection.publish(f"vpp/{topic}", spoiled_json(random, sound))
        if player.offset_s < _DURATION_S - 4:  # later ones would outlive the service
            for method, route, options in _spoiled_requests(random, now):
                requests.append(asyncio.create_task(_request(dispatcher, len(requests), method, route, options)))
        (desk := dispatcher.settings.state_dir / "desk").mkdir(exist_ok=True)
        (desk / "awards.csv").write_bytes(spoiled_text(random, f"market,time,award_kw\nreserve,{stamp(now)},1\n"))
        faults.update(dispatcher.faults.counts())

    (folder / "script.yaml").write_text(json.dumps(_SCRIPT))
    result = run_scenario(write_config(folder, **_FLEET), folder / "script.yaml", in_memory=True, on_sample=send)
    for request in requests:
        request.result()
    log = "\n".join(result.log)
    assert "Traceback" not in log, log
    assert not any(faults[kind] for kind in _FAILURES), log
    assert faults["malformed_reading"]
    assert faults["refused_message"]


async def _request(dispatcher, number, method, route, options):
    """Raises what a route raises. Each request is of another client, so that no limit on the rate holds it back."""
    transport = httpx.ASGITransport(_app_of(dispatcher), client=(f"client-{number}", 0))
    async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1", trust_env=False) as client:
        reply = await client.request(method, route, headers={"Content-Type": "application/json"}, **options)
    assert reply.status_code in (200, 400, 404, 409, 422), reply.text


_app_of = lru_cache(maxsize=1)(build_app)


def script(random, folder):
    steps = [
        {"at": "2s", "for": "2s", "site": "a", "load_kw": 2, "available_kw": 3, "lag": "1s", "misreport": {"soc": 0.2}},
        {"at": "2s", "for": "2s", "call": 1, "signal": "0.5"},
        {"at": "4s", "post": "/api/sites/b/opt-out", "body": {"until": stamp(MONDAY + 60)}},
        {"at": "4s", "post": "/api/awards", "body": {"market": "reserve", "time": "20s", "award_kw": 1}},
    ]
    sound = _SCRIPT | {"duration": "6s", "steps": steps, "expect": [{"from": "0s", "to": "4s", "soc": {"min": 0}}]}
    spoiled = spoiled_tree(random, sound) | {"duration": "6s"}  # a long scenario is no fault, only slow
    if random.random() < 0.3:
        spoiled["start"] = odd_value(random, sound["start"])
    (folder / "script.yaml").write_text(json.dumps(spoiled))
    result = run_scenario(write_config(folder, **_FLEET), folder / "script.yaml", in_memory=True)
    assert not [note for note in result.notes if "answered 500" in note]
    assert "Traceback" not in "".join(result.log)
