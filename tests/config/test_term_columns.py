"""The columns of a home's terms, as people and spreadsheets write them."""

import pytest

from tests.support.build import settings
from vpp_drivers.errors import InputError


def of_table(folder, columns, cells):
    (folder / "sites.csv").write_text(f"id;capacity_kwh;max_charge_kw;max_discharge_kw;{columns}\nh;10;5;5;{cells}\n")
    return settings(folder, sites={"file": "sites.csv"})


@pytest.mark.parametrize(
    "cell", ["0,8:2,5 0,95:1", '"0,8:2,5; 0,95:1"', "0.8:2.5,0.95:1", "80%:2.5 95%:1", "80 % : 2,5 kW 95 %: 1 kW"]
)
def test_a_taper_may_have_decimal_commas_and_units(tmp_path, cell):
    batteries = of_table(tmp_path, "charge_taper", cell).portfolio.fleet.batteries
    assert (batteries.taper_soc.tolist(), batteries.taper_kw.tolist()) == ([[0.8, 0.95]], [[2.5, 1]])


@pytest.mark.parametrize("cell", ["n/a", "-", "None"])
def test_a_word_may_say_that_there_is_no_taper(tmp_path, cell):
    assert not of_table(tmp_path, "charge_taper", cell).portfolio.fleet.batteries.tapers.any()


@pytest.mark.parametrize("cell", ["0,8:2,0,9:1", "0.8:2500W"])
def test_a_taper_that_could_be_misread_is_refused(tmp_path, cell):
    with pytest.raises(InputError, match="is not a taper"):
        of_table(tmp_path, "charge_taper", cell)


def test_a_pitch_in_percent_is_not_taken_for_a_tilt(tmp_path):
    with pytest.raises(InputError, match=r"line 2, column pv_tilt.*cannot be in %.*degrees"):
        of_table(tmp_path, "latitude;longitude;pv_kwp;pv_tilt;pv_azimuth", "52;13;5;35%;180")


def test_a_dash_in_place_of_a_unit_states_none(tmp_path):
    columns = "latitude;longitude;pv_kwp (-);pv_tilt (-);pv_azimuth"
    assert of_table(tmp_path, columns, "52;13;5;35;180").roofs.tilt.tolist() == [[35]]
