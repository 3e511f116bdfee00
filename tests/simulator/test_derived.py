"""Devices that are derived from a profile: copies of the shipped ones, and the invented ones in `profiles/`."""

from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from pytest import approx

from tests.support.build import BATTERY, MONDAY, write_config
from tests.support.rig import conformance, rig
from tests.support.servers import free_port
from vpp.config.loading import load_settings
from vpp.demo.run import SteppedClock
from vpp.simulation.homes import SimulatedFleet
from vpp_drivers.errors import InputError
from vpp_drivers.probe.search import probe_host
from vpp_drivers.profiles.catalog import SHIPPED, find_profile
from vpp_drivers.simulator.bench import Bench, typical_response

INVENTED = {path.stem: path for path in (Path(__file__).parent / "profiles").glob("*.yaml")}
EXAMPLE = Path(__file__).parents[2] / "config" / "devices" / "profile.yaml"
COPIES = {name: path for name, path in SHIPPED.items() if name != "victron-gx"}
FILES = COPIES | INVENTED | {"example": EXAMPLE}
WITHOUT_A_TIMER = ("sma", "victron")
ACME = INVENTED["acme"]

every_profile = pytest.mark.parametrize("name", FILES)


@pytest.fixture
def edited(tmp_path):
    """Copies a profile to a user's file, which names no family, with each pair of texts replaced."""

    def copy(name, *replacements):
        text = (FILES | SHIPPED)[name].read_text().replace("pause_after_connecting: 1.5s, ", "")
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "mine.yaml").write_text(text)
        return tmp_path / "mine.yaml"

    return copy


@asynccontextmanager
async def derived_rig(path, **options):
    profile = find_profile(str(path), Path(), "")
    assert profile.family is None
    async with rig(path, profile=profile, **options) as made:
        yield made


@every_profile
async def test_the_driver_reads_commands_and_releases_it(edited, name):
    async with derived_rig(edited(name), soc=0.62) as r:
        assert not r.bench.forced
        for kw in (-2.5, 1.5, 0, 4.2, -0.7):
            await r.cycle((kw, kw))
            assert await r.cycle() == approx(kw, abs=0.011)
            reading = r.readings[-1]
            measured = reading.grid_kw, reading.batteries[0].battery_kw, reading.batteries[0].soc
            assert measured == approx((2 - kw, kw, 0.62), abs=0.011)
        await r.release()
        r.wait(61 if name == "kostal" else 1)
        assert (r.bench.forced, r.power_kw, r.faults) == (False, approx(2), [])
        assert await r.cycle((0, 0)) == approx(0, abs=0.011)


@every_profile
async def test_a_command_lasts_while_it_is_refreshed_and_then_as_long_as_the_profile_says(edited, name):
    async with derived_rig(edited(name)) as r:
        await r.cycle((-1, -1))
        r.step_s = 10
        assert await r.run(150) == approx([-1] * 15, abs=0.011)
        await r.crash()
        r.wait(61)
        assert r.bench.forced == (name in WITHOUT_A_TIMER)


@every_profile
async def test_it_passes_the_conformance_test_unless_it_has_no_timer(edited, name):
    path = edited(name)
    async with derived_rig(path, **vars(typical_response(path))) as r:
        assert await conformance(r) == ({"revert": "failed"} if name in WITHOUT_A_TIMER else {})


@pytest.mark.parametrize(("fault", "check"), [("reversed-sign", "sign"), ("no-revert", "revert")])
async def test_its_faults_fail_the_conformance_test(fault, check):
    async with derived_rig(ACME) as r:
        r.bench.fault(fault)
        assert (await conformance(r))[check] == "failed"


@pytest.mark.parametrize("name", sorted(COPIES.keys() - {"sunspec-124", "sunspec-704"}))
async def test_it_shows_the_same_words_as_the_family_that_was_written_from_the_vendors_documents(edited, name):
    profile = find_profile(name, Path(), "")
    formula = profile.spec.read.battery_w.text.partition(" or ")[0]
    registers = [
        spec for key, spec in profile.spec.registers.items() if key == "soc" or key in formula.strip("-").split()
    ]
    assert len(registers) > 1
    for home in ({"load_kw": 1.5}, {"load_kw": 0, "pv_kw": 2.5}):
        derived, written = (Bench(family, clock=lambda: MONDAY, soc=0.8, **home) for family in (edited(name), name))
        for register in registers:
            assert derived.get(register.address, register.size) == written.get(register.address, register.size)


def test_its_registers_have_the_profiles_tables_scales_signs_and_word_orders(start):
    bench, wire = start(ACME, soc=0.8, load_kw=7)
    # 80 % in halves; -5000 W, low word first; -2000 W of export, high word first.
    assert wire.read(0, 5, function=4) == [160, 0xEC78, 0xFFFF, 0xFFFF, 0xF830]
    assert (bench.address.unit, bench.family, wire.read(0, 4)) == (7, "acme", [1, 0, 0, 0])
    assert [wire.read(4), wire.read(5, function=4), wire.write(0, 6), wire.read(0, unit=1)] == [2, 2, 3, 11]


def test_any_client_can_command_it_until_its_timer_runs_out(start, power_after):
    bench, wire = start(ACME)
    wire.send([(2, 2), (1, 250)])
    assert (power_after(bench), bench.flash_writes) == (1, 1)
    wire.send([(0, 5)])
    assert [power_after(bench, 119), power_after(bench, 2)] == [-2.5, 1]
    assert wire.read(0) == [1]


def test_it_stops_at_its_reserve_and_a_reboot_keeps_only_the_stored_settings(start, power_after):
    bench, wire = start(ACME)
    wire.send([(3, 40), (1, -500), (0, 5)])
    assert (power_after(bench, 3600), bench.home.batteries[0].soc) == approx((0, 0.4), abs=0.01)
    bench.fault("reboot")
    assert (bench.forced, bench.get(0, 4)) == (False, [1, 0, 0, 40])


def test_only_the_heartbeat_keeps_a_command_alive_where_the_profile_has_one(start, power_after):
    bench, wire = start(EXAMPLE)
    wire.send([(13079, 20), (13049, 3), (13050, 0xAA), (13051, 2000)])
    assert power_after(bench, 15) == -2
    wire.send([(13051, 3000)])
    assert [power_after(bench, 4), power_after(bench, 2)] == [-3, 1]


def test_registers_that_contradict_each_other_keep_the_battery_still(start, power_after):
    bench, wire = start(EXAMPLE)
    wire.send([(13049, 3), (13051, 2000), (13050, 0xCC)])
    assert (power_after(bench), bench.forced) == (0, True)


def test_the_owner_can_change_its_word_order_and_turn_off_what_the_profile_requires(start, edited, power_after):
    bench, wire = start(edited("kostal"))
    bench.put(5, [1])
    wire.send([(1034, [0xC51C, 0x4000])])  # -2500.0, high word first
    assert power_after(bench) == -2.5
    bench.put(1080, [0])
    assert power_after(bench) == 1


async def test_it_curtails_where_the_profile_does():
    async with derived_rig(INVENTED["curtailer"], pv_kw=4) as r:
        await r.cycle((0, 0), pv_limit_kw=1.5)
        assert r.bench.home.pv_kw == 1.5
        await r.cycle((0, 0))
        assert r.bench.home.pv_kw == 4
        await r.cycle((0, 0), pv_limit_kw=0)
        assert r.bench.home.pv_kw == 0
        await r.release()
        assert r.bench.home.pv_kw == 4


@every_profile
async def test_the_probe_reads_it_at_another_size(edited, name):
    path = edited(name)
    async with Bench(path, clock=lambda: MONDAY, capacity_kwh=80, max_kw=25, load_kw=27, soc=0.3) as bench:
        found = await probe_host("127.0.0.1", bench.address.port, None, {"mine": find_profile(str(path), Path(), "")})
    assert (found.battery.soc, found.battery.battery_kw, found.meter.grid_kw) == approx((0.3, 25, 2), abs=0.02)
    assert found.dispatchable == (name not in WITHOUT_A_TIMER)


def test_a_profile_that_names_a_family_is_served_by_that_family(edited):
    bench = Bench(edited("example", ("title:", "family: sungrow\ntitle:")))
    assert (bench.family, bench.get(33046)) == ("sungrow", [500])


async def test_a_configuration_is_simulated_with_each_site_at_its_own_unit(tmp_path, edited):
    port = free_port()
    driver = {"type": "modbus", "profile": edited("acme").name, "host": "127.0.0.1", "port": port}
    sites = [{"id": f"home-{unit}", "driver": driver | {"unit": unit}, "batteries": [BATTERY]} for unit in (3, 4)]
    settings = load_settings(write_config(tmp_path, sites=sites))
    fleet = SimulatedFleet(settings, SteppedClock(MONDAY), 1)
    await fleet.start()
    try:
        found = await probe_host("127.0.0.1", port, 4, {"mine": settings.direct_sites[1].batteries[0].profile})
    finally:
        await fleet.close()
    truth = fleet.sites["home-4"].home.batteries[0]
    assert (found.battery.soc, found.battery.battery_kw) == approx((truth.soc, truth.power_kw), abs=0.005)
    assert found.dispatchable


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("victron-gx", "", "", "line 3, mqtt: it cannot be simulated: a device is derived only from a profile of Mod"),
        ("acme", "title:", "family: sungro\ntitle:", "line 2, family: the family 'sungro' is unknown. Did you mean"),
        ("acme", "1, type: s32", "1, type: u32", "read.battery_w: it cannot be simulated: no values were found"),
        ("acme", "-1000 * power", "-1000 * setpoint", "read.battery_w: it cannot be simulated"),
        ("acme", "watts: grid", "watts: soc", "meter.watts: it cannot be simulated"),
        ("acme", "-power_w / 1000", "abs(power_w) / 1000", "steps.set: it cannot be simulated: .* power_w = -2160"),
        ("acme", "-power_w / 1000", "1 if power_w < 0 else 2", "steps.set: it cannot be simulated"),
        ("acme", "-power_w / 1000", "power_w * power_w / 1e6", "steps.set: it cannot be simulated"),
        ("acme", "ceil(timer_s / 60)", "timer_s > 0", "timer: it cannot be simulated"),
        ("acme", "address: 3, type: s32", "address: 2, type: s32", "registers.grid: .* its address with power"),
        ("sunspec-124", "124.ChaGriSet", "1.Md", "registers.grid_charging: it cannot be simulated: the point holds t"),
        ("amperes", "that: flags & 1", "that: not known(flags)", r"requires\[0\].that: .* that make it true"),
    ],
)
def test_what_cannot_be_simulated_is_named_with_its_line(edited, name, old, new, message):
    with pytest.raises(InputError, match=message) as raised:
        Bench(edited(name, (old, new)))
    assert "mine.yaml, line " in raised.value.place
