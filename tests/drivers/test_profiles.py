"""Profiles that users write."""

import runpy
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import settings as effort
from hypothesis import strategies as st
from pytest import approx

from tests.support.build import BATTERY, settings
from tests.support.rig import rig
from vpp_drivers.errors import InputError
from vpp_drivers.profiles.catalog import SHIPPED, find_profile
from vpp_drivers.profiles.formula import Formula

ROOT = Path(__file__).parents[2]
EXAMPLE = (ROOT / "config" / "devices" / "profile.yaml").read_text()


def loaded(folder, text):
    (folder / "mine.yaml").write_text(text)
    return find_profile("mine.yaml", folder, "")


async def test_a_device_is_added_with_a_file_and_no_code(tmp_path):
    async with rig("sungrow", profile=loaded(tmp_path, EXAMPLE)) as r:
        assert [await r.cycle((-2, -2)), await r.cycle((1, 1)), await r.release()] == approx([-2, 1, 2])


async def test_a_profile_that_uses_the_pv_limit_curtails(tmp_path):
    text = EXAMPLE.replace("  heartbeat: {", "  pv_limit: {address: 33046, type: u16, scale: 10}\n  heartbeat: {")
    profile = loaded(tmp_path, text.replace("  set:\n", "  set:\n    - pv_limit: first(pv_limit_w, 5000)\n"))
    site = {"id": "home", "pv_curtailable": True, "batteries": [BATTERY]}
    assert settings(
        tmp_path, sites=[site | {"driver": {"type": "modbus", "profile": "mine.yaml", "host": "192.0.2.7"}}]
    )
    async with rig("sungrow", profile=profile) as r:
        for limit_kw, word in ((1.5, 150), (None, 500)):
            await r.cycle((0, 0), pv_limit_kw=limit_kw)
            assert r.bench.get(33046) == [word]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("type: s32, table", "type: i32, table", r"line \d+, registers.battery_power.type: 'i32' is not allowed"),
        ("address: 13022", "address: 130220", r"registers.soc.address: .* out of range"),
        ("address: 13022", "adress: 13022", r"registers.soc.adress: .*Did you mean 'address'"),
        ("scale: 0.1", "scale: 0", r"registers.soc.scale: the scale is zero"),
        (
            "soc_percent: soc",
            "soc_percent: socc",
            r"read.soc_percent: the name 'socc' is unknown here. Did you mean 'soc'",
        ),
        ("soc_percent: soc", "soc_percent: power_w", r"read.soc_percent: the name 'power_w' is unknown here"),
        ("soc_percent: soc", "soc_percent: __import__('os')", r"read.soc_percent: .* is not a formula"),
        ("soc_percent: soc", "soc_percent: 9 ** 9 ** 9", r"is not a formula"),
        ("- power: abs(power_w)", "- powr: abs(power_w)", r"steps.set\[3\].powr: there is no register 'powr'"),
        ("- power: abs(power_w)", "- soc: abs(power_w)", r"steps.set\[3\].soc: it can only be read"),
        ("- power: abs(power_w)", "- {power: abs(power_w), heartbeat: 1}", r"does not follow power in the map"),
        ("13051, type: u16", "13051, type: u16, persistent: true", r"written to flash all day"),
        ("heartbeat: timer_s", "heartbeat: 60", r"timer.kind: nothing sets the timer"),
        (
            "- direction: 0xCC",
            "- direction: power_w",
            r"steps.release\[0\].direction: the name 'power_w' is unknown here",
        ),
        (
            "{address: 13022, type: u16, table: input, scale: 0.1}",
            "{point: 124.Charge}",
            r"no point Charge in model 124",
        ),
        (
            "{address: 13022, type: u16, table: input, scale: 0.1}",
            "{topic: a/b}",
            r"topics and Modbus registers are mixed",
        ),
        (", positive: export", "", r"meter.positive: the key is missing"),
    ],
)
def test_a_wrong_profile_is_refused_with_its_place(tmp_path, old, new, message):
    assert old in EXAMPLE
    with pytest.raises(InputError, match=rf"mine.yaml.*{message}"):
        loaded(tmp_path, EXAMPLE.replace(old, new, 1))


@effort(max_examples=150)
@given(st.sampled_from(sorted(SHIPPED)), st.floats(0, 1), st.integers(0, 30), st.text("a1.{}[]:,- \n*&'", max_size=4))
def test_a_damaged_profile_is_read_or_refused_cleanly(tmp_path, name, where, cut, junk):
    text = SHIPPED[name].read_text()
    at = int(where * len(text))
    with suppress(InputError):
        assert loaded(tmp_path, text[:at] + junk + text[at + cut :]).polled


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a + missing", None),
        ("max(a, missing)", None),
        ("a / zero", None),
        ("first(missing, zero, a)", 0),
        ("missing or zero or a", 6),
        ("1 if missing > 0 else 2", 2),
        ("not missing == 3", True),
        ("clip(-a, -4, 4) * (a & 2)", -8),
        ("ceil(0.07 * 100)", 7),
        ("'sma' in maker", True),
        ("maker * 99", None),
    ],
)
def test_an_absent_value_never_becomes_a_number(text, value):
    assert Formula.parse(text)({"a": 6.0, "zero": 0.0, "maker": "SMA Solar"}) == value


@pytest.mark.parametrize(
    ("driver", "message"),
    [
        ({"profile": "sma"}, "no dependable revert timer.*vpp gateway.*allow_no_watchdog"),
        ({"profile": "victron"}, "no dependable revert timer"),
        ({"profile": "sungrw"}, "driver.profile: .* Did you mean 'sungrow'"),
        ({"profile": "nowhere.yaml"}, "driver.profile: there is no file"),
        ({"profile": "victron-gx"}, "a profile for mqtt"),
        ({"profile": "solaredge", "flash_writes_per_day": 5}, "Allow at least 8"),
        ({"profile": "sunspec-704", "conversion_efficiency": 0.97}, "gives AC power already"),
        ({"type": "mqtt", "host": None, "profile": "victron-gx"}, "need a portal"),
        ({"type": "mqtt", "host": None, "profile": "victron-gx", "names": {"portal": "#"}}, "cannot be a level"),
    ],
)
def test_a_driver_that_cannot_work_is_refused(tmp_path, driver, message):
    site = {"id": "home", "batteries": [BATTERY], "driver": {"type": "modbus", "host": "192.0.2.7"} | driver}
    with pytest.raises(InputError, match=message):
        settings(tmp_path, sites=[site], mqtt={"url": "mqtt://127.0.0.1"})


def test_a_family_has_its_own_port_and_unit_and_a_slow_one_holds_no_regulation(tmp_path):
    sites = [
        {"id": name, "batteries": [BATTERY], "driver": {"type": "modbus", "profile": name, "host": f"192.0.2.{n}"}}
        for n, name in enumerate(("kostal", "huawei"))
    ]
    loaded = settings(tmp_path, sites=sites, markets={"regulation": {"capacity_price": 9}, "reserve": {"price": 9}})
    enrolled = loaded.portfolio.fleet.sites.enrolled_in
    assert str(loaded.direct_sites[0].batteries[0]) == "192.0.2.0:1502 unit 71"
    assert (list(enrolled("regulation")), list(enrolled("reserve"))) == ([True, False], [True, True])


def test_the_manual_is_what_the_profiles_generate():
    assert (
        runpy.run_path(ROOT / "scripts" / "device_manual.py")["manual"]() == (ROOT / "docs" / "devices.md").read_text()
    )
