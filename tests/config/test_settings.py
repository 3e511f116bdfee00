from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.build import BATTERY, MONDAY, settings
from vpp.config.describe import describe
from vpp.config.loading import load_settings
from vpp.series.slots import Slots
from vpp_drivers.errors import InputError
from vpp_drivers.modbus.link import Address

CONFIG = """\
version: 1
timezone: UTC
planning: {interval: 15min, horizon: 24h}
aging:
  lfp: [{up_to_c_rate: 0.2, cost_per_kwh: 0.01}, {cost_per_kwh: 0.03}]
tariffs:
  tou:
    import_price: {default: 0.2, periods: [{from: 16:00, to: 21:00, price: 0.5}]}
    export_price: 0.05
sites:
  - id: 007
    tariff: tou
    batteries:
      - capacity_kwh: 10
        max_charge_kw: 5
        max_discharge_kw: 5
        charge_efficiency: 0.9
        initial_soc: 0.5
  - id: no
    batteries: [{capacity_kwh: 5, max_charge_kw: 2, max_discharge_kw: 2}]
"""
TABLE = (
    "id,capacity_kwh,max_charge_kw,max_discharge_kw,import_limit_kw,min_soc\na,10,5,5,9,0.2\nb,7,3,3,,\na,5,2,2,,0.3\n"
)
MODBUS = {"type": "modbus", "profile": "sunspec-124", "host": "192.0.2.7"}


def load(tmp_path, text=CONFIG, encoding="utf-8"):
    (tmp_path / "vpp.yaml").write_text(text, encoding=encoding)
    return load_settings(tmp_path / "vpp.yaml")


def from_table(tmp_path, text):
    (tmp_path / "sites.csv").write_text(text)
    return settings(tmp_path, sites={"file": "sites.csv"})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unquoted_times_and_ids_stay_as_typed(tmp_path, encoding):
    portfolio = load(tmp_path, encoding=encoding).portfolio
    assert portfolio.fleet.sites.id.tolist() == ["007", "no"]
    assert portfolio.tariffs[0].import_price.mean(Slots(MONDAY + 15 * 3600, 3600, 2), 0).tolist() == [0.2, 0.5]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("initial_soc", "inital_soc", r"line 18, sites\[0\].batteries\[0\].inital_soc: .*Did you mean 'initial_soc'"),
        ("timezone", "timezon", r"line 2, timezon: the key is unknown. Did you mean 'timezone'"),
        ("soc: 0.5", "soc: 50", r"line 18, sites\[0\].batteries\[0\].initial_soc: 50 is not.*0.5 for 50 %"),
        ("ency: 0.9", "ency: 1.2", r"line 17, .*charge_efficiency: 1.2 is not an efficiency"),
        ("id: no", "id: 007", r"line 19, sites\[1\].id: the id '007' is a duplicate"),
        ("tariff: tou", "tariff: tuo", r"line 12, sites\[0\].tariff: the tariff 'tuo' is unknown.*tou"),
        ("tariff: tou", "feeder: north", r"line 12, sites\[0\].feeder: the feeder 'north' is unknown"),
        ("version: 1", "profiles: {file: gone.csv}", r"line 1, profiles.file: there is no file .*gone.csv"),
        ("version: 1", "version: 2", r"version: '2' is not allowed"),
        ("UTC", "Europe/Berln", r"line 2, timezone.*Did you mean 'Europe/Berlin'"),
        ("15min", "15", r"planning.interval: '15' is not a duration"),
        ("24h", "99999999999999d", r"planning.horizon: '9+d' is out of range"),
        ("version: 1", "holidays: {dates: [2030-02-30]}", r"holidays.*'2030-02-30' does not exist"),
        ("15min", "0s", r"planning.interval: .* is out of range"),
        ("24h", "50min", r"planning.horizon: 50min is not a whole number of intervals"),
        ("16:00", "4pm", r"import_price.periods\[0\].from: '4pm' is not a time of day"),
        ("0.05", "cheap", r"line 9, tariffs.tou.export_price: 'cheap' is of the wrong kind. Give a number"),
        ("0.05", ".nan", r"export_price"),
        ("0.05", "{file: p.csv, column: p}", r"export_price: the unit of the prices is not given"),
        ("0.03", "0.001", r"aging.lfp\[1\].cost_per_kwh: the cost falls as the rate rises"),
        ("kwh: 10", "kwh: 0", r"line 14.*the capacity is zero"),
        ("        max_charge_kw: 5\n", "", r"sites\[0\].batteries\[0\].max_charge_kw: the key is missing"),
        ("initial_soc: 0.5", "max_soc: 0.3\n        min_soc: 0.4", r"line 19.*min_soc: 0.4 is above max_soc"),
        ("id: no", "id: a/b", r"'a/b' cannot be an id"),
        ("id: no", "id: '=1+1'", r"'=1\+1' cannot be an id"),
        ("timezone: UTC", "version: 1", r"line 2: 'version' is given twice"),
        ("    tariff", "\ttariff", r"line 12: bad YAML"),
        ("timezone: UTC", "currency: ${NO_SUCH_VARIABLE}", r"line 2, currency: .*NO_SUCH_VARIABLE is not set"),
        ("timezone: UTC", "markets: {reserve: {price: 5, block: 10min}}", r"not a whole number of intervals"),
        ("timezone: UTC", "markets: {regulation: {capacity_price: 5, performance_score: 95}}", r"95 is out of range"),
        ("timezone: UTC", "mqtt: {url: 'localhost:1883'}", r"mqtt.url: it is not a URL"),
        ("timezone: UTC", "control: {command_lifetime: 3s}", r"expire before they are refreshed"),
        ("timezone: UTC", "x: &x [*x]", r"unfolds too far"),
    ],
)
def test_a_mistake_is_named_with_its_file_its_place_and_its_mend(tmp_path, old, new, message):
    (tmp_path / "p.csv").write_text("time,p\n2030-01-07T00:00Z,1\n")
    with pytest.raises(InputError, match=message) as caught:
        load(tmp_path, CONFIG.replace(old, new, 1))
    assert "vpp.yaml" in caught.value.place
    assert caught.value.mend


@given(st.integers(0, len(CONFIG)), st.integers(0, 12), st.text(":-{}[],&*!|'\"#\n 0a.e", max_size=3))
def test_a_damaged_configuration_is_read_or_refused_cleanly(tmp_path, place, cut, junk):
    try:
        rows = describe(load(tmp_path, CONFIG[:place] + junk + CONFIG[place + cut :]))
    except InputError as error:
        assert "vpp.yaml" in error.place  # noqa: PT017
    else:
        assert rows[0][0] == "Sites"


def test_rows_with_one_id_share_a_meter_wherever_they_stand(tmp_path):
    fleet = from_table(tmp_path, TABLE).portfolio.fleet
    assert fleet.sites.id[fleet.batteries.site].tolist() == ["a", "a", "b"]
    assert fleet.batteries.number.tolist() == [0, 1, 0]
    assert fleet.batteries.floor_kwh == pytest.approx([2, 1.5, 0.7])
    assert fleet.sites.import_limit_kw.tolist() == [9, float("inf")]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2,2,,", "2,2,8,", r"sites.csv, line 4, column import_limit_kw: 8 differs from an earlier row"),
        ("0.3", "30", r"sites.csv, line 4, column min_soc: 30 is not a state of charge"),
        ("min_soc", "min_sok", r"column min_sok: the column is unknown. Did you mean 'min_soc'"),
        ("b,7", "b,", r"line 3, column capacity_kwh: the value is missing"),
    ],
)
def test_a_mistake_in_the_sites_table_is_named_by_its_cell(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        from_table(tmp_path, TABLE.replace(old, new))


def test_a_table_can_mix_drivers(tmp_path):
    header = "id,capacity_kwh,max_charge_kw,max_discharge_kw,driver,profile,host,unit,meter_unit\n"
    loaded = from_table(tmp_path, header + "a,9,5,5,mqtt,,,,\nb,9,5,5,modbus,sunspec-704,192.0.2.7,3,240\n")
    (site,) = loaded.direct_sites
    assert loaded.mqtt_sites == ["a"]
    assert (site.batteries[0].address, site.meter) == (Address("192.0.2.7", 502, 3), Address("192.0.2.7", 502, 240))


@pytest.mark.parametrize(
    ("site", "message"),
    [
        ({"driver": MODBUS, "batteries": [BATTERY, BATTERY]}, "is already a battery of home"),
        ({"driver": MODBUS, "pv_curtailable": True}, "cannot curtail"),
        ({"driver": MODBUS | {"host": None}}, "the host is missing"),
        ({"driver": MODBUS | {"profile": "fronius"}}, "the profile 'fronius' is unknown. Use one of: huawei"),
        ({"driver": {"type": "mqtt", "host": "192.0.2.7"}}, "for a Modbus driver, or one with a profile"),
    ],
)
def test_wiring_that_cannot_work_is_refused(tmp_path, site, message):
    with pytest.raises(InputError, match=message):
        settings(tmp_path, sites=[{"id": "home", "batteries": [BATTERY]} | site])


def test_secrets_come_from_the_environment_a_file_or_the_url_and_are_never_shown(tmp_path, monkeypatch):
    monkeypatch.setenv("TOKEN", "hush-1")
    (tmp_path / "secret").write_text("hush-2\n")
    loaded = settings(
        tmp_path,
        mqtt={"url": "mqtt://127.0.0.1", "user": "vpp", "password_file": "secret"},
        influxdb={"url": "http://me:hush-3@127.0.0.1:8086", "bucket": "b", "token": "${TOKEN}"},
    )
    assert (loaded.influx.token, loaded.broker.password, loaded.influx.password) == ("hush-1", "hush-2", "hush-3")
    assert "hush" not in f"{describe(loaded)} {loaded.broker!r} {loaded.influx!r}"


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "config").glob("*.yaml")), ids=lambda path: path.name
)
def test_the_examples_load(path):
    assert describe(load_settings(path))[0][0] == "Sites"


@pytest.mark.parametrize(("rate", "warned"), [(2, True), (3, False)])
def test_a_rate_of_publishing_that_is_too_low_for_the_fleet_is_a_warning(tmp_path, rate, warned):
    sites = [{"id": f"home-{number}", "batteries": [BATTERY]} for number in range(30)]
    configured = settings(tmp_path, sites=sites, mqtt={"url": "mqtt://127.0.0.1", "max_publish_rate": rate})
    assert any("15 s to command every site" in warning for warning in configured.warnings()) == warned
