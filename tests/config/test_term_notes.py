"""A home's term that was typed in another unit loads, and gets a note with its place and its mend."""

import re

import pytest

from tests.support.build import BATTERY, settings, vpp, write_config
from tests.support.weather import SOUTH, home
from vpp_drivers.errors import InputError

CAR = {"id": "car", "energy_kwh": 20, "max_kw": 7, "min_kw": 1.4, "from": "18:00", "to": "07:00"}
TAPER = [{"above_soc": 0.8, "max_charge_kw": 2.5}, {"above_soc": 0.95, "max_charge_kw": 0.5}]
FREE = {"from": "12:00", "to": "14:00", "energy_kwh": 6, "price": 0}
BONUS = {"from": "18:00", "to": "21:00", "energy_kwh": 4, "price": 0.15}
SOUND = {
    "site": {"inverter_limit_kw": 5, "inverter_input_limit_kw": 3, "import_limit_kw": 43, "export_limit_kw": 0},
    "battery": BATTERY | {"standby_kw": 0.03, "running_loss_kw": 0.15, "charge_taper": TAPER},
    "car": CAR,
    "array": SOUTH,
    "tariff": {"import_price": 0.3, "export_price": 0.05, "peak_price_per_kw": 12}
    | {"import_allowance": FREE, "export_allowance": BONUS},
}


def keys_with(part="site", **changed):
    parts = SOUND | {part: SOUND[part] | changed}
    site = home(arrays=[parts["array"]], batteries=[parts["battery"]], loads=[parts["car"]], **parts["site"])
    return {"sites": [site | {"id": "home"}], "tariffs": {"t": parts["tariff"]}}


@pytest.mark.parametrize(
    ("part", "changed", "note"),
    [
        ("site", {"inverter_limit_kw": 5000}, r"sites\[0\].inverter_limit_kw.* 5000 kW .* watts, give 5$"),
        ("site", {"inverter_limit_kw": 0}, "inverter_limit_kw.*leave it out"),
        ("site", {"inverter_input_limit_kw": 600}, "inverter_input_limit_kw.*give 0.6$"),
        ("site", {"import_limit_kw": 17000}, "import_limit_kw.*give 17$"),
        ("site", {"export_limit_kw": 800}, "export_limit_kw.*give 0.8$"),
        ("site", {"peak_so_far_kw": 4200}, "peak_so_far_kw.*give 4.2$"),
        ("battery", {"standby_kw": 5}, r"batteries\[0\].standby_kw.*0.03 for 30 W"),
        ("battery", {"running_loss_kw": 2, "charge_taper": []}, "running_loss_kw.*give kW"),
        ("battery", {"charge_taper": [TAPER[0] | {"max_charge_kw": 2500}, TAPER[1]]}, "charge_taper.*not watts"),
        ("battery", {"charge_taper": [TAPER[0] | {"above_soc": 0.08}]}, "charge_taper.*0.8 for 80 %"),
        ("battery", {"capacity_kwh": 13500}, r"batteries\[0\].capacity_kwh.*watt-hours, give 13.5$"),
        ("tariff", {"export_price": 8, "export_allowance": None}, "t.export_price.* 8 is .*price of 0.3;.*cents"),
        ("car", {"shed_price_per_kwh": 30}, r"loads\[0\].shed_price_per_kwh.*home/car.*cents, give 0.3$"),
        ("car", {"max_kw": 2000, "min_kw": 0, "unbroken": True}, r"loads\[0\].max_kw.*give 2$"),
        ("array", {"kwp": 430}, r"arrays\[0\].kwp.*give 0.43$"),
        ("array", {"tilt": 0.61, "azimuth": 3.14}, r"arrays\[0\].tilt.*degrees"),
        ("car", {"max_kw": 7400}, "home/car has max_kw: 7400.*give 7.4$"),
        ("car", {"min_kw": 6}, "home/car has min_kw: 6.*1.4 for one phase"),
        ("car", {"energy_kwh": 92}, "home/car has energy_kwh: 92.*only 91 kWh fit its window of 13 h.*widen"),
        ("car", {"energy_kwh": 20000}, "home/car.*watt-hours, give 20$"),
        ("car", {"energy_kwh": 20000, "shed_price_per_kwh": 0.4}, "home/car.*watt-hours, give 20$"),
        ("tariff", {"import_allowance": FREE | {"energy_kwh": 6000}}, "t.import_allowance.energy_kwh.*give 6,"),
        ("tariff", {"export_allowance": BONUS | {"price": 15}}, "t.export_allowance.price.*price of 0.3;.*cents"),
        ("tariff", {"import_allowance": FREE | {"price": -5}}, "t.import_allowance.price.*cents"),
        ("tariff", {"import_price": 30}, "t.export_allowance.price.*price of 30;.*cents"),
        ("tariff", {"peak_price_per_kw": 1200}, "t.peak_price_per_kw.*cents"),
    ],
)
def test_a_mistyped_term_gets_one_note(tmp_path, part, changed, note):
    (found,) = settings(tmp_path, **keys_with(part, **changed)).term_doubts
    assert re.search(note, found)


@pytest.mark.parametrize(
    ("part", "changed"),
    [
        ("site", {}),
        ("site", {"import_limit_kw": 1e9, "inverter_limit_kw": 1e30}),
        ("site", {"import_limit_kw": 400, "peak_so_far_kw": 350}),
        ("car", {"energy_kwh": 91}),
        ("car", {"shed_price_per_kwh": 5}),
        ("car", {"shed_price_per_kwh": 1000}),
        ("battery", {"capacity_kwh": 100}),
        ("tariff", {"export_price": 0.6, "export_allowance": None}),
        ("car", {"energy_kwh": 100, "shed_price_per_kwh": 0.4}),
        ("car", {"min_kw": 6, "max_kw": 6}),
        ("array", {"tilt": 1, "azimuth": 5}),
        ("tariff", {"export_allowance": BONUS | {"price": 2}}),
        ("tariff", {"import_price": 0}),
        ("tariff", {"import_price": 31, "export_allowance": BONUS | {"price": 15}, "peak_price_per_kw": 1700}),
    ],
)
def test_what_may_be_meant_gets_none(tmp_path, part, changed):
    assert settings(tmp_path, **keys_with(part, **changed)).term_doubts == ()


def test_a_limit_in_watts_does_not_excuse_the_other_values_in_watts(tmp_path):
    keys = keys_with("car", max_kw=7400, min_kw=1400)
    keys["sites"][0] |= {"import_limit_kw": 17000, "arrays": [SOUTH | {"kwp": 5000}]}
    notes = settings(tmp_path, **keys).term_doubts
    assert [note.rpartition(" ")[2] for note in notes] == ["17", "5", "7.4", "1.4"]


def test_an_allowance_in_cents_is_noted_beside_a_price_from_a_file(tmp_path):
    (tmp_path / "spot.csv").write_text("time,price\n2030-01-07T00:00Z,0.1\n2030-01-07T01:00Z,0.1\n")
    price = {"wholesale": {"file": "spot.csv", "unit": "per_kwh"}, "adder": 0.2}
    keys = keys_with("tariff", import_price=price, import_allowance=FREE | {"price": 10})
    (note,) = settings(tmp_path, **keys).term_doubts
    assert "10 is out of scale beside an import price of 0.3" in note


def test_check_names_the_line_of_a_table_and_counts_the_other_sites(tmp_path):
    rows = "a,10,5,5,5", "b,10,5,5,4600", "a,10,5,5,", "b,10,5,5,4600", "c,10,5,5,8000"
    header = "id,capacity_kwh,max_charge_kw,max_discharge_kw,inverter_limit_kw"
    (tmp_path / "sites.csv").write_text("\n".join([header, *rows]))
    checked = vpp("check", write_config(tmp_path, sites={"file": "sites.csv"}))
    assert checked.returncode == 0
    assert re.search(r"sites.csv\D+3\b.*4600 kW.*1 more site\).*give 4.6", " ".join(checked.stdout.split()))


@pytest.mark.parametrize(("limit_kw", "mends"), [(630, []), (20000, ["20"]), (1e9, [])])
@pytest.mark.parametrize("key", ["import_limit_kw", "export_limit_kw"])
def test_a_feeders_limit_in_watts_is_noted(tmp_path, key, limit_kw, mends):
    notes = settings(tmp_path, feeders={"f": {key: limit_kw}}, **keys_with(feeder="f")).term_doubts
    assert [note.rpartition(" ")[2] for note in notes if f"feeders.f.{key}" in note] == mends


def test_a_note_names_the_line_of_a_load_in_a_table(tmp_path):
    (tmp_path / "loads.csv").write_text("site,id,max_kw,energy_kwh\nb,car,7400,20\na,car,7,20\n")
    sites = [{"id": name, "batteries": [BATTERY]} for name in "ab"]
    (note,) = settings(tmp_path, sites=sites, loads={"file": "loads.csv"}).term_doubts
    assert re.search(r"loads.csv\D+2\b.*b/car has max_kw: 7400", note)


@pytest.mark.parametrize(
    "changed", [{"standby_kw": 15}, {"running_loss_kw": 80}, {"charge_taper": [TAPER[0] | {"max_charge_kw": 2500}]}]
)
def test_a_loss_or_a_taper_that_no_battery_could_work_with_is_refused(tmp_path, changed):
    with pytest.raises(InputError, match=f"(?s){next(iter(changed))}.*in kW"):
        settings(tmp_path, **keys_with("battery", **changed))
