import asyncio
import json
import signal
import time

from pytest import approx

from tests.support.api import Api
from tests.support.build import BATTERY, mixed_fleet, vpp
from tests.support.live import daemon, homes, lived_until, until

# With a horizon of one slot, the batteries would be released if the clock passed a quarter hour.
CHARGE = {"interval": "15min", "horizon": "30min", "terminal_value_per_kwh": 1}


def rewrite(config, **keys):
    config.write_text(json.dumps(json.loads(config.read_text()) | keys, indent=1))


async def test_a_reload_changes_the_fleet_with_no_gap_and_a_bad_one_changes_nothing(broker, tmp_path):
    api = Api()
    config = mixed_fleet(tmp_path, broker, api=api.keys, planning=CHARGE, control={"period": "250ms"})
    a, b, c = json.loads(config.read_text())["sites"]
    d, e = ({"id": name, "batteries": [BATTERY]} for name in "de")
    rewrite(config, sites=[a, b, c, d, e])
    staying_kw = []

    def powers(fleet):
        return [site.home.batteries[0].power_kw for site in fleet.sites.values()]

    async with homes(config, lambda fleet: staying_kw.append(powers(fleet)[:2])) as fleet:
        for site in fleet.sites.values():
            site.home.demand = lambda _: (2, 0)
        rewrite(config, sites=[a, b, c, d])
        with daemon(config) as service:
            await until(lambda: powers(fleet) == approx([-5, -5, -5, -5, 2]) and api.answers())
            staying_kw.clear()

            for keys, message in (({"sites": [a, a]}, "'a'"), ({"sites": [a], "timezone": "Asia/Tokyo"}, "restart")):
                rewrite(config, **keys)
                reply = await asyncio.to_thread(api.post, "/api/actions/reload")
                assert (reply.status_code, message in reply.json()["detail"]) == (422, True)
            await until(lambda: "refused_reload" in api.alarms)
            assert api.read("sites")["total"] == 4

            slower = d | {"batteries": [BATTERY | {"max_charge_kw": 3}]}
            rewrite(config, sites=[e, slower, b, a], timezone=None)
            service.process.send_signal(signal.SIGHUP)
            await until(lambda: powers(fleet) == approx([-5, -5, 2, -3, -5]))
            await until(lambda: not fleet.sites["c"].commanded and "refused_reload" not in api.alarms)
            assert staying_kw
            assert staying_kw == [approx([-5, -5])] * len(staying_kw)

            second = await asyncio.to_thread(vpp, "run", config, timeout=60)
            assert (second.returncode, "another vpp is running" in second.stderr) == (2, True)
            assert powers(fleet) == approx([-5, -5, 2, -3, -5])


async def test_shadow_mode_plans_and_records_and_writes_to_no_device(broker, influx, tmp_path):
    api = Api()
    config = mixed_fleet(
        tmp_path,
        broker,
        api=api.keys,
        shadow=True,
        planning=CHARGE,
        control={"period": "250ms"},
        influxdb={"url": influx.url, "database": "vpp"},
    )
    async with homes(config) as fleet:
        with daemon(config) as service:
            await until(lambda: api.answers() and api.read("status")["sites"]["ok"] == 3 and service.plans)
            api.act("sites/b/override", 60, battery_kw=1)
            await lived_until(fleet, time.time() + 4)  # past the 3 s after which a site is commanded with no plan
            assert "shadow mode" in api.read("sites/b")["why"]
            assert await service.stop() == 0
        await lived_until(fleet, time.time() + 0.5)
        assert fleet.writes == 0
        assert {row["site"] for row in influx.query("SELECT * FROM battery")} == {"a", "b", "c"}

        rewrite(config, shadow=False)
        with daemon(config):
            await until(lambda: fleet.writes)
