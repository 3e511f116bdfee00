"""The daemon with a trading desk on Mosquitto, and homes on both drivers."""

import csv
import json
import signal
from contextlib import contextmanager

import paho.mqtt.client as mqtt
from pytest import approx

from tests.support.build import MONDAY, mixed_fleet
from tests.support.live import SharedClock, daemon, homes, lived_until, until
from vpp.series.slots import stamp

GATE, BLOCK_START = MONDAY + 180, MONDAY + 300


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


def configure(folder, broker, market, **terms):
    """A reading stays fresh across a jump of the clock."""
    return mixed_fleet(
        folder,
        broker,
        planning={"interval": "5min", "horizon": "30min"},
        control={"stale_after": "5min", "command_lifetime": "15min"},
        markets={market: {"block": "5min", "gate_closure": "2min", **terms}},
    )


def battery_kw(fleet):
    return sum(site.home.batteries[0].power_kw for site in fleet.sites.values())


def idle(fleet):
    for site in fleet.sites.values():
        site.home.demand = lambda _: (0, 0)


async def pass_the_gate(fleet, service, clock):
    """Waits first for a plan that has every site, since the gate fixes the last plan's offer."""
    await until(lambda: "3 sites" in service.log.partition(" Plan ")[2])
    clock.jump_to(GATE)


async def test_an_award_survives_a_kill_and_the_fleet_follows_the_signal(broker, tmp_path):
    config, clock = configure(tmp_path, broker, "regulation", capacity_price=300), SharedClock(tmp_path, MONDAY)
    async with homes(config, clock=clock) as fleet:
        idle(fleet)
        with trading_desk(broker) as (heard, send):
            with daemon(config, clock) as service:
                await pass_the_gate(fleet, service, clock)
                await until(lambda: heard["offer"])
                offer = heard["offer"][0]
                assert (offer["time"], offer["offer_kw"], offer["award_kw"]) == (stamp(BLOCK_START), approx(15), None)
                send("award", market="regulation", time=offer["time"], award_kw=16)
                send("signal", time=stamp(clock()), regulation="up")
                send("award", market="regulation", time=offer["time"], award_kw=12)
                await until(lambda: heard["offer"][-1]["award_kw"] == 12)
                assert [refusal["refused"] for refusal in heard["refusal"]] == ["award", "signal"]
                await service.stop(signal.SIGKILL)

            def follows(share):
                send("signal", time=stamp(clock()), regulation=share)
                return battery_kw(fleet) == approx(12 * share, abs=0.3)

            clock.jump_to(BLOCK_START)
            with daemon(config, clock) as service:
                await until(lambda: service.plans and "stale signal" in service.log)
                for share in (0.5, 1, -0.25, -1, 0.1, 0):
                    await until(lambda share=share: follows(share))


async def test_an_award_by_file_and_a_call_by_mqtt(broker, tmp_path):
    config, clock = configure(tmp_path, broker, "reserve", price=300, backing="10min"), SharedClock(tmp_path, MONDAY)
    offers, awards = (tmp_path / "state" / "desk" / name for name in ("offers.csv", "awards.csv"))
    async with homes(config, clock=clock) as fleet:
        idle(fleet)
        with trading_desk(broker) as (heard, send), daemon(config, clock) as service:
            await pass_the_gate(fleet, service, clock)
            await until(offers.exists)
            (offer,) = csv.DictReader(offers.read_text().splitlines())
            awards.write_text(f"market,time,award_kw\nreserve,{offer['time']},9\n")
            await until(lambda: heard["offer"] and heard["offer"][-1]["award_kw"] == 9)

            plans = service.plans
            clock.jump_to(BLOCK_START)
            await until(lambda: service.plans > plans)
            await lived_until(fleet, clock() + 3)
            assert battery_kw(fleet) == approx(0, abs=0.2)

            plans, call_end = service.plans, clock() + 90
            send("call", start=stamp(clock()), end=stamp(call_end))
            await until(lambda: service.plans > plans)
            await lived_until(fleet, clock() + 3)  # the plan that the call brings must not undo the response
            await until(lambda: battery_kw(fleet) == approx(9, abs=0.2))
            clock.jump_to(call_end)
            await until(lambda: battery_kw(fleet) < 1)


async def test_sigusr1_leaves_every_site_commanded_and_the_next_start_goes_on_with_the_award(broker, tmp_path):
    config = configure(tmp_path, broker, "reserve", price=300, awards="auto", max_offer_kw=6)
    clock, released = SharedClock(tmp_path, MONDAY), []
    async with homes(config, clock=clock) as fleet:
        idle(fleet)
        site = fleet.sites["a"]
        with daemon(config, clock) as service, trading_desk(broker) as (heard, send):
            await pass_the_gate(fleet, service, clock)
            await until(lambda: heard["offer"])
            clock.jump_to(BLOCK_START)
            send("call", start=stamp(BLOCK_START), end=stamp(BLOCK_START + 300))
            await until(lambda: battery_kw(fleet) == approx(6, abs=0.2))
            await until(lambda: all(each.commanded for each in fleet.sites.values()))
            for each in fleet.sites.values():
                each.on_event = released.append
            assert await service.stop(signal.SIGUSR1) == 0
        last_epoch = site.command.epoch

        with daemon(config, clock) as service:
            await until(lambda: site.command.epoch > last_epoch and service.plans)
            await until(lambda: battery_kw(fleet) == approx(6, abs=0.2))
            assert "Going on with the last run's plan and bands, at 3 sites" in service.log
            assert "is released" not in released
            assert await service.stop() == 0
        await until(lambda: not any(each.commanded for each in fleet.sites.values()))
        assert not (tmp_path / "state" / "handover.npz").exists()
