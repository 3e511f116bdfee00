import json

import pytest
from pytest import approx

from tests.support.build import BATTERY, vpp, write_config
from tests.support.rig import MODBUS_FAMILIES
from tests.support.servers import free_port
from vpp.config.settings import load_settings
from vpp_drivers.config.document import read_document
from vpp_drivers.probe.search import probe_host
from vpp_drivers.simulator.bench import Bench, Replay

CAPTURES = {
    "fronius_ig": {"manufacturer": "Fronius", "model": "IG+V11.4", "ac_power_kw": 0.045, "frequency_hz": 60.0},
    "solaredge": {"manufacturer": "SolarEdge", "model": "SE33.3K", "ac_power_kw": 24.767, "frequency_hz": 59.99},
    "sma_no_battery": {"manufacturer": "SMA", "ac_power_kw": 14.47, "frequency_hz": 49.95},
    "veris_meter": {"sunspec_models": [1, 203], "ac_power_kw": 6.54},
}


def probed(shared, name):
    with Replay(shared / "data" / "sunspec" / f"{name}.txt") as replay:
        result = vpp("probe", f"modbus://127.0.0.1:{replay.address.port}", "--json")
        assert (result.returncode, replay.writes) == (0, [])
    return json.loads(result.stdout)


@pytest.mark.parametrize("name", CAPTURES)
def test_captures_of_real_devices_give_their_known_values_and_no_battery(shared, name):
    found = probed(shared, name)
    assert found.items() >= (CAPTURES[name] | {"battery": None, "dispatchable": False}).items()
    assert (124 in found["sunspec_models"]) == (name == "sma_no_battery")
    assert name != "veris_meter" or found["meter"]["exported_kwh"] is None


def test_a_real_700_series_device_has_a_battery_and_no_timer(shared):
    found = probed(shared, "outback_700")
    assert {701, 702, 704, 713} <= set(found["sunspec_models"])
    assert (found["battery"]["soc"], found["battery"]["capacity_kwh"], found["dispatchable"]) == (1, None, False)
    assert any("no dependable revert timer" in reason for reason in found["reasons"])


@pytest.mark.parametrize("family", MODBUS_FAMILIES)
async def test_it_recognises_each_family_and_its_entry_can_be_pasted(family, tmp_path):
    async with Bench(family, load_kw=7, soc=0.8) as bench:
        found = await probe_host("127.0.0.1", bench.address.port, None)
    assert (found.profile, found.unit, bench.writes) == (family.removesuffix("-float"), bench.address.unit, [])
    assert (found.battery.soc, found.battery.battery_kw, found.meter.grid_kw) == approx((0.8, 5, 2), abs=0.01)
    assert found.dispatchable == (family not in ("sma", "victron"))

    (tmp_path / "entry.yaml").write_text("sites:\n" + found.configuration.replace("# allow", "allow"))
    (site,) = read_document(tmp_path / "entry.yaml").values["sites"]
    site["batteries"] = [{key: value or BATTERY[key] for key, value in site["batteries"][0].items()}]
    (battery,) = load_settings(write_config(tmp_path, sites=[site])).direct_sites[0].batteries
    assert (battery.address, battery.capacity_kwh, battery.max_charge_kw) == (bench.address, 10, 5)


@pytest.mark.parametrize("base", [0, 50000])
async def test_it_finds_a_map_at_any_base(base):
    async with Bench("sunspec-124", base=base) as bench:
        assert (await probe_host("127.0.0.1", bench.address.port, 1)).dispatchable


@pytest.mark.parametrize(
    ("url", "message"),
    [("modbus://127.0.0.1:{}", "does not accept a connection"), ("http://127.0.0.1:{}", "not a URL with modbus://")],
)
def test_a_wrong_address_gets_one_message(url, message):
    result = vpp("probe", url.format(free_port()))
    assert (result.returncode, result.stderr.count("\n"), message in result.stderr) == (2, 1, True)
