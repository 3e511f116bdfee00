import json
from pathlib import Path

import pytest
from pytest import approx

from tests.support.build import BATTERY, MONDAY, vpp, write_config
from tests.support.rig import MODBUS_FAMILIES
from tests.support.servers import free_port
from vpp.config.loading import load_settings
from vpp_drivers.config.document import read_document
from vpp_drivers.probe.search import probe_host
from vpp_drivers.profiles.catalog import SHIPPED, find_profile
from vpp_drivers.simulator.bench import Bench, Replay

PROFILES = SHIPPED | {"example": Path(__file__).parents[2] / "config" / "devices" / "profile.yaml"}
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


async def probed_with_a_mistake(folder, name, old, new, fault=None, **home):
    """Probes a family with a copy of its profile in which one text is replaced."""
    text = PROFILES[name].read_text().replace("pause_after_connecting: 1.5s, ", "")
    assert old in text
    (folder / "mine.yaml").write_text(text.replace(old, new))
    async with Bench("sungrow" if name == "example" else name, clock=lambda: MONDAY, **home) as bench:
        if fault:
            bench.fault(fault)
        return await probe_host("127.0.0.1", bench.address.port, None, {"mine": find_profile("mine.yaml", folder, "")})


@pytest.mark.parametrize(
    ("name", "old", "new", "home", "reason"),
    [
        ("example", "low-first", "high-first", {}, "a battery power of 65536 kW from `battery_power` (input register "
         "5213) cannot be right; check the word order, since the other one gives 1 kW"),
        ("example", "low-first", "high-first", {"soc": 0}, "a grid power of -65470.5 kW from `grid_power`"),
        ("example", "scale: 0.1", "scale: 1", {}, "a state of charge of 500 % from `soc` (input register 13022)"),
        ("example", "5213, type: s32", "5213, type: u32", {"pv_kw": 3}, "a battery power of 4.29497e+06 kW"),
        ("example", "5213, type: s32", "5213, scale: 1000, type: s32", {}, "check the address, type, scale and word"),
        ("huawei", "37765, type: s32", "37765, scale: 200, type: s32", {}, "a battery power of 200 kW"),
        ("huawei", "37758,", "37758, word_order: low-first,", {}, "a capacity of 655360 kWh"),
        ("huawei", "37046,", "37046, word_order: low-first,", {}, "a charge limit of 327680 kW"),
        ("kostal", "1068,", "1068, word_order: high-first,", {}, "the other one gives 10 kWh"),
        ("solaredge", "0xE174,", "0xE174, word_order: high-first,", {}, "the other one gives 1 kW"),
        ("solaredge", "0xE184,", "0xE184, word_order: high-first,", {}, "the other one gives 50 %"),
        ("example", "13022", "13023", {}, "it gives no value for the state of charge: `soc` (input register 13023) "
         "was refused with exception 2 (illegal data address)"),
        ("example", "table: input, scale", "scale", {}, "`soc` (holding register 13022) was refused with exception 2"),
        ("example", "5213", "5214", {}, "the battery power: `battery_power` (input register 5214) was refused"),
        ("example", "scale: 0.1", "scale: 0.1, range: [0, 1]", {}, "13022) holds 50, which is outside its range"),
        ("example", "scale: 0.1", "scale: 0.1, absent: 500", {}, "13022) holds 0x01F4, which means no value"),
        ("example", "13022,", "13022, unit: 9,", {}, "exception 11 (no such unit behind the gateway), for `soc` "
         "(input register 13022 of unit 9)"),
        ("example", "", "", {"fault": "exception"}, "exception 4 (device failure), for `"),
        ("kostal", "514,", "514, table: input,", {}, "(input register 514) was refused with exception 1 (illegal f"),
        ("sunspec-124", "124.ChaState", "802.SoC", {}, "`soc` (SunSpec 802.SoC) is not implemented"),
    ],
)  # fmt: skip
async def test_a_profile_that_does_not_fit_is_refused_with_the_register_at_fault(
    tmp_path, name, old, new, home, reason
):
    found = await probed_with_a_mistake(tmp_path, name, old, new, **home)
    assert (found.dispatchable, found.profile, found.battery, found.configuration) == (False, None, None, None)
    assert reason in "\n".join(found.reasons)


@pytest.mark.parametrize(
    ("name", "old", "new", "reason"),
    [
        ("example", "13009", "13008", "the meter: `grid_power` (input register 13008) was refused with exception 2"),
        ("kostal", "1080", "1081", "must turn it on: `control` (holding register 1081) was refused with exception 2"),
    ],
)
async def test_a_meter_or_a_requirement_that_cannot_be_read_is_named(tmp_path, name, old, new, reason):
    found = await probed_with_a_mistake(tmp_path, name, old, new)
    assert (found.dispatchable, found.battery.soc) == (False, 0.5)
    assert reason in found.reasons[0]


async def test_a_wrong_address_of_a_register_that_is_only_written_gets_a_note(tmp_path):
    found = await probed_with_a_mistake(tmp_path, "example", "13051", "13052")
    assert found.notes == ["`power` (holding register 13052) was refused with exception 2 (illegal data address)."]


async def test_a_shipped_profile_that_reads_nonsense_is_not_chosen():
    async with Bench("sungrow") as bench:
        bench.put(5213, [0, 1000])
        found = await probe_host("127.0.0.1", bench.address.port, 1)
    assert (found.profile, found.dispatchable) == (None, False)
    assert "As sungrow: a battery power of 65536 kW" in found.reasons[1]
