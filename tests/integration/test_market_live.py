"""The daemon with a trading desk on Mosquitto, and homes on both drivers."""

import asyncio
import csv
import json
import math
import signal
import time
from contextlib import contextmanager
from datetime import datetime

import paho.mqtt.client as mqtt
from pytest import approx

from tests.support.build import mixed_fleet
from tests.support.live import daemon, homes, until
from vpp.series.slots import stamp


@contextmanager
def trading_desk(broker):
    client, heard = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2), {"offer": [], "refusal": []}
    client.on_connect = lambda *_: client.subscribe([(f"vpp/market/{name}", 1) for name in heard])
    client.on_message = lambda _c, _d, message: heard[message.topic.split("/")[-1]].append(json.loads(message.payload))
    client.connect("127.0.0.1", broker.port)
    client.loop_start()
    try:
        yield heard, lambda name, **fields: client.publish(f"vpp/market/{name}", json.dumps(fields), qos=1)
    finally:
        client.disconnect()
        client.loop_stop()


def configure(folder, broker, markets):
    return mixed_fleet(folder, broker, planning={"interval": "10s", "horizon": "100s"}, markets=markets)


def battery_kw(fleet):
    return sum(site.home.batteries[0].power_kw for site in fleet.sites.values())


def idle(fleet):
    for site in fleet.sites.values():
        site.home.demand = lambda _: (0, 0)


async def test_an_award_survives_a_kill_and_the_fleet_follows_a_two_second_signal(broker, tmp_path):
    config = configure(tmp_path, broker, {"regulation": {"capacity_price": 300, "block": "30s", "gate_closure": "8s"}})
    async with homes(config) as fleet:
        idle(fleet)
        with trading_desk(broker) as (heard, send):
            with daemon(config) as service:
                await until(lambda: heard["offer"])
                offer = heard["offer"][0]
                assert (offer["offer_kw"], offer["award_kw"]) == (approx(15), None)
                send("award", market="regulation", time=offer["time"], award_kw=16)
                send("signal", time=stamp(time.time()), regulation="up")
                send("award", market="regulation", time=offer["time"], award_kw=12)
                await until(lambda: heard["offer"][-1]["award_kw"] == 12)
                assert [refusal["refused"] for refusal in heard["refusal"]] == ["award", "signal"]
                await service.stop(signal.SIGKILL)

            start, asked, given = datetime.fromisoformat(offer["time"]).timestamp(), [], []
            with daemon(config) as service:
                await until(lambda: service.plans and time.time() > start + 2)
                await until(lambda: "stale signal" in service.log, 5)
                while time.time() < start + 27:
                    asked.append(math.sin(time.time() / 2))
                    send("signal", time=stamp(time.time()), regulation=asked[-1])
                    await asyncio.sleep(1)
                    given.append(battery_kw(fleet))
                    await asyncio.sleep(1)
    assert len(asked) >= 6
    assert given == approx([12 * share for share in asked], abs=0.3)


async def test_an_award_by_file_and_a_call_by_mqtt(broker, tmp_path):
    config = configure(
        tmp_path, broker, {"reserve": {"price": 300, "block": "20s", "gate_closure": "4s", "backing": "1min"}}
    )
    offers, awards = (tmp_path / "state" / "desk" / name for name in ("offers.csv", "awards.csv"))
    async with homes(config) as fleet:
        idle(fleet)
        with trading_desk(broker) as (_, send), daemon(config) as service:
            await until(offers.exists)
            (offer,) = csv.DictReader(offers.read_text().splitlines())
            awards.write_text(f"market,time,award_kw\nreserve,{offer['time']},9\n")
            start = datetime.fromisoformat(offer["time"]).timestamp()
            await until(lambda: time.time() > start + 3)
            before_kw, plans = battery_kw(fleet), service.plans
            send("call", start=stamp(time.time()), end=stamp(start + 14))
            await until(lambda: service.plans > plans and time.time() > start + 12)
            assert battery_kw(fleet) - before_kw == approx(9, abs=0.2)
            await until(lambda: battery_kw(fleet) < before_kw + 1, 8)
