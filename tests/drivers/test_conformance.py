import asyncio
import time
from datetime import datetime
from importlib.metadata import version
from xml.etree import ElementTree

import pytest

from tests.support.build import vpp
from tests.support.rig import MODBUS_FAMILIES, conformance, profile_of, rig
from vpp_drivers.conformance import report
from vpp_drivers.profiles.catalog import SHIPPED, find_profile

REAL_LIFE = {"delay_s": 0.5, "ramp_s": 2, "meter_lag_s": 8, "soc_step": 0.01, "taper": True}


@pytest.mark.parametrize("family", MODBUS_FAMILIES)
async def test_a_sound_device_passes_unless_it_has_no_revert(family):
    async with rig(family, **REAL_LIFE) as r:
        assert await conformance(r) == ({"revert": "failed"} if family == "victron" else {})
        assert not r.bench.forced


@pytest.mark.parametrize("family", MODBUS_FAMILIES)
async def test_a_reversed_sign_fails(family):
    async with rig(family) as r:
        r.bench.fault("reversed-sign")
        found = await conformance(r)
        assert (found["sign"], found["revert"]) == ("failed", "skipped")
        r.wait(61)
        assert not r.bench.forced


@pytest.mark.parametrize("family", MODBUS_FAMILIES)
@pytest.mark.parametrize("pv_kw", [1, 3, 6])
async def test_a_missing_revert_is_never_a_pass(family, pv_kw):
    async with rig(family, pv_kw=pv_kw) as r:
        r.bench.fault("no-revert")
        assert (await conformance(r))["revert"] == "failed"


async def test_a_load_that_moves_a_battery_under_a_grid_setpoint_is_not_taken_for_a_revert():
    async with rig("victron") as r:

        def kettle():
            if r.bench.writes and r.clock() - r.bench.writes[-1].time > 50:
                r.bench.home.demand = lambda _: (6, 1)

        assert (await conformance(r, kettle))["revert"] == "failed"


@pytest.mark.parametrize("family", ["sunspec-704-percent", "sunspec-704-backwards"])
async def test_the_known_bad_704_devices_do_not_pass(family):
    async with rig(family, site={"allow_no_watchdog": True}) as r:
        assert "revert" in await conformance(r)


async def test_a_profile_that_is_reversed_in_reading_and_writing_is_caught_by_the_meter(tmp_path):
    text = (
        SHIPPED["kostal"]
        .read_text()
        .replace("battery_w: ", "battery_w: -")
        .replace("setpoint: power_w", "setpoint: -power_w")
    )
    (tmp_path / "mine.yaml").write_text(text)
    async with rig("kostal", profile=find_profile("mine.yaml", tmp_path, "")) as r:
        assert (await conformance(r))["meter"] == "failed"


async def test_a_slow_device_fails_on_its_delay():
    async with rig("sunspec-124", delay_s=8) as r:
        assert await conformance(r) == {"delay": "failed"}


async def test_a_nearly_full_battery_is_not_tested():
    async with rig("sungrow", soc=0.95) as r:
        assert ((await conformance(r))["ready"], r.bench.writes) == ("failed", [])


@pytest.mark.parametrize("fault", ["interrupt", "drop", "bug"])
async def test_it_releases_the_device_whatever_happens(fault):
    async with rig("victron", profile=profile_of("victron")) as r:
        struck = []

        def strike():
            if r.bench.forced and not struck:
                struck.append(True)
                if fault == "bug":
                    raise RuntimeError
                r.bench.fault("drop", 1) if fault == "drop" else asyncio.current_task().cancel()

        (result,) = await asyncio.gather(asyncio.create_task(conformance(r, strike)), return_exceptions=True)
        assert (struck, r.bench.forced) == ([True], False)
        assert isinstance(result, RuntimeError) if fault == "bug" else result["revert"] == "skipped"


async def test_junit_counts_what_failed_and_what_was_not_reached():
    async with rig("sungrow") as r:
        r.bench.fault("reversed-sign")
        await conformance(r)
    (suite,) = ElementTree.fromstring(report.as_junit("<b>&", r.checks))
    assert suite.attrib.items() >= {"name": "<b>&", "tests": "7", "failures": "3", "errors": "2"}.items()
    assert "the sign is reversed" in suite.find("testcase[@name='sign']/failure").get("message")


@pytest.mark.parametrize("answer", ["n\n", ""])
def test_without_a_yes_nothing_is_written(vpp_bench, tmp_path, answer):
    bench = vpp_bench("sungrow")
    result = vpp("conformance", f"modbus://127.0.0.1:{bench.address.port}", "--state-dir", tmp_path, input=answer)
    assert (result.returncode, bench.writes, "sungrow at 127.0.0.1" in result.stderr) == (2, [], True)


@pytest.mark.parametrize("breaks_off", [False, True])
async def test_junit_gives_durations_that_add_up_to_the_length_of_the_test(breaks_off):
    async with rig("sunspec-704") as r:
        started = r.clock()

        def strike():
            if breaks_off and r.clock() - started == 10:
                r.bench.fault("exception", 0.1)
            elif breaks_off and r.clock() - started > 10:
                r.bench.clear_faults()

        assert ("sign" in await conformance(r, strike)) == breaks_off
    (suite,) = ElementTree.fromstring(report.as_junit("device", r.checks, started))
    seconds = {case.get("name"): float(case.get("time")) for case in suite.iter("testcase")}
    assert suite.get("timestamp") == "2030-01-07T00:00:00+00:00"
    assert float(suite.get("time")) == pytest.approx(r.clock() - started, abs=2)  # the wait to release again
    assert seconds["sign"] == 10 if breaks_off else seconds["revert"] > 20


@pytest.mark.parametrize(
    ("family", "options", "expected"),
    [
        ("sunspec-124", ["--firmware", "9"], {"firmware": "1.0", "manufacturer": "Fronius", "profile": "sunspec-124"}),
        ("sungrow", ["--firmware", "SAPPHIRE-H 95.03"], {"firmware": "SAPPHIRE-H 95.03", "power_kw": "1"}),
        ("sungrow", [], {"firmware": "unknown", "timer_s": "20"}),
    ],
)
def test_the_junit_file_says_when_what_was_tested_by_which_version(vpp_bench, tmp_path, family, options, expected):
    bench, before = vpp_bench(family, soc=0.95), time.time()  # too full, so that the test ends at once
    files = ["--state-dir", tmp_path, "--junit", tmp_path / "report.xml"]
    result = vpp("conformance", f"modbus://127.0.0.1:{bench.address.port}", "--yes", *files, *options)
    (suite,) = ElementTree.parse(tmp_path / "report.xml").getroot()
    properties = {each.get("name"): each.get("value") for each in suite.iter("property")}
    assert result.returncode == 1
    assert properties.items() >= (expected | {"vpp_version": version("vpp-dispatch")}).items()
    assert before - 1 <= datetime.fromisoformat(suite.get("timestamp")).timestamp() <= time.time()


async def test_a_read_that_fails_is_named_in_the_verdict(tmp_path):
    (tmp_path / "mine.yaml").write_text(SHIPPED["sungrow"].read_text().replace("13009", "13008"))
    async with rig("sungrow", profile=find_profile("mine.yaml", tmp_path, "")) as r:
        await conformance(r)
    assert "the meter: `grid_power` (input register 13008) was refused with exception 2" in r.checks[0].detail
